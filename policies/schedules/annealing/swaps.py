"""Annealing by swaps of neighbouring polls, each priced in O(1).

A source's cost is a quadratic in the start times of its polls, like a ring of springs. Each poll
keeps the `force` on it; delaying it by δ costs `δ (2 force + δ stiffness)`. Loss adds springs to
farther polls, weaker by a factor p each, which only an accepted swap has to visit.
"""

import math

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats, Ints, Records, Streams
from aoi_env._support.compiled import inlined, long_kernel, unsigned
from aoi_env._support.streams import exponential
from aoi_env.model.system import System

_RING = np.dtype(
    [
        ("first", "i8"),  # a source's polls are numbered from here
        ("count", "i8"),
        ("reach", "i8"),
        ("loss", "f8"),
        ("weight", "f8"),
        ("slot", "f8"),
        ("stiffness", "f8"),
    ]
)
_WEAKEST_SPRING = 0.01
_LONGEST_REACH = 12
_SWAPS_PER_CALL = 5_000_000


def anneal_swaps(system: System, pattern: Ints, temperatures: Floats, stream: Streams) -> Ints:
    """One sweep along the pattern at each temperature. Counts stay as they are."""
    rings = _rings(system, np.bincount(pattern))
    sources, polls, forces = pattern.copy(), np.empty_like(pattern), np.zeros(len(pattern))
    _load(rings, sources, np.zeros(len(system), np.int64), polls, forces)
    per_call = max(1, _SWAPS_PER_CALL // len(pattern))
    with progress.task(f"annealing {len(pattern):,} polls", len(temperatures)) as advance:
        for done in range(0, len(temperatures), per_call):
            part = temperatures[done : done + per_call]
            _sweep(rings, sources, polls, forces, part, done, stream)
            advance(len(part))
    return sources


def _rings(system: System, counts: Ints) -> Records:
    rings = np.zeros(len(system), _RING)
    rings["first"], rings["count"] = np.cumsum(counts) - counts, counts
    rings["loss"], rings["weight"], rings["slot"] = system.loss, system.weights, system.slots
    reach = math.log(_WEAKEST_SPRING) / np.log(np.maximum(system.loss, _WEAKEST_SPRING / 2))
    rings["reach"] = np.minimum(np.ceil(reach), _LONGEST_REACH)
    return rings


@inlined
def _delay(ring: Records, forces: Floats, poll: int, delay: float) -> None:
    """The last spring within reach also stands for all beyond it."""
    pull = (1 - ring.loss) * delay
    forces[poll] += 2 * pull
    before = after = poll
    first, last = ring.first, ring.first + ring.count - 1
    for distance in range(1, ring.reach + 1):
        before = last if before == first else before - 1
        after = first if after == last else after + 1
        share = pull if distance == ring.reach else pull * (1 - ring.loss)
        forces[before] -= share
        forces[after] -= share
        pull -= share


@long_kernel
def _load(rings: Records, sources: Ints, seen: Ints, polls: Ints, forces: Floats) -> None:
    """Number the polls, and find each ring's stiffness and the force on each poll."""
    cycle = 0.0
    for ring in rings:
        cycle += ring.count * ring.slot
        _delay(ring, forces, ring.first, 1.0)
        ring.stiffness = forces[ring.first]
    forces[:] = 0.0
    start = 0.0
    for position, source in enumerate(sources):
        ring = rings[source]
        polls[position] = ring.first + seen[source]
        _delay(ring, forces, polls[position], start - cycle * seen[source] / ring.count)
        seen[source] += 1
        start += ring.slot


@long_kernel
def _sweep(
    rings: Records,
    sources: Ints,
    polls: Ints,
    forces: Floats,
    temperatures: Floats,
    sweeps_done: int,
    stream: Streams,
) -> None:
    length = len(sources)
    for sweep, temperature in enumerate(temperatures):
        backwards = (sweeps_done + sweep) % 2  # so that polls drift neither way
        for k in range(length):
            left = length - 1 - k if backwards else k
            right = left + 1 if left + 1 < length else 0
            if sources[left] == sources[right]:
                continue
            early, late = rings[sources[left]], rings[sources[right]]
            early_force, late_force = forces[polls[left]], forces[polls[right]]
            cost = early.weight * late.slot * (late.slot * early.stiffness + 2 * early_force)
            cost += late.weight * early.slot * (early.slot * late.stiffness - 2 * late_force)
            if cost < temperature * exponential(stream, unsigned(0)):
                _delay(early, forces, polls[left], late.slot)
                _delay(late, forces, polls[right], -early.slot)
                sources[left], sources[right] = sources[right], sources[left]
                polls[left], polls[right] = polls[right], polls[left]
