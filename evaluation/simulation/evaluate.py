"""`evaluate`: plans a policy's run, simulates it, estimates its figures, and checks them."""

import functools
import heapq
import itertools
import logging
import operator
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util import checks, progress
from aoi_env._util.arrays import Flags
from aoi_env._util.errors import MAX_STEPS, blamed, located, unknown
from aoi_env._util.progress import Advance
from aoi_env.engine.paths import Batch
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.cutoffs import mention_timeouts
from aoi_env.model.system import System
from evaluation.simulation import diagnose
from evaluation.simulation.bounding import check_bounds
from evaluation.simulation.diagnose import breaches
from evaluation.simulation.divergence import Moments, cut_off, missing_moments, without_upper_end
from evaluation.simulation.drivers import (
    NETWORK,
    POLLING,
    Setup,
    Simulation,
    Wrap,
    make_driver,
    stacked,
)
from evaluation.simulation.estimate import estimates
from evaluation.simulation.plan import BATCHES, Profile, plan_replications, plan_run, steps_to_mix
from evaluation.simulation.result import Result, UntrustedRunWarning
from policies.registry import Resolved, resolve

# One policy's run: plan it, simulate it, estimate its figures, and check them.

_SHORTEST_STAGE = 2  # in gaps between the rarest deliveries, for each batch


class Run:
    """With `in_stages`, it can stop short of its full length, and go on later.

    With `blame_user`, an exception from a user's policy becomes an `InputError`.
    """

    def __init__(
        self,
        system: System,
        resolved: Resolved,
        steps: int | None,
        seed: int,
        warmup: int | None = None,
        *,
        in_stages: bool = False,
        blame_user: bool = False,
        tails: bool = False,
        env: str | None = None,
        wrap: Wrap | None = None,
    ) -> None:
        self.system, self.seed, ask = system, int(seed), _blaming if blame_user else operator.call
        steps, warmup = (None if count is None else int(count) for count in (steps, warmup))
        with located(resolved.name), resolved.home():
            self.profile = profile = Profile.of(system, resolved, ask)
            self._setup = Setup(system, profile, ask, env, wrap, tails, self.seed)
            driver = make_driver(self._setup)
        self.rows = len(driver.paths.roots)
        plan = plan_run(system, profile, self.rows, steps, warmup, in_stages * _SHORTEST_STAGE)
        self._main = Simulation(driver, plan)
        self._result: Result | None = None
        self.earlier_result: Result | None = None  # of the stage before, if it was asked for
        self._keeps_phases = steps_to_mix(system, profile) > plan.stages[-1].steps
        self.depends_on_start = system.replays or self._keeps_phases or profile.meets_offsets
        is_replicated = self.depends_on_start and self.rows == 1
        self.replication_plans = (
            plan_replications(system, profile, plan, warmup) if is_replicated else []
        )
        self._replications: list[Simulation] = []
        self._full_work = sum(p.stages[-1].cuts[-1].step for p in (plan, *self.replication_plans))

    @property
    def stages_left(self) -> int:
        return len(self._main.plan.stages) - self._main.stages_done

    @property
    def steps(self) -> int:
        return self._main.plan.stages[self._main.stages_done - 1].steps

    def next_stage(self) -> Iterator[float]:
        """Simulates for a blink at a time, and yields the share of the full work that this was."""
        for parts in self.next_stage_in_parts():
            yield from parts

    def next_stage_in_parts(self) -> list[Iterator[float]]:
        """The same for the main path and for any replications, which may run side by side."""
        self.earlier_result, self._result = self._result, None
        stages = self._main.stages_done + 1
        parts = [self._main.advance(stages), self._replicate(stages)]
        return [*map(self._shares, parts[: 1 + bool(self.replication_plans)])]

    def _replicate(self, stages: int) -> Iterator[int]:
        for row, plan in enumerate(self.replication_plans):
            if row == len(self._replications):
                driver = make_driver(self._setup._replace(tails=False, first_row=row))
                self._replications.append(Simulation(driver, plan))
            yield from self._replications[row].advance(stages)

    def _shares(self, parts: Iterator[int]) -> Iterator[float]:
        with located(self.profile.name), self.profile.home():
            for steps in parts:
                yield steps / self._full_work

    @functools.cached_property
    def lasting_doubts(self) -> list[str]:
        """The warnings that no length would remove."""
        locked = diagnose.locked_phases(self.profile.locked)
        moments = self._moments.warnings
        return [*self.profile.mismatches, *self._main.driver.doubts, *locked, *moments]

    @functools.cached_property
    def _moments(self) -> Moments:
        """It may probe the policy. That comes after a stage, so that a policy which learns has."""
        is_polled = ~self._silent()[0] | (self._main.batches["polls"].sum(axis=0) > 0)
        with located(self.profile.name), self.profile.home():
            return missing_moments(self._setup, is_polled)

    def _silent(self) -> tuple[Flags, Flags]:
        """The sources that are starved, and those that it is too early to tell of."""
        if self.profile.rates is None:
            return diagnose.find_silent(self.system, self._main.driver.paths)
        return self.profile.rates == 0, np.zeros(len(self.system), bool)

    def result(self) -> Result:
        """Of all that has been simulated."""
        self._result = self._result or self._checked()
        return self._result

    def _checked(self) -> Result:
        system, profile, batches, steps = self.system, self.profile, self._main.batches, self.steps
        starved, undecided = self._silent()
        keeps_phases = self._keeps_phases
        is_infinite = self._moments.is_infinite
        found = checked = estimates(
            system, profile, batches, starved, keeps_phases and self.rows > 1, is_infinite
        )
        # More steps do not shrink the effect of the start, so it is no sign of too few.
        doubts = diagnose.of_length(system, batches, found, starved, undecided, steps)
        if self._replications:
            pooled = stacked([replication.batches for replication in self._replications])
            checked = estimates(system, profile, pooled, starved, keeps_phases, is_infinite)
            found = found.covering(checked, system.replays)
        reads_ages = profile.rule.reads_ages if profile.rule else True
        idle_share = max(0.0, 1 - float(batches["polls"].sum()) / steps)
        disagreements = diagnose.disagreements(
            system,
            checked.totals,
            checked.sources,
            is_long=_is_long(system, batches, starved),
            is_trusted=not doubts,
        )
        doubts += diagnose.undecided_limits(system, found.sources)
        doubts += cut_off(system, found.totals["objective"])
        objective, refined = found.totals["objective"], found.totals["refined"]
        if self._moments.warnings:
            objective, refined = without_upper_end(objective), without_upper_end(refined)
        return Result(
            profile.name,
            found.totals["aoi"],
            found.totals["peak_aoi"],
            found.totals["sampling_rate"],
            objective=objective,
            refined=refined,
            paths=self.rows,
            over_budget=sorted({breach.source for breach in breaches(system, found.sources)}),
            sources=found.sources,
            starved=np.flatnonzero(starved).tolist(),
            steps=steps,
            warmup=self._main.drained + self._main.plan.warmup,
            seed=self.seed,
            compiled=profile.rule is not None,
            warnings=[*self.lasting_doubts, *doubts, *disagreements],
            reads_ages=reads_ages,
            unmodelled=profile.unmodelled,
            idle_share=idle_share,
            disagreements=disagreements,
            replications=len(self._replications),
        )


