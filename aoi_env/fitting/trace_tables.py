"""Traces in a table: one column, a row per packet, or a column per source."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import NoDataError
from aoi_env.fitting import clocks, columns, durations, scheduler_logs, time_cells, unused, verdicts
from aoi_env.fitting.clocks import Clock
from aoi_env.fitting.columns import Choice
from aoi_env.fitting.counters import Counter, Gaps
from aoi_env.fitting.gathering import Gathered, gather
from aoi_env.fitting.meanings import names_a_time
from aoi_env.fitting.options import LogOptions
from aoi_env.fitting.time_cells import Arrivals, Spans, TimeCells
from aoi_env.fitting.time_columns import no_duration
from aoi_env.fitting.traces import Attempts, Recording
from aoi_env.model.measured import LOST_MARK
from aoi_env.tables.remarks import COUNTED_AS_LOST, KEPT, SKIPPED
from aoi_env.tables.table import Table
from aoi_env.tables.units import Units

log = logging.getLogger(__name__)


def read(
    table: Table, choice: Choice, name: str, options: LogOptions, units: Units, keys: dict[str, Any]
) -> Recording:
    """`name` is the source's, if the table has only one. `keys` gets a scheduler's own."""
    recording, file = Recording(table.remarks.file), table.remarks.file
    cells = _cells(table, choice, units, options.clock_unit)
    _announce(table, choice, cells)
    clock = None if choice.clock is None else Clock(table, choice.clock)
    if clock:
        recording.clock, recording.clock_unit = clock.label, options.clock_unit or clock.unit
        recording.is_dated, recording.has_durations = clock.is_dated, bool(choice.times)
        recording.may_be_shuffled, recording.knows_the_day = clock.is_named, clock.knows_the_day
        if len(choice.times) == 1:
            recording.clock_ratio = _provable_ratio(table, choice, cells[0])
        if clock.is_unix and not clock.is_text:
            log.info(f"{file}: {recording.clock} is read as Unix time, in {clock.unit}")
    rows, source_names, sample = gather(table, choice, cells, clock, options.success)
    if clock and choice.start is None:
        if clock.is_dated:  # a device whose clock is not yet set stamps 1970
            rows.stamps[rows.stamps < np.nanmax(clock.sample) / 4] = np.nan
        table.remarks.add_all(
            KEPT, "no usable stamp, so placed by its row", rows.lines[np.isnan(rows.stamps)]
        )
    keys |= scheduler_logs.keys_in(table, source_names.last_rows.values(), units)
    if choice.source is None and (len(cells) > 1 or len(table.headings) == 1):
        _add_bare_rows(table, rows)
    counter = _counter(table, choice, rows)
    labels = columns.source_labels(table, choice.times) if len(cells) > 1 else [name]
    for place, (time_column, label) in enumerate(zip(cells, labels, strict=True)):
        attempts = _attempts(rows, time_column, place, options)
        if len(cells) == 1:
            at = np.searchsorted(rows.lines, list(sample))
            unused.check(table, choice, [*sample.values()], attempts.times[at], rows.sources[at])
        names = ["", label] if choice.source is None else source_names.names(file)
        for number, chosen in _by_source(rows.sources[: len(attempts.times)]):
            if number == 0:
                table.remarks.add_all(SKIPPED, "no source", rows.lines[chosen])
            else:
                recording.attempts[names[number]] = _completed(
                    table, rows, attempts, chosen, counter
                )
    return recording


def _provable_ratio(table: Table, choice: Choice, cells: TimeCells) -> float:
    """Where the times are the difference of two clocks, that shows the unit of the first."""
    if choice.start is not None:
        return cells.factor(None) * (choice.start == choice.clock)
    found = clocks.around(table, cells.column, clocks.candidates(table, [cells.column]))
    return found[choice.clock] * cells.factor(None) if choice.clock in found else 0.0


def _cells(table: Table, choice: Choice, units: Units, unit: str | None) -> list[TimeCells]:
    if not choice.times:
        return [Arrivals(table, choice.clock or 0, units, unit)]
    if choice.start is not None:
        return [Spans(table, choice.start, choice.times[0], units, unit)]
    numbers = table.number_reader(choice.times)
    return [TimeCells(table, column, numbers, units) for column in choice.times]


def _announce(table: Table, choice: Choice, cells: list[TimeCells]) -> None:
    file, times = table.remarks.file, ", ".join(time_column.label for time_column in cells[:8])
    times = f"times from {times}" if choice.times else "no duration, so each row is an arrival"
    if len(table.headings) == 1 and choice.times:
        if table.header_line:
            log.info(f"{file}: line {table.header_line} is taken as a heading")
    else:
        if len(cells) > 1:
            summary = f"each of {len(cells)} columns is a source, with {times}"
        elif choice.source is None:
            summary = f"one source, with {times}"
        else:
            summary = f"sources from {table.label(choice.source)}, {times}"
        others = {
            "losses": choice.outcome,
            "sequence numbers": choice.sequence,
            "the clock": choice.clock,
            "the samples' stamps": choice.sampled,
        }
        for role, column in others.items():
            summary += "" if column is None else f", {role} from {table.label(column)}"
        ignored = ", ".join(map(table.label, choice.unused(table)))
        log.info(f"{file}: {summary}{f'; ignored {ignored}' if ignored else ''}")
    if summed := [c for c in choice.times if table.headings[c].is_statistic]:
        log.warning(
            f"{file}: {table.label(summed[0])} seems to sum up several packets in each row, so "
            "the spread and the losses of single packets are not known"
        )


def _add_bare_rows(table: Table, rows: Gathered) -> None:
    """Between the others, a row of empty cells is an attempt that gave no source a time."""
    bare = np.array(table.bare_lines)
    bare = bare[(bare > rows.lines[0]) & (bare < rows.lines[-1])]
    if len(bare):
        table.remarks.withdraw(SKIPPED, "empty", bare)
        rows.insert_blank_rows(bare)


def _counter(table: Table, choice: Choice, rows: Gathered) -> Counter | None:
    """`None` where the numbers can show no source's losses."""
    if choice.sequence is None:
        return None
    label = f"{table.remarks.file}: {table.label(choice.sequence)}"
    order = _in_time(rows.stamps)
    counter = Counter(rows.numbers[order], rows.sources[order])
    if not counter.counts:
        log.warning(
            f"{label} does not count up by ones, so losses that have no row are not counted; "
            "check --source-column and --sequence-column"
        )
    elif counter.is_shared and counter.has_gaps:
        log.warning(
            f"{label} has gaps, but the sources share it, so nothing tells whose packets those "
            "were; these losses are not counted"
        )
    elif counter.repeats:
        log.warning(
            f"{label} often repeats a number; if its rows are of several sources, give "
            "--source-column"
        )
    return counter if counter.counts and not (counter.is_shared or counter.is_plain) else None


