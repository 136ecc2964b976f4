"""`evaluate`: the true time averages of a policy, on a simulated sample path."""

import operator
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_env._support import checks, progress
from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError, located, unknown
from aoi_env._support.limits import MAX_STEPS
from aoi_env.engine.costs import TAIL_FIELDS
from aoi_env.files.loading import SystemLike, load_system
from aoi_env.model.lattice import locked_sources
from aoi_env.model.matching import MismatchWarning, mismatches
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from evaluation.simulation import diagnosis
from evaluation.simulation.budgets import breaches
from evaluation.simulation.drivers import NETWORK, POLLING, Driver, is_fixed, make_driver
from evaluation.simulation.estimating import estimates
from evaluation.simulation.results import (
    Result,
    UntrustedRunWarning,
)
from evaluation.simulation.run_length import RunLength, plan_run
from policies.protocol.blame import blame
from policies.protocol.policy import Policy, follows_its_formula, is_compiled
from policies.protocol.tallied_paths import Batch
from policies.resolving import Resolved, resolve
from policies.schedules.cyclic import CyclicPolicy

# A replay or a periodic source can lock into a cycle that depends on how it began.
_OTHER_STARTS, _SHORTEST_START = 8, 20_000


def evaluate(
    system: SystemLike,
    policy: Any,
    steps: int | None = None,
    seed: int = 0,
    *,
    warmup: int | None = None,
    assumed: SystemLike | None = None,
    tails: bool = False,
    env: str | None = None,
) -> Result:
    """Simulate `steps` polls after a warm-up. Both lengths default to what the system needs.

    `policy` is a registry name, a zoo policy, `"file.py:name"`, any object with `predict`, or a
    function from the array of ages to a source. A run that should not be relied on issues an
    `UntrustedRunWarning`, and has the same text in `result.warnings`.

    `assumed` is the system that the policy is told of, in place of the system's own. An object
    with `predict` meets `Polling-v0`'s observation, unless its `observation_space` is a Dict or
    `env` is `"Network-v0"`. With `tails`, each source gets the quantiles of its age over time.
    """
    check_run(steps, seed, warmup)
    loaded = assuming(load_system(system), assumed)
    result = measure(
        loaded,
        resolve(policy, loaded),
        steps,
        seed,
        warmup,
        tails=checks.flag("tails", tails),
        env=_env_name(env),
    )
    for doubt in result.warnings:
        warnings.warn(f"{result.policy}: {doubt}", UntrustedRunWarning, stacklevel=2)
    return result


def assuming(system: System, assumed: SystemLike | None) -> System:
    if assumed is None:
        return system
    return replace(system, assumed=replace(load_system(assumed), assumed=None))


def _env_name(env: str | None) -> str | None:
    name = env.rpartition("/")[2] if isinstance(env, str) else env
    if name not in (None, POLLING, NETWORK):
        raise unknown("env", env, (POLLING, NETWORK))
    return name


def check_run(steps: int | None, seed: int, warmup: int | None = None) -> None:
    checks.whole("steps", 1 if steps is None else steps, 1, MAX_STEPS)
    checks.whole("warmup", 0 if warmup is None else warmup, 0, MAX_STEPS)
    checks.whole("seed", seed, 0)


