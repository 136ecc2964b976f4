"""How soon the command starts, and how soon it stops."""

import os
import signal
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from processes import AOI, seconds_for_aoi

_STARTS = ("--help", "list", "compare two-source -p rr", "compare mcs-b")
_LONG_WORK = (
    "compare mcs-b --steps 10000000000",
    "compare lossy:n=4 -p optimal:points=60",
    "design mcs-wide:n=100000",
    "design mcs-wide:n=2000 -p is",
    "benchmark --jobs 2",
    "train random --out agent",
    "reproduce --out paper",
)
_MOMENTS = (0.5, 1.5, 3, 6)  # seconds after the start


def start_up(folder: Path) -> None:
    print("| command | cold (s) | warm (s) |\n| --- | --- | --- |")
    for command in _STARTS:
        cache = tempfile.mkdtemp(dir=folder)
        cold, *warm = (
            seconds_for_aoi(*command.split(), NUMBA_CACHE_DIR=cache, AOI_CACHE_DIR=cache)
            for _ in range(4)
        )
        print(f"| `aoi {command}` | {cold:.1f} | {statistics.median(warm):.2f} |", flush=True)


def interrupts(folder: Path) -> None:
    """Each command is stopped at several moments, while compiling and after."""
    waits = {}
    for command in _LONG_WORK:
        for moment in _MOMENTS:
            for cache in ({}, {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}):
                where = Path(tempfile.mkdtemp(dir=folder))
                waits[command, moment, bool(cache)] = _wait_after(command, moment, where, cache)
    slowest = max(waits, key=lambda key: waits[key])
    print(
        f"Ctrl-C, {len(waits)} times: median {statistics.median(waits.values()):.2f} s, "
        f"longest {waits[slowest]:.2f} s (aoi {slowest[0]})"
    )


def _wait_after(command: str, moment: float, folder: Path, variables: dict[str, str]) -> float:
    with subprocess.Popen(
        [AOI, *command.split()],
        cwd=folder,
        env=os.environ | variables | {"AOI_CACHE_DIR": ""},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as at a terminal
    ) as process:
        time.sleep(moment)
        start = time.perf_counter()
        os.killpg(process.pid, signal.SIGINT)
        try:
            messages = process.communicate(timeout=10)[1]
        finally:
            process.kill()
    if process.returncode not in (130, -signal.SIGINT) or b"Traceback" in messages:
        raise RuntimeError(f"aoi {command} ended with {process.returncode}: {messages.decode()}")
    return time.perf_counter() - start
