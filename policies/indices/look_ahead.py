"""A short look-ahead over the variance index, on an estimate of the cost to go."""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import helper, merged
from aoi_env._util import checks
from aoi_env._util.arrays import Floats
from aoi_env.engine.expected import expected_step, move_in, turn_moves
from aoi_env.model.system import System
from policies.argmax import first_highest
from policies.indices.index import coefficients, score_quadratic, variance_index
from policies.indices.tables import THETA, Turns, plan_turns
from policies.policy import Policy
from policies.rule import Memory, Rule, Seen, lazy_rule, overwrite_closed
from policies.trials import Trial


@helper(simd=True)
def cost_to_go(weights: Floats, turns: Turns, ages: Floats) -> float:
    """What these ages will cost, if each source can be polled as soon as it is due."""
    total = 0.0
    for n in range(len(ages)):
        early = min(ages[n], turns.due[n])
        total += weights[n] * (early * (turns.due[n] - early / 2) + turns.means[n] * ages[n])
    return total


_TRIAL_STEPS = 200_000
_TRIAL_WORK = 2e7
_WORSE = 1.005
_HIGH_LOSS = 0.25
_TIE = 1e-6
_CLOSE = 0.2  # after the top two, only indices this near the highest are worth a try


class _Plan(NamedTuple):
    coefficients: Floats  # of the blocking-aware variance index
    age_scale: Floats
    weights: Floats
    turns: Turns
    moves: Floats
    depth: int
    width: int


class LookAhead(Policy):
    """Tries up to `width` of the highest indices first, and takes the best start.

    An index ignores that sources which fall due together must queue. So each try plays the variance
    index on with mean times, for `depth` polls in all. It takes a poll and its retries as one turn,
    which misleads at high loss. There a short run decides whether the index does better alone.
    """

    def __init__(self, system: System, depth: int = 4, width: int = 4) -> None:
        super().__init__(system)
        self.depth = checks.whole("depth", depth, 2, 1000)
        self.width = min(checks.whole("width", width, 1), len(system))

    @lazy_rule
    def rule(self) -> Rule:
        system = self.system.told
        turns = plan_turns(system)
        index = np.array(coefficients(system, THETA, turns))
        moves = turn_moves(system)
        work = self.depth * self.width * 2 * (2 + len(system) / 8)
        plan = _Plan(index, self.age_scale, system.weights, turns, moves, self.depth, self.width)
        planned = Rule(_best_start, plan, ["scaled_ages"], scratch_size=3 * len(system), work=work)
        if system.loss.max() <= _HIGH_LOSS:
            return planned
        plain = variance_index(system, blocking=True).rule
        lossy = system.only("loss")
        steps = int(min(_TRIAL_STEPS, 1 + _TRIAL_WORK / planned.work))
        ahead, alone = (
            Trial.of(lossy, rule, self.age_scale, steps).objective for rule in (planned, plain)
        )
        return planned if ahead < _WORSE * alone else plain


@helper(inline=False)
def _play(plan: _Plan, source: int, ages: Floats, scores: Floats) -> float:
    """The mean estimate over every horizon from 2 on. Any single one favours some phase."""
    cost = estimates = 0.0
    for played in range(plan.depth):
        if played:
            score_quadratic(plan.coefficients, ages, scores)
            source = first_highest(scores)
        cost += expected_step(plan.weights, ages, source, move_in(plan.moves[source]))
        cost -= plan.turns.aoi * plan.turns.means[source]
        if played:
            estimates += cost + cost_to_go(plan.weights, plan.turns, ages)
    return estimates / (plan.depth - 1)


@merged
def _best_start(seen: Seen, plan: _Plan, memory: Memory, scratch: Floats) -> int:
    size = len(plan.weights)
    overwrite_closed(seen.scaled_ages, seen.mask, 0.0)
    untried = scratch[:size]
    ages = scratch[size : 2 * size]
    scores = scratch[2 * size :]
    best = -1
    best_cost = math.inf
    least = 0.0
    for tried in range(plan.width):
        for n in range(size):
            ages[n] = seen.scaled_ages[n] * plan.age_scale[n]
        if tried == 0:
            score_quadratic(plan.coefficients, ages, untried)
        source = first_highest(untried)
        if tried == 0:
            least = untried[source] - _CLOSE * abs(untried[source])
        elif tried > 1 and untried[source] < least:
            break
        untried[source] = -math.inf
        cost = _play(plan, source, ages, scores)
        if tried == 0 or cost < best_cost - _TIE * plan.turns.aoi * plan.turns.means[source]:
            best = source
            best_cost = cost
    return best
