"""What gains are measured against: round robin, or with several servers a shared queue too."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from aoi_env.model.feature_keys import JUDGING
from aoi_env.model.schedules import in_turns
from aoi_env.model.system import System
from aoi_env.theory.analysis import PATTERNS, schedule_figures
from evaluation.simulation.ranking import Standing
from evaluation.simulation.results import UNKNOWN, Estimate, Result, best_known, sure
from policies import registry

ROUND_ROBIN = "round-robin"
SHARED_QUEUE = "shared-queue"


class Baseline(NamedTuple):
    """A baseline's figures: exact where a formula holds, and simulated elsewhere.

    Attributes:
        policy: Its name in the zoo.
        aoi: Its weighted AoI.
        objective: The best that is known of its objective.
        is_over_budget: Whether it breaks a budget.
    """

    policy: str = ROUND_ROBIN
    aoi: float = UNKNOWN.mean
    objective: Estimate = UNKNOWN
    is_over_budget: bool = False

    @property
    def label(self) -> str:
        """Its name in a sentence."""
        return "round robin" if self.policy == ROUND_ROBIN else "the shared queue"

    @property
    def initials(self) -> str:
        """Its name in a heading."""
        return "RR" if self.policy == ROUND_ROBIN else "SQ"

    def gain_of(self, value: float) -> float:
        """The share of its objective that this value saves. NaN if that is 0 or infinite."""
        own = self.objective.mean
        return 1 - value / own if 0 < own < math.inf else math.nan

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output."""
        return {
            "policy": self.policy,
            "objective": self.objective.to_dict(),
            "over_budget": self.is_over_budget,
        }


def baseline_names(system: System) -> list[str]:
    """Round robin is first. The shared queue follows with several servers, if it is quick."""
    if system.servers > 1 and len(system) <= registry.ZOO[SHARED_QUEUE].quick_up_to:
        return [ROUND_ROBIN, SHARED_QUEUE]
    return [ROUND_ROBIN]


def baselines_of(system: System, simulated: Callable[[str], Result]) -> list[Baseline]:
    """The figures of each of `baseline_names`. `simulated` runs a policy by its name."""
    return [_baseline(system, name, simulated) for name in baseline_names(system)]


def better_of(baselines: Sequence[Baseline]) -> Baseline:
    """As in a ranking: by keeping the budgets, and then by the objective."""

    def order(baseline: Baseline) -> tuple[bool, bool, float]:
        return Standing(baseline.objective.mean, baseline.is_over_budget, True).order

    return min(baselines, key=order)


def _baseline(system: System, name: str, simulated: Callable[[str], Result]) -> Baseline:
    has_formula = PATTERNS.holds(system) and system.features.isdisjoint((*JUDGING, "arrivals"))
    if name == ROUND_ROBIN and has_formula:
        aoi = schedule_figures(system, in_turns(system)).aoi
        return Baseline(name, aoi, sure(aoi))
    result = simulated(name)
    objective = best_known(system, result.refined)
    aoi = objective.mean if system.scores_aoi else best_known(system, result.aoi).mean
    return Baseline(name, aoi, objective, bool(result.over_budget))
