"""A clock that falls back: it restarted, or parts of the log are out of order."""

import logging

import numpy as np

from aoi_env._support.arrays import Flags, Floats, Ints
from aoi_env.fitting.sequences import mostly_fall
from aoi_env.fitting.traces import Attempts, Recording
from aoi_env.tables.units import SECONDS

log = logging.getLogger(__name__)

_MOST_RESTARTS = 0.02  # of the attempts; with more falls, the rows are out of order
_SWAPPED_WITHIN = 3  # durations; rows that are written as attempts end come out of order
_MANY_RUNS = 5  # too many to begin at the start by chance
_HOUR = 3600


def falls_in(stamps: Floats, longest: float) -> Flags:
    """The steps after which the clock stays low. A row out of place has a leap beside its fall."""
    steps = np.diff(stamps)
    if np.count_nonzero(steps < 0) >= _MANY_RUNS and _begin_anew(stamps, steps < 0):
        return steps < 0
    falls = steps < -_SWAPPED_WITHIN * longest
    if falls.any():
        leaps = np.maximum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
        are_many = falls.sum() > max(1, len(steps) * _MOST_RESTARTS)
        is_shuffled = are_many and not _begin_anew(stamps, falls)
        falls &= not (is_shuffled or (falls & (leaps > -steps / 2)).any())
    return falls


def _begin_anew(stamps: Floats, falls: Flags) -> bool:
    """Whether the clock goes on from its first reading after each fall, as in short runs."""
    steps = np.diff(stamps)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    leaps_back = np.median(steps[1:][falls[:-1]]) > _SWAPPED_WITHIN * usual
    return bool(stamps[1:][falls].max() - stamps.min() < usual and not leaps_back)


def joined_up(
    recording: Recording, attempts: dict[str, Attempts], factor: float
) -> tuple[dict[str, Attempts], bool]:
    """With a restart taken out for all sources alike, and whether their own falls are restarts.

    Dates are believed, unless they fall by an hour, as when summer time ends. `factor` turns the
    clock's unit into that of the times.
    """
    if recording.is_ping or not any((np.diff(a.stamps) < 0).any() for a in attempts.values()):
        return attempts, True
    times, waits, stamps, places, _ = map(np.concatenate, zip(*attempts.values(), strict=True))
    counts = [len(each.times) for each in attempts.values()]
    rows = np.flatnonzero(~np.isnan(stamps))
    rows = rows[np.argsort(places[rows], kind="stable")]
    sources, steps = np.repeat(np.arange(len(counts)), counts)[rows], np.diff(stamps[rows])
    took = np.maximum(np.maximum(times, waits), 0)[rows] / factor
    falls = np.flatnonzero(falls_in(stamps[rows], max(took.max(), np.median(steps))))
    # Where each source has its rows together, the clock falls from one source to the next.
    are_restarts = all(_take_turns_at(step, sources, len(counts)) for step in falls.tolist())
    if not len(falls) or not are_restarts or mostly_fall(steps):
        return attempts, True
    pace, hour = steps[steps >= 0].mean(), _HOUR / SECONDS[recording.clock_unit or "s"]
    place = f"{recording.file}: {recording.clock} falls back after {falls[0] + 1:,} attempts"
    if recording.is_dated and (np.abs(steps[falls] + hour) > hour / 100 + 10 * pace).any():
        log.warning(f"{place}, and the rows are put in its order; if it was set, split the log")
        return attempts, False
    log.warning(f"{place}, and is joined up there; if the rows are out of order, sort them")
    shifts = np.zeros(len(rows))
    shifts[falls + 1] = np.maximum(took[falls], pace) - steps[falls]
    stamps[rows] += np.cumsum(shifts)
    joined = zip(attempts.items(), np.split(stamps, np.cumsum(counts)[:-1]), strict=True)
    return {name: each._replace(stamps=own) for (name, each), own in joined}, True


def _take_turns_at(step: int, sources: Ints, count: int) -> bool:
    """Whether some source has rows close to it on both sides."""
    before, after = sources[: step + 1][-2 * count :], sources[step + 1 :][: 2 * count]
    return bool(np.isin(before, after).any())
