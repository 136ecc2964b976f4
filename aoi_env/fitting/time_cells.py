"""From cells to durations: those of one column, or the differences of two clocks."""

import decimal
import math
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError, brief
from aoi_env._support.limits import MAX_TIME
from aoi_env.fitting.clocks import Clock
from aoi_env.fitting.moments import DAY
from aoi_env.tables import cells as cell_values
from aoi_env.tables.layout import Row
from aoi_env.tables.table import Table
from aoi_env.tables.units import SECONDS, Units

# What a cell holds. The words for a failure follow, in the order of `MARKS`.
NUMBER, JUNK, BACKWARD, BLANK, NO_VALUE, FIRST_MARK = range(6)
MARKS = sorted(cell_values.FAILURES)
_KINDS = dict.fromkeys(cell_values.NO_VALUE, NO_VALUE) | {"": BLANK}
_KINDS |= {mark: FIRST_MARK + number for number, mark in enumerate(MARKS)}

Kinds = NDArray[np.int8]


class TimeCells:
    """`read` gives each cell's number, or NaN, and its kind."""

    def __init__(
        self, table: Table, column: int, numbers: cell_values.NumberReader, units: Units
    ) -> None:
        self.column, self.label = column, table.label(column)
        self.junk: dict[int, str] = {}  # the first such cells, by line
        self.table, self._numbers, self._units = table, numbers, units
        heading = table.headings[column]
        self._unit = heading.unit or heading.upper.unit

    def read(self, chunk: list[Row]) -> tuple[Floats, Kinds]:
        texts = self.table.cells(chunk, self.column)
        values = self._plain(texts)
        kinds = np.full(len(texts), NUMBER, np.int8)
        is_plain = np.abs(values) <= MAX_TIME
        if is_plain.any():
            values *= self.factor(None)
        for row in np.flatnonzero(~is_plain).tolist():
            values[row], kinds[row] = self._cell(texts[row].strip(), chunk[row][0])
        return values, kinds

    def _plain(self, texts: list[str]) -> Floats:
        """The quick way, for ordinary numbers. It leaves the others NaN."""
        joined = "\0".join(texts)
        if not self._numbers.is_plain and "." in joined:
            return np.full(len(texts), np.nan)
        plain = texts if self._numbers.is_plain else joined.replace(",", ".").split("\0")
        with suppress(ValueError):
            if "_" not in joined:
                return np.fromiter(map(float, plain), float, len(plain))
        return np.array([float(t) if t.replace(".", "", 1).isdecimal() else np.nan for t in plain])

    def _cell(self, text: str, line: int) -> tuple[float, int]:
        if kind := _KINDS.get(text.lower()):
            return math.nan, kind
        try:
            quantity = self._numbers.read(text)
        except InputError as error:
            raise InputError(f"{self.table.place(line, self.column)}: {error}") from None
        if quantity and quantity.unit != "%" and abs(quantity.value) <= MAX_TIME:
            return quantity.value * self.factor(quantity.unit), NUMBER
        self._note_junk(text, line, self.column)
        return math.nan, JUNK

    def _note_junk(self, text: str, line: int, column: int) -> None:
        if len(self.junk) < 1000:
            self.junk[line] = f"{self.table.place(line, column)}: {brief(text)}"

    def factor(self, unit: str | None) -> float:
        if self._unit == "%":
            raise InputError(f"{self.label} holds percentages, not times")
        return self._units.factor(unit or self._unit)


class Spans(TimeCells):
    """The time from the clock in `start` to that in `end`."""

    def __init__(self, table: Table, start: int, end: int, units: Units, unit: str | None) -> None:
        super().__init__(table, end, table.number_reader([end]), units)
        self.label = f"{table.label(end)} less {table.label(start)}"
        self._start, self._clocks = start, (Clock(table, start), Clock(table, end))
        first, last = (clock.unit for clock in self._clocks)
        self._unit = unit or first or last
        self._ratio = SECONDS[last] / SECONDS[first] if first and last and not unit else 1.0

    def read(self, chunk: list[Row]) -> tuple[Floats, Kinds]:
        texts = [self.table.cells(chunk, column) for column in (self._start, self.column)]
        starts, ends = (clock.read(cells) for clock, cells in zip(self._clocks, texts, strict=True))
        spans, kinds = ends * self._ratio - starts, np.full(len(chunk), NUMBER, np.int8)
        if self._clocks[0].is_text:
            spans[:] = np.round(spans + DAY * ((spans < -DAY / 2) & (starts < DAY)), 6)
        elif self._ratio == 1 and self._clocks[0].is_plain and self._clocks[1].is_plain:
            _make_exact(spans, *texts)
        kinds[spans < 0] = BACKWARD
        # A logger leaves the end of a lost packet at 0 or −1.
        kinds[(spans < 0) & (ends <= 0)] = NO_VALUE
        for row in np.flatnonzero(np.isnan(spans)).tolist():
            side = int(np.isnan(ends[row]))
            kinds[row] = _KINDS.get(texts[1][row].strip().lower(), JUNK) if side else JUNK
            if kinds[row] == JUNK:
                self._note_junk(texts[side][row], chunk[row][0], (self._start, self.column)[side])
        return np.where(kinds == NUMBER, spans * self.factor(None), np.nan), kinds


class Arrivals(TimeCells):
    """In a log of arrivals, each row is a sample that took no time."""

    def __init__(self, table: Table, clock: int, units: Units, unit: str | None) -> None:
        super().__init__(table, clock, table.number_reader([clock]), units)
        units.factor(unit or Clock(table, clock).unit)

    def read(self, chunk: list[Row]) -> tuple[Floats, Kinds]:
        return np.zeros(len(chunk)), np.full(len(chunk), NUMBER, np.int8)


def _make_exact(spans: Floats, starts: list[str], ends: list[str]) -> None:
    """As floats, two Unix times leave too few digits for their difference."""
    for row in np.flatnonzero(~np.isnan(spans)).tolist():
        with suppress(decimal.InvalidOperation):
            spans[row] = decimal.Decimal(ends[row]) - decimal.Decimal(starts[row])
