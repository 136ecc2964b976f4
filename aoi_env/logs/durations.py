"""How long each poll took, and whether it delivered where no column says so."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from aoi_env._support.arrays import Flags, Floats, Ints
from aoi_env._support.errors import InputError, brief
from aoi_env._support.limits import MAX_TIME
from aoi_env._support.text import some
from aoi_env.logs.clocks import unix_unit
from aoi_env.logs.dates import DAY, Stamps
from aoi_env.logs.headings import stated_unit
from aoi_env.logs.options import LogOptions
from aoi_env.logs.outcomes import DELIVERED, LOST, UNSAID, Verdicts, by_its_words
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.cells import FAILURES, NO_VALUE, is_number
from aoi_env.tables.frames import Frame
from aoi_env.tables.remarks import COUNTED_AS_LOST, KEPT, SKIPPED
from aoi_env.tables.units import SECONDS, Units, time_unit

log = logging.getLogger(__name__)

BY_ITS_OUTCOME = "by its outcome"
_LOOKED_AT = 100_000
_ONE_WAY = 0.9  # of the steps
_ENOUGH_STEPS = 7  # shuffled values go one way for so long once in 20,000 times
_MOST_JUNK = 0.1  # of a column; beyond this it is surely the wrong column, or misread
_FAR_OUTSIDE, _NO_TIME = 30, 1e6  # times the others


class Durations(NamedTuple):
    """A column's cells, in the log's unit. A cell that is no number has NaN, and maybe a word."""

    values: Floats
    words: pd.Categorical
    column: int
    label: str
    are_spans: bool = False  # then 0 is a time, and less is a fault
    length: int | None = None  # after which a source's own column only ends sooner than the others


def runs_one_way(values: Floats, least_steps: int = 1) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(rises + falls >= least_steps and max(rises, falls) >= _ONE_WAY * (rises + falls))


def are_unix_times(values: Floats) -> bool:
    known = values[values > 0]
    if not len(known):
        return False
    low, middle, high = np.quantile(known, [0.1, 0.5, 0.9])
    return unix_unit(middle) is not None and bool(high - low < middle / 10)


def run_like_a_clock(values: Floats) -> bool:
    return are_unix_times(values) or runs_one_way(values[values > 0], _ENOUGH_STEPS)


def of_column(frame: Frame, column: int, units: Units, input_unit: str | None) -> Durations:
    if input_unit and not stated_unit(frame.headings[column]):
        headings = list(frame.headings)
        headings[column] = headings[column]._replace(unit=time_unit(input_unit))
        frame = replace(frame, headings=headings)  # which also serves bare numbers among others
    values, unit, words = frame.numbers(column)
    unit = unit or stated_unit(frame.headings[column])
    if unit == "%":
        raise InputError(f"{frame.label(column)} holds percentages, not times")
    factor = 1.0 if np.isnan(values).all() and not unit else units.factor(unit)
    return Durations(values if factor == 1 else values * factor, words, column, frame.label(column))


def between(frame: Frame, start: int, end: int, clocks: list[Stamps], units: Units) -> Durations:
    """The time from the clock in `start` to that in `end`."""
    first, last = clocks
    seconds = last.seconds - first.seconds + (last.origin - first.origin)
    if first.period == DAY:
        seconds %= DAY
        seconds[seconds > DAY / 2] -= DAY
    seconds = np.round(seconds, 9)
    seconds[last.seconds + last.origin <= 0] = np.nan  # a lost packet's end is left at 0 or −1
    unread = np.isnan(seconds)
    cells = frame.keep(unread).text(end)
    cells = cells.remove_categories([cell for cell in cells.categories if is_number(cell)])
    codes = np.full(len(seconds), -1, cells.codes.dtype)
    codes[unread] = cells.codes
    values = seconds * (units.factor(first.unit) / SECONDS[first.unit])
    label = f"{frame.label(end)} less {frame.label(start)}"
    return Durations(values, pd.Categorical.from_codes(codes, cells.categories), end, label, True)


def judge(
    frame: Frame, durations: Durations, stated: Verdicts | None, options: LogOptions
) -> tuple[Flags, Flags]:
    """Which rows delivered, and which are skipped. A stated outcome outweighs the duration."""
    values, lines = durations.values, frame.data.index
    delivered = (values > 0) & (values <= MAX_TIME)
    skipped = np.zeros(len(values), bool)
    if durations.length is not None:
        skipped[durations.length :] = True
    is_odd = ~delivered & ~skipped
    if stated is not None:
        failed = stated == LOST
        frame.remarks.add_all(COUNTED_AS_LOST, BY_ITS_OUTCOME, lines[failed].to_numpy(np.int64))
        delivered &= ~failed
        is_odd &= ~failed
    rows = np.flatnonzero(is_odd)
    said = np.full(len(rows), UNSAID) if stated is None else stated[rows]
    values, codes = values[rows], durations.words.codes[rows]
    words = [str(word).lower() for word in durations.words.categories] + [""]
    is_open = np.ones(len(rows), bool)

    def settle(chosen: Flags, action: str, reason: str) -> None:
        chosen = chosen & is_open
        is_open[chosen] = False
        frame.remarks.add_all(action, reason, lines[rows[chosen]].to_numpy(np.int64))
        delivered[rows[chosen]] = action == KEPT
        skipped[rows[chosen]] = action == SKIPPED

    is_zero, zero_is_time = values == 0, durations.are_spans or options.zero == "time"
    reason = "a success too quick for the clock, as a time of 0"
    settle(is_zero & ((said == DELIVERED) | zero_is_time), KEPT, reason)
    if (is_zero & is_open).any() and not options.zero and _is_coarse(durations.values):
        raise Question(
            f"a 0 in {durations.label} may mark a loss, or a time too short for its clock",
            [Choice("it is a time", {"zero": "time"}), Choice("it is a loss", {"zero": "loss"})],
        )
    is_missing = np.array([word in NO_VALUE for word in words])[codes] & np.isnan(values)
    marks = [n for n, word in enumerate(words) if word in FAILURES or by_its_words(word) == LOST]
    is_backward = (values < 0) & durations.are_spans
    is_junk = ~(is_missing | np.isin(codes, marks) | (values <= 0))
    _refuse_too_many(frame, durations, rows[is_junk], rows[is_backward])
    settle(said == DELIVERED, SKIPPED, "a success with no time")
    settle(is_backward, SKIPPED, "ends before it starts")
    settle(values <= 0, COUNTED_AS_LOST, "a time of 0 or less")
    action = SKIPPED if options.missing == "skip" else COUNTED_AS_LOST
    settle(is_missing, action, "no value; see --missing")
    for code in marks[:20]:
        settle(codes == code, COUNTED_AS_LOST, f"marked {brief(words[code])}")
    settle(~is_junk, COUNTED_AS_LOST, "a word for a loss")
    settle(is_junk, SKIPPED, "not a time")
    return delivered, skipped


def _is_coarse(values: Floats) -> bool:
    """Whether the least time is one tick of the clock."""
    distinct = np.unique(values[values > 0][:_LOOKED_AT])
    return len(distinct) > 1 and bool(distinct[0] <= 1.01 * np.diff(distinct).min())


def _refuse_too_many(frame: Frame, durations: Durations, junk: Ints, backward: Ints) -> None:
    count, lines = len(durations.values), frame.data.index
    most = max(_MOST_JUNK * count, min(3, count - 1))
    if len(junk) > most:
        cell = brief(frame.text(durations.column)[junk[0]])
        raise InputError(
            f"{frame.place(lines[junk[0]], durations.column)}: {cell} is not a time, nor are "
            f"{len(junk) - 1:,} more of {count:,} cells; check --time-column (or give "
            "none), --delimiter and --decimal"
        )
    if len(backward) > most:
        raise InputError(
            f"{durations.label} is below 0 in line {lines[backward[0]]} and {len(backward) - 1:,} "
            "more; --start-column and --end-column must be readings of one clock, in that order"
        )


def name_outliers(frame: Frame, values: Floats, delivered: Flags, sources: Ints) -> None:
    """The few times, if any, that a wide gap parts from all the others of their source."""
    early = values[:_LOOKED_AT][delivered[:_LOOKED_AT]]
    usual = np.median(early[early > 0]) if (early > 0).any() else np.inf
    if values.max(initial=0, where=delivered) < _FAR_OUTSIDE * usual:
        return
    arrived = np.flatnonzero(delivered & (values > 0))
    logs, sources = np.log(values[arrived]), sources[arrived]
    logs -= (np.bincount(sources, logs) / np.maximum(np.bincount(sources), 1))[sources]
    few = min(3 + len(logs) // 100, len(logs) // 4)
    few = max(few, int(np.count_nonzero(values[arrived] > _NO_TIME * usual)))
    top = np.argpartition(-logs, few)[: few + 1]
    top = top[np.argsort(-logs[top])]
    gaps = np.flatnonzero(-np.diff(logs[top]) > np.log(_FAR_OUTSIDE))
    if not len(gaps):
        return
    rows = np.sort(arrived[top[: gaps[-1] + 1]])
    rest = values[arrived[top[gaps[-1] + 1]]]
    places = some([f"line {frame.data.index[row]} has {values[row]:.6g}" for row in rows])
    doubt = f"{places}, far outside the other times, which end near {rest:.3g}"
    if values[rows].max() > max(_NO_TIME * rest, 1e9):
        raise InputError(f"{doubt}. That is a clock's reading or a code; mend or remove it")
    log.warning(f"{frame.remarks.file}: {doubt}. It is kept, and weighs heavily on the moments")
