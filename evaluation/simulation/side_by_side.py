"""Several runs at once, on threads. No two share any state, so the results are the same."""

import heapq
import itertools
import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from aoi_env._support import progress
from evaluation.simulation.measuring import Run
from evaluation.simulation.threads import is_of_the_zoo


def simulate_all(runs: Iterable[Run], count: int, jobs: int) -> None:
    """The other threads begin while this one still takes `runs`, of which there are about `count`.

    Users' policies run alone, afterwards.
    """
    others, users = (_cores() if jobs == -1 else jobs) - 1, []
    with progress.task("policies", count) as advance:
        board = _Board(advance)
        with ThreadPoolExecutor(max(others, 1)) as pool:
            try:
                helping = []
                for run in runs:
                    if not is_of_the_zoo(run.resolved):
                        users.append(run)
                        continue
                    board.add(run)
                    helping += [pool.submit(board.work)] if others else []
                board.work()
                for future in helping:
                    future.result()
            finally:
                board.is_stopped = True
        for run in users:
            run.simulate()
            advance(1)


class _Board:
    """A thread takes a short part of the run that has the most left, so that all end together."""

    def __init__(self, advance: progress.Advance) -> None:
        self.is_stopped = False
        self._waiting: list[tuple[float, int, float, Iterator[float]]] = []
        self._lock, self._order, self._advance = threading.Lock(), itertools.count(), advance

    def add(self, run: Run) -> None:
        """The first part compiles, which swaps the process's warning filters. It stays here."""
        work = run.length.steps * run.resolved.policy.rule.work
        self._take_part(-work, work, run.in_parts())

    def work(self) -> None:
        while not self.is_stopped:
            with self._lock:
                if not self._waiting:
                    return
                rank, _, work, parts = heapq.heappop(self._waiting)
            self._take_part(rank, work, parts)

    def _take_part(self, rank: float, work: float, parts: Iterator[float]) -> None:
        if (share := next(parts, None)) is not None:
            with self._lock:
                self._advance(share)
                heapq.heappush(self._waiting, (rank + share * work, next(self._order), work, parts))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
