"""Simulations side by side, on threads. No two share any state, so the results are the same."""

import heapq
import itertools
import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from aoi_env._support.progress import Advance
from evaluation.simulation.running import Run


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
