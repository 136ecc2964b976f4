"""Cells on a Dask cluster, which gives the task of a worker that dies to another."""

import logging
import pickle
import threading
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

import cloudpickle

from aoi_env._support.errors import InputError
from evaluation.sweeps.pools import Work, worker_failure
from evaluation.sweeps.tasks import CellOutcome
from evaluation.sweeps.workers import Worker, WorkerDiedError

log = logging.getLogger(__name__)

_TRIES = 3
_thread = threading.local()


class ClusterPool:
    capacity = 2000  # tasks under way; a fixed number, since workers may join at any time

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
        self._sent: dict[int, Any] = {}

    def submit(self, work: Work, *arguments: Any) -> Future[CellOutcome]:
        shared = map(self._shared, arguments)
        future: Future[CellOutcome] = self._executor.submit(_run, work, *shared)
        return future

    def collect(self, future: Future[CellOutcome]) -> CellOutcome:
        try:
            return future.result()
        except Exception as error:
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise InputError(
                    f"lost the scheduler at {self._address}; finished cells are saved, so run "
                    "the same command to go on"
                ) from None
            return worker_failure(error)

    def close(self) -> None:
        self._sent.clear()
        self._client.close()

    def _shared(self, value: Any) -> Any:
        """Sent once, as a task of its own, so that the scheduler can replace a lost copy."""
        if value is None or isinstance(value, int):
            return value
        if id(value) not in self._sent:
            pickled = cloudpickle.dumps(value)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._sent[id(value)] = self._client.submit(bytes, pickled, pure=False)
            weakref.finalize(value, self._sent.pop, id(value), None)
        return self._sent[id(value)]


def _run(work: Work, *sent: Any) -> CellOutcome:
    """A user's code gets a process of its own, since Dask's threads draw on `random` too."""
    system, policy, *more = (pickle.loads(a) if isinstance(a, bytes) else a for a in sent)
    if not policy.is_users:
        return work(system, policy, *more)
    for _ in range(_TRIES):
        worker: Worker = vars(_thread).pop("worker", None) or Worker()
        try:
            outcome = worker.run(work, system, policy, *more)
        except WorkerDiedError as error:
            outcome = worker_failure(error)
        else:
            _thread.worker = worker
            break
    return outcome
