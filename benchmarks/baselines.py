"""What one would write without this project: SimPy models, and Algorithm 1 in NumPy."""

import itertools
import random
from collections.abc import Callable, Iterator

import numpy as np
import simpy

from aoi_env import System
from aoi_env._util.arrays import Floats, Ints


def simpy_pattern(system: System, pattern: list[int], steps: int) -> float:
    """AoI of a pattern, for exponential service. O(1) a step."""
    order = itertools.cycle(pattern)
    return _simpy_aoi(system, [0.0] * len(system), lambda now: next(order), steps)


def simpy_whittle(system: System, steps: int) -> float:
    born, slots = np.zeros(len(system)), system.slots
    factors = system.weights / slots

    def choose(now: float) -> int:
        ages = now - born
        return int((factors * ages * (ages + slots)).argmax())

    return _simpy_aoi(system, born, choose, steps)


def _simpy_aoi(
    system: System, born: list[float] | Floats, choose: Callable[[float], int], steps: int
) -> float:
    env = simpy.Environment()
    rates, draw = (1 / system.means).tolist(), random.Random(0).expovariate
    areas, floors = [0.0] * len(system), [0.0] * len(system)

    def base_station() -> Iterator[simpy.Event]:
        for _ in range(steps):
            start = env.now
            source = choose(start)
            service = draw(rates[source])
            yield env.timeout(service)
            peak = start + service - born[source]
            areas[source] += (peak * peak - floors[source] ** 2) / 2
            born[source], floors[source] = start, service

    env.process(base_station())
    env.run()
    return float(system.weights @ areas / env.now)


def literal_insertion_search(system: System) -> list[int]:
    """IS-1, with each candidate's AoI worked out afresh."""
    pattern = np.arange(len(system))
    best_aoi = _pattern_aoi(system, pattern)
    while True:
        best = pattern
        for n, k in itertools.product(range(len(system)), range(len(pattern))):
            if pattern[k] != n:
                candidate = np.insert(pattern, k, n)
                if (aoi := _pattern_aoi(system, candidate)) < best_aoi * (1 - 1e-13):
                    best, best_aoi = candidate, aoi
        if best is pattern:
            return pattern.tolist()
        pattern = best


def _pattern_aoi(system: System, pattern: Ints) -> float:
    ends = np.cumsum(system.means[pattern])
    cycle, variance = ends[-1], system.variances[pattern].sum()
    total = 0.0
    for n, weight in enumerate(system.weights):
        times = ends[pattern == n]
        gaps = np.diff(times, append=times[0] + cycle)
        total += weight * (system.means[n] + (variance + gaps @ gaps) / (2 * cycle))
    return total
