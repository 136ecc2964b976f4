"""One pass over a table, which keeps the chosen columns as arrays."""

import gc
import logging
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import NoDataError, brief
from aoi_env._support.text import from_spreadsheet_cell, some
from aoi_env.fitting import counters
from aoi_env.fitting.clocks import Clock
from aoi_env.fitting.columns import Choice
from aoi_env.fitting.outcomes import UNKNOWN, Outcomes
from aoi_env.fitting.time_cells import BLANK, Kinds, TimeCells
from aoi_env.fitting.traces import check_source_count
from aoi_env.tables.layout import Row
from aoi_env.tables.table import Table

log = logging.getLogger(__name__)

_SAMPLE_ROWS, _SAMPLE_CELLS = 4000, 400_000
# What a row holds where its cells are empty, or the table has no such column.
_BLANK_ROW: dict[str, Any] = {
    "values": np.nan,
    "kinds": BLANK,
    "outcomes": np.int8(UNKNOWN),
    "sources": np.int32(1),
    "stamps": np.nan,
    "numbers": np.nan,
    "lags": np.nan,
}


def _as_seen(text: str) -> str:
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split())


class SourceNames:
    """Numbers the sources, with 0 for a row that names none. Names that look alike are one."""

    def __init__(self) -> None:
        self._by_cell: dict[str, int] = {}
        self._by_look: dict[str, int] = {"": 0}
        self._spellings: dict[int, set[str]] = defaultdict(set)
        self.last_rows: dict[str, list[str]] = {}

    def numbers(self, cells: list[str]) -> Ints:
        for cell in sorted(set(cells).difference(self._by_cell)):
            name = from_spreadsheet_cell(cell.strip())
            number = self._by_look.setdefault(_as_seen(name), len(self._by_look))
            self._by_cell[cell] = number
            self._spellings[number].add(name)
        check_source_count(len(self._by_look) - 1)
        return np.fromiter(map(self._by_cell.__getitem__, cells), np.int32, len(cells))

    def names(self, file: str) -> list[str]:
        """By number. A name that has one spelling keeps it."""
        names, joined, by_case = [""], [], defaultdict(list)
        for look, number in list(self._by_look.items())[1:]:
            first, *others = self._spellings[number]
            names.append(look if others else first)
            joined += [brief(look)] if others else []
            folded = unicodedata.normalize("NFKC", look).casefold().rstrip(".,;")
            by_case[folded].append(brief(look))
        if joined:
            log.info(f"{file}: joined the spellings of {some(joined)} that look alike")
        if alike := [" and ".join(group) for group in by_case.values() if len(group) > 1]:
            log.warning(f"{file}: {some(alike)} may be one source, but are kept apart")
        return names


@dataclass
class Gathered:
    """An entry for each row. `values` and `kinds` have a column for each column of times."""

    lines: Ints
    values: Floats
    kinds: Kinds
    outcomes: Kinds
    sources: Ints
    stamps: Floats
    numbers: Floats
    lags: Floats

    def insert_blank_rows(self, lines: Ints) -> None:
        at = np.searchsorted(self.lines, lines)
        for key, blank in (_BLANK_ROW | {"lines": lines}).items():
            setattr(self, key, np.insert(getattr(self, key), at, blank, axis=0))


def gather(
    table: Table,
    choice: Choice,
    times: list[TimeCells],
    clock: Clock | None,
    successes: Sequence[str],
) -> tuple[Gathered, SourceNames, dict[int, list[str]]]:
    """The columns, the sources' names, and a random sample of whole rows by their lines."""
    outcomes = None if choice.outcome is None else Outcomes(table, choice.outcome, successes)
    names, sampled = SourceNames(), None if choice.sampled is None else Clock(table, choice.sampled)
    parts: dict[str, list[Any]] = defaultdict(list)
    sample = _Sample(min(_SAMPLE_ROWS, 200 + _SAMPLE_CELLS // len(table.headings)))
    with progress.task(f"reading {table.remarks.file}") as advance, _gc_paused():
        for chunk in table.chunks():
            parts["lines"].append(np.array([line for line, _ in chunk]))
            values, kinds = zip(*(cells.read(chunk) for cells in times), strict=True)
            parts["values"].append(np.column_stack(values))
            parts["kinds"].append(np.column_stack(kinds))
            if outcomes:
                parts["outcomes"].append(outcomes.read(chunk))
            if choice.source is not None:
                parts["sources"].append(names.numbers(table.cells(chunk, choice.source)))
            if clock and choice.clock is not None:
                parts["stamps"].append(clock.read(table.cells(chunk, choice.clock)))
            if sampled and choice.sampled is not None:
                parts["lags"].append(
                    parts["stamps"][-1] - sampled.read(table.cells(chunk, choice.sampled))
                )
            if choice.is_schedulers:
                names.last_rows.update((row[choice.source or 0], row) for _, row in chunk)
            if choice.sequence is not None:
                parts["numbers"].append(counters.numbers_in(table.cells(chunk, choice.sequence)))
            sample.offer(chunk)
            advance(len(chunk))
    if not parts:
        raise NoDataError("it has a header but no rows of times")
    if outcomes:
        outcomes.warn_of_guesses()
    found = {key: np.concatenate(parts.pop(key)) for key in list(parts)}
    blank = {key: np.broadcast_to(value, len(found["lines"])) for key, value in _BLANK_ROW.items()}
    return Gathered(**(blank | found)), names, sample.rows


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Rows hold no cycles, and looking for some would take a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Sample:
    """A Bernoulli sample of rows, whose rate is halved whenever it grows too large."""

    def __init__(self, most: int) -> None:
        self.rows: dict[int, list[str]] = {}
        self._most, self._chance, self._rng = most, 1.0, np.random.default_rng(0)

    def offer(self, chunk: list[Row]) -> None:
        chosen = np.flatnonzero(self._rng.random(len(chunk)) < self._chance)
        self.rows.update(chunk[row] for row in chosen.tolist())
        while len(self.rows) > self._most:
            self._chance /= 2
            self.rows = {line: row for line, row in self.rows.items() if self._rng.random() < 0.5}
