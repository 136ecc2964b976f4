"""`evaluate`: the true time averages of a policy, on a simulated sample path."""

import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env._support import checks, progress
from aoi_env._support.arrays import Flags, Floats
from aoi_env._support.errors import InputError, located
from aoi_env._support.limits import MAX_STEPS
from aoi_env.files.loading import SystemLike, load_system
from aoi_env.model.matching import MismatchWarning, mismatches
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from evaluation.simulation import diagnosis
from evaluation.simulation.drivers import Driver, make_driver
from evaluation.simulation.results import (
    METRICS,
    Estimate,
    Result,
    SourceResult,
    UntrustedRunWarning,
)
from evaluation.simulation.run_length import RunLength, plan_run
from evaluation.simulation.statistics import Ratios
from evaluation.simulation.tallied_paths import Batch
from policies.protocol.blame import blame
from policies.protocol.policy import Policy, follows_its_formula, is_compiled
from policies.resolving import Resolved, resolve


def evaluate(
    system: SystemLike,
    policy: Any,
    steps: int | None = None,
    seed: int = 0,
    *,
    warmup: int | None = None,
) -> Result:
    """Simulate `steps` polls after a warm-up. Both lengths default to what the system needs.

    `policy` is a registry name, a zoo policy, `"file.py:name"`, any object with `predict`, or a
    function from the array of ages to a source. A run that should not be relied on issues an
    `UntrustedRunWarning`, and has the same text in `result.warnings`.
    """
    check_run(steps, seed, warmup)
    loaded = load_system(system)
    result = measure(loaded, resolve(policy, loaded), steps, seed, warmup)
    for doubt in result.warnings:
        warnings.warn(f"{result.policy}: {doubt}", UntrustedRunWarning, stacklevel=2)
    return result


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
) -> Result:
    """With `blame_user`, an exception from a user's policy becomes an `InputError`."""
    name, policy = resolved.name, resolved.policy
    steps, warmup = (None if count is None else int(count) for count in (steps, warmup))
    ask = _blaming if blame_user else operator.call
    with located(name), resolved.home():
        doubts = sources_in_doubt(system, policy)
        exact = exact_figures(system, policy)
        driver = make_driver(system, policy, int(seed), ask)
        rates = exact.source_sampling_rate if exact else None
        length = plan_run(system, policy, rates, len(driver.paths.roots), steps, warmup)
        batches = _run(driver, length, name)
    if rates is None:
        starved, undecided = diagnosis.find_silent(system, driver.paths)
    else:
        starved, undecided = rates == 0, np.zeros(len(system), bool)
    totals, sources = _estimates(system, batches, starved, exact)
    aoi, deliveries = totals[0], batches["deliveries"].sum(axis=0)
    width = (aoi.high - aoi.mean) / aoi.mean
    doubts += driver.doubts
    doubts += diagnosis.doubts(system, deliveries, starved, undecided, length.steps, width)
    return Result(
        name,
        *totals,
        sources=sources,
        starved=np.flatnonzero(starved).tolist(),
        steps=length.steps,
        warmup=length.warmup,
        seed=int(seed),
        compiled=is_compiled(policy),
        warnings=doubts,
        reads_ages=policy.rule.reads_ages if is_compiled(policy) else True,
        unmodelled=unmodelled(system, policy),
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
    """The kept batches, stacked: each field gets a row per batch."""
    kept = []
    with progress.task(f"simulating {label}", length.cuts[-1].step) as advance:
        for cut in length.cuts:
            while steps := min(driver.chunk, cut.step - driver.paths.steps):
                driver.advance(steps)
                advance(steps)
            batch = driver.paths.harvest(cut.row)
            if cut.kept:
                kept.append(batch)
    return {key: np.vstack([batch[key] for batch in kept]) for key in kept[0]}


def _estimates(
    system: System, batches: Batch, starved: Flags, exact: Analysis | None
) -> tuple[tuple[Estimate, Estimate, Estimate], list[SourceResult]]:
    aoi = Ratios.of(batches["area"], batches["time"])
    peak = Ratios.of(batches["peaks"], batches["deliveries"])
    rate = Ratios.of(batches["polls"], batches["time"])
    for age in (aoi, peak):
        age.values[batches["deliveries"].sum(axis=0) == 0] = np.nan
        age.values[starved] = np.inf
    weights = system.weights, system.weights, np.ones(len(system))
    totals, columns = [], []
    for metric, ratios, weight in zip(METRICS, (aoi, peak, rate), weights, strict=True):
        total = ratios.combined(weight)
        if np.isinf(ratios.values[weight > 0]).any():  # infinite, whatever else is unknown
            total.values[:] = np.inf
        totals += _listed(total, np.array([getattr(exact, metric)]) if exact else None)
        columns.append(_listed(ratios, getattr(exact, f"source_{metric}") if exact else None))
    sources = [SourceResult(*row) for row in zip(system.names, *columns, strict=True)]
    return (totals[0], totals[1], totals[2]), sources


def _listed(ratios: Ratios, exact: Floats | None) -> list[Estimate]:
    means = ratios.values.tolist()
    widths = np.where(ratios.values == math.inf, 0.0, ratios.half_widths()).tolist()
    known = [None] * len(means) if exact is None else exact.tolist()
    return [
        Estimate(mean, max(mean - width, 0.0), mean + width, value)
        for mean, width, value in zip(means, widths, known, strict=True)
    ]
