"""The lower bound `Σ g_n(λ) − λ · servers`, at the best price λ that is found.

It holds at every price, so the search for the best one works on coarse cells. A duty cycle gives
its source a price of its own, for which the same is true.
"""

import functools
import logging
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from aoi_env._support import progress
from aoi_env.model.identity import users_features
from aoi_env.model.system import System, modelled_sources
from aoi_env.theory.relaxation.certificates import at_even_gaps, least_cost
from aoi_env.theory.relaxation.easing import eased_problems, most_usage
from aoi_env.theory.relaxation.problems import Problem, problems_of

log = logging.getLogger(__name__)

_MOST_PROBLEMS = 2000
_WORK = 3e7  # steps in one pass over all the problems
_MOST_WORK, _LEAST_WORK = 6e6, 4e4  # in a pass over one of them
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
    """On the objective of every policy that keeps the duty cycles.

    `None` under replay, with a user's feature, or if too many sources differ.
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
    """With one problem each, the last, in which every hardship is at its best."""
    easiest: Counter[_Arm] = Counter()
    for arm, count in arms.items():
        easiest[_Arm(arm.weight, arm.problems[-1:], arm.most_usages[-1:])] += count
    return easiest


def _usual_rung(system: System, arms: Counter[_Arm]) -> float:
    """Of a price that is about the weighted cost at the end of a round of polls."""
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
            best, stride = gain, 2 * stride
    return best
