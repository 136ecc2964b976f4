"""Reads a table's clock: dates with times, or numbers that rise."""

import datetime
import math
import re
import warnings
from contextlib import suppress

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env.files.tables.table import Table

_NAME = re.compile(
    r"t|ts|time|clock|seconds?|millis|micros|uptime|.*(stamp|epoch).*|date(time)?|unix.*|utc.*|zeit"
    r"|(start|end|send|sent|rx|receive|received|recv|poll|polled|created|logged|wall|sim)(time|at)"
)
_NAME_OF_A_UNIX_TIME = re.compile(r"|when|start|sent|.*(time|at|date)")
_SINCE_BOOT = {"millis": "ms", "micros": "us", "uptime": None}
_DAY_AND_TIME = re.compile(
    r"(?:(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4}),?[ T]+)?"
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?(?: ?(?:Z|UTC|GMT))?",
    re.IGNORECASE,
)
_EPOCHS = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}  # of the year 2001, in each unit
_DAY, _FIRST_DAY = 86_400, datetime.date(1970, 1, 1).toordinal()


def plain_column(table: Table, taken: list[int | None]) -> int | None:
    """Of the columns that are named or written as clocks, and move as one, the finest."""
    distinct = {}
    for column in set(range(len(table.headings))) - set(taken):
        if not any(sample := table.sample(column)):
            continue
        clock = Clock(table, column)
        stamps = clock.read(sample)
        stamps = stamps[~np.isnan(stamps)]
        if 2 * len(stamps) <= len(sample) or len(np.unique(stamps)) < 2:
            continue
        steps = np.sign(np.diff(stamps))
        moves_one_way = abs(steps.sum()) >= 0.5 * np.count_nonzero(steps)
        key = table.headings[column].key
        is_named = _NAME.fullmatch(key) or (clock.is_unix and _NAME_OF_A_UNIX_TIME.fullmatch(key))
        if moves_one_way and (is_named or clock.is_text):
            distinct[column] = len(np.unique(stamps))
    return max(sorted(distinct), key=distinct.__getitem__, default=None)


class Clock:
    """`read` gives NaN for a cell that it cannot read. `unit` is `None` if nothing tells it."""

    def __init__(self, table: Table, column: int) -> None:
        self._numbers, sample = table.number_reader([column]), table.sample(column)
        self.is_text = 2 * sum(":" in cell for cell in sample) > sum(map(bool, sample))
        self._days: dict[tuple[str, ...], int] = {}
        self._last_day: tuple[list[int | None], int] = [None, None], 0
        self._cell_unit: str | None = None
        stamps = self.read(sample)
        usual = np.median(stamps[~np.isnan(stamps)]) if not np.isnan(stamps).all() else 0.0
        epoch = next((unit for unit, first in _EPOCHS.items() if first < usual < 4 * first), None)
        epoch = _SINCE_BOOT.get(table.headings[column].key, epoch)
        self.is_unix = epoch is not None and table.headings[column].key not in _SINCE_BOOT
        stated = table.headings[column].unit or self._cell_unit
        self.unit = "s" if self.is_text else stated if stated not in (None, "%") else epoch

    def read(self, texts: list[str]) -> Floats:
        with suppress(ValueError, OverflowError, Warning), warnings.catch_warnings(action="error"):
            if self.is_text:
                dates = np.array([text.removesuffix("Z") for text in texts], "datetime64[us]")
                is_whole = np.array([len(text) > 12 for text in texts], bool) & ~np.isnat(dates)
                return np.where(is_whole, dates.astype(np.int64) / 1e6, np.nan)
            if self._numbers.is_plain:
                stamps = np.array(list(map(float, texts)))
                return np.where(np.isfinite(stamps), stamps, np.nan)
        read = self._seconds if self.is_text else self._number
        return np.array([read(text.strip()) for text in texts], float)

    def _number(self, text: str) -> float:
        with suppress(InputError):
            if (quantity := self._numbers.read(text)) and math.isfinite(quantity.value):
                self._cell_unit = self._cell_unit or quantity.unit
                return quantity.value if quantity.unit in (None, self._cell_unit) else math.nan
        return math.nan

    def _seconds(self, text: str) -> float:
        with suppress(ValueError, OverflowError):
            if len(text) > 12 and text[4] == "-":
                moment = datetime.datetime.fromisoformat(text)
                return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
        if not (match := _DAY_AND_TIME.fullmatch(text)):
            return math.nan
        hours, minutes, seconds, half = match.groups()[3:]
        hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
        day = self._day(match.groups()[:3]) if match[1] else 0
        seconds = float((seconds or "0").replace(",", "."))
        return day * _DAY + hour * 3600 + int(minutes) * 60 + seconds

    def _day(self, parts: tuple[str, ...]) -> float:
        """Day or month may come first. The reading nearer to the date before counts."""
        if parts not in self._days:
            a, b, c = map(int, parts)
            orders = [(a, b, c)] * 2 if len(parts[0]) == 4 else [(c, b, a), (c, a, b)]
            readings, (before, day) = [_ordinal(*order) for order in orders], self._last_day
            if not (valid := [reading for reading in readings if reading]):
                return math.nan
            moves = [new - old for new, old in zip(readings, before, strict=True) if new and old]
            self._days[parts] = day + min(moves, key=abs) if moves else valid[0] - _FIRST_DAY
            self._last_day = readings, self._days[parts]
        return self._days[parts]


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return datetime.date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return None
