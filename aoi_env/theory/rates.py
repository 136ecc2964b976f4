"""The polling rates at which even gaps cost least. A live scheduler needs them without SciPy."""

import math

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.system import System

_ROUNDING = 1e-15


def rates_at_bound(system: System) -> Floats:
    """From the moments and the loss alone, with no idling. Scales and most designs rest on this."""
    return best_rates(staleness_costs(system), system.variances / 2, system.slots)


def staleness_costs(system: System, forwarded: Floats | float = 1.0) -> Floats:
    """What each source adds to the weighted AoI, per unit of an even gap between its polls."""
    loss = system.loss + system.success * (1 - forwarded)
    return system.weights * (1 + loss) / (2 * system.success * forwarded)


def best_rates(waiting: Floats, polling: Floats, slots: Floats) -> Floats:
    """The rates f that minimise `Σ waiting/f + polling·f`, subject to `Σ f·slots = 1`."""
    # In time shares t = f·slots the optimum is t = sqrt(need / (excess + λ)) with λ ≥ 0. Measuring
    # prices from the lowest keeps precision where the usual multiplier nearly cancels it.
    prices = polling / slots
    needed = waiting > 0
    need, excess = (waiting * slots)[needed], (prices - prices.min())[needed]
    shares = np.zeros(len(slots))
    least = need.min() * math.exp(-50)
    if np.sqrt(need / (excess + least)).sum() <= 1:
        # Time is left over: the cheapest source has weight 0, and polling it is a way to wait.
        shares[needed] = np.sqrt(need / excess)
        shares[prices.argmin()] += 1 - shares.sum()
    else:
        shares[needed] = _filling_shares(need, excess, max(least, (need - excess).max()))
    rates: Floats = shares / shares.sum() / slots
    return rates


def _filling_shares(need: Floats, excess: Floats, multiplier: float) -> Floats:
    """Newton's method on `total ** -2`, which is concave: from below it rises to the root."""
    while True:
        prices = excess + multiplier
        shares: Floats = np.sqrt(need / prices)
        total = shares.sum()
        higher = multiplier + total * (total * total - 1) / (shares / prices).sum()
        if not higher > multiplier or total - 1 < _ROUNDING:
            return shares
        multiplier = higher
