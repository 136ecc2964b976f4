"""What a comparison found: each policy's result, its rank, its gain and its gap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_env.model.feature_keys import JUDGING
from aoi_env.model.identity import head_of
from aoi_env.model.schedules import in_turns
from aoi_env.model.system import System, objective_of
from aoi_env.theory.analysis import PATTERNS, schedule_figures
from aoi_env.theory.bounds import Bounds
from evaluation.simulation.measuring import measure
from evaluation.simulation.ranking import Standing, rank_among
from evaluation.simulation.results import Estimate, Result, best_known, finite_or_none
from evaluation.simulation.sampler import BASELINE
from policies.resolving import resolve

FORMAT = 1
ONLY_WHEN_NAMED = "it runs only when named"


class Baseline(NamedTuple):
    """Round robin's figures: exact where the formula holds, and simulated elsewhere."""

    aoi: float
    objective: float
    is_over_budget: bool = False

    @classmethod
    def of(cls, system: System, simulated: Callable[[], Result] | None = None) -> "Baseline":
        if PATTERNS.holds(system) and system.features.isdisjoint((*JUDGING, "arrivals")):
            aoi = schedule_figures(system, in_turns(system)).aoi
            return cls(aoi, aoi)
        run = simulated() if simulated else measure(system, resolve(BASELINE, system), None, 0)
        aoi = best_known(system, run.refined if system.scores_aoi else run.aoi).mean
        return cls(aoi, best_known(system, run.refined).mean, bool(run.over_budget))


def is_held_to_any(system: System, result: Result, bounds: Bounds) -> bool:
    """Whether its gap is to a bound for any policy, and not to the age-agnostic one."""
    return result.reads_ages or not (system.scores_aoi and bounds.age_agnostic)


def gap_of(system: System, result: Result, bounds: Bounds, proven: float | None = None) -> float:
    """The share by which it is above the bound that holds for it, or NaN.

    `proven` bounds the objective of any policy, more closely than `bounds` do.
    """
    of_aoi = bounds.any if result.reads_ages else bounds.age_agnostic
    bound = objective_of(system).bound(of_aoi)
    bound = proven or bound if is_held_to_any(system, result, bounds) else bound
    if bound is None or system.replays:
        return math.nan
    return best_known(system, result.refined).mean / bound - 1


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        system: The one that was simulated.
        bounds: Its lower bounds.
        round_robin_aoi: The baseline.
        results: In the order asked for.
        left_out: The reason, for each policy of the zoo that did not run.
        optimum: The solver's own figure, if `optimal` ran and models all of the system.
        informed: With `assumed`, each policy's result when it is told the truth.
        round_robin_objective: The baseline of another objective than the AoI.
        tight: The tight bound, if it was asked for.
        precision: The one that was asked for.
        objective_bound: With `tight`, the bound on the objective, where one holds.
        proves: Whether `tight` was asked for.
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
        """The highest of those that `tight` proves of the objective of any policy."""
        return objective_of(self.system).closest(self.tight, self.objective_bound)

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
        """Compare a policy with round robin.

        Args:
            result: One of `results`.

        Returns:
            The share of round robin's objective that it saves.
        """
        baseline = self.round_robin_aoi if self.system.scores_aoi else self.round_robin_objective
        return 1 - self.value(result.refined) / (baseline or math.nan)

    def gap(self, result: Result) -> float:
        """Compare a policy with the bound that holds for it.

        Args:
            result: One of `results`.

        Returns:
            The share by which it is above. NaN where no bound holds, as under replay.
        """
        return gap_of(self.system, result, self.bounds, self.closest_bound)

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
            "results": [
                result.to_dict() | {"rank": self.rank(result)} | self.assuming_keys(result)
                for result in self.results
            ],
            "left_out": self.left_out,
            "optimum": self.optimum,
            "replay": self.system.replays,
            "precision": self.precision,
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
