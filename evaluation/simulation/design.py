"""The figures of one schedule or index: exact where a formula holds, and simulated elsewhere."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env._support.errors import InputError
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from aoi_env.theory.bounds import Bounds
from evaluation.simulation.comparison import bounds_of, heading, round_robin_aoi
from evaluation.simulation.measuring import exact_figures, measure, sources_in_doubt, unmodelled
from evaluation.simulation.results import METRICS, Result, finite_or_none
from policies.indices.adaptive import AdaptiveIndex
from policies.protocol.index import QuadraticIndexPolicy
from policies.protocol.policy import Policy, follows_its_formula
from policies.resolving import Resolved
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy


@dataclass(frozen=True)
class Design:
    name: str
    policy: Policy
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
        is_fixed = isinstance(policy, CyclicPolicy | ProbabilisticPolicy)
        is_index = type(policy) in (AdaptiveIndex, QuadraticIndexPolicy)
        if not (is_index or (is_fixed and follows_its_formula(policy))):
            raise InputError(
                f"{name} is neither a fixed schedule nor one of the zoo's indices, so it cannot be "
                "written out; choose one of those, or simulate it with aoi compare"
            )
        doubts = sources_in_doubt(system, policy)
        figures, run = exact_figures(system, policy), None
        if figures is None or system.replays:
            run = measure(system, resolved, None, 0)
            figures, doubts = _means_of(run), run.warnings
        context = (
            bounds_of(system, policy.rule.idles),
            round_robin_aoi(system),
            unmodelled(system, policy),
        )
        return cls(name, policy, system, figures, *context, doubts, run)

    @property
    def gap(self) -> float:
        """The most by which this can exceed the best of its kind, as a fraction."""
        bound = self.bounds.any if self.policy.rule.reads_ages else self.bounds.age_agnostic
        if bound is None or self.system.replays:
            return math.nan
        return max(0.0, self.analysis.aoi / bound - 1)

    def source_rows(self) -> list[dict[str, Any]]:
        columns = [getattr(self.analysis, f"source_{metric}").tolist() for metric in METRICS]
        return [
            {"name": name, **dict(zip(METRICS, map(finite_or_none, values), strict=True))}
            for name, *values in zip(self.system.names, *columns, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        schedule = {}
        if isinstance(self.policy, CyclicPolicy):
            schedule = {"pattern": self.policy.pattern}
        elif isinstance(self.policy, ProbabilisticPolicy):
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
