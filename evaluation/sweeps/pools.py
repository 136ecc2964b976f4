"""Where cells run: in this process, in joblib's worker processes, or on a Dask cluster."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, nullcontext
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, require_extra
from evaluation.sweeps.tasks import FAILED, Outcome

log = logging.getLogger(__name__)

Work = Callable[..., Outcome]


class Pool:
    """Runs work in this process. The others keep to its methods."""

    capacity = 1  # the tasks to keep under way

    def submit(self, work: Work, *arguments: Any) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(work(*arguments))
        return future

    def collect(self, future: Future[Outcome]) -> Outcome:
        return future.result()

    def close(self) -> None:
        """Stop at once, whatever is under way."""


def choose(jobs: int, scheduler: str | None) -> Callable[[], Pool]:
    """Checks the choice now. The pool starts when it is called for."""
    import joblib

    if checks.whole("jobs", jobs, -1, 4096) == 0:
        raise InputError("jobs must be 1 or more, or -1 for every core", "jobs")
    if scheduler is None:
        workers = joblib.cpu_count() if jobs == -1 else int(jobs)
        return Pool if workers == 1 else lambda: _Processes(workers)
    if jobs != 1:
        raise InputError("jobs is for this machine, and scheduler for a cluster; keep one")
    require_extra("cluster", "distributed")
    return lambda: _Cluster(scheduler)


class _Processes(Pool):
    """An executor for each worker, so that a worker's death fails only the task that it had."""

    def __init__(self, workers: int) -> None:
        self.capacity = workers
        self._idle: list[Any] = []
        self._busy: dict[Future[Outcome], Any] = {}

    def submit(self, work: Work, *arguments: Any) -> Future[Outcome]:
        from joblib.externals.loky import ProcessPoolExecutor

        with nullcontext() if self._idle else _ctrl_c_ignored():
            if not self._idle:
                self._idle.append(
                    ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),))
                )
            future: Future[Outcome] = self._idle[-1].submit(work, *arguments)
        self._busy[future] = self._idle.pop()
        return future

    def collect(self, future: Future[Outcome]) -> Outcome:
        executor = self._busy.pop(future)
        if error := future.exception():
            executor.shutdown(kill_workers=True)
            return _lost(error)
        self._idle.append(executor)
        return future.result()

    def close(self) -> None:
        for executor in self._busy.values():
            executor.shutdown(kill_workers=True)
        for executor in self._idle:
            executor.shutdown()


@contextmanager
def _ctrl_c_ignored() -> Iterator[None]:
    """A worker that starts in the block inherits this, and so is quiet while it loads."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Cluster(Pool):
    """Dask gives the task of a worker that dies to another."""

    capacity = 2000  # workers may join at any time, so there is no telling how many are of use

    def __init__(self, address: str) -> None:
        import distributed

        connect: Callable[..., Any] = distributed.Client
        self._address = address
        try:
            self._client = connect(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address} ({error}); start one with "
                "'dask scheduler', and give the address that it prints"
            ) from None
        if not self._client.nthreads():
            log.info(f"{address} has no workers yet; waiting for them")
        self._executor = self._client.get_executor(pure=False)

    def submit(self, work: Work, *arguments: Any) -> Future[Outcome]:
        # Bound together, or Dask would take the arguments apart in search of its own futures.
        future: Future[Outcome] = self._executor.submit(_Task(work, arguments).run)
        return future

    def collect(self, future: Future[Outcome]) -> Outcome:
        try:
            return future.result()
        except Exception as error:
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise InputError(
                    f"lost the scheduler at {self._address}; finished cells are saved, so run "
                    "the same command to go on"
                ) from None
            return _lost(error)

    def close(self) -> None:
        self._client.close()


class _Task:
    def __init__(self, work: Work, arguments: tuple[Any, ...]) -> None:
        self._work, self._arguments = work, arguments

    def run(self) -> Outcome:
        return self._work(*self._arguments)


def _lost(error: BaseException) -> Outcome:
    reason = " ".join(str(error).split())[:300]
    return Outcome(FAILED, f"its worker failed with {type(error).__name__}: {reason}")
