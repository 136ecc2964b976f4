"""The cost of a command in a process of its own. For Linux."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

AOI = Path(sys.executable).with_name("aoi")


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # at the peak
    output: str


def run(*command: object, **variables: str) -> Cost:
    start = time.perf_counter()
    with subprocess.Popen(
        [str(word) for word in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | variables,
    ) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed: {output}")
    return Cost(time.perf_counter() - start, usage.ru_maxrss / 1024, output)


def run_aoi(*arguments: object, **variables: str) -> Cost:
    return run(AOI, *arguments, **variables)
