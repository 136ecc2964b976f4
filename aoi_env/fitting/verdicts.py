"""Whether each row of a column is a sample, a loss or neither. Every choice leaves a remark."""

import logging

import numpy as np

from aoi_env._support.arrays import Flags, Floats, Ints
from aoi_env._support.errors import InputError
from aoi_env.fitting import time_cells
from aoi_env.fitting.gathering import Gathered
from aoi_env.fitting.outcomes import DELIVERED, LOST, UNKNOWN
from aoi_env.fitting.time_cells import Kinds, Spans, TimeCells
from aoi_env.fitting.traces import Attempts
from aoi_env.model.measured import LOST_MARK
from aoi_env.tables.remarks import COUNTED_AS_LOST, KEPT, SKIPPED

log = logging.getLogger(__name__)

_MOST_JUNK = 0.1  # of a column; beyond this it is surely the wrong column, or misread


def judge(cells: TimeCells, rows: Gathered, place: int, end: int, skip_missing: bool) -> Attempts:
    """The first `end` rows of a column of times. A time is NaN if it is neither sample nor loss.

    What an outcome column says outweighs the time.
    """
    values, kinds = rows.values[:end, place], rows.kinds[:end, place]
    stated, lines, remarks = rows.outcomes[:end], rows.lines[:end], cells.table.remarks
    failed, arrived, undecided = stated == LOST, stated == DELIVERED, stated == UNKNOWN
    times = np.where(values > 0, values, np.nan)
    _refuse_too_many(cells, kinds, failed, lines)

    def settle(chosen: Flags, action: str, reason: str) -> None:
        remarks.add_all(action, reason, lines[chosen])
        times[chosen] = {COUNTED_AS_LOST: LOST_MARK, KEPT: 0.0, SKIPPED: np.nan}[action]

    waits = np.where(failed & (values > 0), values, 0.0)
    settle(failed, COUNTED_AS_LOST, "marked 'lost'")
    is_instant = (values == 0) & (~failed if isinstance(cells, Spans) else arrived)
    if isinstance(cells, time_cells.Arrivals):
        times[~failed] = 0.0
    settle(is_instant & np.isnan(times), KEPT, "a success too quick for the clock, as a time of 0")
    settle(arrived & np.isnan(times), SKIPPED, "a success with no time")
    undecided &= np.isnan(times)
    settle(undecided & (values <= 0), COUNTED_AS_LOST, "a time of 0 or less")
    is_missing = undecided & ((kinds == time_cells.BLANK) | (kinds == time_cells.NO_VALUE))
    settle(is_missing, SKIPPED if skip_missing else COUNTED_AS_LOST, "no value; see --missing")
    for kind in np.unique(kinds[undecided & (kinds >= time_cells.FIRST_MARK)]).tolist():
        mark = time_cells.MARKS[kind - time_cells.FIRST_MARK]
        settle(undecided & (kinds == kind), COUNTED_AS_LOST, f"marked {mark!r}")
    settle(undecided & (kinds == time_cells.JUNK), SKIPPED, "not a time")
    settle(undecided & (kinds == time_cells.BACKWARD), SKIPPED, "ends before it starts")
    if (undecided & (values == 0)).any() and _is_coarse(times):
        log.warning(
            f"{remarks.file}: a 0 in {cells.label} counts as a loss, but may be a time too short "
            "for its clock; a column of outcomes would settle it"
        )
    places = np.arange(end, dtype=np.float64) + place / rows.values.shape[1]
    return Attempts(times, waits, rows.stamps[:end], places, rows.lags[:end])


def _refuse_too_many(cells: TimeCells, kinds: Kinds, failed: Flags, lines: Ints) -> None:
    most = max(_MOST_JUNK * len(kinds), min(3, len(kinds) - 1))
    if len(junk := lines[(kinds == time_cells.JUNK) & ~failed]) > most:
        raise InputError(
            f"{cells.junk.get(int(junk[0]), f'line {junk[0]}')} is not a time, nor are "
            f"{len(junk) - 1:,} more of {len(kinds):,} cells; check --time-column, --delimiter "
            "and --decimal"
        )
    if len(backward := lines[(kinds == time_cells.BACKWARD) & ~failed]) > most:
        raise InputError(
            f"{cells.label} is below 0 in line {backward[0]} and {len(backward) - 1:,} more; "
            "--start-column and --end-column must be readings of one clock, in that order"
        )


def _is_coarse(times: Floats) -> bool:
    """Whether the least time is one tick of the clock."""
    distinct = np.unique(times[times > 0][:100_000])
    return len(distinct) > 1 and bool(distinct[0] <= 1.01 * np.diff(distinct).min())
