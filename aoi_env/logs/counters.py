"""Sequence numbers, whose gaps are the losses that have no row. They may wrap or restart."""

import re
from typing import NamedTuple

import numpy as np

from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, Ints
from aoi_env._util.errors import InputError
from aoi_env.logs.polls import mostly_fall, source_order, steps_within
from aoi_env.tables.frames import Frame

_WIDTHS = 8, 12, 16, 24, 32, 62  # in bits
_LATEST = 1000  # by how many numbers one may be overtaken
_REPEATS_IN_A_ROW = 8  # more show a restart
_DRIFT = 0.05  # of a clock against a count
_DRIFT_OF_PING = 0.01
_LONGEST_GAP = 1000  # the longest gap believed with no clock to confirm it
_GAP_PER_ROW = 10  # or this many for each row, if that is more
_MOST_ATTEMPTS = 200_000_000
_BYTES_AN_ATTEMPT = 100
_MOST_FALLS = 0.3  # of the steps
_MOST_REPEATS = 0.25  # of the steps
_OUTLIER_GAP = 3


def numbers_in(frame: Frame, column: int) -> Floats:
    """A column's sequence numbers, with NaN where a cell holds no whole number."""
    values, _, words = frame.numbers(column)
    if len(words.categories):
        spelled = [_hexadecimal(word) for word in words.categories]
        values = np.where(words.codes < 0, values, np.array(spelled)[words.codes])
    return np.where((values >= 0) & (values < 2**53) & (values == np.rint(values)), values, np.nan)


def _hexadecimal(word: str) -> float:
    return int(word, 16) if re.fullmatch(r"0x[\da-fA-F]{1,13}", word) else np.nan


class Gaps(NamedTuple):
    """What the sequence numbers show, with an entry for each row."""

    lost_before: Ints
    is_repeat: Flags
    is_restart: Flags


