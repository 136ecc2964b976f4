"""The ratios of speed.py, here and in another checkout: `python benchmarks/against.py FOLDER`.

Each checkout has a process of its own, and they take turns, so that both meet the same machine.
"""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

ROUNDS = 15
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


def main(other: Path) -> None:
    there, here = Checkout(other.resolve()), Checkout(Path(__file__).resolve().parents[1])
    print("| what | against | there | here | change |\n" + "| --- " * 5 + "|")
    for label in (label for label in here.labels if label in there.labels):
        rounds = [(there.ratio(label), here.ratio(label)) for _ in range(ROUNDS + 1)][1:]
        old, new = map(statistics.median, zip(*rounds, strict=True))
        print(f"| {label} | {old:,.1f}× | {new:,.1f}× | {new / old - 1:+.0%} |")
    for checkout in (there, here):
        checkout.process.communicate()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
