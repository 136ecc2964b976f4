"""A table's sequence numbers, whose gaps are the losses that have no row."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Floats, Ints
from aoi_env.fitting.sequences import mostly_fall, unwind
from aoi_env.tables.table import Table

log = logging.getLogger(__name__)

# From the surest name to the least sure.
NAMES = (
    re.compile(r".*(seq(uence)?(n[or]?|num|number|id)?|fcnt(up)?|framecount(er)?)|sq?n"),
    re.compile(
        r"(packet|pkt|frame|msg|message|uplink|ping|probe|tx)(id|n[or]|num|number|index|idx|cnt"
        r"|count|counter)?|counter|cnt"
    ),
)
# Gaps in these are as often rows that were filtered out.
ROW_NUMBERS = re.compile(
    r"|unnamed\d*|index|idx|i|id|n|no|nr|row|line|sample|framenumber|hour|minute|second|day"
    r"|(trial|run|iteration|attempt|measurement)(no|nr|number)?"
)
_BY_ONES = 0.4  # of the steps, for a column whose name leaves it open
_ENOUGH_UNNAMED = 30  # rows
_MOST_FALLS, _MOST_REPEATS = 0.3, 0.25  # of the steps
_OUTLIER_GAP = 3


def numbers_in(cells: Sequence[str]) -> Floats:
    """NaN where a cell holds no whole number."""
    try:
        found = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        found = np.array([_number(cell.strip()) for cell in cells])
    return np.where((found >= 0) & (found < 2**53) & (found == np.rint(found)), found, np.nan)


def _number(cell: str) -> float:
    if re.fullmatch(r"0x[\da-fA-F]{1,13}", cell):
        return int(cell, 16)
    return float(cell) if re.fullmatch(r"\d{1,15}(\.0*)?", cell) else np.nan


def plain_column(table: Table, free: list[int], source: int | None) -> int | None:
    """By its name, or else by its steps. Gaps in a mere row number are pointed out."""
    labels = [""] * len(table.head) if source is None else table.sample(source)
    names = np.unique(labels, return_inverse=True)[1]
    ranks, doubtful = {}, []
    for column in free:
        heading, numbers = table.headings[column], numbers_in(table.sample(column))
        known = ~np.isnan(numbers)
        if 2 * known.sum() <= len(known) or heading.unit:
            continue
        steps = min(_candidate_steps(numbers[known], names[known]), key=_irregular)
        counts, has_gaps = len(steps) and np.mean(steps == 1) >= _BY_ONES, (steps > 1).any()
        rank = next((i for i, name in enumerate(NAMES) if heading.is_called(name)), len(NAMES))
        if table.has_header and ROW_NUMBERS.fullmatch(heading.key):
            rank = len(NAMES) + 1
        is_sure = rank < len(NAMES) or not table.has_header or len(steps) >= _ENOUGH_UNNAMED
        counts = counts and (rank < len(NAMES) or np.mean(steps < 1) < 0.1)
        if rank == 0 or (counts and is_sure and rank <= len(NAMES)):
            ranks[column] = rank, not has_gaps
        elif counts and has_gaps:
            doubtful.append(column)
    if doubtful and not ranks:
        log.warning(
            f"{table.remarks.file}: {table.label(doubtful[0])} counts up with gaps, and is not "
            f"used; if those are lost packets, give --sequence-column {doubtful[0] + 1}"
        )
    found = min(ranks, key=ranks.__getitem__, default=None)
    is_filtered = table.head is not table.whole_head
    if found is not None and is_filtered and _counts_other_rows(table, found, source):
        log.warning(
            f"{table.remarks.file}: {table.label(found)} also counts the rows that --where "
            "leaves out, so its gaps are not taken for losses"
        )
        return None
    return found


def _counts_other_rows(table: Table, column: int, source: int | None) -> bool:
    """Whether rows that were left out have numbers of their own, in all or within a source."""
    kept = {line for line, _ in table.head}
    rows = [(line, row) for line, row in table.whole_head if max(column, source or 0) < len(row)]
    if source is not None and len({row[column] for _, row in rows}) <= 0.9 * len(rows):
        names = set(table.sample(source))
        rows = [(line, row) for line, row in rows if row[source] in names]
    numbers = {(row[column], source is not None and row[source]) for _, row in rows}
    return len(numbers) > 0.9 * len(rows) and any(line not in kept for line, _ in rows)


def _candidate_steps(numbers: Floats, sources: Ints) -> list[Floats]:
    """The steps if each source counts for itself, and then if they share one count."""
    order = np.argsort(sources, kind="stable")
    per_source = np.diff(numbers[order])[np.diff(sources[order]) == 0]
    steps, by_number = [per_source, np.diff(numbers)], np.argsort(numbers, kind="stable")
    in_turn = np.count_nonzero(np.diff(sources[by_number])) > len(numbers) - len(per_source)
    if in_turn and (sorted_steps := np.diff(numbers[by_number])).all():
        steps.append(sorted_steps)
    return [-each if mostly_fall(each) else each for each in steps]


def _irregular(steps: Floats) -> int:
    return int(np.count_nonzero(steps != 1))


class Gaps(NamedTuple):
    """What the sequence numbers show, with an entry for each row."""

    lost_before: Ints
    is_repeat: Flags
    is_restart: Flags


class Counter:
    """All rows' numbers, checked against what a counter does."""

    def __init__(self, numbers: Floats, sources: Ints) -> None:
        known = ~np.isnan(numbers)
        per_source, *shared = _candidate_steps(numbers[known], sources[known])
        best = min(shared, key=_irregular)
        self.is_shared = _irregular(best) < _irregular(per_source) and np.mean(best < 1) < 0.1
        steps = best if self.is_shared else per_source
        rises = steps[steps > 0].astype(np.int64)
        self._stride = int(np.gcd.reduce(rises)) if len(rises) > 8 else 1
        ones = np.count_nonzero(rises == self._stride)
        commonest = np.unique(rises, return_counts=True)[1].max(initial=0)
        self.counts = (len(rises) > 0 or len(steps) < 2) and 3 * (ones + 1) > commonest
        self.counts &= len(rises) < 8 or 50 * ones > len(rises)
        self.counts &= np.count_nonzero(steps < 0) <= max(1, _MOST_FALLS * len(steps))
        self.repeats = np.count_nonzero(steps == 0) > max(1, _MOST_REPEATS * len(steps))
        self.has_gaps = bool((steps > self._stride).any())
        self.is_plain = not _irregular(steps)
        order = np.argsort(sources[known], kind="stable")
        self.is_reversed = mostly_fall(np.diff(numbers[known][order]))

    def gaps(self, numbers: Floats, stamps: Floats, times: Floats) -> Gaps:
        """Takes one source's rows. A row with no number takes the place of a missing one."""
        lost = np.zeros(len(numbers), np.int64)
        repeats, restarts = np.zeros((2, len(numbers)), bool)
        rows = _without_outliers(numbers)
        if len(rows) < 2:
            return Gaps(lost, repeats, restarts)
        counts = numbers[rows].astype(np.int64) // self._stride
        places, begins = unwind(counts, stamps[rows])
        restarts[rows[begins]] = True
        distinct, firsts = np.unique(places, return_index=True)
        unnumbered = np.diff(rows, prepend=rows[0] - 1) - 1
        lost[rows[firsts[1:]]] = np.maximum(np.diff(distinct) - 1 - unnumbered[firsts[1:]], 0)
        if len(distinct) < len(places):  # after a failure, the same number is a retry
            arrived = times[rows] >= 0
            _, firsts, group = np.unique(places[arrived], return_index=True, return_inverse=True)
            again = np.arange(arrived.sum()) != firsts[group]
            if self.repeats:  # a copy has the same time; the others may be other sources'
                again &= times[rows[arrived]] == times[rows[arrived]][firsts[group]]
            repeats[rows[arrived][again]] = True
        return Gaps(lost, repeats, restarts)


def _without_outliers(numbers: Floats) -> Ints:
    """The rows that have a number, but for lone ones far outside the others' range."""
    rows = np.flatnonzero(~np.isnan(numbers))
    known = numbers[rows]
    is_lone = np.zeros(len(rows), bool)
    up, down = known[1:-1] - known[:-2], known[1:-1] - known[2:]
    is_lone[1:-1] = (up * down > 0) & (np.minimum(np.abs(up), np.abs(down)) > _OUTLIER_GAP)
    is_lone[1:-1] &= known[2:] > known[:-2]
    if not is_lone.any():
        return rows
    low, high = known[~is_lone].min() - _OUTLIER_GAP, known[~is_lone].max() + _OUTLIER_GAP
    return np.compress(~is_lone | ((known >= low) & (known <= high)), rows)
