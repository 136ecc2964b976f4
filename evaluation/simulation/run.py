"""One policy's run, from its plan to its checked result, and several runs side by side."""

import functools
import heapq
import itertools
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util.arrays import Flags
from aoi_env._util.errors import blamed, located
from aoi_env._util.progress import Advance
from aoi_env.engine.measures import TAIL_FIELDS
from aoi_env.engine.paths import Sums
from aoi_env.model.system import System
from aoi_env.model.time_scales import large_buckets
from evaluation.simulation import diagnose
from evaluation.simulation.diagnose import breaches
from evaluation.simulation.divergence import Moments, cut_off, missing_moments, without_upper_end
from evaluation.simulation.drivers import Driver, make_driver
from evaluation.simulation.estimate import estimates
from evaluation.simulation.plan import (
    BATCHES,
    Plan,
    Profile,
    Setup,
    plan_replications,
    plan_run,
    steps_to_mix,
)
from evaluation.simulation.result import Result
from evaluation.simulation.wrapped import Wrap
from policies.registry import Resolved

_STEADY = 5  # mean service times, by which credit in its steady state may fall
_SHORTEST_STAGE = 2  # in gaps between the rarest deliveries, for each batch


class Simulation:
    """Advances a driver's paths along a plan, and keeps the sums of their batches.

    Attributes:
        batches: Each field has a row per batch, but for the tails, which are summed over all.
        drained: The steps that came before the plan's own warm-up, while credit drained.
    """

    def __init__(self, driver: Driver, plan: Plan) -> None:
        self.driver = driver
        self.plan = plan
        self.stages_done = 0
        self.drained = 0
        self.batches: Sums = {}

    def advance(self, stages: int) -> Iterator[int]:
        """Go on until so many stages are done, and yield the planned steps of each short part."""
        if not self.stages_done:
            yield from self._drain()
        for stage in self.plan.stages[self.stages_done : stages]:
            kept = []
            tails = {key: self.batches.pop(key, np.zeros(1)) for key in TAIL_FIELDS}
            for cut in stage.cuts:
                yield from self._until(self.drained + cut.step)
                batch = self.driver.paths.end_batch(cut.row)
                if cut.kept:  # the tails are too large to keep for each batch
                    tails = {key: tails[key] + batch.pop(key) for key in tails if key in batch}
                    kept.append(batch)
            added = _stacked(kept)
            self.batches = {key: self._joined(key, sums) for key, sums in added.items()} | tails
            self.stages_done += 1

    def _until(self, step: int) -> Iterator[int]:
        while steps := min(self.driver.chunk, step - self.driver.paths.steps):
            self.driver.advance(steps)
            yield steps

    def _drain(self) -> Iterator[int]:
        """Go on while a large bucket of credit falls, if it can empty within the plan's limit."""
        most = self.plan.draining
        if not most:
            return
        paths = self.driver.paths
        system = paths.system
        is_large = large_buckets(system)
        noise = (_STEADY * system.means * (1 + system.scov))[is_large]
        shortest = max(self.plan.warmup, self.plan.last_step // 10)
        while self.drained < most:
            before = paths.credit[:, is_large]
            stretch = max(shortest, self.drained // 4)
            self.drained += stretch
            for _ in self._until(self.drained):
                yield 0  # the plan does not count these steps
            after = paths.credit[:, is_large]
            fall = before - after
            if not ((fall > noise) & (after * stretch < fall * most)).any():
                return

    def _joined(self, key: str, added: Any) -> Any:
        """A field's batches after one more stage, which are as many as before.

        Of many paths, each is one batch that grows. One path's earlier batches merge in pairs.
        """
        if (earlier := self.batches.get(key)) is None:
            return added
        if len(added) == len(earlier):
            return earlier + added
        return np.vstack([earlier[::2] + earlier[1::2], added])


def _stacked(batches: list[Sums]) -> Sums:
    return {key: np.vstack([batch[key] for batch in batches]) for key in batches[0]}


class Run:
    """A policy on a system: its main simulation, any replications, and the result so far.

    With `in_stages`, it can stop short of its full length, and go on later. With `blame_user`, an
    exception from a user's policy becomes an `InputError`.

    Attributes:
        rows: The number of paths of the main simulation.
        earlier_results: Those of the stages before, as far as they were asked for.
        depends_on_start: Whether a path does not forget how it began within the run.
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
        self.system = system
        self.seed = int(seed)
        steps = None if steps is None else int(steps)
        warmup = None if warmup is None else int(warmup)
        ask = _blaming if blame_user else operator.call
        with located(resolved.name), resolved.home():
            self.profile = profile = Profile.of(system, resolved, ask)
            self._setup = Setup(system, profile, ask, env, wrap, tails, self.seed)
            driver = make_driver(self._setup)
        self.rows = len(driver.paths)
        shortest_batch = _SHORTEST_STAGE if in_stages else 0
        plan = plan_run(system, profile, self.rows, steps, warmup, shortest_batch)
        self._main = Simulation(driver, plan)
        self._result: Result | None = None
        self.earlier_results: list[Result] = []
        self._keeps_phases = steps_to_mix(system, profile) > plan.stages[-1].steps
        self.depends_on_start = system.replays or self._keeps_phases or profile.meets_offsets
        self.replication_plans: list[Plan] = []
        if self.depends_on_start and self.rows == 1:
            self.replication_plans = plan_replications(system, profile, plan, warmup)
        self._replications: list[Simulation] = []
        self._full_work = sum(each.last_step for each in (plan, *self.replication_plans))

    @property
    def stages_left(self) -> int:
        return len(self._main.plan.stages) - self._main.stages_done

    @property
    def steps(self) -> int:
        """The steps that have been measured, over all paths."""
        return self._main.plan.stages[self._main.stages_done - 1].steps

    def next_stage(self) -> Iterator[float]:
        """Simulate a short part at a time, and yield the share of the full work that it was."""
        for parts in self.next_stage_in_parts():
            yield from parts

    def next_stage_in_parts(self) -> list[Iterator[float]]:
        """The same for the main path and for any replications, which may run side by side."""
        if self._result is not None:
            self.earlier_results.append(self._result)
        self._result = None
        stages = self._main.stages_done + 1
        parts = [self._shares(self._main.advance(stages))]
        if self.replication_plans:
            parts.append(self._shares(self._replicate(stages)))
        return parts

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
        """The result of all that has been simulated."""
        if self._result is None:
            self._result = self._checked()
        return self._result

    def _checked(self) -> Result:
        system = self.system
        profile = self.profile
        batches = self._main.batches
        starved, undecided = self._silent()
        is_infinite = self._moments.is_infinite
        samples_phases = self._keeps_phases and self.rows > 1
        found = estimates(system, profile, batches, starved, samples_phases, is_infinite)
        # More steps do not shrink the effect of the start, so it is no sign of too few.
        doubts = diagnose.of_length(system, batches, found, starved, undecided, self.steps)
        checked = found
        if self._replications:
            pooled = _stacked([replication.batches for replication in self._replications])
            checked = estimates(system, profile, pooled, starved, self._keeps_phases, is_infinite)
            found = found.covering(checked, system.replays)
        disagreements = diagnose.disagreements(
            system,
            checked.totals,
            checked.sources,
            is_long=_is_long(system, batches, starved),
            is_trusted=not doubts,
        )
        objective = found.totals["objective"]
        refined = found.totals["refined"]
        doubts += diagnose.undecided_limits(system, found.sources)
        doubts += cut_off(system, objective)
        if self._moments.warnings:
            objective = without_upper_end(objective)
            refined = without_upper_end(refined)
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
            steps=self.steps,
            warmup=self._main.drained + self._main.plan.warmup,
            seed=self.seed,
            compiled=profile.rule is not None,
            warnings=[*self.lasting_doubts, *doubts, *disagreements],
            reads_ages=profile.rule.reads_ages if profile.rule else True,
            unmodelled=profile.unmodelled,
            idle_share=max(0.0, 1 - float(batches["polls"].sum()) / self.steps),
            disagreements=disagreements,
            replications=len(self._replications),
        )


def _is_long(system: System, batches: Sums, starved: Flags) -> bool:
    """Whether each batch can have had a delivery from each source that counts."""
    deliveries = batches["deliveries"].sum(axis=0)
    return bool((deliveries[(system.weights > 0) & ~starved] >= BATCHES).all())


def _blaming(function: Callable[..., Any], *arguments: Any) -> Any:
    with blamed("it"):
        return function(*arguments)


class Job(NamedTuple):
    """Some simulation of a run, which is done by taking its parts."""

    run: Run
    parts: Iterator[float]  # each is short, and yields its share of the run's full work


def run_jobs(jobs: Iterable[Job], threads: int, advance: Advance) -> None:
    """Do the jobs side by side. No two share any state, so the results are those of one thread.

    The other threads begin while this one still takes `jobs`. Users' policies run afterwards, one
    at a time.
    """
    helpers = (_cores() if threads == -1 else threads) - 1
    queue = _Queue(advance)
    of_users = []
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        try:
            helping = []
            for job in jobs:
                if not job.run.profile.is_of_the_zoo:
                    of_users.append(job)
                    continue
                queue.add(job)
                if helpers:
                    helping.append(pool.submit(queue.work))
            queue.work()
            for future in helping:
                future.result()
        finally:
            queue.is_stopped = True
    for job in of_users:
        for share in job.parts:
            advance(share)


class _Queue:
    """A thread takes a short part of the job that has the most left, so that all end together."""

    def __init__(self, advance: Advance) -> None:
        self.is_stopped = False
        self._waiting: list[tuple[float, int, float, Iterator[float]]] = []
        self._lock = threading.Lock()
        self._order = itertools.count()  # breaks ties in the heap
        self._advance = advance

    def add(self, job: Job) -> None:
        """The first parts stay on this thread, as compiling swaps the warning filters."""
        work = job.run.profile.rule.work if job.run.profile.rule else 1.0
        taken = sum(itertools.islice(job.parts, 2))
        self._put(taken * work - work, work, taken, job.parts)

    def work(self) -> None:
        """Take parts until no job is waiting."""
        while not self.is_stopped:
            with self._lock:
                if not self._waiting:
                    return
                rank, _, work, parts = heapq.heappop(self._waiting)
            if (share := next(parts, None)) is not None:
                self._put(rank + share * work, work, share, parts)

    def _put(self, rank: float, work: float, share: float, parts: Iterator[float]) -> None:
        """Report a part as done, and queue its job again. The rank is minus the work left."""
        with self._lock:
            self._advance(share)
            heapq.heappush(self._waiting, (rank, next(self._order), work, parts))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
