"""Dates and times of day, as seconds."""

import datetime
import math
import re
from contextlib import suppress

from aoi_env.files.tables.cell_values import MONTHS

DAY = 86_400
_FIRST_DAY = datetime.date(1970, 1, 1).toordinal()
_MONTH = re.compile(rf"\b({'|'.join(MONTHS)})[a-z]*", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})")
_TIME = re.compile(
    r"(?:(?<=\d{4}:)|(?<![\d:]))(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:]\d) ?([AP]M\b)?",
    re.IGNORECASE,
)
_ELAPSED_DAYS = re.compile(r"(\d{1,6}) days?\b")
_LONGEST = 48
_LEAP_YEAR = "2000"  # for a date without one


class Moments:
    """It reads texts in their order, which settles whether the day or the month comes first."""

    def __init__(self) -> None:
        self._days: dict[tuple[str, ...], int] = {}
        self._last_day: tuple[list[int | None], int] = [None, None], 0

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
        if date := _DATE.search(before):
            return self._day(date.groups()) * DAY + of_day
        if month := _MONTH.search(before):
            numbers = re.findall(r"(?<![+\d])(?<! -)\d{1,4}\b", f"{before} {after}")
            day = next((number for number in numbers if len(number) < 3), "1")
            year = next((number for number in numbers if len(number) == 4), _LEAP_YEAR)
            number = MONTHS.index(month[1].lower()) + 1
            return self._day((year, str(number), day)) * DAY + of_day
        days = _ELAPSED_DAYS.match(before)
        return (int(days[1]) if days else 0) * DAY + of_day

    def _day(self, parts: tuple[str, ...]) -> float:
        """Day or month may come first. The reading nearer to the date before counts."""
        if parts not in self._days:
            a, b, c = map(int, parts)
            orders = [(a, b, c)] * 2 if len(parts[0]) == 4 else [(c, b, a), (c, a, b)]
            readings, (before, day) = [_ordinal(*order) for order in orders], self._last_day
            if not (valid := [reading for reading in readings if reading]):
                return math.nan
            moves = [now - last for now, last in zip(readings, before, strict=True) if now and last]
            self._days[parts] = day + min(moves, key=abs) if moves else valid[0] - _FIRST_DAY
            self._last_day = readings, self._days[parts]
        return self._days[parts]


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return datetime.date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return None
