"""From the ideal rates to whole counts, and from counts to a first pattern."""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env.model.system import System
from aoi_env.theory.rates import rates_at_bound, staleness_costs

_RUNG = math.sqrt(2)
_SCALES_PER_RUNG = 24


class Counts(NamedTuple):
    polls: Ints  # per source
    floor: float  # the AoI with perfectly even gaps, which no order of these polls beats

    @classmethod
    def of(cls, system: System, polls: Ints) -> "Counts":
        cycle = polls @ system.slots
        waiting = cycle * np.sum(staleness_costs(system) / polls)
        variance = polls @ system.variances / (2 * cycle)
        return cls(polls, float(system.weights @ system.means + waiting + variance))


def ladder(system: System, max_length: int, good_enough: float, per_rung: int) -> list[Counts]:
    """The best roundings at lengths that grow by steps, until rounding costs next to nothing."""
    rates = rates_at_bound(system)
    shares = rates / rates.sum()
    largest = _largest_scale(shares, max_length)
    found: dict[int, Counts] = {}
    scale = len(system) / 2
    while True:
        top = min(scale * _RUNG, largest)
        rounded = (_round(shares * s) for s in np.geomspace(top / _RUNG, top, _SCALES_PER_RUNG))
        rung = {int(polls.sum()): Counts.of(system, polls) for polls in rounded}
        # Rounded, so that the time unit cannot decide between multiples of one set of counts.
        best = sorted(rung.items(), key=lambda item: round(item[1].floor / good_enough, 11))
        found |= best[:per_rung]
        if top >= largest or (best[0][1].floor <= good_enough and top >= 8 * len(system)):
            return [found[length] for length in sorted(found)]
        scale = top


def _round(quotas: Floats) -> Ints:
    """The count c that minimises `quota/c + c/quota`, which is how a source's cost varies."""
    return np.maximum(1, np.ceil(np.sqrt(0.25 + quotas**2) - 0.5)).astype(np.int64)


def _largest_scale(shares: Floats, max_length: int) -> float:
    low, high = 1e-3, 2.0 * max_length
    for _ in range(30):  # coarse enough to stay clear of the rounding of `shares`
        middle = (low + high) / 2
        low, high = (middle, high) if _round(shares * middle).sum() <= max_length else (low, middle)
    return low
