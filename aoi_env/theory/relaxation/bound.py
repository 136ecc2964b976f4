"""The lower bound `Σ g_n(λ) − λ · servers`, with a proof of each source's term.

It holds at every price λ, so the search for the best one works on coarse cells. A duty cycle gives
its source a price of its own, for which the same is true.
"""

import functools
import logging
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._util import progress
from aoi_env._util.arrays import Floats
from aoi_env.model.identity import users_features
from aoi_env.model.system import System, modelled_sources
from aoi_env.theory.relaxation.cells import (
    Cells,
    cells_of,
    layout_of,
    least_turn,
    longest_wait,
    shortest_delivery,
)
from aoi_env.theory.relaxation.cycles import Charges, cycle_of
from aoi_env.theory.relaxation.problems import Problem, eased_problems, most_usage, problems_of

log = logging.getLogger(__name__)


_GAPS = 2.0 ** np.arange(0, 40, 0.125)  # in turns
_NEARLY = 0.999
_STEEPEST = 1e7  # the highest cost, over the usual one
_MOST_NEWTON_STEPS = 12
_MOST_PASSES_A_STEP = 60
_SETTLED = 2e-5  # the residual, as a share of the cost of a usual gap
_NUDGE = 1e-6  # of a finite difference, likewise
# The shares of ρ that are given up until the check holds.
_CONCESSIONS = 3e-5 * 3.0 ** np.arange(10)

_MOST_PROBLEMS = 2000
_WORK = 3e7  # steps in one pass over all the problems
_MOST_WORK = 6e6  # in a pass over one of them
_LEAST_WORK = 4e4
_COARSE = 1 / 25  # of that work, while the price is sought
_RUNG = 2 ** (1 / 8)  # between the prices at which a problem is solved
_LEAST_PRICE = 1e-250
_FARTHEST = 256  # rungs from the first guess

# A problem's least average cost, by the number of a price's rung.
Costs = Callable[[Problem, float], float]


class _Arm(NamedTuple):
    """A source of the relaxation: its eased problems, and the most usage that each allows."""

    weight: float
    problems: tuple[Problem, ...]
    most_usages: tuple[float, ...]


def relaxed_bound(system: System) -> float | None:
    """A lower bound on the objective of every policy that keeps the duty cycles.

    It is `None` under replay, with a user's feature, or if too many sources differ.
    """
    if system.replays or users_features(system):
        return None
    arms = _arms_of(system)
    if len(_problems_in(arms)) > _MOST_PROBLEMS:
        arms = _at_their_easiest(arms)
    problems = _problems_in(arms)
    if len(problems) > _MOST_PROBLEMS:
        log.warning(
            f"the bound on {system.name} is a formula's, or 0: over {_MOST_PROBLEMS:,} of its "
            "sources differ in more than weight, which is too many to solve each one's problem"
        )
        return None
    work = min(max(_WORK / len(problems), _LEAST_WORK), _MOST_WORK)
    with progress.task("bounding the objective"):
        guessed = _Dual(arms, system.servers, _at_even_gaps)
        usual = _usual_rung(system, arms)
        guessed.climb_from(usual)
        # If time is left over at even gaps, the guess is near 0, where no search can see a slope.
        is_priced = guessed.value(guessed.rung) > 1.01 * max(guessed.value(usual - _FARTHEST), 0.0)
        coarse = _Dual(arms, system.servers, _solved_with(work * _COARSE), guessed)
        coarse.climb_from(guessed.rung if is_priced else usual - 16)
        fine = _Dual(arms, system.servers, _solved_with(work), coarse)
        return max(fine.value(coarse.rung), coarse.value(coarse.rung), 0.0)


def _arms_of(system: System) -> Counter[_Arm]:
    arms: Counter[_Arm] = Counter()
    listed = zip(
        system.weights.tolist(), modelled_sources(system), problems_of(system), strict=True
    )
    for weight, source, problem in listed:
        if weight > 0:
            eased = eased_problems(system, source, problem)
            arms[_Arm(weight, eased, tuple(most_usage(source, each) for each in eased))] += 1
    return arms


def _problems_in(arms: Counter[_Arm]) -> set[Problem]:
    return {problem for arm in arms for problem in arm.problems}


def _at_their_easiest(arms: Counter[_Arm]) -> Counter[_Arm]:
    """The arms with one problem each: the last, in which every hardship is at its best."""
    easiest: Counter[_Arm] = Counter()
    for arm, count in arms.items():
        easiest[_Arm(arm.weight, arm.problems[-1:], arm.most_usages[-1:])] += count
    return easiest