def measure(
    system: System,
    resolved: Resolved,
    steps: int | None,
    seed: int,
    warmup: int | None = None,
    *,
    blame_user: bool = False,
    tails: bool = False,
    env: str | None = None,
) -> Result:
    """With `blame_user`, an exception from a user's policy becomes an `InputError`."""
    name, policy = resolved.name, resolved.policy
    steps, warmup = (None if count is None else int(count) for count in (steps, warmup))
    ask = _blaming if blame_user else operator.call
    with located(name), resolved.home():
        doubts = sources_in_doubt(system, policy)
        exact = exact_figures(system, policy)
        driver = make_driver(system, policy, int(seed), ask, env, tails)
        rates = exact.source_sampling_rate if exact else _fixed_shares(policy)
        length = plan_run(system, policy, rates, len(driver.paths.roots), steps, warmup)
        batches = _run(driver, length, name)
        other_starts = []
        locked = _locked(system, policy)
        if (system.replays or locked or _meets_phases(system, policy)) and len(
            driver.paths.roots
        ) == 1:
            each = min(length.steps, max(length.steps // _OTHER_STARTS, _SHORTEST_START))
            short = plan_run(system, policy, rates, 1, each, warmup)
            for start in np.random.SeedSequence(int(seed)).generate_state(_OTHER_STARTS).tolist():
                other_starts.append(_run(make_driver(system, policy, start, ask, env), short, name))
    if rates is None:
        starved, undecided = diagnosis.find_silent(system, driver.paths)
    else:
        starved, undecided = rates == 0, np.zeros(len(system), bool)
    totals, objective, sources = estimates(system, batches, other_starts, starved, exact)
    aoi, deliveries = totals[0], batches["deliveries"].sum(axis=0)
    own = estimates(system, batches, [], starved, exact).totals[0] if other_starts else aoi
    width = (own.high - own.mean) / own.mean  # more steps do not shrink the effect of the start
    doubts += driver.doubts
    doubts += diagnosis.doubts(system, deliveries, starved, undecided, length.steps, width)
    doubts += diagnosis.locked_phases(locked)
    doubts += diagnosis.few_outages(system, float(batches["time"].sum()), length.steps)
    return Result(
        name,
        aoi,
        totals[1],
        totals[2],
        objective=objective,
        over_budget=sorted({breach.source for breach in breaches(system, sources)}),
        sources=sources,
        starved=np.flatnonzero(starved).tolist(),
        steps=length.steps,
        warmup=length.warmup,
        seed=int(seed),
        compiled=is_compiled(policy),
        warnings=doubts,
        reads_ages=policy.rule.reads_ages if is_compiled(policy) else True,
        unmodelled=unmodelled(system, policy),
        idle_share=max(0.0, 1 - float(batches["polls"].sum()) / length.steps),
    )


def sources_in_doubt(system: System, policy: Any) -> list[str]:
    made_for = getattr(policy, "system", None)
    if not isinstance(made_for, System):
        return []
    if isinstance(policy, Policy) and len(made_for) != len(system):
        raise InputError(
            f"the policy was made for {len(made_for)} sources, and the system has "
            f"{len(system)}; make it for this system"
        )
    return mismatches(made_for, system)


def exact_figures(system: System, policy: Any) -> Analysis | None:
    with warnings.catch_warnings(action="ignore", category=MismatchWarning):  # the caller tells
        return policy.analyze(system) if follows_its_formula(policy) else None


def _locked(system: System, policy: Any) -> list[int]:
    """A debt makes a pattern skip polls, so that its cycle varies."""
    is_pattern = isinstance(policy, CyclicPolicy) and is_fixed(policy)
    keeps_its_cycle = (
        is_pattern and "credit" not in system.features and len(policy.orders) == system.servers
    )
    return locked_sources(system, policy.orders if keeps_its_cycle else None)


def _meets_phases(system: System, policy: Any) -> bool:
    """Two periodic sources keep the offset that the seed gave them, and an index reacts to it."""
    if "arrivals" not in system.features or (is_compiled(policy) and not policy.rule.reads_ages):
        return False
    return sum(source.arrivals == "periodic" for source in system.sources) > 1


def _fixed_shares(policy: Any) -> Floats | None:
    """A fixed schedule's rates are in proportion to these, formula or not."""
    return policy.shares if is_fixed(policy) else None


def unmodelled(system: System, policy: Any) -> list[str]:
    """The system's features that the policy declares itself not to account for."""
    declared = policy.accounts_for if isinstance(policy, Policy) else None
    return [] if declared is None else sorted(system.features - set(declared))


def _blaming(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise blame("it", error) from error


def _run(driver: Driver, length: RunLength, label: str) -> Batch:
    """The kept batches, stacked: each field gets a row per batch. The tails are summed."""
    kept: list[Batch] = []
    tails: Batch = {}
    with progress.task(f"simulating {label}", length.cuts[-1].step) as advance:
        for cut in length.cuts:
            while steps := min(driver.chunk, cut.step - driver.paths.steps):
                driver.advance(steps)
                advance(steps)
            batch = driver.paths.harvest(cut.row)
            if cut.kept:
                for key in batch.keys() & TAIL_FIELDS:
                    tails[key] = batch.pop(key) + tails.get(key, 0)
                kept.append(batch)
    return {key: np.vstack([batch[key] for batch in kept]) for key in kept[0]} | tails
