"""What a comparison found: each policy's result, its rank, its gain and its gap."""

import math
from dataclasses import dataclass, field
from typing import Any

from aoi_env.model.identity import head_of
from aoi_env.model.system import System
from aoi_env.theory.bounds import Bounds
from evaluation.simulation import stopping
from evaluation.simulation.baselines import Baseline
from evaluation.simulation.bounding import gap_of
from evaluation.simulation.ranking import Standing, rank_among
from evaluation.simulation.results import Estimate, Result, best_known, finite_or_none

FORMAT = 1


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        system: The one that was simulated.
        bounds: The two quick bounds on its weighted AoI.
        round_robin_aoi: Round robin's weighted AoI.
        results: In the order asked for.
        left_out: The reason, for each policy of the zoo that did not run.
        optimum: The objective as `optimal`'s solver gives it, if that ran.
        informed: With `assumed`, each policy's result when it is told the truth.
        round_robin_objective: Round robin's objective.
        tight: The tight bound on the weighted AoI, if it was asked for.
        precision: The one that was asked for.
        objective_bound: With `tight`, the same as `bound`.
        proves: Whether `tight` was asked for.
        bound: The best bound on the objective of any policy that keeps the budgets, or `None`.
        withdrawn: A note on each bound that a policy of the zoo lies under. That bound is `None`.
        baseline: What gains are against: round robin, or with several servers the better of that
            and `shared-queue`. It has the `policy`'s name, its `objective` as an `Estimate`, and
            `is_over_budget`.
    """

    system: System
    bounds: Bounds
    round_robin_aoi: float
    results: list[Result]
    left_out: dict[str, str]
    optimum: float | None = None
    informed: list[Result | None] | None = None
    round_robin_objective: float | None = None
    tight: float | None = None
    precision: float | None = None
    objective_bound: float | None = None
    proves: bool = False
    bound: float | None = None
    withdrawn: list[str] = field(default_factory=list)
    baseline: Baseline = field(default_factory=Baseline)

    def value(self, estimate: Estimate) -> float:
        """The best that is known of a figure.

        Args:
            estimate: Of one of the results.

        Returns:
            The exact value if there is one and it holds, as it does not under replay; or the mean.
        """
        return best_known(self.system, estimate).mean

    @property
    def all_bounds(self) -> dict[str, float | None]:
        """By name, with the tight one and the objective's if they were asked for."""
        proven = {"tight": self.tight, "objective": self.objective_bound}
        return self.bounds._asdict() | (proven if self.proves or self.tight else {})

    @property
    def closest_bound(self) -> float | None:
        """`bound`, if `tight` was asked for."""
        return self.objective_bound

    @property
    def contenders(self) -> list[Result]:
        """The `recommended` result, and then those that this run cannot tell from it."""
        usable = [result for result in self.ranked() if stopping.is_usable(result)]
        bounded = [r for r in usable if math.isfinite(best_known(self.system, r.refined).high)]
        return stopping.leaders(self.system, bounded) if bounded else usable[:1]

    @property
    def recommended(self) -> Result | None:
        """The best that keeps every budget, starves no source and has a sound, finite objective.

        One whose interval has no upper end is chosen only if all are like that.
        """
        return next(iter(self.contenders), None)

    def ranked(self) -> list[Result]:
        """Best first, by the exact or else the refined objective.

        Those that break a budget follow those that keep all, and those with no `rank` come last.
        """
        return sorted(self.results, key=lambda result: self._standing(result).order)

    def rank(self, result: Result) -> int | None:
        """Find a policy's place.

        Args:
            result: One of `results`.

        Returns:
            From 1. `None` if its value is unknown, or its figures disagree.
        """
        return rank_among(self._standing(result), [*map(self._standing, self.results)])

    def _standing(self, result: Result) -> Standing:
        value = self.value(result.refined)
        return Standing(value, bool(result.over_budget), not result.disagreements)

    def gain(self, result: Result) -> float:
        """Compare a policy with the baseline.

        Args:
            result: One of `results`.

        Returns:
            The share of the baseline's objective that it saves. NaN if that is 0 or infinite.
        """
        return self.baseline.gain_of(self.value(result.refined))

    def gap(self, result: Result) -> float:
        """Compare a policy with the bound that holds for it.

        Args:
            result: One of `results`.

        Returns:
            The share by which it is above. NaN where no bound holds, as under replay, or if it
            breaks a budget.
        """
        return gap_of(self.system, result, self.bounds, self.bound)

    def told_the_truth(self, result: Result) -> Result | None:
        """Find a policy's second run under `assumed`.

        Args:
            result: One of `results`.

        Returns:
            Its match in `informed`, or `None`.
        """
        pairs = zip(self.results, self.informed or [], strict=False)
        return next((informed for assumed, informed in pairs if assumed is result), None)

    def cost_of_assuming(self, result: Result) -> float:
        """What the wrong model costs a policy.

        Args:
            result: One of `results`.

        Returns:
            The share by which it raises the objective. NaN where that is unknown.
        """
        informed = self.told_the_truth(result)
        right = self.value(informed.refined) if informed else math.nan
        return self.value(result.refined) / (right or math.nan) - 1

    def assuming_keys(self, result: Result) -> dict[str, float | None]:
        """What `assumed` adds to the JSON and CSV output.

        Args:
            result: One of `results`.

        Returns:
            The keys, or none without `assumed`.
        """
        if self.informed is None:
            return {}
        informed, values = self.told_the_truth(result), {}
        for key in ("aoi", "objective", "refined"):
            values[f"informed_{key}"] = self.value(getattr(informed, key)) if informed else None
        values["cost_of_assuming"] = self.cost_of_assuming(result)
        return {key: finite_or_none(value) for key, value in values.items()}

    def to_dict(self) -> dict[str, Any]:
        """What `aoi compare --json` prints."""
        return {
            **heading(self.system, self.bounds),
            "bounds": self.all_bounds,
            "recommended": self.recommended.policy if self.recommended else None,
            "bound": self.bound,
            "withdrawn": self.withdrawn,
            "baseline": self.baseline.to_dict(),
            "results": [self._result_dict(result) for result in self.results],
            "left_out": self.left_out,
            "optimum": self.optimum,
            "replay": self.system.replays,
            "precision": self.precision,
        }

    def _result_dict(self, result: Result) -> dict[str, Any]:
        return {
            **result.to_dict(),
            "rank": self.rank(result),
            "gain": finite_or_none(self.gain(result)),
            "gap": finite_or_none(self.gap(result)),
            **self.assuming_keys(result),
        }


def heading(system: System, bounds: Bounds) -> dict[str, Any]:
    """The keys with which every JSON result about a system begins."""
    return {
        "format": FORMAT,
        "system": _described(system),
        "features": sorted(system.features),
        "bounds": bounds._asdict(),
    }


def _described(system: System) -> dict[str, Any]:
    sources = [
        {"name": s.name, "weight": weight, "mean": s.service.mean, "scov": s.service.scov}
        | {"loss": s.loss, **s.link}
        for s, weight in zip(system.sources, system.weights.tolist(), strict=True)
    ]
    keys = {key: value for key, value in head_of(system).items() if key != "format"}
    assumed = {"assumed": _described(system.assumed)} if system.assumed else {}
    return {**keys, "sources": sources, **assumed}
