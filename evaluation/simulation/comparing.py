"""`compare`: several policies on one system, side by side."""

from dataclasses import replace
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, NotApplicableError
from aoi_env.files import user_files
from aoi_env.files.loading import SystemLike
from aoi_env.model.system import System
from evaluation.simulation import stopping
from evaluation.simulation.baselines import baselines_of, better_of
from evaluation.simulation.bounding import check_bounds
from evaluation.simulation.choosing import Choice
from evaluation.simulation.comparison import Comparison
from evaluation.simulation.measuring import check_run, checked_alone, to_run
from evaluation.simulation.profile import unmodelled
from evaluation.simulation.results import Result
from evaluation.simulation.running import Run
from evaluation.simulation.sampler import Sampler
from policies import registry
from policies.planning.optimal.policy import OptimalPolicy
from policies.resolving import policy_list, resolve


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
    stopping.check_precision(precision, steps)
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
    listed = policy_list(policies)
    if not listed:
        raise InputError("policies is empty; name at least one, or leave it out for the default")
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
    return next((policy.objective for policy in solved if not unmodelled(system, policy)), None)
