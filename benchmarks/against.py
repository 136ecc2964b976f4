"""Speed here and in another checkout: `python benchmarks/against.py FOLDER [ratios] [compare]`.

`ratios` are those of speed.py, and `compare` is `aoi compare mcs-b`, first with an empty cache.
Each checkout has a process of its own, and they take turns, so that both meet the same machine.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROUNDS, WARM_ROUNDS = 15, 3
HERE = Path(__file__).resolve().parents[1]
_COMPARE = "-c", "from evaluation.cli.process import run; run()", "compare", "mcs-b"
_ON_REQUEST = """
import json, sys, speed
contests = speed.contests()
print(json.dumps(list(contests)), flush=True)
for label in sys.stdin:
    print(json.dumps([speed.seconds_each(job) for job in contests[label.strip()]]), flush=True)
"""


class Checkout:
    def __init__(self, folder: Path) -> None:
        path = os.pathsep.join(map(str, [folder, folder / "benchmarks"]))
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _ON_REQUEST],
            env=os.environ | {"PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.labels = json.loads(self.process.stdout.readline())

    def ratio(self, label: str) -> float:
        print(label, file=self.process.stdin, flush=True)
        ours, theirs = json.loads(self.process.stdout.readline())
        return theirs / ours


def ratios(other: Path) -> None:
    there, here = Checkout(other), Checkout(HERE)
    print("| what | against | there | here | change |\n" + "| --- " * 5 + "|")
    for label in (label for label in here.labels if label in there.labels):
        rounds = [(there.ratio(label), here.ratio(label)) for _ in range(ROUNDS + 1)][1:]
        old, new = map(statistics.median, zip(*rounds, strict=True))
        print(f"| {label} | {old:,.1f}× | {new:,.1f}× | {new / old - 1:+.0%} |")
    for checkout in (there, here):
        checkout.process.communicate()


def compare(other: Path) -> None:
    def seconds(folder: Path, cache: str) -> float:
        start, variables = (
            time.perf_counter(),
            {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": cache},
        )
        command = [sys.executable, "-P", *_COMPARE]
        subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as theirs, tempfile.TemporaryDirectory() as ours:
        cold, *warm = (
            (seconds(other, theirs), seconds(HERE, ours)) for _ in range(1 + WARM_ROUNDS)
        )
    print("| `aoi compare mcs-b` | there | here | ratio |\n" + "| --- " * 4 + "|")
    medians = map(statistics.median, zip(*warm, strict=True))
    for label, (there, here) in {"cold": cold, "warm": medians}.items():
        print(f"| {label} | {there:.1f} s | {here:.1f} s | {there / here:.2f}× |")


if __name__ == "__main__":
    parts = {"ratios": ratios, "compare": compare}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]).resolve())
