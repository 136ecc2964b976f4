"""Several policies on one system, with one seed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from aoi_env._support import checks
from aoi_env._support.errors import InputError, NotApplicableError
from aoi_env.bounds import objective_bound, tight_bound
from aoi_env.extensions.feature import is_built_in
from aoi_env.files import user_files
from aoi_env.files.loading import SystemLike
from aoi_env.model.feature_keys import JUDGING
from aoi_env.model.identity import head_of
from aoi_env.model.links import paper_model
from aoi_env.model.schedules import in_turns
from aoi_env.model.system import System, objective_of
from aoi_env.theory.analysis import PATTERNS, schedule_figures
from aoi_env.theory.bounds import Bounds
from evaluation.simulation import stopping
from evaluation.simulation.cross_check import allowing, bounds_of, under
from evaluation.simulation.measuring import check_run, measure, to_run
from evaluation.simulation.profile import unmodelled
from evaluation.simulation.ranking import Standing, rank_among
from evaluation.simulation.results import Estimate, Result, best_known, finite_or_none
from evaluation.simulation.running import Run
from evaluation.simulation.sampler import BASELINE, Sampler
from policies import registry
from policies.planning.optimal.policy import OptimalPolicy
from policies.resolving import Resolved, policy_list, resolve

FORMAT = 1
ONLY_WHEN_NAMED = "it runs only when named"
_FOR_NETWORKS = "adaptive-index", "network-ppo"
_FOR_FEATURES = "relaxed-index"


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


def compare(
    system: SystemLike,
    policies: Any = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    assumed: SystemLike | None = None,
    tails: bool = False,
    tight: bool = False,
    jobs: int = -1,
    precision: float | None = None,
) -> Comparison:
    """Evaluate several policies on one system, with one seed.

    Args:
        system: Anything that `aoi_env.load_system` takes.
        policies: One or a list, each as for `evaluate`. By default, all of the zoo that is quick.
        steps: As for `evaluate`.
        seed: As for `evaluate`.
        assumed: Each policy is made for this system, and run once more when told the truth.
        tails: As for `evaluate`.
        tight: Give gaps to the higher of `aoi_env.tight_bound` and `aoi_env.objective_bound`.
        jobs: The threads for the zoo's policies; −1 is one for each core. Results do not change.
        precision: In place of `steps`, a relative half-width such as 0.005. A policy runs until
            its refined interval is that narrow, or if it is far behind, a twentieth of the
            distance. Those that tie for first go on. None runs for longer than by default.

    Returns:
        The results, with the bounds and round robin beside them.

    Raises:
        InputError: For a bad argument, or a named policy that does not apply.

    Example:
        >>> found = evaluation.compare("two-source", ["round-robin", "closed-form"])
        >>> [(result.policy, f"{found.gain(result):.1%}") for result in found.ranked()]
        [('closed-form', '12.5%'), ('round-robin', '0.0%')]
    """
    check_run(steps, seed)
    checks.flag("tails", tails)
    checks.flag("tight", tight)
    stopping.check_precision(precision, steps)
    loaded = to_run(system, assumed)
    sampler = Sampler(steps, seed, precision, checks.jobs(jobs))
    left_out: dict[str, str] = {}
    if policies is None:
        count = sum(len(loaded) <= entry.quick_up_to for entry in registry.ZOO.values())
        runs = sampler.start(loaded, _the_zoo(loaded, left_out), count, tails)[::-1]
        listed: list[Any] = [run.profile.name for run in runs]
    else:
        listed = _checked(policies)
        runs = sampler.start(loaded, [resolve(each, loaded) for each in listed], len(listed), tails)
    informed = [None if assumed is None else _informed(loaded, each, sampler) for each in listed]
    sampler.race(loaded, runs, informed)
    idles = any(run.result().idle_share > 0 for run in runs)
    closest = tight_bound(allowing(loaded, idles)) if tight else None
    of_objective = objective_bound(loaded) if tight else None
    results = [under(run.result(), closest, of_objective, loaded) for run in runs]

    def round_robin() -> Result:
        if BASELINE in [each for each in listed if isinstance(each, str)]:
            return results[listed.index(BASELINE)]
        (run,) = sampler.start(loaded, [resolve(BASELINE, loaded)], 1)
        sampler.race(loaded, [run], [None])
        return run.result()

    bounds = bounds_of(loaded, any(r.idle_share > 0 and not r.reads_ages for r in results))
    baseline = Baseline.of(loaded, round_robin)
    return Comparison(
        loaded,
        bounds,
        baseline.aoi,
        results,
        dict(reversed(left_out.items())),
        _optimum(loaded, [run.profile.policy for run in runs]),
        None if assumed is None else [run.result() if run else None for run in informed],
        baseline.objective,
        closest,
        precision,
        of_objective,
        tight,
    )


def _checked(policies: Any) -> list[Any]:
    listed = policy_list(policies)
    if not listed:
        raise InputError("policies is empty; name at least one, or leave it out for all")
    for policy in listed:  # a misspelt name should not wait for the others' designs
        if isinstance(policy, str) and not user_files.parse_reference(policy):
            registry.parse(policy)
    return listed


def _informed(system: System, policy: Any, sampler: Sampler) -> Run | None:
    truth = replace(system, assumed=None, idle_time=system.idle_time or system.told.idle_time)
    try:
        return sampler.start(truth, [resolve(policy, truth)], 1)[0]
    except NotApplicableError:
        return None


def _optimum(system: System, policies: list[Any]) -> float | None:
    if system.assumed:  # the solver solves what it is told
        return None
    solved = (p for p in policies if isinstance(p, OptimalPolicy) and p.system == system)
    return next((policy.aoi for policy in solved if not unmodelled(system, policy)), None)


def _the_zoo(system: System, left_out: dict[str, str]) -> Iterator[Resolved]:
    """All that apply and are quick, the slowest first. `left_out` gets the reason for the rest."""
    is_plain = paper_model(system) == system
    for name, entry in reversed(registry.ZOO.items()):
        if is_plain and name in _FOR_NETWORKS:
            left_out[name] = "it is for real networks, so here it runs only when named"
        elif name == _FOR_FEATURES and not any(map(is_built_in, system.told.extensions)):
            left_out[name] = ONLY_WHEN_NAMED
        elif len(system) <= entry.quick_up_to:
            try:
                yield resolve(name, system)
            except NotApplicableError as error:
                left_out[name] = str(error).removeprefix(f"{name}: ").partition(";")[0]
        elif entry.quick_up_to:
            left_out[name] = f"it is slow above {entry.quick_up_to:,} sources"
        else:
            left_out[name] = ONLY_WHEN_NAMED
