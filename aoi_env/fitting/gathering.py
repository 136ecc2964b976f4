"""One pass over a table, which keeps the chosen columns as arrays."""

import gc
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import InputError
from aoi_env.files.tables.splitting import Row
from aoi_env.files.tables.table import Table
from aoi_env.fitting import counters
from aoi_env.fitting.clocks import Clock
from aoi_env.fitting.columns import Choice
from aoi_env.fitting.outcomes import UNTOLD, Outcomes
from aoi_env.fitting.source_names import SourceNames
from aoi_env.fitting.time_cells import Kinds, TimeCells

_SAMPLE_ROWS, _SAMPLE_CELLS = 4000, 400_000


@dataclass
class Gathered:
    """An entry for each row. `values` and `kinds` have a column for each column of times."""

    lines: Ints
    values: Floats
    kinds: Kinds
    told: Kinds
    sources: Ints
    stamps: Floats
    numbers: Floats


def gather(
    table: Table,
    choice: Choice,
    times: list[TimeCells],
    clock: Clock | None,
    outcomes: Outcomes | None,
    names: SourceNames,
) -> tuple[Gathered, dict[int, list[str]]]:
    """Also a fair sample of whole rows, by their lines."""
    parts: dict[str, list[Any]] = defaultdict(list)
    sample = _Sample(min(_SAMPLE_ROWS, 200 + _SAMPLE_CELLS // len(table.headings)))
    with progress.task(f"reading {table.remarks.file}") as advance, _no_collection():
        for chunk in table.chunks():
            parts["lines"].append(np.array([line for line, _ in chunk]))
            values, kinds = zip(*(cells.read(chunk) for cells in times), strict=True)
            parts["values"].append(np.column_stack(values))
            parts["kinds"].append(np.column_stack(kinds))
            if outcomes:
                parts["told"].append(outcomes.read(chunk))
            if choice.source is not None:
                parts["sources"].append(names.numbers(table.cells(chunk, choice.source)))
            if clock and choice.clock is not None:
                parts["stamps"].append(clock.read(table.cells(chunk, choice.clock)))
            if choice.sequence is not None:
                parts["numbers"].append(counters.numbers_in(table.cells(chunk, choice.sequence)))
            sample.offer(chunk)
            advance(len(chunk))
    if not parts:
        raise InputError("it has a header but no rows of times")
    found = {key: np.concatenate(parts.pop(key)) for key in list(parts)}
    defaults: dict[str, Any] = {
        "told": np.int8(UNTOLD),
        "sources": np.int32(1),
        "stamps": np.nan,
        "numbers": np.nan,
    }
    blank = {key: np.broadcast_to(own, len(found["lines"])) for key, own in defaults.items()}
    return Gathered(**(blank | found)), sample.rows


@contextmanager
def _no_collection() -> Iterator[None]:
    """Rows hold no cycles, and looking for some would take a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Sample:
    """Each row has the same chance, which is halved whenever there are too many."""

    def __init__(self, most: int) -> None:
        self.rows: dict[int, list[str]] = {}
        self._most, self._chance, self._rng = most, 1.0, np.random.default_rng(0)

    def offer(self, chunk: list[Row]) -> None:
        chosen = np.flatnonzero(self._rng.random(len(chunk)) < self._chance)
        self.rows.update(chunk[row] for row in chosen.tolist())
        while len(self.rows) > self._most:
            self._chance /= 2
            self.rows = {line: row for line, row in self.rows.items() if self._rng.random() < 0.5}
