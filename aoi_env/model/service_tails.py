"""The far tail of a service time S as it is drawn: its quantiles, and its finite moments."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from aoi_env._support.arrays import Floats
from aoi_env.model.scipy_service import is_discrete
from aoi_env.model.service import Service

_FAR_OUT = np.array([1e-8, 1e-10, 1e-12])
_SAME_SLOPE = 0.02
_SAME_RATE = 1.06


def exceeded_with(service: Service, chances: Floats) -> Floats:
    """The times that S passes with these chances, each above 0 and up to 1."""
    method, numbers = service.sampler()
    arguments = [np.asarray(numbers)] if method in ("samples", "quantiles") else numbers
    return np.asarray(_INVERSE_SURVIVAL[method](chances, *arguments), float)


def tail_exponent(service: Service) -> float:
    """The order from which its moments are infinite. A table shows it as a slope that stays."""
    method, numbers = service.sampler()
    if method == "pareto":
        return float(numbers[1])
    if method != "quantiles":
        return math.inf
    times = exceeded_with(service, _FAR_OUT)
    near, far = np.diff(np.log(times)) / -np.diff(np.log(_FAR_OUT)) if times.all() else (0.0, 0.0)
    return round(float(1 / far), 2) if abs(near - far) < _SAME_SLOPE * far else math.inf


def tail_rate(service: Service) -> float:
    """The rate from which `E[exp(rate · S)]` is infinite: 0 for a heavy tail, and ∞ for none."""
    method, numbers = service.sampler()
    if method == "lognormal" or tail_exponent(service) < math.inf:
        return 0.0
    if method in ("exponential", "gamma"):
        return float(1 / numbers[0])
    if method == "hyperexponential":
        return float(min(numbers[1], 1 - numbers[1]) / numbers[0])
    if method == "geometric":
        return float(numbers[1] / numbers[0])
    if method != "quantiles" or hasattr(service, "cutoff"):
        return math.inf
    # An exponential tail takes equal times to fall by equal factors. Whole numbers hide that.
    near, far = np.diff(exceeded_with(service, _FAR_OUT))
    if is_discrete(service) or far <= near / _SAME_RATE:
        return math.inf
    return 0.0 if far > _SAME_RATE * near else math.log(_FAR_OUT[1] / _FAR_OUT[2]) / far


def log_growth(service: Service, rate: float) -> float:
    """`log E[exp(rate · S)]`, which is infinite if the tail falls more slowly than that rises."""
    method, table = service.sampler()
    numbers = np.asarray(table, float)
    if rate * (1 + 1e-12) >= tail_rate(service):
        return math.inf if rate else 0.0
    ratio = float(rate * numbers[0])
    if method == "constant":
        return ratio
    if method in ("exponential", "gamma"):
        shape = numbers[1] if method == "gamma" else 1.0
        return float(-shape * math.log1p(-ratio))
    if method == "hyperexponential":
        parts = np.array([numbers[1], 1 - numbers[1]])
        return math.log(parts @ (1 / (1 - ratio / parts)))
    if method == "geometric":
        return ratio + math.log(math.expm1(-numbers[1]) / math.expm1(ratio - numbers[1]))
    edges = scipy.special.expit(-np.linspace(-20, 30, 2001))
    times = (
        numbers if method == "samples" else exceeded_with(service, np.sqrt(edges[1:] * edges[:-1]))
    )
    chances = np.ones(len(times)) if method == "samples" else -np.diff(edges)
    return float(scipy.special.logsumexp(rate * times, b=chances / chances.sum()))


def _hyperexponential(chances: Floats, half_mean: float, slow_chance: float) -> Any:
    """Of whichever part is the longer, which far out is the whole."""
    parts = (half_mean / p * np.log(p / chances) for p in (slow_chance, 1 - slow_chance))
    return np.maximum(np.maximum(*parts), 0.0)


# By the method of `Service.sampler`, whose numbers they take.
_INVERSE_SURVIVAL: dict[str, Callable[..., Any]] = {
    "constant": lambda q, mean: np.full(q.shape, mean),
    "exponential": lambda q, mean: -mean * np.log(q),
    "gamma": lambda q, scale, shape: scale * scipy.special.gammainccinv(shape, q),
    "lognormal": lambda q, scale, sigma: scale * np.exp(-sigma * scipy.special.ndtri(q)),
    "uniform": lambda q, low, width: low + width * (1 - q),
    "pareto": lambda q, scale, exponent: scale * q ** (-1 / exponent),
    "hyperexponential": _hyperexponential,
    "geometric": lambda q, slot, decay: slot * (1 + np.floor(-np.log(q) / decay)),
    "samples": lambda q, samples: np.quantile(samples, 1 - q, method="higher"),
    "quantiles": lambda q, table: np.interp(1 - q, *table.reshape(2, -1)),
}
