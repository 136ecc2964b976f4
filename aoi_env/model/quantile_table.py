"""A quantile function as a table that compiled code can invert."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from aoi_env._support.arrays import Floats

TAIL = 1e-13  # the probability beyond the table's last knot
_TOLERANCE = 1e-10  # of the moments, for each interval between knots
_MOST_KNOTS = 20_000_000  # a function that is noise would be split for ever

Quantile = Callable[[Floats], Floats]


def tabulate(quantile: Quantile, mean: float) -> Floats:
    """Probabilities, then their quantiles: close enough that straight lines join them."""
    import scipy

    edge = math.log(1 / TAIL)
    chances = scipy.special.expit(np.linspace(-edge, edge, 241))
    with warnings.catch_warnings(action="ignore"):
        times = quantile(chances)
        chances, times = chances[np.isfinite(times)], times[np.isfinite(times)]
        rough = np.arange(len(chances) - 1)
        while rough.size and len(chances) < _MOST_KNOTS:
            width = chances[rough + 1] - chances[rough]
            # Off centre, so that evenly spaced steps cannot pass for a straight line.
            probe = chances[rough] + 0.45 * width
            exact = quantile(probe)
            error = np.abs(exact - 0.55 * times[rough] - 0.45 * times[rough + 1]) / mean
            split = (error * width * (1 + exact / mean) > _TOLERANCE) & (width > 1e-15)
            rough = rough[split]
            chances = np.insert(chances, rough + 1, probe[split])
            times = np.insert(times, rough + 1, exact[split])
            rough = ((rough + np.arange(rough.size))[:, None] + [0, 1]).ravel()
    chances[0], chances[-1] = 0.0, 1.0
    return np.concatenate([chances, np.maximum(times, 0.0)])


def moments_of(table: Floats) -> tuple[float, float]:
    """The mean and the second moment of what is drawn from a table."""
    chances, times = table.reshape(2, -1)
    widths, low, high = np.diff(chances), times[:-1], times[1:]
    return float(widths @ (low + high) / 2), float(widths @ (low**2 + low * high + high**2) / 3)
