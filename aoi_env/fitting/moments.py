"""Dates and times of day, as seconds."""

import datetime
import math
import operator
import re
from contextlib import suppress

from dateutil.parser import parse

from aoi_env.tables.cells import MONTHS

DAY = 86_400
_FIRST_DAY = datetime.date(1970, 1, 1).toordinal()
_MONTH = rf"\b(?:{'|'.join(MONTHS)})[a-z]*"
_DATE = re.compile(rf"\d{{1,4}}([-/.]\d{{1,4}}){{2}}|(?i:(\d\d?[ /-])?{_MONTH}[ ,/\d-]*\d)")
_ZONE = re.compile(r"[-+]\d\d:?\d*|[A-Za-z]+")
_TIME = re.compile(
    r"(?:(?<=\d{4}:)|(?<![\d:]))(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:]\d) ?([AP]M\b)?",
    re.IGNORECASE,
)
_ELAPSED_DAYS = re.compile(r"\d{1,6} days?\b")
_LONGEST = 48
_LEAP_YEAR = datetime.datetime(2000, 1, 1)  # for a date without one


class Moments:
    """It reads texts in their order, which settles whether the day or the month comes first."""

    def __init__(self) -> None:
        self._days: dict[str, int] = {}
        self._last_day: tuple[list[int], int] | None = None

    def seconds(self, text: str) -> float:
        """NaN for a text that is no moment. Only ISO 8601's zones count."""
        with suppress(ValueError, OverflowError):
            if len(text) > 12 and text[4] == "-":
                moment = datetime.datetime.fromisoformat(text)
                return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
        time = _TIME.search(text) if len(text) <= _LONGEST else None
        return self._at(time, text[: time.start()], text[time.end() :]) if time else math.nan

    def leading(self, line: str) -> float:
        """The moment with which a line begins, to the second at least."""
        time = _TIME.search(line, 0, _LONGEST) if line.count(":", 0, _LONGEST) > 1 else None
        if not time or not time[3] or (line[time.end() :].startswith(":") and "::" in line):
            return math.nan
        return self._at(time, line[: time.start()], "")

    def _at(self, time: re.Match[str], before: str, after: str) -> float:
        hours, minutes, seconds, half = time.groups()
        hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
        of_day = hour * 3600 + int(minutes) * 60 + float((seconds or "0").replace(",", "."))
        if _ELAPSED_DAYS.match(before):
            return int(before.split()[0]) * DAY + of_day
        date = _DATE.search(f"{before} {_ZONE.sub('', after)}")
        return (self._day(date[0]) if date else 0) * DAY + of_day

    def _day(self, text: str) -> float:
        """Day or month may come first. The reading nearer to the date before counts."""
        if text not in self._days:
            try:
                orders = not text[:4].isdecimal(), False
                dates = [parse(text, default=_LEAP_YEAR, dayfirst=o, fuzzy=True) for o in orders]
            except (ValueError, OverflowError):
                return math.nan
            readings = [date.toordinal() - _FIRST_DAY for date in dates]
            before, day = self._last_day or (readings, readings[0])
            self._days[text] = day + min(map(operator.sub, readings, before), key=abs)
            self._last_day = readings, self._days[text]
        return self._days[text]
