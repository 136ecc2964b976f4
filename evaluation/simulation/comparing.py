"""`compare`: several policies on one system, side by side."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, NotApplicableError
from aoi_env.bounds import objective_bound, tight_bound
from aoi_env.extensions.feature import is_built_in
from aoi_env.files import user_files
from aoi_env.files.loading import SystemLike
from aoi_env.model.links import paper_model
from aoi_env.model.system import System
from evaluation.simulation import stopping
from evaluation.simulation.comparison import ONLY_WHEN_NAMED, Baseline, Comparison
from evaluation.simulation.cross_check import allowing, bounds_of, under
from evaluation.simulation.measuring import check_run, to_run
from evaluation.simulation.profile import unmodelled
from evaluation.simulation.results import Result
from evaluation.simulation.running import Run
from evaluation.simulation.sampler import BASELINE, Sampler
from policies import registry
from policies.planning.optimal.policy import OptimalPolicy
from policies.resolving import Resolved, policy_list, resolve

_FOR_NETWORKS = "adaptive-index", "network-ppo"
_FOR_FEATURES = "relaxed-index"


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
