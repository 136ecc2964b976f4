"""`1 − E[exp(−S/θ)]`: how much of its state a link forgets during a service time."""

import numpy as np
import scipy

from aoi_env.model.service import Service
from aoi_env.model.service_tails import exceeded_with

# The trapezoid rule on the log-odds converges very fast for a smooth quantile function.
_ODDS, _STEP = np.linspace(-36, 36, 1441, retstep=True)
_TAILS = scipy.special.expit(-_ODDS)
_CHANCES = _STEP * _TAILS * scipy.special.expit(_ODDS)


def forgotten_during(service: Service, memory: float) -> float:
    """Kept as the distance from 1, which stays precise where θ is far longer than a service."""
    method, table = service.sampler()
    numbers = np.asarray(table, float)
    if method in ("constant", "samples"):
        return float(-np.expm1(-numbers / memory).mean())
    if method == "quantiles":
        chances, times = numbers.reshape(2, -1)
        middles = (times[1:] + times[:-1]) / 2
        return float(-np.diff(chances) @ np.expm1(-middles / memory))
    ratio = numbers[0] / memory
    if method == "exponential":
        return float(ratio / (1 + ratio))
    if method == "gamma":
        return float(-np.expm1(-numbers[1] * np.log1p(ratio)))
    if method == "hyperexponential":
        return float(sum(ratio / (1 + ratio / chance) for chance in (numbers[1], 1 - numbers[1])))
    if method == "geometric":
        return float(np.expm1(-ratio) / np.expm1(-ratio - numbers[1]))
    return float(-_CHANCES @ np.expm1(-exceeded_with(service, _TAILS) / memory))
