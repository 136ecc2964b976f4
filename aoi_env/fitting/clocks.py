"""Reads a table's clock: dates with times, or numbers that rise."""

import itertools
import math
import re
import warnings
from contextlib import suppress

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env.fitting.durations import likeness, unix_unit
from aoi_env.fitting.meanings import names_a_time
from aoi_env.fitting.moments import DAY, Moments
from aoi_env.tables.cells import UNCOMPUTED
from aoi_env.tables.table import Table
from aoi_env.tables.units import SECONDS

_EVENT = re.compile(
    r"(start|end|send|sent|rx|receive|received|recv|gen)time"
    r"|t(ime)?(start|end|send|sent|tx|rx|recv|received|gen|relative)"
)
_NAME = re.compile(
    r"t|ts|time|clock|seconds?|millis|micros|uptime|.*(stamp|epoch).*|date(time)?|unix.*|utc.*|zeit"
    r"|(start|end|send|sent|rx|receive|received|recv|poll|polled|created|logged|wall|sim)(time|at)"
    r"|start|end|(generated|sampled|arrived|delivered)(at)?|(arrival|generation|sample)(time)?"
    rf"|{_EVENT.pattern}"
)
_INSTANT = re.compile(r".*(stamp|epoch|edat|tat)")
_NAME_OF_A_UNIX_TIME = re.compile(
    r"|when|start|end|sent|recv|received|arrived|requested|answered|replied|.*(time|at|date)"
)
_SINCE_BOOT = {"millis": "ms", "micros": "us", "uptime": None}
_MOST = 1e19
_SERIAL_DAYS = 36_526, 73_051  # a spreadsheet's numbers for the years 2000 and 2100


def candidates(table: Table, taken: list[int | None]) -> list[int]:
    """The columns that are named or written as clocks, the finest first."""
    leaps: dict[int, int] = {}
    distinct, events = {}, sum(heading.is_called(_EVENT) for heading in table.headings)
    has_times = events > 1 or any(map(names_a_time, table.headings))
    for column in set(range(len(table.headings))) - set(taken):
        if not any(sample := table.sample(column)) or UNCOMPUTED in sample:
            continue
        clock, heading = Clock(table, column), table.headings[column]
        stamps = clock.sample[~np.isnan(clock.sample)]
        if 2 * len(stamps) <= len(sample) or len(np.unique(stamps)) < 2:
            continue
        steps = np.sign(np.diff(stamps))
        moves_one_way = abs(steps.sum()) >= 0.5 * np.count_nonzero(steps)
        low, middle, high = np.quantile(stamps, [0.1, 0.5, 0.9])
        is_sure = heading.is_called(_INSTANT) or (clock.is_dated and high - low < middle / 10)
        # Rows may be out of order, but then a word such as "time" is as likely a duration.
        may_be_shuffled = has_times and not names_a_time(heading)
        is_shuffled = may_be_shuffled and likeness(np.sort(stamps), False) == "a clock"
        if clock.is_named and (moves_one_way or is_sure or is_shuffled):
            distinct[column] = len(np.unique(stamps))
            back = -np.diff(stamps) * (np.sign(steps.sum()) or 1)
            leaps[column] = 0 if is_sure else int(np.count_nonzero(back > (high - low) / 4))
    # Durations rise too, in each cycle of a poller that writes its rows as the polls end.
    least = min(leaps.values(), default=0)
    distinct = {
        column: count
        for column, count in distinct.items()
        if leaps[column] <= 2 * least + len(table.head) // 100
    }
    return sorted(distinct, key=lambda column: (-distinct[column], column))


def plain_column(table: Table, taken: list[int | None], times: list[int]) -> int | None:
    """The finest; or of two, the earlier, at which attempts begin."""
    found = candidates(table, taken)
    earlier = (start for start in found[1:] if times and follows(table, start, found[0]))
    return next(earlier, found[0]) if found else None


def _spans(table: Table, start: int, end: int) -> Floats:
    first, last = (Clock(table, column) for column in (start, end))
    factor = SECONDS[last.unit] / SECONDS[first.unit] if first.unit and last.unit else 1.0
    return last.sample * factor - first.sample


