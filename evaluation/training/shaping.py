"""The training reward: time-average AoI, with most of its noise taken out.

A step costs `E[area + Φ(next ages)] − Φ(ages)`, where Φ is the look-ahead's cost to go. The Φ terms
cancel along a path, so cost over time is still AoI.
"""

import functools

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.compiled import inlined, kernel, vectorised
from aoi_env.model.service import FAMILIES, Service
from aoi_env.model.system import System
from policies.indices.blocking import value_of_age
from policies.learned.shortlist import DUE, TURN, WEIGHT
from policies.planning.optimal.quadrature import MOST_NODES, Atoms, compress, fine_atoms


def service_nodes(system: System) -> Floats:
    """Per source, a row of service times and a row of their chances, padded with zeros."""
    nodes = np.zeros((len(system), 2, MOST_NODES))
    for n, source in enumerate(system.sources):
        service, unit = source.service, 1.0
        if service.distribution in FAMILIES:  # one shape serves every mean
            service, unit = type(service)(1.0, service.scov), service.mean
        times, chances = _nodes(service)
        nodes[n, :, : len(times)] = unit * times, chances
    return nodes


@functools.lru_cache(maxsize=256)
def _nodes(service: Service) -> Atoms:
    return compress(fine_atoms(service))


@inlined
def _value(table: Floats, n: int, age: float) -> float:
    return float(table[WEIGHT, n] * value_of_age(age, table[DUE, n], table[TURN, n]))


@vectorised
def _area_and_value(table: Floats, ages: Floats, duration: float) -> float:
    """The area of a step that delivers nothing, plus the value of the ages after it."""
    total = duration**2 / 2
    for n in range(len(ages)):
        total += table[WEIGHT, n] * ages[n] * duration + _value(table, n, ages[n] + duration)
    return total


@kernel
def shaped_costs(
    table: Floats,
    nodes: Floats,
    success: Floats,
    poll_time: float,
    ages: Floats,
    sources: Ints,
    costs: Floats,
) -> None:
    for row, n in enumerate(sources):
        cost = -_area_and_value(table, ages[row], 0.0)
        for k in range(nodes.shape[2]):
            time, chance = nodes[n, 0, k], nodes[n, 1, k]
            if chance > 0:
                duration = poll_time + time
                saved = _value(table, n, ages[row, n] + duration) - _value(table, n, time)
                cost += chance * (_area_and_value(table, ages[row], duration) - success[n] * saved)
        costs[row] = cost
