"""When a source takes its samples. The times are fixed by the seed, and can be looked up anywhere.

Time is cut into cells of one mean gap, and each cell has draws of its own. Bernoulli arrivals are
Poisson ones that are put off to the next tick.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env.features import looks

if TYPE_CHECKING:
    from aoi_env import Source, System

# Of a source that keeps only its newest sample. `latest` and `upcoming` lie on either side of the
# last look. Up to `kept_until` the samples are those from before a reseed, and `kept` is the last.
STATE = "phase", "latest", "upcoming", "kept", "kept_until", *looks.STATE
_PER_CELL = 64  # draws; a cell needs more with a chance below 1e-89


def columns(system: System) -> dict[str, Any]:
    listed = zip(*(_clock_of(source, system.tick) for source in system.sources), strict=True)
    return dict(zip(("gap", "is_periodic", "rounded_to"), listed, strict=True))


def poisson_gap(source: Source, tick: float) -> float:
    """Of the arrivals that give a Bernoulli source's. It is 0 if every tick has a sample."""
    chance = tick / source.arrival_interval
    return 0.0 if chance > 1 - 1e-12 else float(-tick / math.log1p(-chance))


def _clock_of(source: Source, tick: float) -> tuple[float, bool, float]:
    if source.arrivals != "bernoulli":
        return source.arrival_interval or 0.0, source.arrivals == "periodic", 0.0
    gap = poisson_gap(source, tick)
    return gap or tick, not gap, tick


def draw_phase(source: Any, step: Any) -> None:
    """Of periodic samples. It is kept in the state, so that a reseed leaves it alone."""
    source.phase = 0.0 if source.rounded_to else step.random_at(0)


def _poisson_beside(source: Any, step: Any, time: float, direction: int) -> float:
    """The last arrival up to `time`, for a direction of −1, or else the first after it."""
    cell = math.floor(time / source.gap)
    while True:
        share, last = 0.0, -math.inf
        for draw in range(_PER_CELL):
            share -= math.log1p(-step.random_at(cell * _PER_CELL + draw))
            if share >= 1:
                break
            arrival = (cell + share) * source.gap
            if arrival <= time:
                last = arrival
            elif direction > 0:
                return float(arrival)
        if direction < 0 and last > -math.inf:
            return last
        cell += direction


def beside(source: Any, step: Any, time: float, direction: int) -> float:
    """The last sample up to `time`, for a direction of −1, or else the first after it."""
    tick = source.rounded_to
    if abs(time) > 2.0**48 * source.gap:  # the clock cannot tell such samples apart
        return time + (direction > 0) * 2.0**-48 * abs(time)
    if source.is_periodic:
        phase = source.phase
        number = np.floor(time / source.gap - phase)
        number += (number + 1 + phase) * source.gap <= time  # the division may have rounded down
        return float((number + (1 if direction > 0 else 0) + phase) * source.gap)
    if not tick:
        return _poisson_beside(source, step, time, direction)
    ticks = np.floor(time / tick)
    ticks += (ticks + 1) * tick <= time
    return float(np.ceil(_poisson_beside(source, step, ticks * tick, direction) / tick) * tick)


def start(source: Any, step: Any) -> None:
    """The hook `start`, for a source that keeps only its newest sample."""
    draw_phase(source, step)
    looks.clear(source)
    source.kept_until = -math.inf


def reseed(source: Any, step: Any) -> None:
    """The hook `reseed`, likewise."""
    looks.settle(source, step.now + step.rounding)
    source.kept = source.known
    source.kept_until = source.known_at
    source.upcoming = -math.inf  # so that the next look works both samples out anew


def _latest(source: Any, step: Any, time: float) -> float:
    if not source.latest <= time < source.upcoming:
        latest = beside(source, step, time, -1)
        source.latest = latest if latest > source.kept_until else source.kept
        source.upcoming = beside(source, step, time, 1)
    return float(source.latest)


def observe_newest(source: Any, step: Any) -> float:
    """A sample that is due at this very instant counts."""
    time = step.now + step.rounding
    latest = _latest(source, step, time)
    looks.record_observation(source, latest, time)
    return float(min(latest, step.now))


def take_newest(source: Any, step: Any, poll: Any) -> None:
    """The hook `serve`, for a source that keeps only its newest sample."""
    if source.gap:
        time = step.now + step.rounding
        latest = _latest(source, step, time)
        looks.record_poll(source, latest, time)
        poll.sampled_at = min(latest, step.now)


def gain_of(step: Any, sampled_at: float) -> float:
    """How far the delivery of this sample would lower the age."""
    gain = step.age - (step.now - sampled_at)
    return float(gain) if gain > step.rounding else 0.0


def are_observed(system: System) -> bool:
    return "samples" in system.observed