def follows(table: Table, start: int, end: int) -> bool:
    """Whether `end` is a slightly later reading of the clock, which `start` does not just round."""
    spans, (first, last) = _spans(table, start, end), (Clock(table, c).sample for c in (start, end))
    if np.mean(spans > 0) <= 0.5 or np.mean(spans < 0) >= 0.1:
        return False
    is_fine = 2 * len(np.unique(first)) > len(np.unique(last)) or (first % 1 > 0).any()
    return bool(is_fine and np.nanmedian(spans) < np.nanmax(first) - np.nanmin(first))


def around(table: Table, column: int, stamps: list[int]) -> dict[int, float]:
    """Each clock from which this column counts up to another, with the ratio of their units."""
    pairs, values = itertools.permutations(stamps[:4], 2), table.values(column)
    return {a: found for a, b in pairs if (found := ratio(values, _spans(table, a, b)))}


def ratio(values: Floats, spans: Floats) -> float:
    """The power of 1,000 by which the values are the spans, or 0 if they are not."""
    known = (values > 0) & (spans > 0)
    if known.sum() < max(3, np.count_nonzero(values > 0) / 2):
        return 0.0
    ratios = values[known] / spans[known]
    factor = nearest_ratio(float(np.median(ratios)))
    return factor if np.mean(np.abs(ratios / factor - 1) < 0.02) > 0.9 else 0.0


def nearest_ratio(quotient: float) -> float:
    """Of two units of time, which is a power of 1,000."""
    return 1000.0 ** round(math.log(quotient, 1000))


def are_whole(values: Floats) -> bool:
    return bool(np.mean((values + 0.05) % 1 < 0.1) > 0.9)


class Clock:
    """`read` gives NaN for a cell that it cannot read. `unit` is `None` if it is not known."""

    def __init__(self, table: Table, column: int) -> None:
        self._numbers, sample = table.number_reader([column]), table.sample(column)
        self.is_text = 2 * sum(":" in cell for cell in sample) > sum(map(bool, sample))
        self._moments, self._factor = Moments(), 1.0
        self._cell_unit: str | None = None
        stamps = self.read(sample)
        usual = np.median(stamps[~np.isnan(stamps)]) if not np.isnan(stamps).all() else 0.0
        key = table.headings[column].key
        epoch = _SINCE_BOOT.get(key, unix_unit(usual))
        self.is_unix = epoch is not None and key not in _SINCE_BOOT
        stated = table.headings[column].unit or self._cell_unit
        # Seconds since a start may be as large, but are not round only when read as days.
        are_days = are_whole(stamps * DAY * 1e3) and not are_whole(stamps * 1e6)
        is_serial_day = ("date" in key or are_days) and _SERIAL_DAYS[0] < usual < _SERIAL_DAYS[1]
        if is_serial_day and not (stated or self.is_text):
            stated, self._factor = "s", DAY
        self.unit = "s" if self.is_text else stated if stated not in (None, "%") else epoch
        self.sample, self.label = stamps * self._factor, table.label(column)
        self.knows_the_day = sample[0][:4].isdecimal()  # 03/04 may be either of two
        self.is_dated = bool(self.is_unix or is_serial_day or (self.is_text and usual > 1e8))
        heading = table.headings[column]
        is_unix_time = self.is_unix and heading.is_called(_NAME_OF_A_UNIX_TIME)
        self.is_named = heading.is_called(_NAME) or is_unix_time or self.is_text

    @property
    def is_plain(self) -> bool:
        """Whether its cells are its readings, as Python writes numbers."""
        return not self.is_text and self._numbers.is_plain and self._factor == 1

    def read(self, texts: list[str]) -> Floats:
        with suppress(ValueError, OverflowError, Warning), warnings.catch_warnings(action="error"):
            if self.is_text:
                dates = np.array("\0".join(texts).replace("Z", "").split("\0"), "datetime64[us]")
                is_whole = (np.fromiter(map(len, texts), int, len(texts)) > 12) & ~np.isnat(dates)
                return np.where(is_whole, dates.astype(np.int64) / 1e6, np.nan)
            if self._numbers.is_plain:
                stamps = np.fromiter(map(float, texts), float, len(texts))
                return np.where(np.abs(stamps) < _MOST, stamps * self._factor, np.nan)
        read = self._moments.seconds if self.is_text else self._number
        return np.array([read(text.strip()) * self._factor for text in texts], float)

    def _number(self, text: str) -> float:
        with suppress(InputError):
            if (quantity := self._numbers.read(text)) and abs(quantity.value) < _MOST:
                self._cell_unit = self._cell_unit or quantity.unit
                return quantity.value if quantity.unit in (None, self._cell_unit) else math.nan
        return math.nan
