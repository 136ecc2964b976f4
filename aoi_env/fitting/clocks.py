"""Reads a table's clock: dates with times, or numbers that rise."""

import math
import re
import warnings
from contextlib import suppress

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env.files.tables.cell_values import UNCOMPUTED
from aoi_env.files.tables.table import Table
from aoi_env.fitting.moments import DAY, Moments

_NAME = re.compile(
    r"t|ts|time|clock|seconds?|millis|micros|uptime|.*(stamp|epoch).*|date(time)?|unix.*|utc.*|zeit"
    r"|(start|end|send|sent|rx|receive|received|recv|poll|polled|created|logged|wall|sim)(time|at)"
)
_NAME_OF_A_UNIX_TIME = re.compile(r"|when|start|sent|.*(time|at|date)")
_SINCE_BOOT = {"millis": "ms", "micros": "us", "uptime": None}
_EPOCHS = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}  # of the year 2001, in each unit
_SERIAL_DAYS = 36_526, 73_051  # a spreadsheet's numbers for the years 2000 and 2100


def unix_unit(value: float) -> str | None:
    """The unit in which this would be a Unix time between 2001 and 2096."""
    return next((unit for unit, first in _EPOCHS.items() if first < value < 4 * first), None)


def plain_column(table: Table, taken: list[int | None]) -> int | None:
    """Of the columns that are named or written as clocks, and move as one, the finest."""
    distinct = {}
    for column in set(range(len(table.headings))) - set(taken):
        if not any(sample := table.sample(column)) or UNCOMPUTED in sample:
            continue
        clock = Clock(table, column)
        stamps = clock.read(sample)
        stamps = stamps[~np.isnan(stamps)]
        if 2 * len(stamps) <= len(sample) or len(np.unique(stamps)) < 2:
            continue
        steps = np.sign(np.diff(stamps))
        moves_one_way = abs(steps.sum()) >= 0.5 * np.count_nonzero(steps)
        heading = table.headings[column]
        is_unix_time = clock.is_unix and heading.is_called(_NAME_OF_A_UNIX_TIME)
        if moves_one_way and (heading.is_called(_NAME) or is_unix_time or clock.is_text):
            distinct[column] = len(np.unique(stamps))
    return max(sorted(distinct), key=distinct.__getitem__, default=None)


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
        is_serial_day = "date" in key and _SERIAL_DAYS[0] < usual < _SERIAL_DAYS[1]
        if is_serial_day and not (stated or self.is_text):
            stated, self._factor = "s", DAY
        self.unit = "s" if self.is_text else stated if stated not in (None, "%") else epoch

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
                return np.where(np.isfinite(stamps), stamps * self._factor, np.nan)
        read = self._moments.seconds if self.is_text else self._number
        return np.array([read(text.strip()) * self._factor for text in texts], float)

    def _number(self, text: str) -> float:
        with suppress(InputError):
            if (quantity := self._numbers.read(text)) and math.isfinite(quantity.value):
                self._cell_unit = self._cell_unit or quantity.unit
                return quantity.value if quantity.unit in (None, self._cell_unit) else math.nan
        return math.nan
