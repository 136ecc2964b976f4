"""A short look-ahead over the variance index.

An index ignores that sources which fall due together must queue. This policy tries each of the few
highest indices first, plays the index on for a few polls with mean times, and takes the best start.
"""

import math
from functools import cached_property

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats, Observation, Streams
from aoi_env._support.compiled import helper, inlined, vectorised
from aoi_env.model.system import System
from policies.indices.blocking import plan_turns, value_of_age
from policies.indices.variance import THETA, coefficients
from policies.protocol.argmax import first_highest
from policies.protocol.index import score_quadratic
from policies.protocol.policy import Policy, Rule

# The rows of the table that follow the index's three coefficients.
_SCALE, _WEIGHT, _MEAN, _TURN, _VARIANCE, _DUE = range(3, 9)
_TIE = 1e-6
_CLOSE = 0.2  # after the top two, only indices this near the highest are worth a try


class LookAhead(Policy):
    """Up to `width` first polls are tried, each for `depth` polls in all."""

    def __init__(self, system: System, depth: int = 4, width: int = 4) -> None:
        super().__init__(system)
        self.depth = checks.whole("depth", depth, 2, 1000)
        self.width = min(checks.whole("width", width, 1), len(system))

    @cached_property
    def rule(self) -> Rule:  # type: ignore[override]
        system = self.system
        turns = plan_turns(system)
        columns = (
            self.age_scale,
            system.weights,
            system.means,
            turns.means,
            turns.variances,
            turns.due,
        )
        table = np.array([*coefficients(system, THETA, turns), *columns])
        return Rule(
            _best_start,
            (table, turns.aoi, self.depth, self.width),
            reads_ages=True,
            scratch_size=3 * len(system),
            work=self.depth * self.width * 2 * (2 + len(system) / 8),
        )


@vectorised
def _advance(table: Floats, ages: Floats, duration: float) -> float:
    """Let time pass. Returns the weighted age from before."""
    weighted = 0.0
    for n in range(len(ages)):
        weighted += table[_WEIGHT, n] * ages[n]
        ages[n] += duration
    return weighted


@vectorised
def _cost_to_go(table: Floats, ages: Floats) -> float:
    total = 0.0
    for n in range(len(ages)):
        total += table[_WEIGHT, n] * value_of_age(ages[n], table[_DUE, n], table[_TURN, n])
    return total


@helper
def _play(
    table: Floats, ideal_aoi: float, depth: int, source: int, ages: Floats, scores: Floats
) -> float:
    """The mean estimate over every horizon from 2 on. Any single one favours some phase."""
    cost = estimates = 0.0
    for played in range(depth):
        if played:
            score_quadratic(table, ages, scores)
            source = first_highest(scores)
        turn = table[_TURN, source]
        cost += (_advance(table, ages, turn) - ideal_aoi + turn / 2) * turn
        cost += table[_VARIANCE, source] / 2
        ages[source] = table[_MEAN, source]
        if played:
            estimates += cost + _cost_to_go(table, ages)
    return estimates / (depth - 1)


@inlined
def _best_start(
    observation: Observation,
    tables: tuple[Floats, float, int, int],
    memory: Streams,
    scratch: Floats,
) -> int:
    table, ideal_aoi, depth, width = tables
    size = len(observation)
    untried, ages, scores = scratch[:size], scratch[size : 2 * size], scratch[2 * size :]
    best, best_cost, least = -1, math.inf, 0.0
    for tried in range(width):
        for n in range(size):
            ages[n] = observation[n] * table[_SCALE, n]
        if tried == 0:
            score_quadratic(table, ages, untried)
        source = first_highest(untried)
        if tried == 0:
            least = untried[source] - _CLOSE * abs(untried[source])
        elif tried > 1 and untried[source] < least:
            break
        untried[source] = -math.inf
        cost = _play(table, ideal_aoi, depth, source, ages, scores)
        if tried == 0 or cost < best_cost - _TIE * ideal_aoi * table[_TURN, source]:
            best, best_cost = source, cost
    return best
