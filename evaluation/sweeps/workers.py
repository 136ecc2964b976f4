"""A process that runs one task at a time, so that whatever a task does to it costs only that task.

It is a plain subprocess, since Dask's workers may not start the children of `multiprocessing`. Its
input closes when its parent ends, on any platform and however that happens, and then it ends too.
"""

import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar

import cloudpickle

T = TypeVar("T")

_START = (
    f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); import {__name__} as w; w.serve()"
)
# A worker has its own process group, so that only the parent handles Ctrl-C.
_DETACH: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _DETACH = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


class WorkerDiedError(Exception):
    pass


class Worker:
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
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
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
