"""What the formulas need of a service time: capped moments, tails, transforms and quadrature."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._util.arrays import Floats
from aoi_env.model.scipy_service import is_discrete
from aoi_env.model.service import FAMILIES, Service

# The exact mean and second moment of `min(S, cap)`, for a service time S as it is drawn.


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


def _capped_hyperexponential(cap: Floats, half_mean: Any, slow_chance: Any) -> Parts:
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
    "hyperexponential": _capped_hyperexponential,
    "geometric": _geometric,
}
_TABLES: dict[str, Callable[..., Parts]] = {"samples": _samples, "quantiles": _quantiles}


# The far tail of a service time S as it is drawn: its quantiles, and its finite moments.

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


def _hyperexponential_quantile(chances: Floats, half_mean: float, slow_chance: float) -> Any:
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
    "hyperexponential": _hyperexponential_quantile,
    "geometric": lambda q, slot, decay: slot * (1 + np.floor(-np.log(q) / decay)),
    "samples": lambda q, samples: np.quantile(samples, 1 - q, method="higher"),
    "quantiles": lambda q, table: np.interp(1 - q, *table.reshape(2, -1)),
}


# `1 − E[exp(−S/θ)]`: how much of its state a link forgets during a service time.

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


# Grids of times, and a service time as a few weighted values that keep its first two moments.

_BINS = 8


class Atoms(NamedTuple):
    times: Floats
    chances: Floats


def time_grid(points: int, typical: float, last: float) -> Floats:
    """From 0 to `last`: evenly spaced up to about the typical time, and geometric from there."""
    return typical * np.sinh(np.linspace(0, np.arcsinh(last / typical), points))


def service_nodes(service: Service, bins: int = _BINS) -> Atoms:
    """At most two values for each bin."""
    family = type(service)
    if family not in FAMILIES.values():
        return compress(fine_atoms(service), bins)
    times, chances = _unit_nodes(family(1.0, service.scov), bins)
    return Atoms(service.mean * times, chances)


@functools.lru_cache(maxsize=256)
def _unit_nodes(service: Service, bins: int) -> Atoms:
    """One shape serves every mean."""
    return compress(fine_atoms(service), bins)


def fine_atoms(service: Service) -> Atoms:
    """Thousands of values in rising order, reaching far into the tail."""
    method, numbers = service.sampler()
    edges = np.linspace(-20, 40, 12_001)
    tails = scipy.special.expit(-(edges[1:] + edges[:-1]) / 2)
    chances = -np.diff(scipy.special.expit(-edges))
    if method == "samples":
        times, chances = np.asarray(numbers), np.ones(len(numbers))
    elif method == "hyperexponential":
        branches = np.array([[numbers[1]], [1 - numbers[1]]])
        times, chances = -numbers[0] / branches * np.log(tails), branches * chances
    else:
        times = exceeded_with(service, tails)
    times, places = np.unique(times.ravel(), return_inverse=True)
    chances = np.bincount(places, chances.ravel()) / chances.sum()
    return Atoms(times * (service.mean / (chances @ times)), chances)


def compress(atoms: Atoms, bins: int = _BINS) -> Atoms:
    """Two values for each of a few bins, which keep the bin's first three moments."""
    if len(atoms.times) <= 2 * bins:
        return atoms
    # Bins are even in a blend of chance, time and squared time, so that a long tail gets its share.
    masses = [np.cumsum(atoms.chances * atoms.times**power) for power in (0, 1, 2)]
    blend = sum(share * mass / mass[-1] for share, mass in zip((3, 4, 1), masses, strict=True)) / 8
    cuts = np.unique(np.searchsorted(blend, np.arange(1, bins) / bins) + 1)
    parts = zip(np.split(atoms.times, cuts), np.split(atoms.chances, cuts), strict=True)
    pairs = [_two_points(times, chances) for times, chances in parts if len(times)]
    return Atoms._make(np.concatenate(column) for column in zip(*pairs, strict=True))


def _two_points(times: Floats, chances: Floats) -> Atoms:
    if len(times) <= 2:
        return Atoms(times, chances)
    total = chances.sum()
    mean = chances @ times / total
    deviation = np.sqrt(chances @ (times - mean) ** 2 / total)
    half_skew = chances @ ((times - mean) / deviation) ** 3 / total / 2
    below, above = half_skew + np.array([-1, 1]) * np.hypot(1, half_skew)
    points = np.maximum(mean + deviation * np.array([below, above]), 0)
    return Atoms(points, total * np.array([above, -below]) / (above - below))
