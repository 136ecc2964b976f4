"""The ways in which loggers write a moment."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from dialects.histories import MILLISECOND, SECOND

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

# Each zone's changes of summer time in 2025, in UTC.
ZONES = {
    "UTC": [],
    "Asia/Kolkata": [],
    "Asia/Tokyo": [],
    "Europe/Berlin": ["2025-03-30T01:00Z", "2025-10-26T01:00Z"],
    "Europe/London": ["2025-03-30T01:00Z", "2025-10-26T01:00Z"],
    "America/New_York": ["2025-03-09T07:00Z", "2025-11-02T06:00Z"],
    "America/Los_Angeles": ["2025-03-09T10:00Z", "2025-11-02T09:00Z"],
    "Australia/Sydney": ["2025-04-05T16:00Z", "2025-10-04T16:00Z"],
}


@dataclass(frozen=True)
class Clock:
    """One spelling of moments.

    `kind` is "absolute" if the text fixes the moment, "local" if it needs a zone, and "relative"
    if it counts from the start of the run. `order` is that of the day, month and year in the text.
    """

    name: str
    share: float
    kind: str
    tick: int
    write: Callable
    order: str = "ymd"
    time_format: str | None = None
    unit: str | None = None
    in_two_columns: bool = False


def microseconds(moment):
    return (moment - EPOCH) // timedelta(microseconds=1)


def _local(name, share, time_format, order="ymd", **more):
    def write(moment):
        return moment.strftime(time_format)

    return Clock(name, share, "local", SECOND, write, order, time_format, **more)


def _with_milliseconds(moment, mark="."):
    return f"{moment:%Y-%m-%d %H:%M:%S}{mark}{moment.microsecond // 1000:03}"


def _zulu(moment):
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _fraction_without_zeros(moment):
    return f".{moment.microsecond:06}".rstrip("0").rstrip(".")


def _rfc_3339_nano(moment):
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%S}{_fraction_without_zeros(moment)}Z"


def _go(moment):
    return f"{moment:%Y-%m-%d %H:%M:%S}{_fraction_without_zeros(moment)} {moment:%z %Z}"


def _half_days(name, share, order, before_noon, after_noon):
    def write(moment):
        day_and_month = f"{moment.month}/{moment.day}" if order == "mdy" else f"{moment:%d/%m}"
        half = before_noon if moment.hour < 12 else after_noon
        return f"{day_and_month}/{moment.year} {moment.hour % 12 or 12}:{moment:%M:%S}{half}"

    date = "%m/%d/%Y" if order == "mdy" else "%d/%m/%Y"
    return Clock(name, share, "local", SECOND, write, order, f"{date} %I:%M:%S %p")


def _serial(moment):
    return round((moment.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(days=1), 10)


def _absolute(name, share, tick, write, **more):
    return Clock(name, share, "absolute", tick, write, **more)


def _stated(name, share, time_format, order="ymd"):
    def write(moment):
        return moment.strftime(time_format)

    return Clock(name, share, "absolute", SECOND, write, order, time_format)


def _syslog(moment):
    return f"{moment:%b} {moment.day:2} {moment:%H:%M:%S}"


def _http(moment):
    return f"{moment.astimezone(UTC):%a, %d %b %Y %H:%M:%S} GMT"


# The shares are percentages.
CLOCKS = [
    _absolute("Unix s", 8, SECOND, lambda t: microseconds(t) // SECOND, unit="s"),
    _absolute("Unix s with decimals", 9, 1, lambda t: microseconds(t) / SECOND, unit="s"),
    _absolute("Unix ms", 8, MILLISECOND, lambda t: microseconds(t) // 1000, unit="ms"),
    _absolute("Unix µs", 2, 1, microseconds, unit="us"),
    _absolute("Unix ns", 3, 1, lambda t: microseconds(t) * 1000, unit="ns"),
    _absolute("ISO with Z", 11, MILLISECOND, _zulu),
    _absolute("RFC 3339 without trailing zeros", 3, MILLISECOND, _rfc_3339_nano),
    _absolute("ISO with an offset", 6, 1, datetime.isoformat),
    _absolute("pandas with an offset", 3, SECOND, str),
    _absolute("Go", 1, MILLISECOND, _go, time_format="%Y-%m-%d %H:%M:%S.%f %z %Z"),
    _absolute("HTTP", 0.5, SECOND, _http, order="dmy", time_format="%a, %d %b %Y %H:%M:%S GMT"),
    _stated("Apache", 1.5, "%d/%b/%Y:%H:%M:%S %z", "dmy"),
    _stated("ISO with a zone's name", 0.5, "%Y-%m-%d %H:%M:%S %Z"),
    _local("ISO with a space", 11, "%Y-%m-%d %H:%M:%S"),
    _local("ISO with T", 3, "%Y-%m-%dT%H:%M:%S"),
    Clock("ISO with ms", 4, "local", MILLISECOND, _with_milliseconds),
    Clock("Python's str", 3, "local", 1, lambda t: str(t.replace(tzinfo=None))),
    Clock("Python's logging", 1.5, "local", MILLISECOND, lambda t: _with_milliseconds(t, ",")),
    _local("year first with slashes", 2, "%Y/%m/%d %H:%M:%S"),
    _local("day first with points", 3, "%d.%m.%Y %H:%M:%S", "dmy"),
    _local("day first with slashes", 2, "%d/%m/%Y %H:%M:%S", "dmy"),
    _local("month first", 1.5, "%m/%d/%Y %H:%M:%S", "mdy"),
    _local("month by name", 1, "%d-%b-%Y %H:%M:%S", "dmy"),
    _local("ctime", 0.5, "%a %b %d %H:%M:%S %Y", "mdy"),
    _local("year of two digits", 0.5, "%d/%m/%y %H:%M:%S", "dmy"),
    _local("packed digits", 0.5, "%Y%m%d%H%M%S"),
    _local("ISO in two columns", 2, "%Y-%m-%d %H:%M:%S", in_two_columns=True),
    _local("day first in two columns", 1, "%d.%m.%Y %H:%M:%S", "dmy", in_two_columns=True),
    _half_days("AM and PM", 1.5, "mdy", " AM", " PM"),
    _half_days("AM after a narrow space", 0.5, "mdy", "\u202fAM", "\u202fPM"),
    _half_days("a.m. and p.m.", 0.5, "dmy", " a.m.", " p.m."),
    Clock("syslog", 0.5, "local", SECOND, _syslog, "md", "%b %d %H:%M:%S"),
    Clock("Excel serial", 1, "local", SECOND, _serial, time_format="excel"),
    Clock("relative s", 2.5, "relative", MILLISECOND, lambda t: microseconds(t) / SECOND, unit="s"),
    Clock("relative ms", 1, "relative", MILLISECOND, lambda t: microseconds(t) // 1000, unit="ms"),
]

# A workbook's own kind of cell.
DATE_CELLS = Clock("date cells", 0, "local", SECOND, lambda t: t.replace(tzinfo=None))
