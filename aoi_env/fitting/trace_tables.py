"""Traces in a table: one column, a row per packet, or a column per source."""

import logging
import math
from collections import defaultdict
from contextlib import suppress

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Flags, Floats, Ints
from aoi_env._support.errors import InputError, brief
from aoi_env._support.limits import MAX_TIME
from aoi_env.files.remarks import COUNTED_AS_LOST, SKIPPED
from aoi_env.files.tables import cell_values
from aoi_env.files.tables.table import Table
from aoi_env.files.units import Units
from aoi_env.fitting.clocks import Clock
from aoi_env.fitting.columns import Choice, label
from aoi_env.fitting.outcomes import lost_rows
from aoi_env.fitting.traces import Attempts, Recording
from aoi_env.model import measured

log = logging.getLogger(__name__)

_MOST_JUNK = 0.1  # of a column; beyond this it is surely the wrong column, or misread


def read(table: Table, choice: Choice, name: str, units: Units, skip_missing: bool) -> Recording:
    """`name` is the source's, if the table has only one."""
    recording, is_wide = Recording(table.remarks.file), len(choice.times) > 1
    _announce(table, choice)
    numbers = table.number_reader(choice.times)
    columns = [_Column(table, c, numbers, units, skip_missing, is_wide) for c in choice.times]
    names = _column_names(table, choice.times) if is_wide else [name]
    clock = None
    if choice.clock is not None:
        clock = Clock(table, choice.clock)
        recording.clock, recording.clock_unit = label(table, choice.clock), clock.unit
        if clock.is_unix and not clock.is_text:
            log.info(f"{recording.file}: {recording.clock} is read as Unix time, in {clock.unit}")
    with progress.task(f"reading {recording.file}") as advance:
        for chunk in table.chunks():
            lines = np.array([line for line, _ in chunk])
            stamps = np.full(len(chunk), np.nan)
            if clock and choice.clock is not None:
                stamps = clock.read([row[choice.clock] for _, row in chunk])
            lost = None if choice.outcome is None else lost_rows(table, choice.outcome, chunk)
            for column, source in zip(columns, names, strict=True):
                attempts = column.read(
                    [row[column.number] for _, row in chunk], lines, stamps, lost
                )
                if choice.source is None:
                    recording.add(source, attempts.take(~np.isnan(attempts.times)))
                else:
                    sources = [row[choice.source] for _, row in chunk]
                    _add_by_source(table, sources, attempts, lines, recording)
            advance(len(chunk))
    for column in columns:
        column.check_junk()
    return recording


def _announce(table: Table, choice: Choice) -> None:
    if len(table.headings) == 1:
        if table.header_line:
            log.info(f"{table.remarks.file}: line {table.header_line} is taken as a heading")
        return
    times = ", ".join(label(table, column) for column in choice.times[:8])
    if len(choice.times) > 1:
        told = f"each of {len(choice.times)} columns is a source: {times}"
    elif choice.source is None:
        told = f"one source, with times from {times}"
    else:
        told = f"sources from {label(table, choice.source)}, times from {times}"
    if choice.outcome is not None:
        told += f", losses from {label(table, choice.outcome)}"
    if choice.clock is not None:
        told += f", the clock from {label(table, choice.clock)}"
    unused = sorted(set(range(len(table.headings))) - {*choice.times, *choice[1:]})
    ignored = f"; ignored {', '.join(label(table, c) for c in unused)}" if unused else ""
    log.info(f"{table.remarks.file}: {told}{ignored}")


def _column_names(table: Table, columns: list[int]) -> list[str]:
    names = [table.headings[column].bare_text or f"column-{column + 1}" for column in columns]
    if len(set(names)) < len(names):
        raise InputError(f"line {table.header_line}: two columns have one name; rename one")
    return names


def _add_by_source(
    table: Table, sources: list[str], attempts: Attempts, lines: Ints, recording: Recording
) -> None:
    rows: dict[str, list[int]] = defaultdict(list)
    for row in np.flatnonzero(~np.isnan(attempts.times)).tolist():
        rows[sources[row].strip()].append(row)
    table.remarks.add_all(SKIPPED, "no source", lines[rows.pop("", [])])
    for source, chosen in rows.items():
        recording.add(source, attempts.take(np.array(chosen)))


