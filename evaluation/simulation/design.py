"""The exact figures of one fixed schedule."""

from dataclasses import dataclass
from typing import Any

from aoi_env._support.errors import InputError
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from aoi_env.theory.bounds import Bounds, lower_bounds
from evaluation.simulation.comparison import heading
from evaluation.simulation.results import METRICS, finite_or_none
from policies.schedules.cyclic import CyclicPolicy, round_robin
from policies.schedules.probabilistic import ProbabilisticPolicy


@dataclass(frozen=True)
class Design:
    name: str
    policy: CyclicPolicy | ProbabilisticPolicy
    system: System
    analysis: Analysis
    bounds: Bounds
    round_robin_aoi: float

    @classmethod
    def of(cls, system: System, name: str, policy: Any) -> "Design":
        if not isinstance(policy, CyclicPolicy | ProbabilisticPolicy):
            raise InputError(
                f"{name} is not a fixed schedule, so it has no exact figures; "
                "choose a cyclic or probabilistic policy, or simulate it with aoi compare"
            )
        baseline = round_robin(system).analyze().aoi
        return cls(name, policy, system, policy.analyze(system), lower_bounds(system), baseline)

    @property
    def gap(self) -> float:
        """The most by which this can exceed the best age-agnostic schedule, as a fraction."""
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
            "sources": self.source_rows(),
        }
