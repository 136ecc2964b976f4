"""Searches over short patterns that also change the counts. A candidate costs O(its length)."""

import math

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Streams
from aoi_env._support.compiled import helper, inlined, long_kernel, unsigned
from aoi_env._support.streams import exponential, uniform
from aoi_env.model.system import System
from aoi_env.theory.analysis import gap_squares
from policies.schedules.insertion_search import TIE

_EXHAUSTIVE_PATTERNS = 1_100_000
_EXHAUSTIVE_LENGTH = 16
_NEARBY = 4


def anneal_edits(
    system: System,
    pattern: Ints,
    max_length: int,
    temperatures: Floats,
    stream: Streams,
    travel: Floats | None = None,
) -> Ints:
    """At each temperature, try to insert, delete, replace or move one poll. Returns the best.

    `travel` has the time from each source to each other.
    """
    buffers = np.zeros((3, max_length + 1), np.int64)
    buffers[:, : len(pattern)] = pattern
    work, columns = np.empty((4, len(system))), _columns(system)
    if travel is not None:
        columns = np.vstack([columns, travel])
    trips = np.empty(0 if travel is None else max_length + 1)
    length = _edit(columns, buffers, len(pattern), temperatures, stream, work, trips)
    return buffers[2, :length].copy()


def exhaustive(system: System, max_length: int) -> Ints:
    """The best of all patterns, up to the length at which there are about a million."""
    size = len(system)
    affordable = 1 + int(math.log(_EXHAUSTIVE_PATTERNS) / math.log(size))
    best, best_cost = np.arange(size), math.inf
    for length in range(size, min(max_length, affordable, _EXHAUSTIVE_LENGTH) + 1):
        buffers = np.zeros((2, length), np.int64)
        cost = _try_all(_columns(system), buffers[0], buffers[1], np.empty((4, size)))
        if cost < best_cost * (1 - TIE):
            best, best_cost = buffers[1], cost
    return best


def _columns(system: System) -> Floats:
    return np.array([system.weights, system.slots, system.variances, system.loss])


@helper
def _cost(columns: Floats, pattern: Ints, work: Floats, trips: Floats) -> float:
    """AoI less the weighted mean service time; infinite if a source is missing."""
    weights, slots, variances, loss = columns[0], columns[1], columns[2], columns[3]
    area = cycle = 0.0
    for k in range(min(len(trips), len(pattern))):
        trips[k] = columns[4 + pattern[k], pattern[k + 1 if k + 1 < len(pattern) else 0]]
        cycle += trips[k]
    gap_squares(pattern, slots, loss, work, trips)
    for n in range(len(slots)):
        if work[1, n] == 0:
            return math.inf
        area += weights[n] * work[0, n] + work[1, n] * variances[n]
        cycle += work[1, n] * slots[n]
    return area / (2 * cycle)


@inlined
def _copy(pattern: Ints, length: int, target: Ints) -> None:
    for k in range(length):
        target[k] = pattern[k]


@helper
def _propose(pattern: Ints, length: int, sources: int, stream: Streams) -> int:
    """Change `pattern` in place, and return its new length."""
    kind, position = uniform(stream, unsigned(0)), int(uniform(stream, unsigned(0)) * length)
    source = int(uniform(stream, unsigned(0)) * sources)
    if kind < 0.8:  # all but an insertion take a poll out
        taken = pattern[position]
        length -= 1
        for k in range(position, length):
            pattern[k] = pattern[k + 1]
        if kind < 0.2:
            return length
        if kind > 0.35:
            source = taken
            position = (
                position + int((2 * _NEARBY + 1) * uniform(stream, unsigned(0))) - _NEARBY
            ) % length
    for k in range(length, position, -1):
        pattern[k] = pattern[k - 1]
    pattern[position] = source
    return length + 1


@long_kernel
def _edit(
    columns: Floats,
    buffers: Ints,
    length: int,
    temperatures: Floats,
    stream: Streams,
    work: Floats,
    trips: Floats,
) -> int:
    current, trial, best = buffers[0], buffers[1], buffers[2]
    cost = best_cost = _cost(columns, current[:length], work, trips)
    best_length = length
    for temperature in temperatures:
        _copy(current, length, trial)
        trial_length = _propose(trial, length, columns.shape[1], stream)
        if trial_length == len(trial):
            continue
        trial_cost = _cost(columns, trial[:trial_length], work, trips)
        if trial_cost - cost < temperature * exponential(stream, unsigned(0)):
            current, trial, length, cost = trial, current, trial_length, trial_cost
            if cost < best_cost * (1 - TIE):
                _copy(current, length, best)
                best_length, best_cost = length, cost
    return best_length


@long_kernel
def _try_all(columns: Floats, pattern: Ints, best: Ints, work: Floats) -> float:
    """Count through the patterns that begin with source 0, as rotations are equal."""
    best_cost = math.inf
    while pattern[0] == 0:
        cost = _cost(columns, pattern, work, work[0, :0])
        if cost < best_cost * (1 - TIE):
            _copy(pattern, len(pattern), best)
            best_cost = cost
        k = len(pattern) - 1
        while pattern[k] == columns.shape[1] - 1:
            pattern[k] = 0
            k -= 1
        pattern[k] += 1
    return best_cost
