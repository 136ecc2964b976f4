"""Simulates the policies of a comparison: to fixed lengths, or as a race to a precision."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from aoi_env._support import progress
from aoi_env.model.system import System
from evaluation.simulation import stopping
from evaluation.simulation.baselines import baseline_names
from evaluation.simulation.running import Run
from evaluation.simulation.side_by_side import Job, run_jobs
from policies.resolving import Resolved


class Sampler(NamedTuple):
    steps: int | None
    seed: int
    precision: float | None
    threads: int

    def start(
        self, system: System, policies: Iterable[Resolved], count: int, tails: bool = False
    ) -> list[Run]:
        """Each one's first stage, while the next are still being made. Without a precision, all."""
        # A short run would meet only a part of a replayed log.
        in_stages, runs = self.precision is not None and not system.replays, []
        make = functools.partial(Run, in_stages=in_stages, blame_user=True, tails=tails)

        def job(policy: Resolved) -> Job:
            run = make(system, policy, self.steps, self.seed)
            runs.append(run)
            return Job(run, run.next_stage())

        self._simulate(map(job, policies), count)
        return runs

    def race(self, system: System, runs: Sequence[Run], informed: Sequence[Run | None]) -> None:
        """It goes in rounds, so that the lengths do not depend on the threads.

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
            targets = stopping.targets(system, [run.result() for run in runs], precision)
            # Other figures are differences from a baseline's, or between twins.
            wanted = [
                precision if pairs or run.profile.name in baseline_names(system) else target
                for run, target in itertools.zip_longest(everyone, targets)
            ]
            parts = map(stopping.settle, everyone, wanted)
            self._simulate(map(Job, everyone, parts), len(everyone))
            going_on = stopping.in_contention(system, runs) or stopping.shorter_of(pairs)
            if not going_on and before == [run.steps for run in everyone]:
                return

    def _simulate(self, jobs: Iterable[Job], count: int) -> None:
        with progress.task("policies", count) as advance:
            run_jobs(jobs, self.threads, advance)