def _usual_rung(system: System, arms: Counter[_Arm]) -> float:
    """The rung of a price that is about the weighted cost at the end of a round of polls."""
    round_time = float(system.slots.sum()) / system.servers
    price = 0.0
    for arm, count in arms.items():
        problem = arm.problems[0]
        least = at_even_gaps(problem, _LEAST_PRICE).highest  # a cost may still be 0 after a round
        price += count * arm.weight * max(float(problem.curve.at(round_time)), least)
    return math.log(max(price, _LEAST_PRICE), _RUNG)


def _at_even_gaps(problem: Problem, rung: float) -> float:
    return at_even_gaps(problem, _RUNG**rung).average


def _solved_with(work: float) -> Costs:
    return lambda problem, rung: least_cost(problem, _RUNG**rung, work)


class _Dual:
    """The bound as a function of the price, from one way to find each problem's least cost."""

    def __init__(
        self, arms: Counter[_Arm], servers: int, costs: Costs, earlier: "_Dual | None" = None
    ) -> None:
        self._arms = arms
        self._servers = servers
        self._costs = functools.cache(costs)
        self._uses = Counter(problem for arm in arms for problem in arm.problems)
        self.rung = 0.0
        # For each problem and usage below 1, the rung of the price that keeps it within that.
        self.own_rungs: dict[tuple[Problem, float], float] = (
            dict(earlier.own_rungs) if earlier else {}
        )

    def climb_from(self, rung: float) -> None:
        """Seeks the best prices."""
        budgets = {
            budget: rung - math.log(arm.weight, _RUNG)
            for arm in self._arms
            for budget in zip(arm.problems, arm.most_usages, strict=True)
            if budget[1] < 1
        }
        for budget, first in budgets.items():
            own = functools.partial(self._within_usage, *budget)
            self.own_rungs[budget] = _summit(own, self.own_rungs.get(budget, first))
        self.rung = _summit(self.value, rung)

    def value(self, rung: float) -> float:
        price: float = _RUNG**rung
        total = -price * self._servers
        for arm, count in self._arms.items():
            shared = rung - math.log(arm.weight, _RUNG)
            costs = []
            for problem, usage in zip(arm.problems, arm.most_usages, strict=True):
                paid = max(shared, self.own_rungs.get((problem, usage), shared))
                refund = (_RUNG**paid - _RUNG**shared) * usage
                costs.append(self._cost(problem, paid) - refund)
            total += count * arm.weight * max(costs)
        return total

    def _within_usage(self, problem: Problem, usage: float, rung: float) -> float:
        return float(self._cost(problem, rung) - _RUNG**rung * usage)

    def _cost(self, problem: Problem, rung: float) -> float:
        """The true cost is concave in the price, so a chord between two rungs lies below it."""
        below = math.floor(rung)
        if rung == below or self._uses[problem] == 1:
            return self._costs(problem, rung)
        share = (_RUNG ** (rung - below) - 1) / (_RUNG - 1)
        return float(
            (1 - share) * self._costs(problem, below) + share * self._costs(problem, below + 1)
        )


def _summit(function: Callable[[float], float], first: float) -> float:
    """The whole number near `first` at which a function that rises and then falls is highest."""
    height = functools.cache(function)
    start = best = round(first)
    stride = 2
    while stride:
        higher = [r for r in (best + stride, best - stride) if abs(r - start) <= _FARTHEST]
        gain = next(
            (r for r in higher if height(r) > height(best) + 1e-5 * abs(height(best))), None
        )
        if gain is None:
            stride //= 2
        else:
            best = gain
            stride = 2 * stride
    return best


# A proven lower bound on one source's average cost, at a price for the server's time.
#
# Give any value to each state in which a delivery leaves the source, and charge it its costs less ρ
# for each unit of time. If it can then never expect to lower that value by its next delivery, no
# policy has an average cost below ρ. Newton's method finds good values, and the bound rests on that
# check alone.


class EvenGaps(NamedTuple):
    """The best that a source could do at a price if nothing were random."""

    gap: float  # between deliveries
    average: float  # its cost, with the price
    highest: float  # its cost just before a delivery


