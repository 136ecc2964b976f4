"""What the formulas need of a service time S: capped moments, tails, transforms and quadrature.

Each function asks the distribution's own class, and describes S as the simulator draws it.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env.model.service import FAMILIES, Deterministic, Family, Parts, Service

_BINS = 8


def is_constant(service: Service) -> bool:
    """Whether every draw is the same, as it is in any family at a scov of 0."""
    return service.sampler()[0] == "constant"


def _as_drawn(service: Service) -> Service:
    """The same time, but `Deterministic` at a scov of 0, where other formulas divide by 0."""
    if is_constant(service) and not isinstance(service, Deterministic):
        return Deterministic(service.mean)
    return service


# Moments


class Capped(NamedTuple):
    """For a time S and a cap c, `E[min(S, c)]` and `E[min(S, c)²]`."""

    mean: Floats
    second: Floats


def drawn_moments(service: Service) -> tuple[float, float]:
    """`E[S]` and `E[S²]`, for a proof. Those of a table may miss the stated ones a little."""
    return _as_drawn(service)._drawn_moments()


def parts_at(service: Service, caps: Floats) -> Parts:
    """`P(S > c)`, `E[S; S ≤ c]` and `E[S²; S ≤ c]`, at each of many caps c above 0."""
    return _as_drawn(service)._parts_at(caps)


def capped_moments(service: Service, caps: Floats) -> Capped:
    """The moments of `min(S, c)` at each of many caps c. Below 0, that minimum is c itself."""
    positive = np.maximum(caps, 1e-150 * service.mean)
    mean, second = _with_tail(positive, parts_at(service, positive))
    return Capped(np.where(caps > 0, mean, caps), np.where(caps > 0, second, caps**2))


def capped_each(services: Sequence[Service], cap: float) -> Capped:
    """The moments of `min(S, cap)` for each of many services, at one cap above 0."""
    distinct = {id(service): _as_drawn(service) for service in services}
    found: dict[int, Floats] = {}
    members: dict[type[Family], list[int]] = defaultdict(list)
    for key, service in distinct.items():
        if isinstance(service, Family):
            members[type(service)].append(key)
        else:
            found[key] = np.ravel(capped_moments(service, np.array([cap])))
    # One call for each family, as a system may have thousands of sources.
    for family, keys in members.items():
        caps = np.full(len(keys), cap)
        numbers = np.array([distinct[key]._sampler_numbers for key in keys])
        moments = _with_tail(caps, family._parts_given(caps, numbers.T))
        found.update(zip(keys, np.transpose(moments), strict=True))
    return Capped._make(np.array([found[id(service)] for service in services]).T)


def _with_tail(cap: Floats, parts: Parts) -> Capped:
    beyond, mean_below, second_below = parts
    return Capped(mean_below + cap * beyond, second_below + cap**2 * beyond)


# Tails and transforms


def exceeded_with(service: Service, chances: Floats) -> Floats:
    """The times t at which `P(S > t)` falls to these chances, each above 0 and up to 1.

    For a hyperexponential they are close only in the tail.
    """
    return np.asarray(_as_drawn(service)._exceeded_with(chances), float)


def exceeded_up_to(service: Service, chances: Floats, longest: float) -> Floats:
    """The times of `exceeded_with`, exact for a hyperexponential too, and none above `longest`."""
    return np.asarray(_as_drawn(service)._exceeded_up_to(chances, longest), float)


def tail_exponent(service: Service) -> float:
    """The order p from which `E[S^p]` is infinite, or ∞ if every moment is finite."""
    return _as_drawn(service)._tail_exponent()


def tail_rate(service: Service) -> float:
    """The rate from which `E[exp(rate · S)]` is infinite: 0 for a heavy tail, and ∞ for none."""
    if tail_exponent(service) < math.inf:
        return 0.0
    return _as_drawn(service)._tail_rate()


def log_growth(service: Service, rate: float) -> float:
    """`log E[exp(rate · S)]`, which is infinite if the tail falls more slowly than that rises."""
    if rate * (1 + 1e-12) >= tail_rate(service):
        return math.inf if rate else 0.0
    return _as_drawn(service)._log_growth(rate)


def forgotten_during(service: Service, memory: float) -> float:
    """`1 − E[exp(−S / memory)]`, the share of its state that a link forgets during a service.

    It is kept as the distance from 1, which stays precise where the memory is far the longer.
    """
    return _as_drawn(service)._forgotten_during(memory)


# Lattices


def lattice_times(service: Service) -> Floats:
    """Some values of S, such that every other is a multiple of one. Empty if none are known."""
    return _as_drawn(service)._lattice_times()


def common_times(service: Service) -> Floats:
    """Enough values of S to suggest the lattice that it lies on. Empty if it is continuous."""
    return _as_drawn(service)._common_times()


# Quadrature


class Atoms(NamedTuple):
    """A distribution that takes each of some times with its own chance."""

    times: Floats
    chances: Floats


def time_grid(points: int, typical: float, last: float) -> Floats:
    """From 0 to `last`: evenly spaced up to about the typical time, and geometric from there."""
    return typical * np.sinh(np.linspace(0, np.arcsinh(last / typical), points))


def service_nodes(service: Service, bins: int = _BINS) -> Atoms:
    """S as a few weighted values that keep its first two moments, at most two for each bin."""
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
    """S as thousands of weighted values in rising order, which reach far into the tail."""
    import scipy  # not at the top, as a gateway's `Scheduler` loads this file without it

    edges = np.linspace(-20, 40, 12_001)  # of the slices of probability, as log-odds
    tails = scipy.special.expit(-(edges[1:] + edges[:-1]) / 2)
    widths = -np.diff(scipy.special.expit(-edges))
    values, weights = _as_drawn(service)._atoms_at(tails, widths)
    times, places = np.unique(values, return_inverse=True)
    chances = np.bincount(places, weights) / weights.sum()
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
