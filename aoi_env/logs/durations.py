"""How long each poll took, and whether it delivered where no column says so."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from aoi_env._util.arrays import Flags, Floats, Ints
from aoi_env._util.errors import MAX_TIME, InputError, brief
from aoi_env._util.text import some
from aoi_env.logs.columns import Column
from aoi_env.logs.dates import DAY, Stamps
from aoi_env.logs.headings import stated_unit
from aoi_env.logs.options import LogOptions
from aoi_env.logs.outcomes import DELIVERED, LOST, UNSAID, Verdicts, by_its_words
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.cells import FAILURES, NO_VALUE
from aoi_env.tables.remarks import COUNTED_AS_LOST, KEPT, SKIPPED
from aoi_env.tables.units import SECONDS, Units, time_unit

log = logging.getLogger(__name__)

_LOOKED_AT = 100_000
_MOST_JUNK = 0.1  # of a column; beyond this it is surely the wrong column, or misread
_FAR_OUTSIDE = 30  # times a high duration
_NO_TIME = 1e6  # times the usual duration


class Durations(NamedTuple):
    """A column's cells, in the log's unit. A cell that is no number has NaN, and maybe a word."""

    values: Floats
    words: pd.Categorical
    column: Column
    are_spans: bool = False  # then 0 is a time, and less is a fault


def of_column(column: Column, units: Units, input_unit: str | None) -> Durations:
    frame = column.frame
    if input_unit and not stated_unit(column.heading):
        headings = list(frame.headings)
        headings[column.position] = column.heading._replace(unit=time_unit(input_unit))
        frame = replace(frame, headings=headings)  # which also serves bare numbers among others
    values, unit, words = frame.numbers(column.position)
    unit = unit or stated_unit(column.heading)
    if unit == "%":
        raise InputError(f"{column.label} holds percentages, not times")
    factor = 1.0 if np.isnan(values).all() and not unit else units.factor(unit)
    return Durations(values if factor == 1 else values * factor, words, column)


def between(first: Stamps, last: Stamps, end: Column, units: Units) -> Durations:
    """The time from one clock to another, which the column `end` holds."""
    seconds = last.since(first)
    if first.period == DAY:
        seconds = (seconds + DAY / 2) % DAY - DAY / 2
    if first.is_dated or first.period:
        seconds = np.round(seconds, 9)
    seconds[last.seconds + last.origin <= 0] = np.nan  # a lost packet's end is left at 0 or −1
    words = pd.Categorical.from_codes(np.full(len(seconds), -1), [])
    return Durations(seconds * (units.factor(first.unit) / SECONDS[first.unit]), words, end, True)


def judge(
    durations: Durations, stated: Verdicts | None, length: int, options: LogOptions
) -> tuple[Flags, Flags]:
    """Which rows delivered, and which are skipped. A stated outcome outweighs the duration.

    The rows after the first `length` are skipped without a remark.
    """
    frame = durations.column.frame
    values = durations.values
    lines = frame.data.index
    delivered = (values > 0) & (values <= MAX_TIME)
    skipped = np.zeros(len(values), bool)
    skipped[length:] = True
    is_odd = ~delivered & ~skipped
    if stated is not None:
        delivered &= stated != LOST
        is_odd &= stated != LOST
    rows = np.flatnonzero(is_odd)
    said = np.full(len(rows), UNSAID) if stated is None else stated[rows]
    values = values[rows]
    codes = durations.words.codes[rows]
    words = [str(word).lower() for word in durations.words.categories] + [""]
    is_open = np.ones(len(rows), bool)

    def settle(chosen: Flags, action: str, reason: str) -> None:
        chosen = chosen & is_open
        is_open[chosen] = False
        frame.remarks.add_all(action, reason, lines[rows[chosen]].to_numpy())
        delivered[rows[chosen]] = action == KEPT
        skipped[rows[chosen]] = action == SKIPPED

    is_zero = values == 0
    zero_is_time = durations.are_spans or options.zero == "time"
    reason = "a success too quick for the clock, as a time of 0"
    settle(is_zero & ((said == DELIVERED) | zero_is_time), KEPT, reason)
    if (is_zero & is_open).any() and not options.zero and _is_coarse(durations.values):
        raise Question(
            f"a 0 in {durations.column.label} may mark a loss, or a time too short for its clock",
            [Choice("it is a time", {"zero": "time"}), Choice("it is a loss", {"zero": "loss"})],
        )
    is_missing = np.array([word in NO_VALUE for word in words])[codes] & np.isnan(values)
    marks = [n for n, word in enumerate(words) if word in FAILURES or by_its_words(word) == LOST]
    is_backward = (values < 0) & durations.are_spans
    is_junk = ~(is_missing | np.isin(codes, marks) | (values <= 0))
    _refuse_too_many(durations, rows[is_junk], rows[is_backward])
    settle(said == DELIVERED, SKIPPED, "a success with no time")
    settle(is_backward, SKIPPED, "ends before it starts")
    settle(values <= 0, COUNTED_AS_LOST, "a time of 0 or less")
    action = SKIPPED if options.missing == "skip" else COUNTED_AS_LOST
    settle(is_missing, action, "no value; see --missing")
    settle(~is_junk, COUNTED_AS_LOST, "a word for a loss")
    settle(is_junk, SKIPPED, "not a time")
    return delivered, skipped


def _is_coarse(values: Floats) -> bool:
    """Whether the least time is one tick of the clock."""
    distinct = np.unique(values[values > 0][:_LOOKED_AT])
    return len(distinct) > 1 and bool(distinct[0] <= 1.01 * np.diff(distinct).min())


def _refuse_too_many(durations: Durations, junk: Ints, backward: Ints) -> None:
    frame = durations.column.frame
    position = durations.column.position
    count = len(durations.values)
    lines = frame.data.index
    most = max(_MOST_JUNK * count, min(3, count - 1))
    if len(junk) > most:
        cell = brief(frame.text(position)[junk[0]])
        raise InputError(
            f"{frame.place(lines[junk[0]], position)}: {cell} is not a time, nor are "
            f"{len(junk) - 1:,} more of {count:,} cells; check --time-column (or give "
            "none), --delimiter and --decimal"
        )
    if len(backward) > most:
        raise InputError(
            f"{durations.column.label} comes before the start in line {lines[backward[0]]} and "
            f"{len(backward) - 1:,} more; --start-column and --end-column must be readings of one "
            "clock, in that order"
        )


def name_outliers(durations: Durations, delivered: Flags) -> None:
    """The few times, if any, that are far beyond all the others."""
    values = durations.values
    frame = durations.column.frame
    spread = values[delivered][:: max(1, len(values) // _LOOKED_AT)]
    if not (spread > 0).any():
        return
    usual, high = np.quantile(spread[spread > 0], [0.5, 0.98], method="lower")
    limit = min(_FAR_OUTSIDE * high, _NO_TIME * usual)
    if not len(rows := np.flatnonzero(delivered & (values > limit))):
        return
    places = some([f"line {frame.data.index[row]} has {values[row]:.6g}" for row in rows])
    doubt = f"{places}, far outside the other times, whose median is {usual:.3g}"
    if values[rows].max() > max(_NO_TIME * usual, 1e9):
        raise InputError(f"{doubt}. That is a clock's reading or a code; mend or remove it")
    log.warning(f"{frame.remarks.file}: {doubt}. It is kept, and weighs heavily on the moments")
