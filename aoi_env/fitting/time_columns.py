"""Which column holds the times. One does only on evidence; otherwise the log has no duration."""

import itertools
import logging
import re

import numpy as np

from aoi_env._support.errors import InputError, NoDataError
from aoi_env._support.text import some
from aoi_env.fitting import clocks, counters, durations, gaps, summaries
from aoi_env.fitting.meanings import (
    OTHER_TIME,
    PERHAPS_OTHER,
    TIME,
    has_a_unit,
    is_other,
    names_a_time,
)
from aoi_env.tables import cells as cell_values
from aoi_env.tables.cells import NO_TIME
from aoi_env.tables.table import Table

log = logging.getLogger(__name__)

_COUNTERS = *counters.NAMES, re.compile(r"ts|epoch|.*(stamp|date).*|unix.*")


class TimeColumns:
    """`stated` have a heading, a unit or two clocks for evidence. `possible` have none against."""

    def __init__(
        self, table: Table, source: int | None, taken: list[int | None], clock: int | None
    ) -> None:
        self._table, self._source, headings = table, source, table.headings
        self._clocks = clocks.candidates(table, [source]) if clock is None else [clock]
        measures = [c for c in numeric(table, [source, *taken]) if not _is_counter(table, c)]
        measures = [c for c in measures if c not in self._clocks or names_a_time(headings[c])]
        self._gaps = {c: gaps.verdict(table, c, self._clocks, source) for c in measures}
        self._measures = [c for c in measures if self._gaps[c] is not gaps.SURE]
        named = [c for c in self._measures if names_a_time(headings[c])]
        named = [c for c in named if names_a_time(headings[c].leaf)] or named
        self._named = [c for c in named if not _runs_like_a_clock(table, c)] or named
        measures = [c for c in self._measures if not headings[c].mentions(OTHER_TIME)]
        self._is_bare = not self._clocks and source is None
        self._possible = [c for c in measures if not self._is_ruled_out(c)]
        self._under = [c for c in self._possible if names_a_time(headings[c].upper)]
        self._timed = [c for c in measures if has_a_unit(table, c)]
        spans = [c for c in self._possible if clocks.around(table, c, self._clocks)]
        self._stated = self._named or self._under or spans or self._timed * (len(self._timed) == 1)
        if not (self._stated or self._possible):  # every attempt in the first rows was lost
            blank = [c for c, h in enumerate(headings) if h.unit and _is_blank(table, c)]
            self._stated = [c for c in blank if c not in taken and not self._is_ruled_out(c)]

    def for_fit(self) -> list[int]:
        table, found = self._table, self._stated or self._possible
        if len(table.headings) == 1 and not self._clocks:
            return [0]  # it is checked in full as it is read
        summaries.check(table, found)
        if not found or (not self._stated and found != self._measures and table.has_header):
            raise no_duration(table, self._clocks, found)
        if len(found) > 1 and not self._are_sources(found):
            raise table.question(
                f"it is not plain which of {self._listed(found)} holds the times",
                "--time-column (once for each, if every column is a source)",
            )
        if doubt := self._doubt(found):
            log.warning(
                f"{table.remarks.file}: the times are taken from {self._listed(found)}{doubt}; if "
                "that is right, say so with --time-column"
            )
        return found

    def _is_ruled_out(self, column: int) -> bool:
        heading, is_wide = self._table.headings[column], self._is_bare and len(self._measures) > 1
        is_about_a_time = heading.mentions(TIME) and not names_a_time(heading)
        is_perhaps_other = heading.mentions(PERHAPS_OTHER) and not is_wide
        return is_other(self._table, column) or is_about_a_time or is_perhaps_other

    def _doubt(self, found: list[int]) -> str | None:
        table = self._table
        if any(map(self._gaps.get, found)):
            return ", although it adds up to the log's span, as the gaps between its rows would"
        if not self._stated:
            has_words = len(numeric(table, [])) < len(table.headings) and not table.has_header
            is_odd = has_words or any(table.headings[c].mentions(PERHAPS_OTHER) for c in found)
            is_log = table.has_header and not self._is_bare
            return " only as no other column could hold them" if is_log or is_odd else None
        varying = [c for c in self._timed if len({*table.sample(c)}) > 1 and c not in self._clocks]
        if len(table.head) > 9 and not ({*found} & {*varying}) and (varying or not self._named):
            is_constant = all(len({*table.sample(c)}) == 1 and table.sample(c)[0] for c in found)
            return ", which is as constant as a setting" if is_constant else None
        return None

    def for_audit(self) -> tuple[list[int], int | None]:
        """The times, or a clock at the end with one at the start; or neither, for arrivals."""
        if self._stated or not self._clocks:
            return self.for_fit(), None
        for start, end in itertools.permutations(self._clocks, 2):
            if clocks.follows(self._table, start, end):
                return [end], start
        if self._possible:
            file, listed = self._table.remarks.file, self._listed(self._possible)
            log.warning(f"{file}: if {listed} holds durations, give --time-column")
        return [], None

    def _listed(self, columns: list[int]) -> str:
        return some([*map(self._table.label, columns)])

    def _are_sources(self, found: list[int]) -> bool:
        headings = [self._table.headings[column] for column in found]
        groups = {heading.above for heading in headings} - {""}
        is_grouped = len(groups) == len(found) and len({h.key for h in headings}) == 1
        is_wide = bool(self._under) or (not self._stated and self._table.has_header)
        return self._source is None and (is_grouped if self._named else is_wide)