class Counter:
    """A column's numbers, checked against what a counter does.

    Attributes:
        counts: Whether they go up by ones, or by one other stride.
        is_shared: Whether all sources take their numbers from one count.
        has_gaps: Whether any is skipped.
        is_plain: Whether each is one more than the last, so that there is nothing to find.
        by_ones: The share of the steps that are 1.
    """

    def __init__(self, numbers: Floats, sources: Ints) -> None:
        known = ~np.isnan(numbers)
        numbers = numbers[known]
        sources = sources[known]
        steps = steps_within(numbers, sources)
        self.is_reversed = mostly_fall(steps)
        steps = -steps if self.is_reversed else steps
        shared = _shared_steps(numbers, sources, len(steps)) if _irregular(steps) else steps
        self.is_shared = _irregular(shared) < _irregular(steps) and np.mean(shared < 1) < 0.1
        steps = shared if self.is_shared else steps
        rises = steps[steps > 0].astype(np.int64)
        self._stride = int(np.gcd.reduce(rises)) if len(rises) > 8 else 1
        ones = np.count_nonzero(rises == self._stride)
        others = np.unique(rises[rises != self._stride], return_counts=True)[1]
        self.counts = (len(rises) > 0 or len(steps) < 2) and 3 * (ones + 1) > others.max(initial=0)
        self.counts &= len(rises) < 8 or 50 * ones > len(rises)
        self.counts &= np.count_nonzero(steps < 0) <= max(1, _MOST_FALLS * len(steps))
        self.counts &= 2 * known.sum() >= len(known)
        self.repeats = np.count_nonzero(steps == 0) > max(1, _MOST_REPEATS * len(steps))
        self.has_gaps = bool((steps > self._stride).any())
        self.is_plain = not _irregular(steps)
        self.by_ones = 1 - _irregular(steps) / len(steps) if len(steps) else 0.0

    def gaps(self, numbers: Floats, sources: Ints, stamps: Floats, times: Floats) -> Gaps:
        """The gaps that the numbers show. `times` are the rows' durations, NaN for a failure."""
        count = len(numbers)
        found = Gaps(np.zeros(count, np.int64), np.zeros(count, bool), np.zeros(count, bool))
        order = source_order(sources)
        for rows in np.split(order, np.flatnonzero(np.diff(sources[order])) + 1):
            numbered = _without_outliers(numbers[rows])
            if len(numbered) > 1:
                self._add_gaps(found, rows[numbered], numbered, numbers, stamps, times)
        check_attempts(count + int(found.lost_before.sum()))
        return found

    def _add_gaps(
        self, found: Gaps, rows: Ints, turns: Ints, numbers: Floats, stamps: Floats, times: Floats
    ) -> None:
        """`turns` counts one source's rows. A row with no number takes a missing one's place."""
        places, begins = unwind(numbers[rows].astype(np.int64) // self._stride, stamps[rows])
        found.is_restart[rows[begins]] = True
        distinct, firsts = np.unique(places, return_index=True)
        unnumbered = np.diff(turns, prepend=turns[0] - 1) - 1
        missing = np.diff(distinct) - 1 - unnumbered[firsts[1:]]
        found.lost_before[rows[firsts[1:]]] = np.maximum(missing, 0)
        if len(distinct) < len(places):  # after a failure, the same number is a retry
            arrived = ~np.isnan(times[rows])
            _, firsts, group = np.unique(places[arrived], return_index=True, return_inverse=True)
            again = np.arange(arrived.sum()) != firsts[group]
            if self.repeats:  # a copy has the same time; the others may be other sources'
                again &= times[rows[arrived]] == times[rows[arrived]][firsts[group]]
            found.is_repeat[rows[arrived][again]] = True


def _shared_steps(numbers: Floats, sources: Ints, own_steps: int) -> Floats:
    """The steps if the sources share one count, whether or not the rows are in its order."""
    as_written = np.diff(numbers)
    found = [-as_written if mostly_fall(as_written) else as_written]
    by_number = np.argsort(numbers, kind="stable")
    take_turns = np.count_nonzero(np.diff(sources[by_number])) > len(numbers) - own_steps
    if take_turns and (in_order := np.diff(numbers[by_number])).all():
        found.append(in_order)
    return min(found, key=_irregular)


def _irregular(steps: Floats) -> int:
    return int(np.count_nonzero(steps != 1))


def _without_outliers(numbers: Floats) -> Ints:
    """The rows that have a number, but for lone ones far outside the others' range."""
    rows = np.flatnonzero(~np.isnan(numbers))
    known = numbers[rows]
    is_lone = np.zeros(len(rows), bool)
    up = known[1:-1] - known[:-2]
    down = known[1:-1] - known[2:]
    is_lone[1:-1] = (up * down > 0) & (np.minimum(np.abs(up), np.abs(down)) > _OUTLIER_GAP)
    is_lone[1:-1] &= known[2:] > known[:-2]
    if not is_lone.any():
        return rows
    low = known[~is_lone].min() - _OUTLIER_GAP
    high = known[~is_lone].max() + _OUTLIER_GAP
    return np.compress(~is_lone | ((known >= low) & (known <= high)), rows)


def check_attempts(count: int) -> None:
    if count > _MOST_ATTEMPTS:
        raise InputError(
            f"its numbers tell of {count:,} attempts, and the limit is {_MOST_ATTEMPTS:,}; "
            "use a part"
        )
    checks.fits_in_memory(f"{count:,} attempts", count * _BYTES_AN_ATTEMPT)


def unwind(numbers: Ints, stamps: Floats, known_wrap: int | None = None) -> tuple[Ints, Ints]:
    """Each row's place, and the rows at which the counter restarts, in the next free place.

    A place that no row has was lost. `stamps` may hold NaN. A counter whose wrap is known is also
    trusted over long gaps.
    """
    wrap = known_wrap or next(2**bits for bits in _WIDTHS if 2**bits > numbers.max())
    steps = np.diff(numbers)
    due = _steps_by_the_clock(steps, np.diff(stamps))
    widest = int(steps[steps < min(wrap // 2, _LONGEST_GAP)].max(initial=1))
    resumes = np.append(numbers[2:] > numbers[:-2], False)[: len(steps)]
    is_swap = resumes & (steps > -min(_LATEST, wrap // 2))
    is_doubtful = ((steps < 0) & ~is_swap) | (steps > min(_LONGEST_GAP, wrap // 2))
    is_doubtful |= (due > wrap / 2) | ((steps > 16) & (4 * due < steps))
    restarts: list[int] = []
    found: int | None  # the true step, or none at a restart
    start = 0
    for row in np.flatnonzero(is_doubtful).tolist():
        step = int(steps[row])
        number = int(numbers[row + 1])
        ahead = step % wrap
        may_be_first = number <= widest + 1
        # Only ping keeps its pace so well that the clock can count whole wraps.
        may_wrap = known_wrap and 0 < due[row] < 2**53
        timed = ahead + (wrap * max(round((due[row] - ahead) / wrap), 0) if may_wrap else 0)
        drift = _DRIFT if timed == ahead else _DRIFT_OF_PING
        if timed and abs(due[row] - timed) <= drift * timed and (step > 0 or not may_be_first):
            found = timed
        elif step > wrap - min(_LATEST, wrap // 16):
            found = step - wrap  # late, from before a wrap
        elif step >= 0:
            found = step if known_wrap or _is_credible(step, due[row], len(numbers)) else None
        elif ahead <= max(widest + 2, wrap >> 8) or (ahead <= wrap // 16 and not may_be_first):
            found = ahead
        elif _is_overtaken(
            numbers[max(start, row - _LATEST) : row + 1], numbers[row + 1 :][:_LATEST]
        ):
            continue
        else:
            found = ahead if known_wrap and ahead <= wrap // 2 and not may_be_first else None
        if found != step:
            steps[row] = found or 0
            start = row + 1
            restarts += [row + 1] if found is None else []
    places = np.append(0, np.cumsum(steps))
    free = 0
    for run in np.split(places, restarts):
        run += free - run.min()
        free = run.max() + 1
    check_attempts(int(free))
    return places, np.array(restarts, np.int64)


def _steps_by_the_clock(steps: Ints, gaps: Floats) -> Floats:
    """The steps that the time between rows suggests, or NaN where the clock cannot tell."""
    usual = (steps > 0) & (steps <= 16) & (gaps >= 0)
    paces = gaps[usual] / steps[usual]
    pace = float(np.median(paces)) if len(paces) else 0.0
    return gaps / pace if pace > 0 else np.full(len(steps), np.nan)


def _is_credible(step: int, due: float, rows: int) -> bool:
    if np.isnan(due):
        return step <= max(_LONGEST_GAP, _GAP_PER_ROW * rows)
    return step <= max(16, 4 * due)


def _is_overtaken(before: Ints, after: Ints) -> bool:
    """Whether the numbers after a fall came late or twice, and are not a new count."""
    higher = np.flatnonzero(after > before.max())
    behind = after[: higher[0]] if len(higher) else after
    if before.max() - after[0] > _LATEST:
        return False
    if not np.isin(behind, before).any():
        return bool(len(higher) or after[0] > before.min())
    begins_again = after[0] <= max(1, before.min()) and (len(behind) > 1 or not len(higher))
    return len(behind) <= _REPEATS_IN_A_ROW and not begins_again
