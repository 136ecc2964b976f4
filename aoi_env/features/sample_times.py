"""When a source takes its samples. The times are fixed by the seed, and can be looked up anywhere.

Time is cut into cells of a few mean gaps, and each cell has draws of its own. Bernoulli arrivals
are Poisson ones that are put off to the next tick.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from aoi_env import Source, System

_GAPS_A_CELL = 4
_DRAWS_A_CELL = 64  # a cell needs more with a chance below 1e-52
_FINEST = 2.0**-46  # of the time: the clock cannot tell samples apart that come more often


def columns(system: System) -> dict[str, Any]:
    """What the functions here read and keep in a `source`.

    `latest` and `upcoming` are the samples on either side of the time that was last sought. Of
    Poisson arrivals it also keeps the next one, with its cell and the number of its draw.
    """
    clocks = np.array([_clock_of(source, system.tick) for source in system.sources])
    state = dict.fromkeys(["phase", "latest", "upcoming", "arrival", "cell", "draw"], 0.0)
    unsought = {"latest": math.inf}
    return dict(zip(("gap", "is_periodic", "rounded_to"), clocks.T, strict=True)) | state | unsought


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


def forget(source: Any) -> None:
    """After a reseed, the next `seek` works the samples out anew."""
    source.latest = math.inf


def _periods_in(time: float, period: float, phase: float) -> Any:
    """The number of the last of the instants `(number + phase) · period` up to `time`."""
    number = np.floor(time / period - phase)
    has_rounded_down = (number + 1 + phase) * period <= time
    return number + 1 if has_rounded_down else number


def _enter_cell(source: Any, cell: float) -> None:
    source.cell = cell
    source.arrival = cell * _GAPS_A_CELL * source.gap
    source.draw = cell * _DRAWS_A_CELL


def _draw_next_sample(source: Any, step: Any) -> None:
    while True:
        source.arrival -= source.gap * math.log(1 - step.random_at(int(source.draw)))
        source.draw += 1
        if source.arrival < (source.cell + 1) * _GAPS_A_CELL * source.gap:
            break
        _enter_cell(source, source.cell + 1)
    tick = source.rounded_to
    source.upcoming = tick * np.ceil(source.arrival / tick) if tick else source.arrival


def _seek_poisson(source: Any, step: Any, time: float) -> None:
    """Go on from the last sample if that is near. Otherwise start from the cell of this time."""
    length = _GAPS_A_CELL * source.gap
    is_near = source.latest <= time < source.upcoming + length
    cell = np.floor((time - source.rounded_to) / length)
    while True:
        if not is_near:
            _enter_cell(source, cell)
            source.upcoming = -math.inf
        while source.upcoming <= time:
            source.latest = source.upcoming
            _draw_next_sample(source, step)
        if source.latest > -math.inf:
            return
        cell -= 1


def seek(source: Any, step: Any, time: float) -> None:
    """Make `source.latest` the last sample up to this time, and `source.upcoming` the next."""
    if source.latest <= time < source.upcoming:
        return
    if source.gap < _FINEST * abs(time):
        source.latest = time
        source.upcoming = time + _FINEST * abs(time)
    elif source.is_periodic:
        number = _periods_in(time, source.gap, source.phase)
        source.latest = (number + source.phase) * source.gap
        source.upcoming = (number + 1 + source.phase) * source.gap
    else:
        _seek_poisson(source, step, time)


def gain_of(step: Any, sample_age: float) -> float:
    """How far the delivery of a sample of this age would lower the source's age."""
    gain: float = step.age - sample_age
    return gain if gain > step.rounding else 0.0


def are_observed(system: System) -> bool:
    """Whether a scheduler sees the samples that wait."""
    return "samples" in system.observed
