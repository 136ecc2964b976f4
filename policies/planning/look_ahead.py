"""A short look-ahead over the variance index.

An index ignores that sources which fall due together must queue. This policy tries each of the few
highest indices first, plays the index on for a few polls with mean times, and takes the best start.
The plays take a poll and its retries as one turn, which misleads at high loss. So there, a
short run decides whether the index does better alone.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import helper, inlined
from aoi_env.engine.expected import expected_step, move_in, turn_moves
from aoi_env.model.system import System
from policies.indices.blocking import THETA, Turns, plan_turns
from policies.indices.cost_to_go import cost_to_go
from policies.indices.variance import coefficients, variance_index
from policies.protocol.argmax import first_highest
from policies.protocol.index import score_quadratic
from policies.protocol.policy import Policy
from policies.protocol.rule import Memory, Rule, Seen, lazy_rule, overwrite_closed
from policies.protocol.trials import Trial

_TRIAL_STEPS, _TRIAL_WORK, _WORSE = 200_000, 2e7, 1.005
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
    """Up to `width` first polls are tried, each for `depth` polls in all."""

    def __init__(self, system: System, depth: int = 4, width: int = 4) -> None:
        super().__init__(system)
        self.depth = checks.whole("depth", depth, 2, 1000)
        self.width = min(checks.whole("width", width, 1), len(system))

    @lazy_rule
    def rule(self) -> Rule:
        system = self.system.told
        turns = plan_turns(system)
        index = np.array(coefficients(system, THETA, turns))
        moves, work = turn_moves(system), self.depth * self.width * 2 * (2 + len(system) / 8)
        plan = _Plan(index, self.age_scale, system.weights, turns, moves, self.depth, self.width)
        planned = Rule(_best_start, plan, ["scaled_ages"], scratch_size=3 * len(system), work=work)
        if system.loss.max() <= _HIGH_LOSS:
            return planned
        plain, lossy = variance_index(system, blocking=True).rule, system.only("loss")
        steps = int(min(_TRIAL_STEPS, 1 + _TRIAL_WORK / planned.work))
        ahead, alone = (
            Trial.of(lossy, rule, self.age_scale, steps).objective for rule in (planned, plain)
        )
        return planned if ahead < _WORSE * alone else plain


@helper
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


@inlined
def _best_start(seen: Seen, plan: _Plan, memory: Memory, scratch: Floats) -> int:
    size = len(plan.weights)
    overwrite_closed(seen.scaled_ages, seen.mask, 0.0)
    untried, ages, scores = scratch[:size], scratch[size : 2 * size], scratch[2 * size :]
    best, best_cost, least = -1, math.inf, 0.0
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
            best, best_cost = source, cost
    return best
