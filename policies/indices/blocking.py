"""Ideal intervals that allow for slow polls holding up the sources that are due more often.

The bounds suppose that every source can have even gaps. But a turn of length t forces a gap of at
least `t + t_m` on each other source m, and where that exceeds m's interval `U_m` it costs
`w_m (t + t_m − U_m)² / 2`: the same as so much more variance in the turn.
"""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.links import turn_moments
from aoi_env.model.system import System
from aoi_env.theory.rates import best_rates

THETA = 0.25  # the variance index's weight on a poll's own length, where Whittle's is 1
_ROUNDS = 30


class Turns(NamedTuple):
    """A turn is a poll and its retries, up to a delivery. The arrays are per source."""

    means: Floats
    variances: Floats
    blocking: Floats  # the variance that would cost as much as holding up the others does
    intervals: Floats  # between a source's turns; 0 for a source of weight 0
    due: Floats  # the age at which a turn should start
    aoi: float  # an estimate of the best AoI, not a bound


def plan_turns(system: System) -> Turns:
    weights, (means, variances) = system.weights, turn_moments(system)
    blocking = np.zeros(len(system))
    for _ in range(_ROUNDS):
        rates = best_rates(weights / 2, (variances + blocking) / 2, means)
        intervals = np.divide(1, rates, out=np.zeros(len(system)), where=weights > 0)
        aoi = weights @ (system.means + intervals / 2) + rates @ (variances + blocking) / 2
        change = _blocking(weights, means, intervals - means) - blocking
        if rates @ np.abs(change) < 1e-6 * aoi:
            break
        blocking = blocking + change / 2
    # Ages restart at the last attempt's service time, and intervals count from the first's.
    due = intervals - (means - system.means)
    return Turns(means, variances, blocking, intervals, due, float(aoi))


def held_up(weights: Floats, turns: Turns, durations: Floats) -> Floats:
    """For each source, the variance that costs as much as holding up the others for so long."""
    return _blocking(weights, durations, turns.intervals - turns.means)


def _blocking(weights: Floats, turns: Floats, slack: Floats) -> Floats:
    """For each source, `Σ w_m (turn − slack_m)₊²` over the other sources m."""
    order = np.argsort(slack)
    held_up = np.searchsorted(slack[order], turns)
    w0, w1, w2 = (np.append(0, np.cumsum((weights * slack**k)[order]))[held_up] for k in range(3))
    itself = weights * np.maximum(turns - slack, 0) ** 2
    blocking: Floats = np.maximum(w0 * turns**2 - 2 * w1 * turns + w2 - itself, 0)
    return blocking
