"""Grids of times, and a service time as a few weighted values that keep its first two moments."""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Floats
from aoi_env.model.service import FAMILIES, Service
from aoi_env.model.service_tails import exceeded_with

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
