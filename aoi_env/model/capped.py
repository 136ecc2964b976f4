"""The exact mean and second moment of `min(S, cap)`, for a service time S as it is drawn."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Floats
from aoi_env.model.service import Service


class Capped(NamedTuple):
    mean: Floats
    second: Floats


class Parts(NamedTuple):
    """The chance of passing a cap, and what the times up to it add to each moment."""

    beyond: Any
    mean_below: Any
    second_below: Any


def parts_at(service: Service, caps: Floats) -> Parts:
    """At each of many caps above 0."""
    method, numbers = service.sampler()
    arguments = [np.asarray(numbers)] if method in _TABLES else numbers
    return (_FORMULAS | _TABLES)[method](caps, *arguments)


def capped_moments(service: Service, caps: Floats) -> Capped:
    """At each of many caps. S is never negative, so a cap below 0 is the result itself."""
    positive = np.maximum(caps, 1e-150 * service.mean)
    mean, second = _with_tail(positive, parts_at(service, positive))
    return Capped(np.where(caps > 0, mean, caps), np.where(caps > 0, second, caps**2))


def capped_each(services: Sequence[Service], cap: float) -> Capped:
    """For each of many services, at one cap above 0."""
    distinct = {id(service): service for service in services}
    found, by_formula = {}, defaultdict(list)
    for key, service in distinct.items():
        method, numbers = service.sampler()
        if method in _TABLES:
            found[key] = np.ravel(capped_moments(service, np.array([cap])))
        else:
            by_formula[method].append((key, numbers))
    for method, listed in by_formula.items():
        keys, rows = zip(*listed, strict=True)
        caps = np.full(len(keys), cap)
        moments = _with_tail(caps, _FORMULAS[method](caps, *np.array(rows).T))
        found.update(zip(keys, np.transpose(moments), strict=True))
    return Capped._make(np.array([found[id(service)] for service in services]).T)


def _with_tail(cap: Floats, parts: Parts) -> Capped:
    beyond, mean_below, second_below = parts
    return Capped(mean_below + cap * beyond, second_below + cap**2 * beyond)


def _constant(cap: Floats, mean: Any) -> Parts:
    return Parts(1.0 * (mean > cap), mean * (mean <= cap), mean**2 * (mean <= cap))


def _gamma(cap: Floats, scale: Any, shape: Any = 1.0) -> Parts:
    below, mean, x = scipy.special.gammainc, scale * shape, cap / scale
    parts = mean * below(shape + 1, x), mean * (mean + scale) * below(shape + 2, x)
    return Parts(scipy.special.gammaincc(shape, x), *parts)


def _lognormal(cap: Floats, scale: Any, sigma: Any) -> Parts:
    z, below = np.log(cap / scale) / sigma, scipy.special.ndtr
    parts = (scale**p * np.exp((p * sigma) ** 2 / 2) * below(z - p * sigma) for p in (1, 2))
    return Parts(below(-z), *parts)


def _uniform(cap: Floats, low: Any, width: Any) -> Parts:
    share = np.clip((cap - low) / width, 0, 1)
    return Parts(1 - share, *_uniform_part(share, low, low + share * width))


def _uniform_part(chance: Any, low: Any, high: Any) -> Capped:
    """What a part that is uniform from `low` to `high` adds to each moment."""
    return Capped(chance * (low + high) / 2, chance * (low**2 + low * high + high**2) / 3)


def _pareto(cap: Floats, scale: Any, exponent: Any) -> Parts:
    reach = np.log(np.maximum(cap / scale, 1))
    parts = (
        scale**p * exponent * np.expm1((p - exponent) * reach) / (p - exponent) for p in (1, 2)
    )
    return Parts(np.exp(-exponent * reach), *parts)


def _hyperexponential(cap: Floats, half_mean: Any, slow_chance: Any) -> Parts:
    chances = slow_chance, 1 - slow_chance
    return Parts._make(np.add(*(p * np.array(_gamma(cap, half_mean / p)) for p in chances)))


def _geometric(cap: Floats, slot: Any, decay: Any) -> Parts:
    whole, success = np.floor(cap / slot), -np.expm1(-decay)
    # k p (1 − p)^(k−1) and k (k + 1) p (1 − p)^(k−1) are negative binomial terms.
    first_sum, second_sum = (
        np.where(whole > 0, scipy.special.betainc(k, np.maximum(whole, 1), success), 0.0)
        for k in (2, 3)
    )
    mean = first_sum / success
    second = 2 * second_sum / success**2 - mean
    return Parts(np.exp(-decay * whole), slot * mean, slot**2 * second)


def _samples(cap: Floats, samples: Floats) -> Parts:
    edges, places = np.unique(cap, return_inverse=True)
    bins = np.searchsorted(edges, samples)
    below, *parts = (
        np.bincount(bins, samples**p, len(edges)).cumsum()[places] / len(samples) for p in range(3)
    )
    return Parts(1 - below, *parts)


def _quantiles(cap: Floats, table: Floats) -> Parts:
    chances, times = table.reshape(2, -1)
    widths, low, high = np.diff(chances), times[:-1], times[1:]
    k = np.clip(np.searchsorted(times, cap) - 1, 0, len(widths) - 1)
    end = np.clip(cap, low[k], high[k])
    rises = high[k] > low[k]
    share = np.where(rises, (end - low[k]) / np.where(rises, high[k] - low[k], 1), cap > low[k])
    wholes, lasts = _uniform_part(widths, low, high), _uniform_part(share * widths[k], low[k], end)
    pieces = zip(wholes, lasts, strict=True)
    parts = (np.append(0, whole.cumsum())[k] + last for whole, last in pieces)
    return Parts(1 - chances[k] - share * widths[k], *parts)


# By the method of `Service.sampler`, whose numbers they take.
_FORMULAS: dict[str, Callable[..., Parts]] = {
    "constant": _constant,
    "exponential": _gamma,
    "gamma": _gamma,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "pareto": _pareto,
    "hyperexponential": _hyperexponential,
    "geometric": _geometric,
}
_TABLES: dict[str, Callable[..., Parts]] = {"samples": _samples, "quantiles": _quantiles}
