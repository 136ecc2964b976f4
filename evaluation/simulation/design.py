"""The figures of one schedule or index: exact where a formula holds, and simulated elsewhere."""

import math
import operator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env.model.links import airtime_factors, idle_slot
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from aoi_env.theory.bounds import Bounds
from evaluation.simulation.baselines import Baseline, baselines_of, better_of
from evaluation.simulation.bounding import check_bounds, gap_of
from evaluation.simulation.budgets import Breach, breaches, undecided
from evaluation.simulation.busiest_hour import HOUR, busiest_hour
from evaluation.simulation.comparison import heading
from evaluation.simulation.measuring import check_run, measure, simulate
from evaluation.simulation.profile import Profile
from evaluation.simulation.results import (
    METRICS,
    Estimate,
    Result,
    SourceResult,
    best_known,
    finite_or_none,
    sure,
)
from policies.indices.adaptive.policy import AdaptiveIndex
from policies.protocol.index import QuadraticIndexPolicy
from policies.protocol.policy import Policy
from policies.resolving import Resolved, resolve
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy
from policies.schedules.shared_queue import SharedQueue

# Their figures have no formula: lateness, a power's mean, and peaks where a reply may be old.
_ALWAYS_SIMULATED = "deadline", "age_power", "cost", "tick", "arrivals", "replay"


@dataclass(frozen=True)
class Design:
    name: str
    policy: Policy
    system: System
    result: Result  # of a fresh run; or with 0 steps, of the formula alone
    bounds: Bounds
    bound: float | None  # the best on the objective of any policy that keeps the duty cycles
    baseline: Baseline

    @classmethod
    def of(cls, system: System, resolved: Resolved, steps: int | None = None) -> "Design":
        check_run(steps, 0)
        name, policy = resolved.name, resolved.policy
        profile = Profile.of(system, resolved, operator.call)
        if isinstance(policy, SharedQueue):
            raise InputError(
                f"{name} skips the sources that are busy or in debt, so here it has no pattern to "
                "write out; simulate it with aoi compare, or choose round-robin or annealed"
            )
        if not (profile.is_fixed or type(policy) in (AdaptiveIndex, QuadraticIndexPolicy)):
            raise InputError(
                f"{name} is neither a fixed schedule nor an index that has a form in C, so it "
                "cannot be written out; choose one of those, or simulate it with aoi compare"
            )
        if profile.exact and system.features.isdisjoint(_ALWAYS_SIMULATED):
            result = _as_result(system, profile, profile.exact)
        else:
            result = simulate(system, resolved, steps, 0).result()
        marked = sorted({breach.source for breach in _breaches(system, result)})
        result = replace(result, over_budget=marked)
        checked = check_bounds(system, [result], [profile], thorough=False)
        checked.log_withdrawals()

        def simulated(baseline: str) -> Result:
            if baseline == name and profile.is_of_the_zoo:
                return result
            return measure(system, resolve(baseline, system), None, 0)

        baseline = better_of(baselines_of(system, simulated))
        return cls(name, policy, system, checked.results[0], checked.quick, checked.best, baseline)

    def value(self, estimate: Estimate) -> float:
        return best_known(self.system, estimate).mean

    def is_simulated(self, estimate: Estimate) -> bool:
        return estimate.exact is None or self.system.replays

    @property
    def breaches(self) -> list[Breach]:
        return _breaches(self.system, self.result)

    @cached_property
    def busiest_hour(self) -> Floats | None:
        return busiest_hour(self.system, self.policy)

    @property
    def fullest_hour(self) -> tuple[int, float, float] | None:
        """The source nearest its duty cycle in any one hour, its seconds, and those allowed."""
        if self.busiest_hour is None:
            return None
        allowed = HOUR * np.array([source.duty_cycle for source in self.system.sources])
        n = int(np.argmax(self.busiest_hour / allowed * (allowed < HOUR)))
        return n, float(self.busiest_hour[n]), float(allowed[n])

    @property
    def gap(self) -> float:
        """The most by which this can exceed the best of its kind, as a fraction, or NaN."""
        return float(np.maximum(0.0, gap_of(self.system, self.result, self.bounds, self.bound)))

    @property
    def gain(self) -> float:
        return self.baseline.gain_of(self.value(self.result.refined))

    def to_dict(self) -> dict[str, Any]:
        result = self.result
        schedule: dict[str, Any] = {}
        if isinstance(self.policy, CyclicPolicy):
            schedule = {"pattern": self.policy.pattern}
            schedule |= {"patterns": self.policy.patterns} if self.system.servers > 1 else {}
            schedule |= {"idle_time": idle_slot(self.system)} if self.policy.idles else {}
        elif isinstance(self.policy, ProbabilisticPolicy):
            schedule = {"probabilities": self.policy.probabilities.tolist()}
        figures, is_simulated = (*METRICS, "objective"), self.is_simulated(result.aoi)
        return {
            **heading(self.system, self.bounds),
            "policy": self.name,
            **schedule,
            **self._values(result, figures),
            "bound": self.bound,
            "gap": finite_or_none(self.gap),
            "baseline": self.baseline.to_dict(),
            "gain": finite_or_none(self.gain),
            "simulated": is_simulated,
            "simulated_keys": [key for key in figures if self.is_simulated(getattr(result, key))],
            "aoi_interval": result.aoi.to_dict() if is_simulated else None,
            "refined": result.refined.to_dict() if self.is_simulated(result.refined) else None,
            "unmodelled": result.unmodelled,
            "over_budget": result.over_budget,
            "warnings": result.warnings,
            "busiest_hour": None if self.busiest_hour is None else self.busiest_hour.tolist(),
            "sources": [
                {"name": source.name, **self._values(source, (*METRICS, "duty", "late"))}
                for source in result.sources
            ],
        }

    def _values(self, owner: Result | SourceResult, keys: tuple[str, ...]) -> dict[str, Any]:
        estimates = {key: getattr(owner, key) for key in keys} | (
            getattr(owner, "pooled", {}) or {}
        )
        return {k: e and best_known(self.system, e).to_dict()["mean"] for k, e in estimates.items()}


def _breaches(system: System, result: Result) -> list[Breach]:
    """A `max_late` is to be confirmed, so an estimate above it counts, however unsure."""
    unsure = undecided(system, result.sources)
    likely = [each for each in unsure if each.key == "max_late" and each.value > each.limit]
    return breaches(system, result.sources) + likely


def _as_result(system: System, profile: Profile, exact: Analysis) -> Result:
    columns = [getattr(exact, f"source_{metric}").tolist() for metric in METRICS]
    duties = (exact.source_sampling_rate * system.means * airtime_factors(system)).tolist()
    sources = [
        SourceResult(name, sure(aoi), sure(peak), sure(rate), sure(duty))
        for name, aoi, peak, rate, duty in zip(system.names, *columns, duties, strict=True)
    ]
    idle_share = 1 - float(profile.policy.shares.sum()) if profile.policy.rule.idles else 0.0
    return Result(
        profile.name,
        sure(exact.aoi),
        sure(exact.peak_aoi or math.nan),
        sure(exact.sampling_rate),
        sources,
        starved=(exact.source_sampling_rate == 0).nonzero()[0].tolist(),
        steps=0,
        warmup=0,
        seed=0,
        compiled=True,
        warnings=profile.mismatches,
        reads_ages=False,
        unmodelled=profile.unmodelled,
        idle_share=idle_share,
    )