def no_duration(table: Table, stamps: list[int], possible: list[int]) -> InputError:
    """It names only what can help with this table."""
    cures, rising = [], [c for c in numeric(table, [*stamps]) if _runs_like_a_clock(table, c)]
    if possible:
        cures.append(f"if {' or '.join(map(table.label, possible[:5]))} is one, give --time-column")
    for start, end in itertools.permutations((stamps + rising)[:4], 2):
        if clocks.follows(table, start, end):
            cures.append(
                f"for {table.label(end)} less {table.label(start)}, give --start-column "
                f"{start + 1} --end-column {end + 1}"
            )
    if stamps or rising:
        option = "" if stamps else f" --clock-column {rising[0] + 1}"
        cures.append(f"for the age in a log of arrivals, use aoi audit{option}")
        cures.append("to pair requests with replies, give fit_system a pandas DataFrame")
    listed = some([*map(table.label, range(len(table.headings)))])
    return NoDataError(
        f"it has no duration among {listed}; {'; '.join(cures) or 'log how long each poll took'}"
    )


def _runs_like_a_clock(table: Table, column: int) -> bool:
    return durations.likeness(table.values(column), False) == "a clock"


def numeric(table: Table, taken: list[int | None]) -> list[int]:
    return [c for c in range(len(table.headings)) if c not in taken and is_numeric(table, c)]


def is_numeric(table: Table, column: int) -> bool:
    """A column of nothing but losses is one of times too."""
    sample = table.sample(column)
    values = [cell for cell in sample if cell.lower() not in NO_TIME][:200]
    if not values:
        is_lost = any(cell.lower() in cell_values.FAILURES for cell in sample)
        return is_lost or (names_a_time(table.headings[column]) and _are_all_blank(table))
    return 2 * sum(map(cell_values.is_number, values)) > len(values)


def _are_all_blank(table: Table) -> bool:
    """Whether no column that names a time has one in the first rows."""
    named = [c for c, heading in enumerate(table.headings) if names_a_time(heading)]
    return all(_is_blank(table, column) for column in named)


def _is_blank(table: Table, column: int) -> bool:
    return all(cell.lower() in NO_TIME for cell in table.sample(column))


def _is_counter(table: Table, column: int) -> bool:
    """An index or a clock: by its name or, if that leaves it open, because of how it moves."""
    heading, values = table.headings[column], table.values(column)
    names = (*_COUNTERS, counters.ROW_NUMBERS) if not (values % 1 > 0).any() else _COUNTERS
    if table.has_header and any(map(heading.is_called, names)) and not names_a_time(heading.leaf):
        return True
    if names_a_time(heading):
        return False  # it is checked in full once it is chosen
    steps = np.diff(values := values[~np.isnan(values)])
    is_clock = heading.key in ("time", "t", "step", "second", "seconds", "") and table.has_header
    if steps.any() and (steps >= 0).all() and is_clock:
        return True
    by_ones = len(steps) > 1 and not heading.unit and np.mean(steps == 1) >= 0.5
    wraps = (values[1:] == values.min(initial=np.inf)) & (len(steps) > 12)
    counts = by_ones and ((steps == 1) | wraps).all()
    return bool(counts) or durations.is_reading(values, False)
