"""Insertion search (Algorithm 1 of Gamgam, Akar and Ulukus), in O(NK) for each added poll."""

import logging
import math
from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import kernel
from aoi_env._util import checks, progress
from aoi_env._util.arrays import Floats, Ints
from aoi_env._util.errors import MAX_PATTERN_LENGTH
from aoi_env.model.system import System
from policies.design_cache import cached
from policies.schedules.cyclic import CyclicPolicy, require_no_loss

log = logging.getLogger(__name__)

# Ties are common. They go to the lowest source and then the lowest position, as in the paper.
TIE = 1e-13


class Search(NamedTuple):
    """The best pattern that a search found."""

    pattern: Ints
    history: Floats  # the AoI at each length tried, from round robin on


def insertion_search(system: System, y: int = 1, max_length: int | None = None) -> CyclicPolicy:
    """Grow round robin by the best single insertion, until `y` in a row bring no gain."""
    require_no_loss(system)
    limit = default_limit(system) if max_length is None else max_length
    y = checks.whole("y", y, 1, MAX_PATTERN_LENGTH)
    limit = checks.whole("max_length", limit, len(system), MAX_PATTERN_LENGTH)
    arrays = cached("insertion-search", system, (y, limit), lambda: search(system, y, limit))
    found = Search(*arrays)
    if max_length is None and len(system) + len(found.history) > limit:
        log.warning(f"insertion-search stopped at {limit:,} polls; raise max_length to go on")
    return CyclicPolicy(system, found.pattern)


def default_limit(system: System) -> int:
    """A weight of 0 or a huge spread of means would keep an unlimited search going for days."""
    return max(10_000, 50 * len(system))


def search(system: System, y: int, max_length: int) -> Search:
    """The search itself, which takes no account of loss."""
    size = len(system)
    columns = system.weights, system.slots, system.variances
    pattern = best = np.arange(size)
    slot_sum = math.fsum(system.slots.tolist())
    best_cost = (math.fsum(system.variances.tolist()) / slot_sum + slot_sum) / 2
    costs = [best_cost]
    with progress.task("insertion search") as advance:
        while size > 1 and len(pattern) < min(max_length, len(best) + y):
            work = np.empty((4, len(pattern)))
            source, position, cost = _best_insertion(*columns, pattern, *work)
            pattern = np.concatenate([pattern[:position], [source], pattern[position:]])
            costs.append(cost)
            if cost < best_cost * (1 - TIE):
                best = pattern
                best_cost = cost
            advance(1)
    return Search(best, np.array(costs) + system.weights @ system.means)


@kernel
def _best_insertion(
    weights: Floats,
    slots: Floats,
    variances: Floats,
    pattern: Ints,
    starts: Floats,
    gaps: Floats,
    covering: Floats,
    previous: Floats,
) -> tuple[int, int, float]:
    """The source, the position and the cost, which is AoI less the weighted mean service time.

    The last four arrays are working space, each as long as the pattern.
    """
    length = len(pattern)
    cycle = variance = 0.0
    for k in range(length):
        starts[k] = cycle
        cycle += slots[pattern[k]]
        variance += variances[pattern[k]]
    for k in range(length - 1, -1, -1):
        previous[pattern[k]] = starts[k] + cycle
    for k in range(length - 1, -1, -1):  # gaps[k] runs from poll k to its source's next poll
        gaps[k] = previous[pattern[k]] - starts[k]
        previous[pattern[k]] = starts[k]
    squares = covered = 0.0
    for k in range(length):
        squares += weights[pattern[k]] * gaps[k] ** 2
        previous[pattern[k]] = gaps[k]
    for n in range(len(slots)):
        covered += weights[n] * previous[n]
    for k in range(length):  # covering[k] sums the weighted gaps that an insertion at k stretches
        covering[k] = covered
        covered += weights[pattern[k]] * (gaps[k] - previous[pattern[k]])
        previous[pattern[k]] = gaps[k]

    best_source = -1
    best_position = -1
    best_cost = np.inf
    for n in range(len(slots)):
        slot = slots[n]
        last = length - 1
        while pattern[last] != n:
            last -= 1
        gap_start = starts[last] - cycle
        gap = gaps[last]
        fixed = variance + variances[n] + squares + slot**2
        scale = 0.5 / (cycle + slot)
        for k in range(length):
            if pattern[k] == n:
                gap_start = starts[k]
                gap = gaps[k]
                continue
            before = starts[k] - gap_start
            change = slot * covering[k] - weights[n] * before * (gap - before + slot)
            cost = (fixed + 2 * change) * scale
            if cost < best_cost * (1 - TIE):
                best_source = n
                best_position = k
                best_cost = cost
    return best_source, best_position, best_cost
