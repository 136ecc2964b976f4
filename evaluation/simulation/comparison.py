"""Several policies on one system, with one seed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env._support import progress
from aoi_env._support.errors import InputError, NotApplicableError
from aoi_env.files.loading import SystemLike, load_system
from aoi_env.model.system import System
from aoi_env.theory.analysis import PATTERNS, pattern_figures
from aoi_env.theory.bounds import Bounds, lower_bounds
from evaluation.simulation.measuring import check_run, measure, unmodelled
from evaluation.simulation.results import Estimate, Result
from policies import registry, user_files
from policies.planning.optimal.policy import OptimalPolicy
from policies.resolving import Resolved, policy_list, resolve

FORMAT = 1


@dataclass(frozen=True)
class Comparison:
    system: System
    bounds: Bounds
    round_robin_aoi: float
    results: list[Result]  # in the order asked for
    left_out: dict[str, str]  # the reason, for each policy of the zoo that did not run
    optimum: float | None = None  # the solver's own figure, if `optimal` ran and models it all

    def value(self, estimate: Estimate) -> float:
        """The exact value if there is one and it holds, as it does not for a replayed trace."""
        return estimate.mean if estimate.exact is None or self.system.replays else estimate.exact

    def ranked(self) -> list[Result]:
        """Best first."""
        return sorted(
            self.results, key=lambda r: np.nan_to_num(self.value(r.aoi), nan=np.inf, posinf=np.inf)
        )

    def gain(self, result: Result) -> float:
        """The share of round robin's AoI that a policy saves."""
        return 1 - self.value(result.aoi) / self.round_robin_aoi

    def gap(self, result: Result) -> float:
        """How far above its bound a policy is. NaN where no bound holds, as under replay."""
        bound = self.bounds.any if result.reads_ages else self.bounds.age_agnostic
        if bound is None or self.system.replays:
            return math.nan
        return self.value(result.aoi) / bound - 1

    def to_dict(self) -> dict[str, Any]:
        return {
            **heading(self.system, self.bounds),
            "results": [result.to_dict() for result in self.results],
            "left_out": self.left_out,
            "optimum": self.optimum,
            "replay": self.system.replays,
        }


def heading(system: System, bounds: Bounds) -> dict[str, Any]:
    """The keys with which every JSON result about a system begins."""
    columns = system.weights, system.means, system.scov, system.loss
    rows = zip(system.names, *(column.tolist() for column in columns), strict=True)
    sources = [dict(zip(("name", "weight", "mean", "scov", "loss"), r, strict=True)) for r in rows]
    return {
        "format": FORMAT,
        "system": {"name": system.name, "poll_time": system.poll_time, "sources": sources},
        "features": sorted(system.features),
        "bounds": bounds._asdict(),
    }


def compare(
    system: SystemLike,
    policies: Any = None,
    steps: int | None = None,
    seed: int = 0,
) -> Comparison:
    """Evaluate one policy or each of several; by default, all of the zoo that is quick here."""
    check_run(steps, seed)
    loaded = load_system(system)
    if policies is None:
        chosen, left_out = _default_policies(loaded)
    else:
        listed = policy_list(policies)
        if not listed:
            raise InputError("policies is empty; name at least one, or leave it out for all")
        for policy in listed:  # a misspelt name should not wait for the others' designs
            if isinstance(policy, str) and not user_files.parse_reference(policy):
                registry.parse(policy)
        chosen, left_out = [resolve(policy, loaded) for policy in listed], {}
    results = []
    with progress.task("policies", len(chosen)) as advance:
        for resolved in chosen:
            results.append(measure(loaded, resolved, steps, seed, blame_user=True))
            advance(1)
    baseline = round_robin_aoi(loaded, steps, seed)
    solved = (
        p.aoi
        for p in (resolved.policy for resolved in chosen)
        if isinstance(p, OptimalPolicy) and p.system == loaded and not unmodelled(loaded, p)
    )
    return Comparison(loaded, lower_bounds(loaded), baseline, results, left_out, next(solved, None))


def round_robin_aoi(system: System, steps: int | None = None, seed: int = 0) -> float:
    """Exact where the formula holds, and simulated elsewhere."""
    if PATTERNS.holds(system):
        return pattern_figures(system, np.arange(len(system))).aoi
    return measure(system, resolve("round-robin", system), steps, seed).aoi.mean


def _default_policies(system: System) -> tuple[list[Resolved], dict[str, str]]:
    chosen, left_out = [], {}
    for name, entry in registry.ZOO.items():
        if len(system) <= entry.quick_up_to:
            try:
                chosen.append(resolve(name, system))
            except NotApplicableError as error:
                left_out[name] = str(error).removeprefix(f"{name}: ").partition(";")[0]
        elif entry.quick_up_to:
            left_out[name] = f"it is slow above {entry.quick_up_to:,} sources"
        else:
            left_out[name] = "it runs only when named"
    return chosen, left_out