def _in_time(stamps: Floats) -> Ints | slice:
    """The clock's order for rows that are in none. A few falls are restarts, or late rows."""
    steps = np.diff(stamps)
    is_shuffled = 4 * min((steps < 0).sum(), (steps > 0).sum()) > len(steps) > 8
    return np.argsort(stamps, kind="stable") if is_shuffled else slice(None)


def _attempts(rows: Gathered, cells: TimeCells, place: int, options: LogOptions) -> Attempts:
    """The attempts in one column of times."""
    table, end = cells.table, len(rows.lines)
    if rows.kinds.shape[1] > 1:  # blanks at its end only show that it is shorter than the others
        end = int(np.flatnonzero(rows.kinds[:, place] != time_cells.BLANK).max(initial=-1)) + 1
    if end and not (options.sorted or isinstance(cells, Arrivals)):
        values, sources = rows.values[:end, place], rows.sources[:end]
        commonest = sources == np.bincount(sources).argmax()
        is_named = names_a_time(table.headings[cells.column])
        views = [values, values[commonest]]
        if kind := durations.check(views, is_named, cells.label, table.remarks.file):
            refusal = no_duration(table, clocks.candidates(table, []), [])
            raise NoDataError(
                f"{cells.label} runs like {kind}, so {refusal}. If these are durations in sorted "
                "order, give --sorted"
            )
    attempts = verdicts.judge(cells, rows, place, end, options.missing == "skip")
    durations.name_outliers(attempts.times, rows.sources[:end], rows.lines, table.remarks.file)
    return attempts


def _by_source(sources: Ints) -> Iterator[tuple[int, Ints]]:
    counts = np.bincount(sources)
    narrow = sources.astype(np.min_scalar_type(len(counts)))  # which sorts far quicker
    parts = np.split(np.argsort(narrow, kind="stable"), np.cumsum(counts)[:-1])
    return ((number, rows) for number, rows in enumerate(parts) if len(rows))


def _completed(
    table: Table, rows: Gathered, attempts: Attempts, chosen: Ints, counter: Counter | None
) -> Attempts:
    """One source's attempts: without its skipped rows, and with the losses that have no row."""
    if counter:
        chosen = chosen[_in_time(rows.stamps[chosen])][:: -1 if counter.is_reversed else 1]
        source, lines = attempts.take(chosen), rows.lines[chosen]
        source = source._replace(places=-source.places) if counter.is_reversed else source
        gaps = counter.gaps(rows.numbers[chosen], source.stamps, source.times)
        table.remarks.add_all(SKIPPED, "a sequence number again", lines[gaps.is_repeat])
        table.remarks.add_all(KEPT, "the count begins anew, with no loss", lines[gaps.is_restart])
        missed = np.repeat(lines, gaps.lost_before)
        table.remarks.add_all(COUNTED_AS_LOST, "missing sequence numbers before it", missed)
        source = _with_losses(source, gaps)
        return source.take(~np.isnan(source.times))
    return attempts.take(chosen[~np.isnan(attempts.times[chosen])])


def _with_losses(attempts: Attempts, gaps: Gaps) -> Attempts:
    at = np.arange(len(attempts.times)) + np.cumsum(gaps.lost_before)
    total = at[-1] + 1

    def spread(values: Floats, between: float) -> Floats:
        full = np.full(total, between)
        full[at] = values
        return full

    times = spread(np.where(gaps.is_repeat, np.nan, attempts.times), LOST_MARK)
    places = np.interp(np.arange(total), at, attempts.places)
    stamps, lags = spread(attempts.stamps, np.nan), spread(attempts.lags, np.nan)
    return Attempts(times, spread(attempts.waits, 0.0), stamps, places, lags)