def _is_long(system: System, batches: Batch, starved: Flags) -> bool:
    """Whether each batch can have had a delivery from each source that counts."""
    deliveries = batches["deliveries"].sum(axis=0)
    return bool((deliveries[(system.weights > 0) & ~starved] >= BATCHES).all())


def _blaming(function: Callable[..., Any], *arguments: Any) -> Any:
    with blamed("it"):
        return function(*arguments)


# Simulations side by side, on threads. No two share any state, so the results are the same.


class Job(NamedTuple):
    run: Run
    parts: Iterator[float]  # each takes a blink, and yields its share of the run's full work


def run_jobs(jobs: Iterable[Job], threads: int, advance: Advance) -> None:
    """The other threads begin while this one still takes `jobs`. Users' policies run afterwards."""
    helpers, users, queue = (_cores() if threads == -1 else threads) - 1, [], _Queue(advance)
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        try:
            helping = []
            for job in jobs:
                if job.run.profile.is_of_the_zoo:
                    queue.add(job)
                    helping += [pool.submit(queue.work)] if helpers else []
                else:
                    users.append(job)
            queue.work()
            for future in helping:
                future.result()
        finally:
            queue.is_stopped = True
    for job in users:
        for share in job.parts:
            advance(share)


class _Queue:
    """A thread takes a short part of the job that has the most left, so that all end together."""

    def __init__(self, advance: Advance) -> None:
        self.is_stopped = False
        self._waiting: list[tuple[float, int, float, Iterator[float]]] = []
        self._lock, self._order, self._advance = threading.Lock(), itertools.count(), advance

    def add(self, job: Job) -> None:
        """The first parts compile, which swaps the process's warning filters. They stay here."""
        work = job.run.profile.rule.work if job.run.profile.rule else 1.0
        taken = sum(itertools.islice(job.parts, 2))
        self._put(taken * work - work, work, taken, job.parts)

    def work(self) -> None:
        while not self.is_stopped:
            with self._lock:
                if not self._waiting:
                    return
                rank, _, work, parts = heapq.heappop(self._waiting)
            if (share := next(parts, None)) is not None:
                self._put(rank + share * work, work, share, parts)

    def _put(self, rank: float, work: float, share: float, parts: Iterator[float]) -> None:
        with self._lock:
            self._advance(share)
            heapq.heappush(self._waiting, (rank, next(self._order), work, parts))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# `evaluate`: the true time averages of a policy, on a simulated sample path.

log = logging.getLogger(__name__)

_MOSTLY = 0.5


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
    resolved, tails, env = resolve(policy, loaded), checks.flag("tails", tails), _env_name(env)
    result = measure(loaded, resolved, steps, seed, warmup, tails=tails, env=env, wrap=wrap)
    for doubt in result.warnings:
        warnings.warn(f"{result.policy}: {doubt}", UntrustedRunWarning, stacklevel=2)
    return result


def to_run(system: SystemLike, assumed: SystemLike | None) -> System:
    if isinstance(system, System):  # for a file, its reader has said this
        mention_timeouts(system.sources)
    loaded = assuming(load_system(system), assumed)
    if (idle := _idle_in_its_log(loaded)) > _MOSTLY:
        log.warning(
            f"the logged poller was idle for {idle:.0%} of the time, and these policies poll back "
            "to back, so their ages are lower than the log's; aoi audit gives those"
        )
    return loaded


def _idle_in_its_log(system: System) -> float:
    """For a replay whose traces have a clock; otherwise 0."""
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
    system: System, resolved: Resolved, steps: int | None, seed: int, *more: Any, **options: Any
) -> Result:
    """With the arguments of `Run`."""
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
    """Its result, held against the quick bounds."""
    if run.system.replays:
        return run.result()
    checked = check_bounds(run.system, [run.result()], [run.profile], thorough=False)
    checked.log_withdrawals()
    return checked.results[0]
