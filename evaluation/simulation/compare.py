"""`compare`: chooses policies for a system, and runs them side by side or as a race."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from aoi_env._util import checks, progress
from aoi_env._util.errors import InputError, NotApplicableError
from aoi_env.files import user_files
from aoi_env.files.load import SystemLike
from aoi_env.model.links import paper_model
from aoi_env.model.system import System
from evaluation.simulation import comparison
from evaluation.simulation.bounding import check_bounds
from evaluation.simulation.comparison import (
    SHARED_QUEUE,
    Comparison,
    baseline_names,
    baselines_of,
    better_of,
)
from evaluation.simulation.evaluate import check_run, checked_alone, to_run
from evaluation.simulation.plan import unmodelled
from evaluation.simulation.result import Result
from evaluation.simulation.run import Job, Run, run_jobs
from policies import registry
from policies.indices.optimal import OptimalPolicy
from policies.registry import Entry, Resolved, policy_list, resolve

# Reasons to leave a policy out. Any other is the policy's own refusal.
ONLY_WHEN_NAMED = "it runs only when named"
SLOW = "it is slow above"
MODELS_LESS = "others model more of this system, so here it runs only with --all"
FOR_OTHER_SYSTEMS = "it is for systems with more features, so here it runs only with --all"

_USUAL_INDICES = "max-age", "whittle"
_FIXED_KINDS = "cyclic", "probabilistic"


class Choice:
    """The policies that apply and are quick; unless `takes_all`, those that suit the system.

    Those are the usual baselines, and each policy whose model of the system no other one extends.
    Where some model all of it, that is just those. A fixed schedule never displaces a policy that
    reads the ages, and a policy that refuses the system displaces none.

    Attributes:
        candidates: The names that are left before any policy is made.
        left_out: The reason for each policy that does not run. `policies` completes it.
    """

    def __init__(self, system: System, takes_all: bool) -> None:
        self._system = system
        self._takes_all = takes_all
        self._features = system.features | system.told.features
        self._baselines = [*baseline_names(system), *_USUAL_INDICES]
        self.left_out: dict[str, str] = {}
        self.candidates: list[str] = []
        is_plain = paper_model(system) == system
        for name, entry in registry.ZOO.items():
            is_beside_the_point = name == SHARED_QUEUE and system.servers == 1
            is_beside_the_point |= is_plain and entry.is_for_networks
            if not entry.quick_up_to:
                self.left_out[name] = ONLY_WHEN_NAMED
            elif len(system) > entry.quick_up_to:
                self.left_out[name] = f"{SLOW} {entry.quick_up_to:,} sources"
            elif is_beside_the_point and not takes_all:
                self.left_out[name] = FOR_OTHER_SYSTEMS
            else:
                self.candidates.append(name)

    def policies(self) -> Iterator[Resolved]:
        """Makes each in turn: those that model the most first, and of those the slowest."""
        made: list[Entry] = []
        # The zoo lists the slowest last, and sorting keeps the order of equals.
        by_model = sorted(self.candidates, key=lambda name: len(self._modelled(registry.ZOO[name])))
        for name in reversed(by_model):
            entry = registry.ZOO[name]
            is_wanted = self._takes_all or name in self._baselines
            if not is_wanted and any(self._displaces(other, entry) for other in made):
                self.left_out[name] = MODELS_LESS
                continue
            try:
                resolved = resolve(name, self._system)
            except NotApplicableError as error:
                self.left_out[name] = str(error).removeprefix(f"{name}: ").partition(";")[0]
                continue
            made.append(entry)
            yield resolved

    def _modelled(self, entry: Entry) -> frozenset[str]:
        return self._features & (entry.accounts_for or frozenset())

    def _displaces(self, other: Entry, entry: Entry) -> bool:
        if other.kind in _FIXED_KINDS and entry.kind not in _FIXED_KINDS:
            return False
        return self._modelled(other) > self._modelled(entry)


class Sampler(NamedTuple):
    """Simulates the policies of a comparison, to fixed lengths or as a race to a precision."""

    steps: int | None
    seed: int
    precision: float | None
    threads: int

    def start(
        self, system: System, policies: Iterable[Resolved], count: int, tails: bool = False
    ) -> list[Run]:
        """Run each policy's first stage, while the next ones are still being made.

        Without a precision, the first stage is the whole run.
        """
        # A short run would meet only a part of a replayed log.
        in_stages = self.precision is not None and not system.replays
        runs = []
        make = functools.partial(Run, in_stages=in_stages, blame_user=True, tails=tails)

        def job(policy: Resolved) -> Job:
            run = make(system, policy, self.steps, self.seed)
            runs.append(run)
            return Job(run, run.next_stage())

        self._simulate(map(job, policies), count)
        return runs

    def race(self, system: System, runs: Sequence[Run], informed: Sequence[Run | None]) -> None:
        """Lengthen the runs in rounds, so that their lengths do not depend on the threads.

        `informed` has each run's twin under `assumed`, or `None`.
        """
        if (precision := self.precision) is None:
            return
        pairs = [(run, twin) for run, twin in zip(runs, informed, strict=True) if twin]
        everyone = [*runs, *filter(None, informed)]
        going_on: list[Run] = []
        while True:
            before = [run.steps for run in everyone]
            self._simulate([Job(run, run.next_stage()) for run in going_on], len(going_on))
            wanted = comparison.targets(system, [run.result() for run in runs], precision)
            # Other figures are differences from a baseline's, or between twins.
            wanted = [
                precision if pairs or run.profile.name in baseline_names(system) else target
                for run, target in itertools.zip_longest(everyone, wanted)
            ]
            parts = map(comparison.settle, everyone, wanted)
            self._simulate(map(Job, everyone, parts), len(everyone))
            going_on = comparison.in_contention(system, runs) or comparison.shorter_of(pairs)
            if not going_on and before == [run.steps for run in everyone]:
                return

    def _simulate(self, jobs: Iterable[Job], count: int) -> None:
        with progress.task("policies", count) as advance:
            run_jobs(jobs, self.threads, advance)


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
    all_policies: bool = False,
) -> Comparison:
    """Evaluate several policies on one system, with one seed.

    Args:
        system: Anything that `aoi_env.load_system` takes.
        policies: One or a list, each as for `evaluate`. By default, those of the zoo that are
            quick and model the most of the system, and the usual baselines.
        steps: As for `evaluate`.
        seed: As for `evaluate`.
        assumed: Each policy is made for this system, and run once more when told the truth.
        tails: As for `evaluate`.
        tight: Give gaps to `aoi_env.objective_bound`, which takes seconds, and not to a formula.
        jobs: The threads for the zoo's policies; −1 is one for each core. Results do not change.
        precision: In place of `steps`, a relative half-width such as 0.005. A policy runs until
            its refined interval is that narrow, or if it is far behind, a twentieth of the
            distance. Those that tie for first go on. None runs for longer than by default.
        all_policies: In place of `policies`, run all of the zoo that applies and is quick.

    Returns:
        The results, with the bounds and the baseline beside them.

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
    if checks.flag("all_policies", all_policies) and policies is not None:
        raise InputError("name the policies or ask for all of them, but not both", "all_policies")
    comparison.check_precision(precision, steps)
    loaded = to_run(system, assumed)
    sampler = Sampler(steps, seed, precision, checks.jobs(jobs))
    left_out: dict[str, str] = {}
    if policies is None:
        runs, left_out = _start_the_zoo(loaded, sampler, tails, all_policies)
        listed: list[Any] = [run.profile.name for run in runs]
    else:
        listed = _checked(policies)
        runs = sampler.start(loaded, [resolve(each, loaded) for each in listed], len(listed), tails)
    informed = [None if assumed is None else _informed(loaded, each, sampler) for each in listed]
    sampler.race(loaded, runs, informed)
    profiles = [run.profile for run in runs]
    checked = check_bounds(loaded, [run.result() for run in runs], profiles, thorough=tight)

    def simulated(baseline: str) -> Result:
        """The table's own run if it has one, so that a baseline gains nothing on itself."""
        for profile, result in zip(profiles, checked.results, strict=True):
            if profile.name == baseline and profile.is_of_the_zoo:
                return result
        (run,) = sampler.start(loaded, [resolve(baseline, loaded)], 1)
        sampler.race(loaded, [run], [None])
        return run.result()

    baselines = baselines_of(loaded, simulated)
    round_robin = baselines[0]
    told_the_truth = [checked_alone(run) if run else None for run in informed]
    return Comparison(
        system=loaded,
        bounds=checked.quick,
        round_robin_aoi=round_robin.aoi,
        results=checked.results,
        left_out=left_out,
        optimum=_optimum(loaded, [profile.policy for profile in profiles]),
        informed=None if assumed is None else told_the_truth,
        round_robin_objective=round_robin.objective.mean,
        tight=checked.tight,
        precision=precision,
        objective_bound=checked.best if tight else None,
        proves=tight,
        bound=checked.best,
        withdrawn=checked.withdrawn,
        baseline=better_of(baselines),
    )


