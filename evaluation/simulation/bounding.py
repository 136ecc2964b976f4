"""Holds results and lower bounds against each other, and decides which of the two is wrong.

A policy of the zoo cannot foresee the draws. So a bound that one of them lies under is false, and
is withdrawn. A user's policy might, and one that alone lies under a bound loses its rank.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from aoi_env.bounds import tight_bound
from aoi_env.model.identity import users_features
from aoi_env.model.links import idle_slot
from aoi_env.model.system import System
from aoi_env.theory.best_bound import best_bound
from aoi_env.theory.bounds import Bounds, lower_bounds
from evaluation.simulation.diagnose import is_under_bound, says_below, undecided, withdrawal
from evaluation.simulation.plan import Profile
from evaluation.simulation.result import Estimate, Result, best_known, sure
from policies.live.policy import LivePolicy

log = logging.getLogger(__name__)


class Checked(NamedTuple):
    """Results, and the bounds that stand beside them. A withdrawn bound is `None`.

    Attributes:
        results: One that loses its rank has a disagreement that says why.
        quick: The two formulas, on the weighted AoI.
        best: The best bound on the objective of any policy that keeps the duty cycles.
        tight: The tight bound on the weighted AoI, if the check was thorough.
        withdrawn: A note on each bound that was.
    """

    results: list[Result]
    quick: Bounds
    best: float | None
    tight: float | None
    withdrawn: list[str]

    def log_withdrawals(self) -> None:
        for note in self.withdrawn:
            log.warning(note)


def check_bounds(
    system: System, results: Sequence[Result], profiles: Sequence[Profile], *, thorough: bool
) -> Checked:
    """Find the bounds, and hold the results against them.

    The bounds allow for idling if a policy idled, even where the system has no `idle_time`.
    """
    idles = any(result.idle_share > 0 for result in results)
    schedule_idles = any(result.idle_share > 0 and not result.reads_ages for result in results)
    quick = lower_bounds(_allowing(system, schedule_idles))
    tight = tight_bound(_allowing(system, idles)) if thorough else None
    if system.replays:  # these are only predictions then
        return Checked(list(results), quick, None, tight, [])
    check = _Check(system, results, profiles)
    best = check.standing(best_bound(system, thorough=thorough, idles=idles), of_aoi=False)
    quick = Bounds(
        age_agnostic=check.standing(quick.age_agnostic, of_aoi=True, is_age_agnostic=True),
        any=check.standing(quick.any, of_aoi=True),
    )
    tight = check.standing(tight, of_aoi=True)
    return Checked(check.results(), quick, best, tight, check.withdrawn)


def bound_for(system: System, result: Result, quick: Bounds, best: float | None) -> float | None:
    """The highest bound on its objective that holds for a result."""
    if system.replays or result.over_budget:
        return None
    if result.reads_ages or not system.scores_aoi or quick.age_agnostic is None:
        return best
    return max(quick.age_agnostic, best or 0.0)


def is_held_to_any(system: System, result: Result, quick: Bounds, best: float | None) -> bool:
    """Whether a result's gap is to the bound for any policy, and not the age-agnostic one."""
    return best is not None and bound_for(system, result, quick, best) == best


def gap_of(system: System, result: Result, quick: Bounds, best: float | None) -> float:
    """The share by which a result is above its bound, or NaN."""
    bound = bound_for(system, result, quick, best)
    return best_known(system, result.refined).mean / bound - 1 if bound else math.nan


def may_have_a_tight_bound(system: System) -> bool:
    """Whether a thorough search is worth suggesting."""
    return not (system.replays or users_features(system))


def _allowing(system: System, idling: bool) -> System:
    return replace(system, idle_time=idle_slot(system)) if idling else system


class _Check:
    """Holds results against one bound after another, and keeps what it finds."""

    def __init__(self, system: System, results: Sequence[Result], profiles: Sequence[Profile]):
        self._system = system
        self._results = results
        self._is_ours = [p.is_of_the_zoo or type(p.policy) is LivePolicy for p in profiles]
        self._objections: dict[int, str] = {}  # by the result's place
        self.withdrawn: list[str] = []

    def standing(
        self, bound: float | None, *, of_aoi: bool, is_age_agnostic: bool = False
    ) -> float | None:
        """The bound, unless it is withdrawn."""
        if bound is None:
            return None
        under = {}
        for place, result in enumerate(self._results):
            if is_age_agnostic and result.reads_ages:
                continue
            known = self._known(result, of_aoi)
            is_sound = result.warnings == result.disagreements
            if is_under_bound(known, bound, is_sound=is_sound) and self._keeps_budgets(result):
                under[place] = known
        for place, known in under.items():
            result = self._results[place]
            if self._is_ours[place] and not result.disagreements:
                note = withdrawal(result.policy, known.mean, bound)
                if note not in self.withdrawn:
                    self.withdrawn.append(note)
                return None
        name = "the AoI" if of_aoi or self._system.scores_aoi else "the objective"
        for place, known in under.items():
            objection = says_below((name, known), ("the lower bound", sure(bound)))
            self._objections.setdefault(place, objection)
        return bound

    def results(self) -> list[Result]:
        """The results, with a disagreement for each that lies under a bound which stands."""
        results = list(self._results)
        for place, objection in self._objections.items():
            result = results[place]
            results[place] = replace(
                result,
                disagreements=[objection, *result.disagreements],
                warnings=[objection, *result.warnings],
            )
        return results

    def _known(self, result: Result, of_aoi: bool) -> Estimate:
        is_objective = self._system.scores_aoi or not of_aoi
        return best_known(self._system, result.refined if is_objective else result.aoi)

    def _keeps_budgets(self, result: Result) -> bool:
        """Whether it surely does. A duty a little over its limit may buy a little more."""
        return not (result.over_budget or undecided(self._system, result.sources))
