"""Sequence numbers that wrap, restart, repeat or come late, as places on one line."""

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import InputError

_WIDTHS = 8, 12, 16, 24, 32, 62  # in bits
_LATEST = 1000  # by how many numbers one may be overtaken
_MOST_REPEATS = 8  # in a row; more show a restart
_DRIFT = 0.05  # of a clock against a count of whole wraps
_LONGEST_GAP, _GAP_PER_ROW = 1000, 10  # the longest gap believed with no clock to confirm it
_MOST_ATTEMPTS, _BYTES_AN_ATTEMPT = 200_000_000, 100


def mostly_fall(steps: Floats) -> bool:
    """Whether the steps are those of a log whose latest row comes first."""
    return bool(np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0))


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
        step, number = int(steps[row]), int(numbers[row + 1])
        ahead, may_be_first = step % wrap, number <= widest + 1
        timed = (
            ahead + wrap * max(round((due[row] - ahead) / wrap), 0) if 0 < due[row] < 2**53 else 0
        )
        if timed and abs(due[row] - timed) <= _DRIFT * timed and (step > 0 or not may_be_first):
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
            steps[row], start = found or 0, row + 1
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
    return len(behind) <= _MOST_REPEATS and not begins_again