def at_even_gaps(problem: Problem, price: float) -> EvenGaps:
    """The best even gap at a price. It ends as the cost reaches its own average.

    A bounded cost gets there too, even at a price at which its source is never polled.
    """
    turn = least_turn(problem)
    youngest = problem.lag + shortest_delivery(problem) - problem.poll_time
    gaps = turn * _GAPS
    average = float(((problem.curve.over(youngest, gaps) + price * turn) / gaps).min())
    costs = problem.curve.at(youngest + gaps)
    best = np.argmax(costs >= _NEARLY * average)
    return EvenGaps(float(gaps[best]), average, float(costs[best]))


def least_cost(problem: Problem, price: float, work: float) -> float:
    """A lower bound on a source's average cost, price included. More `work` makes it closer."""
    gap, _, usual_cost = at_even_gaps(problem, price)
    layout = layout_of(problem, gap, work)
    if layout is None or usual_cost <= 0:
        return 0.0
    after_a_wait = problem.curve.at(problem.lag + gap + longest_wait(problem))
    highest_cost = _STEEPEST * max(usual_cost, float(after_a_wait))
    check = _Check(problem, cells_of(problem, layout, highest_cost), price)
    if check.ceiling <= 0:
        return 0.0
    average, starts = _solved(check, usual_cost, gap)
    best = 0.0
    for concession in _CONCESSIONS:
        claimed = average * (1 - concession)
        # What the check lacks at a delivery is taken off, as often as there can be deliveries.
        shortfall = max(-float(check.residuals(claimed, starts).min()), 0.0)
        best = max(best, claimed - shortfall / shortest_delivery(problem))
        if best >= average * (1 - 3 * concession):
            break
    return best


class _Check:
    """The inequality that proves an average cost, for one problem at one price."""

    def __init__(self, problem: Problem, cells: Cells, price: float) -> None:
        layout = cells.layout
        self._cycle = cycle_of(problem, cells)
        self._price = price
        self._last_turn = price * least_turn(problem)
        self._areas = np.cumsum(cells.costs, axis=1) - cells.costs
        self._times = layout.width * np.arange(cells.costs.shape[1])
        self.size = math.prod(self._cycle.shape)
        # The cost at the last age. A source that is never polled again may pay no more.
        self.ceiling = float(cells.costs[:, layout.ages].min()) / layout.width

    def residuals(self, average: float, starts: Floats) -> Floats:
        """The least expected rise of each value. None below 0 proves an average up to `ceiling`."""
        accrued = self._areas - average * self._times
        at_best = accrued.min(axis=0) + self._last_turn + starts.min()
        renewed = starts.reshape(self._cycle.shape).copy()
        self._cycle.renew(Charges(self._price, accrued, at_best), renewed)
        return renewed.ravel() - starts


def _solved(check: _Check, usual_cost: float, gap: float) -> tuple[float, Floats]:
    """An average and values whose residuals are about 0. Each step is one of policy iteration."""
    average = min(usual_cost, check.ceiling)
    starts = np.zeros(check.size)
    for _ in range(_MOST_NEWTON_STEPS):
        residuals = check.residuals(average, starts)
        is_settled = np.abs(residuals).max() <= _SETTLED * average * gap
        if is_settled or (average == check.ceiling and residuals.min() >= 0):
            break
        step = _newton_step(check, average, starts, residuals, gap)
        average = float(np.clip(average + step[0] / gap, average / 1e3, check.ceiling))
        starts[1:] += step[1:]
    return average, starts


def _newton_step(
    check: _Check, average: float, starts: Floats, residuals: Floats, gap: float
) -> Floats:
    """The first value stays 0, so the step's first entry is the average's, times the gap."""

    def fall_along(step: Floats) -> Floats:
        nudge = _NUDGE * average * gap / (np.abs(step).max() or 1.0)
        moved = starts + nudge * np.append(0.0, step[1:])
        fall: Floats = residuals - check.residuals(average + nudge * step[0] / gap, moved)
        return fall / nudge

    if check.size == 1:
        slope = float(fall_along(np.ones(1))[0])  # 0 if the price leaves it no digits
        return residuals / slope if slope else np.zeros(1)
    slopes: Any = scipy.sparse.linalg.LinearOperator(
        (check.size, check.size), fall_along, dtype=float
    )
    step, _ = scipy.sparse.linalg.gmres(
        slopes, residuals, rtol=1e-2, restart=_MOST_PASSES_A_STEP, maxiter=1
    )
    return np.asarray(step, float)
