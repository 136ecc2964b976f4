"""The figures of one fixed schedule: exact where a formula holds, and simulated elsewhere."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env._support.errors import InputError
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from aoi_env.theory.bounds import Bounds, lower_bounds
from evaluation.simulation.comparison import heading, round_robin_aoi
from evaluation.simulation.measuring import exact_figures, measure, sources_in_doubt, unmodelled
from evaluation.simulation.results import METRICS, Result, finite_or_none
from policies.protocol.policy import follows_its_formula
from policies.resolving import Resolved
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy


@dataclass(frozen=True)
class Design:
    name: str
    policy: CyclicPolicy | ProbabilisticPolicy
    system: System
    analysis: Analysis
    bounds: Bounds
    round_robin_aoi: float
    unmodelled: list[str]  # the features that its designer left out
    warnings: list[str]
    simulated: Result | None = None  # the run behind `analysis`, if no formula holds

    @classmethod
    def of(cls, system: System, resolved: Resolved) -> "Design":
        name, policy = resolved.name, resolved.policy
        if not (
            isinstance(policy, CyclicPolicy | ProbabilisticPolicy) and follows_its_formula(policy)
        ):
            raise InputError(
                f"{name} is not a fixed schedule, so it has no exact figures; "
                "choose a cyclic or probabilistic policy, or simulate it with aoi compare"
            )
        doubts = sources_in_doubt(system, policy)
        figures, run = exact_figures(system, policy), None
        if figures is None or system.replays:
            run = measure(system, resolved, None, 0)
            figures, doubts = _means_of(run), run.warnings
        context = lower_bounds(system), round_robin_aoi(system), unmodelled(system, policy)
        return cls(name, policy, system, figures, *context, doubts, run)

    @property
    def gap(self) -> float:
        """The most by which this can exceed the best age-agnostic schedule, as a fraction."""
        if self.bounds.age_agnostic is None or self.system.replays:
            return math.nan
        return max(0.0, self.analysis.aoi / self.bounds.age_agnostic - 1)

    def source_rows(self) -> list[dict[str, Any]]:
        columns = [getattr(self.analysis, f"source_{metric}").tolist() for metric in METRICS]
        return [
            {"name": name, **dict(zip(METRICS, map(finite_or_none, values), strict=True))}
            for name, *values in zip(self.system.names, *columns, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        if isinstance(self.policy, CyclicPolicy):
            schedule = {"pattern": self.policy.pattern}
        else:
            schedule = {"probabilities": self.policy.probabilities.tolist()}
        return {
            **heading(self.system, self.bounds),
            "policy": self.name,
            **schedule,
            **{metric: finite_or_none(getattr(self.analysis, metric)) for metric in METRICS},
            "gap": finite_or_none(self.gap),
            "simulated": self.simulated is not None,
            "aoi_interval": self.simulated.aoi.to_dict() if self.simulated else None,
            "unmodelled": self.unmodelled,
            "sources": self.source_rows(),
        }


def _means_of(run: Result) -> Analysis:
    totals = {metric: getattr(run, metric).mean for metric in METRICS}
    columns: dict[str, Any] = {
        f"source_{metric}": np.array([getattr(source, metric).mean for source in run.sources])
        for metric in METRICS
    }
    return Analysis(**totals, **columns)
