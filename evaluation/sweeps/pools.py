"""Where cells run: in worker processes on this machine, or on a Dask cluster."""

import json
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any, TypeVar

import cloudpickle

from aoi_env._util.errors import InputError
from aoi_env.model.system import System
from evaluation.sweeps.inputs import PolicyInput
from evaluation.sweeps.tasks import FAILED, CellOutcome
from policies import registry

log = logging.getLogger(__name__)

T = TypeVar("T")
Work = Callable[..., CellOutcome]

_TRIES = 3  # on a cluster, for a user's code whose process dies
_thread = threading.local()  # each of Dask's threads keeps a `worker` for users' code
_START = (
    f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); import {__name__} as w; w.serve()"
)
# A worker has its own process group, so that only the parent handles Ctrl-C.
_DETACH: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _DETACH = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


class WorkerDiedError(Exception):
    """A worker's process ended before it answered."""


class Worker:
    """A process that runs one task at a time, so that whatever a task does to it costs only that.

    It is a plain subprocess, since Dask's workers may not start the children of `multiprocessing`.
    Its input closes when its parent ends, on any platform and however that happens, and then it
    ends too.
    """

    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", _START, json.dumps(list(map(str, sys.path)))]
        pipe = subprocess.PIPE
        # With a thread for each core in every worker, torch waits on itself ten times as long.
        env = {"OMP_NUM_THREADS": "1", **os.environ}
        self._process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=env, **_DETACH)

    def run(self, work: Callable[..., T], *arguments: Any) -> T:
        task = cloudpickle.dumps((work, arguments))
        try:
            _send(self._process.stdin, task)
            answer: T = pickle.loads(_receive(self._process.stdout))
        except (EOFError, OSError, ValueError):
            self.close()
            raise WorkerDiedError(_how_it_ended(self._process.returncode)) from None
        return answer

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        with suppress(OSError):
            self._process.stdin.close()
        self._process.wait()
        self._process.stdout.close()


def serve() -> None:
    """A worker's main loop: it reads tasks from its input, and writes their answers."""
    inbox = os.fdopen(os.dup(0), "rb")
    outbox = os.fdopen(os.dup(1), "wb")
    # What a task itself reads or prints must not touch those two pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                waiting.put(_receive(inbox))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        work, arguments = pickle.loads(waiting.get())
        answer = cloudpickle.dumps(work(*arguments))
        sys.stderr.flush()
        with suppress(BrokenPipeError):
            _send(outbox, answer)


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8))
    pipe.write(message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    size = int.from_bytes(pipe.read(8))
    message = pipe.read(size)
    if not 0 < size == len(message):
        raise EOFError
    return message


def _how_it_ended(status: int) -> str:
    if status < 0:
        return f"the process was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"the process exited with status {status}"


class LocalPool:
    """Runs cells on this machine. With one job, only a user's file gets a worker process."""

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
            return _worker_failure(error)
        if worker:
            self._idle.append(worker)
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


def _worker_failure(error: BaseException) -> CellOutcome:
    reason = " ".join(str(error).split())[:300]
    return CellOutcome(FAILED, f"its worker failed: {reason or type(error).__name__}")


class ClusterPool:
    """Runs cells on a Dask cluster, which gives the task of a worker that dies to another."""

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
            return _worker_failure(error)

    def close(self) -> None:
        self._sent.clear()
        self._client.close()

    def _shared(self, value: Any) -> Any:
        """A large argument is sent once, as a task of its own, so that a lost copy is replaced."""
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
        worker: Worker = getattr(_thread, "worker", None) or Worker()
        _thread.worker = None
        try:
            outcome = worker.run(work, system, policy, *more)
        except WorkerDiedError as error:
            outcome = _worker_failure(error)
        else:
            _thread.worker = worker
            break
    return outcome