class _Column:
    """Turns cells into times. A loss becomes `measured.LOST_MARK`, and a skipped cell NaN."""

    def __init__(
        self,
        table: Table,
        number: int,
        numbers: cell_values.NumberReader,
        units: Units,
        skip_missing: bool,
        may_end_early: bool,
    ) -> None:
        self.number = number
        self._table, self._numbers, self._units = table, numbers, units
        self._unit = table.headings[number].unit
        self._skip_missing, self._may_end_early = skip_missing, may_end_early
        self._blank_tail: list[tuple[Ints, Floats]] = []
        self._junk: list[str] = []
        self._junk_count = self._count = 0

    def read(self, texts: list[str], lines: Ints, stamps: Floats, lost: Flags | None) -> Attempts:
        """`lost` is what an outcome column says."""
        self._count += len(texts)
        if self._may_end_early:
            texts, lines, stamps = self._hold_back_blanks(texts, lines, stamps)
        failed = {} if lost is None else {row: texts[row] for row in np.flatnonzero(lost).tolist()}
        for row in failed:
            texts[row] = "lost"
        times, waits = self._times(texts, lines), np.zeros(len(texts))
        waits[list(failed)] = [self._wait(text.strip()) for text in failed.values()]
        places = lines.astype(float) + self.number / len(self._table.headings)
        return Attempts(times, waits, stamps, places)

    def _wait(self, text: str) -> float:
        """A failure's recorded duration, or 0. Anything may stand in its place."""
        if self._numbers.is_plain and text.replace(".", "", 1).isdecimal() and len(text) < 20:
            return float(text) * self._factor(None)
        with suppress(InputError):
            quantity = self._numbers.read(text)
            if quantity and quantity.unit != "%" and 0 < quantity.value <= MAX_TIME:
                return quantity.value * self._factor(quantity.unit)
        return 0.0

    def _times(self, texts: list[str], lines: Ints) -> Floats:
        times = self._plain(texts)
        if times is None:
            pairs = zip(texts, lines.tolist(), strict=True)
            times = np.array([self._time(text.strip(), line) for text, line in pairs])
        # The marks of `_time` are −inf, so that these are only the file's own.
        marked = (times <= 0) & (times > -np.inf)
        self._table.remarks.add_all(COUNTED_AS_LOST, "a time of 0 or less", lines[marked])
        return np.where(times <= 0, measured.LOST_MARK, times)

    def check_junk(self) -> None:
        if self._junk_count > max(_MOST_JUNK * self._count, min(3, self._count - 1)):
            raise InputError(
                f"{self._junk[0]} is not a time, nor are {self._junk_count - 1:,} more of "
                f"{self._count:,} cells; check --time-column, --delimiter and --decimal"
            )

    def _hold_back_blanks(
        self, texts: list[str], lines: Ints, stamps: Floats
    ) -> tuple[list[str], Ints, Floats]:
        """Blanks at the end only show that the column is shorter than the others."""
        end = len(texts)
        while end and not texts[end - 1].strip():
            end -= 1
        if not end:
            self._blank_tail.append((lines, stamps))
            return [], lines[:0], stamps[:0]
        held, self._blank_tail = self._blank_tail, [(lines[end:], stamps[end:])]
        lines, stamps = map(np.concatenate, zip(*held, (lines[:end], stamps[:end]), strict=True))
        return [""] * (len(lines) - end) + texts[:end], lines, stamps

    def _plain(self, texts: list[str]) -> Floats | None:
        """The quick way, for a chunk of nothing but ordinary numbers."""
        joined = "\0".join(texts)
        if not texts or "_" in joined or (not self._numbers.is_plain and "." in joined):
            return None
        try:
            plain = texts if self._numbers.is_plain else joined.replace(",", ".").split("\0")
            times = np.array(list(map(float, plain)))
        except ValueError:
            return None
        return times * self._factor(None) if np.abs(times).max() <= MAX_TIME else None

    def _time(self, text: str, line: int) -> float:
        remarks = self._table.remarks
        if self._numbers.is_plain and text.replace(".", "", 1).isdecimal() and len(text) < 20:
            return float(text) * self._factor(None)
        if text.lower() in cell_values.NO_VALUE:
            action = SKIPPED if self._skip_missing else COUNTED_AS_LOST
            remarks.add(action, "no value; see --missing", line)
            return math.nan if self._skip_missing else -math.inf
        if text.lower() in cell_values.FAILURES:
            remarks.add(COUNTED_AS_LOST, f"marked {text.lower()!r}", line)
            return -math.inf
        try:
            quantity = self._numbers.read(text)
        except InputError as error:
            raise InputError(f"{self._table.place(line, self.number)}: {error}") from None
        if quantity and quantity.unit != "%" and abs(quantity.value) <= MAX_TIME:
            return quantity.value * self._factor(quantity.unit)
        self._junk = self._junk or [f"{self._table.place(line, self.number)}: {brief(text)}"]
        self._junk_count += 1
        remarks.add(SKIPPED, "not a time", line)
        return math.nan

    def _factor(self, unit: str | None) -> float:
        if self._unit == "%":
            raise InputError(f"{label(self._table, self.number)} holds percentages, not times")
        return self._units.factor(unit or self._unit)
