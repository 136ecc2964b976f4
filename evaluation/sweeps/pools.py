"""Cells on this machine. With one job, only a user's file gets a worker process."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from aoi_env.model.system import System
from evaluation.sweeps.inputs import PolicyInput
from evaluation.sweeps.tasks import FAILED, CellOutcome
from evaluation.sweeps.workers import Worker, WorkerDiedError
from policies import registry

Work = Callable[..., CellOutcome]


class LocalPool:
    def __init__(self, jobs: int) -> None:
        self.capacity = jobs  # the tasks to keep under way
        self._threads = ThreadPoolExecutor(jobs)  # each only waits for its worker
        self._idle: list[Worker] = []
        self._busy: dict[Future[CellOutcome], Worker] = {}

    def submit(
        self, work: Work, system: System, policy: PolicyInput, *more: Any
    ) -> Future[CellOutcome]:
        future: Future[CellOutcome]
        if self.capacity == 1 and not _needs_a_process(policy):
            future = Future()
            future.set_result(work(system, policy, *more))
            return future
        worker = self._idle.pop() if self._idle else Worker()
        future = self._threads.submit(worker.run, work, system, policy, *more)
        self._busy[future] = worker
        return future

    def collect(self, future: Future[CellOutcome]) -> CellOutcome:
        worker = self._busy.pop(future, None)
        if isinstance(error := future.exception(), WorkerDiedError):
            return worker_failure(error)
        self._idle += [worker] if worker else []
        return future.result()

    def close(self) -> None:
        """Stop at once, whatever is under way."""
        workers = [*self._busy.values(), *self._idle]
        for worker in self._busy.values():
            worker.kill()
        self._threads.shutdown()
        for worker in workers:
            worker.close()


def _needs_a_process(policy: PolicyInput) -> bool:
    """A policy given or registered in Python may depend on this process, so it runs here."""
    has_registered = any(callable(entry.maker) for entry in registry.ZOO.values())
    return policy.is_users and not (policy.pickled or has_registered)


def worker_failure(error: BaseException) -> CellOutcome:
    reason = " ".join(str(error).split())[:300]
    return CellOutcome(FAILED, f"its worker failed: {reason or type(error).__name__}")
