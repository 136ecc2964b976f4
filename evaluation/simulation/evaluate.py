"""`evaluate`: the true time averages of a policy, on a simulated sample path."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_env._util import checks, progress
from aoi_env._util.errors import MAX_STEPS, unknown
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.cutoffs import mention_timeouts
from aoi_env.model.system import System
from evaluation.simulation.bounding import check_bounds
from evaluation.simulation.result import Result, UntrustedRunWarning
from evaluation.simulation.run import Job, Run, run_jobs
from evaluation.simulation.wrapped import NETWORK, POLLING, Wrap
from policies.registry import Resolved, resolve

log = logging.getLogger(__name__)

_MOSTLY_IDLE = 0.5  # of a log's time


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
    wrap: Wrap | None = None,
) -> Result:
    """Simulate a policy on a system, and measure it with 95% intervals.

    Args:
        system: Anything that `aoi_env.load_system` takes.
        policy: A name of the zoo, `"file.py:name"`, a `Policy`, a maker of one, any object with
            `predict`, or a function from the array of ages to a source.
        steps: The polls to measure. By default, what the system needs.
        seed: Under one seed, policies on one path meet the same service times and losses.
        warmup: The polls before those. By default, what the system needs.
        assumed: The system that the policy is told of, in place of the system's own.
        tails: Also measure the quantiles of each source's age.
        env: `"Network-v0"` for an object that takes its observation and has no Dict space.
        wrap: Takes one environment, and returns it in the wrappers that the policy was trained
            with, their statistics frozen.

    Returns:
        The figures. `refined` is the one to compare policies by.

    Raises:
        InputError: For a bad argument, or a bad action of the policy.

    Warns:
        UntrustedRunWarning: If the run should not be relied on. `result.warnings` has the text.

    Example:
        >>> result = evaluation.evaluate("two-source", "round-robin")
        >>> print(f"{result.refined.mean:.0f} simulated, {result.aoi.exact:.2f} exact")
        23 simulated, 23.25 exact
    """
    check_run(steps, seed, warmup)
    loaded = to_run(system, assumed)
    resolved = resolve(policy, loaded)
    tails = checks.flag("tails", tails)
    env = _env_name(env)
    result = measure(loaded, resolved, steps, seed, warmup, tails=tails, env=env, wrap=wrap)
    for doubt in result.warnings:
        warnings.warn(f"{result.policy}: {doubt}", UntrustedRunWarning, stacklevel=2)
    return result


def to_run(system: SystemLike, assumed: SystemLike | None) -> System:
    """Load a system with what its policies assume, and log what a run on it will not show."""
    if isinstance(system, System):  # for a file, its reader has said this
        mention_timeouts(system.sources)
    loaded = assuming(load_system(system), assumed)
    if (idle := _idle_in_its_log(loaded)) > _MOSTLY_IDLE:
        log.warning(
            f"the logged poller was idle for {idle:.0%} of the time, and these policies poll back "
            "to back, so their ages are lower than the log's; aoi audit gives those"
        )
    return loaded


def _idle_in_its_log(system: System) -> float:
    """The share of the time for which a replay's poller was idle, or 0 if its log has no clock."""
    busy = 0.0
    for source in system.sources:
        service: Any = source.service
        if not source.replays or service.instants is None:
            return 0.0
        failures = len(service.trace) - len(service.values)
        took = service.values.sum() + failures * (service.timeout or source.timeout or service.mean)
        busy += (took + len(service.trace) * system.poll_time) / np.ptp(service.instants)
    return 1 - busy / system.servers


def assuming(system: System, assumed: SystemLike | None) -> System:
    """The system, with policies told that it is `assumed`."""
    if assumed is None:
        return system
    return replace(system, assumed=replace(load_system(assumed), assumed=None))


def _env_name(env: str | None) -> str | None:
    name = env.rpartition("/")[2] if isinstance(env, str) else env
    if name not in (None, POLLING, NETWORK):
        raise unknown("env", env, (POLLING, NETWORK))
    return name


def check_run(steps: int | None, seed: int, warmup: int | None = None) -> None:
    """Refuse a length or a seed that no run can have."""
    checks.whole("steps", 1 if steps is None else steps, 1, MAX_STEPS)
    checks.whole("warmup", 0 if warmup is None else warmup, 0, MAX_STEPS)
    checks.whole("seed", seed, 0)


def measure(
    system: System, resolved: Resolved, steps: int | None, seed: int, *more: Any, **options: Any
) -> Result:
    """The result of a run of its full length. It takes the arguments of `Run`."""
    return checked_alone(simulate(system, resolved, steps, seed, *more, **options))


def simulate(
    system: System, resolved: Resolved, steps: int | None, seed: int, *more: Any, **options: Any
) -> Run:
    """A run of its full length. A second thread may run the replications."""
    run = Run(system, resolved, steps, seed, *more, **options)
    with progress.task(f"simulating {resolved.name}", 1.0) as advance:
        jobs = [Job(run, parts) for parts in run.next_stage_in_parts()]
        run_jobs(jobs, len(jobs), advance)
    return run


def checked_alone(run: Run) -> Result:
    """A run's result, held against the quick bounds."""
    if run.system.replays:
        return run.result()
    checked = check_bounds(run.system, [run.result()], [run.profile], thorough=False)
    checked.log_withdrawals()
    return checked.results[0]
