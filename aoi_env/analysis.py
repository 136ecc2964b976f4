"""Exact AoI, peak AoI and sampling rate of patterns and of polling probabilities."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aoi_env.arrays import Floats, Ints
from aoi_env.compiled import allocating_kernel
from aoi_env.schedules import check_pattern, check_probabilities
from aoi_env.system import System


@dataclass(frozen=True, eq=False)
class Analysis:
    """Weighted AoI and peak AoI, the total sampling rate, and each of them per source."""

    aoi: float
    peak_aoi: float
    sampling_rate: float
    source_aoi: Floats
    source_peak_aoi: Floats
    source_sampling_rate: Floats


def analyze_pattern(system: System, pattern: ArrayLike) -> Analysis:
    """The long-run figures of polling `pattern` over and over, in O(its length)."""
    order = check_pattern(system, pattern)
    counts = np.bincount(order, minlength=len(system))
    cycle = counts @ system.slots
    squares = gap_squares(order, system.slots, system.loss)
    aoi = system.means + (counts @ system.variances + squares) / (2 * cycle)
    return _summarise(system, aoi, counts / cycle)


def analyze_probabilities(system: System, probabilities: ArrayLike) -> Analysis:
    """The long-run figures of polling at random. A source of probability 0 has infinite AoI."""
    chances = check_probabilities(system, probabilities)
    rates = chances / (chances @ system.slots)
    residual = rates @ (system.variances + system.slots**2) / 2
    return _summarise(system, _delivery_gaps(system, rates) + residual - system.poll_time, rates)


def _delivery_gaps(system: System, rates: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (system.success * rates)


def _summarise(system: System, aoi: Floats, rates: Floats) -> Analysis:
    peak = system.means + _delivery_gaps(system, rates)
    return Analysis(
        system.weighted(aoi), system.weighted(peak), float(rates.sum()), aoi, peak, rates
    )


@allocating_kernel
def gap_squares(pattern: Ints, slots: Floats, loss: Floats) -> Floats:
    """Per source, `Σ g_k (g_k + 2 c_k)` over its mean start-to-start gaps g.

    `c_k = p (g_{k−1} + c_{k−1})` is the mean time already lost to failed polls when gap k starts.
    """
    size = len(slots)
    last_start, counts = np.zeros(size), np.zeros(size)
    cycle = 0.0
    for source in pattern:
        last_start[source] = cycle
        counts[source] += 1
        cycle += slots[source]
    carried, squares = np.zeros(size), np.zeros(size)
    for lap in range(2):
        now = 0.0
        for n in range(size):
            last_start[n] -= cycle
            squares[n] = 0.0
            if lap == 1 and loss[n] > 0:  # the first lap began from 0; close the recursion
                carried[n] /= -math.expm1(counts[n] * math.log(loss[n]))
        for source in pattern:
            gap = now - last_start[source]
            squares[source] += gap * (gap + 2 * carried[source])
            carried[source] = loss[source] * (carried[source] + gap)
            last_start[source] = now
            now += slots[source]
    return squares
