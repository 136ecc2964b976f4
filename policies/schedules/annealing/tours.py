"""Patterns for servers that travel: laps of a short tour, which annealing then improves."""

import math

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.streams import new_streams
from aoi_env.extensions.travel import travel_times
from aoi_env.model.system import System
from aoi_env.theory.analysis import pattern_figures
from aoi_env.theory.rates import rates_at_bound
from policies.schedules.annealing.edits import anneal_edits
from policies.schedules.annealing.search import Options

_LAPS = 1, 2, 3, 4, 6, 8, 12, 24
_MOST_PAIRS = 5e7  # of places in a tour, that 2-opt tries in all
_ANNEALED_UP_TO, _VISITS = 400, 4e7  # polls; and polls visited for each start at effort 1
_GOLDEN = (math.sqrt(5) - 1) / 2


def tours(system: System, plain: System, options: Options) -> list[Ints]:
    """Each server takes an arc of the tour. `plain` has the weights and polls, but no travel."""
    tour = _shortened(system, _by_nearest_neighbours(system))
    legs = travel_times(system)(np.roll(tour, 1), tour)
    tour, legs = np.roll(tour, -legs.argmax()), np.roll(legs, -legs.argmax())
    loads = np.cumsum(np.sqrt(plain.weights[tour] * (plain.slots[tour] + legs)) + 1e-30)
    cuts = np.searchsorted(loads, loads[-1] * np.arange(1, system.servers) / system.servers) + 1
    spare = np.maximum.accumulate(cuts - np.arange(1, system.servers))
    cuts = np.minimum(spare, len(tour) - system.servers) + np.arange(1, system.servers)
    return [
        _one_server(system, plain, _shortened(system, a), options) for a in np.split(tour, cuts)
    ]


def _by_nearest_neighbours(system: System) -> Ints:
    tour, times = np.arange(len(system)), travel_times(system)
    for k in range(1, len(tour)):
        nearest = k + int(times(tour[k - 1], tour[k:]).argmin())
        tour[[k, nearest]] = tour[[nearest, k]]
    return tour


def _shortened(system: System, tour: Ints) -> Ints:
    """2-opt: a stretch is reversed wherever that saves time. The two directions may differ."""
    tour, times, size = tour.copy(), travel_times(system), len(tour)
    for _ in range(int(min(20, _MOST_PAIRS // size**2))):
        before = tour.copy()
        for first in range(1, size - 1):
            stretch, after = tour[first:], np.append(tour[first + 1 :], tour[0])
            within = np.cumsum(times(stretch[1:], stretch[:-1]) - times(stretch[:-1], stretch[1:]))
            ends = (
                times(tour[first - 1], stretch) + times(stretch[0], after) - times(stretch, after)
            )
            change = ends + np.append(0, within) - ends[0]
            if change[last := int(change.argmin())] < -1e-9 * ends.max():
                stretch[: last + 1] = stretch[last::-1].copy()
        if (tour == before).all():
            break
    return tour


def _one_server(system: System, plain: System, tour: Ints, options: Options) -> Ints:
    sources = [plain.sources[n] for n in tour]
    if len(tour) == 1 or not any(source.weight for source in sources):
        return tour
    alone, times = System(sources, plain.poll_time), travel_times(system)
    longest = max(options.longest(len(system)) * len(tour) // len(system), len(tour))

    def aoi(order: Ints) -> float:
        return pattern_figures(alone, order, times(tour[order], tour[np.roll(order, -1)])).aoi

    rates = rates_at_bound(alone)
    found = [_laps(rates / rates.max(), count) for count in _LAPS]
    found = [order for order in found if len(order) <= longest]
    stream = new_streams(np.random.default_rng(options.seed), 1)
    for start in [order for order in found if len(order) <= _ANNEALED_UP_TO]:
        room, travel = min(longest, 2 * len(start) + 8), times(tour[:, None], tour)
        for _ in range(math.ceil(options.effort)):
            tries = int(min(options.effort, 1) * _VISITS / (len(start) + 2 * len(tour) + 40))
            temperatures = aoi(start) / len(start) * np.geomspace(0.15, 0.003, tries)
            found.append(anneal_edits(alone, start, room, temperatures, stream, travel))
    values = [aoi(order) for order in found]
    good = (
        o for o, v in zip(found, values, strict=True) if v <= min(values) * (1 + options.tolerance)
    )
    return np.asarray(tour[min(good, key=len)])


def _laps(shares: Floats, count: int) -> Ints:
    """Each source is polled in its share of the laps, evenly, and in at least one."""
    polls = np.maximum(np.round(shares * count), 1)
    due = np.floor(
        np.arange(count + 1)[:, None] * polls / count + np.arange(len(polls)) * _GOLDEN % 1
    )
    return np.nonzero(np.diff(due, axis=0))[1]