def _start_the_zoo(
    system: System, sampler: Sampler, tails: bool, takes_all: bool
) -> tuple[list[Run], dict[str, str]]:
    """The runs, and the reason for each policy that has none, both in the order of the zoo."""
    choice = Choice(system, takes_all)
    started = sampler.start(system, choice.policies(), len(choice.candidates), tails)
    runs = {run.profile.name: run for run in started}
    return (
        [runs[name] for name in registry.ZOO if name in runs],
        {name: choice.left_out[name] for name in registry.ZOO if name not in runs},
    )


def _checked(policies: Any) -> list[Any]:
    """The user's policies as a list, in which every name is known."""
    listed = policy_list(policies)
    if not listed:
        raise InputError("policies is empty; name at least one, or leave it out for the default")
    for policy in listed:  # a misspelt name should not wait for the others' designs
        if isinstance(policy, str) and not user_files.parse_reference(policy):
            registry.parse(policy)
    return listed


def _informed(system: System, policy: Any, sampler: Sampler) -> Run | None:
    """A policy's run when it is told the true system, if it applies to that."""
    truth = replace(system, assumed=None, idle_time=system.idle_time or system.told.idle_time)
    try:
        return sampler.start(truth, [resolve(policy, truth)], 1)[0]
    except NotApplicableError:
        return None


def _optimum(system: System, policies: list[Any]) -> float | None:
    """The optimal objective, if one of the policies has solved this very system."""
    if system.assumed:  # the solver solves what it is told
        return None
    for policy in policies:
        has_solved = isinstance(policy, OptimalPolicy) and policy.system == system
        if has_solved and not unmodelled(system, policy):
            return float(policy.objective)
    return None
