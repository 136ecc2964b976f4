"""Processor time here and in another checkout: `python benchmarks/against.py FOLDER [PART...]`.

The parts are `compare`, `steps`, `randomised` and `tests`. The checkouts take turns, so that both
meet the same machine. The floors and goals are for commit 5088e25, and a missed floor sets the
exit status.
"""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROUNDS, COMPARE_ROUNDS, RANDOMISED_ROUNDS = 15, 3, 9
HERE = Path(__file__).resolve().parents[1]
_COMPARE = "-c", "from evaluation.cli.process import run; run()", "compare"
# It uses public names alone, and so runs in either checkout.
_ON_REQUEST = """
import json, sys, time, warnings
import gymnasium as gym
import aoi_env, evaluation, policies
from evaluation.sweeps.plan import read_plan
from speed import Job, env_steps, vector_steps

def runs(systems, names, steps):
    made = [(s, policies.make(name, s)) for s in systems for name in names]
    return Job(lambda: [evaluation.evaluate(*pair, steps) for pair in made], steps * len(made))

warnings.simplefilter("ignore")
suite, plant = [e.system for e in read_plan("suite-v1").systems], aoi_env.load_system("plant")
jobs = [
    env_steps(gym.make("aoi_env/Polling-v0")),
    vector_steps(gym.make_vec("aoi_env/Polling-v0", 1024)),
    runs(suite, ["round-robin", "spms-2", "probabilistic"], 1_000_000),
    runs(suite, ["whittle"], 1_000_000),
    runs(suite, ["look-ahead", "ppo"], 20_000),
    env_steps(gym.make("aoi_env/Network-v0", system=plant)),
    runs([plant], ["adaptive-index"], 300_000),
    vector_steps(gym.make_vec("aoi_env/Network-v0", 1024, system=plant)),
]
for number in sys.stdin:
    job, start = jobs[int(number)], time.process_time()
    job.run()
    print(json.dumps((time.process_time() - start) / job.units), flush=True)
"""
# Whole episodes, with the resets that follow them.
_RANDOMISED = """
import time
import gymnasium as gym, numpy as np, aoi_env

envs = gym.make_vec("aoi_env/Network-v0", 128, system=aoi_env.random_systems())
actions = np.random.default_rng(0).integers(17, size=(1001, 128))
envs.reset(seed=0), envs.step(actions[0]), envs.reset(seed=1)
start = time.process_time()
for each in actions:
    envs.step(each)
print((time.process_time() - start) / (1000 * 128))
"""
_MOST_SLOWER = {
    "`Polling-v0` step": 1.1,
    "`Polling-v0`, 1,024 copies": 1.1,
    "`evaluate` on `suite-v1`, fixed schedules": 1.1,
    "`evaluate` on `suite-v1`, Whittle": 1.1,
    "`evaluate` on `suite-v1`, `look-ahead` and `ppo`": 1.1,
    "`Network-v0` step on `plant`": 1.25,
    "`evaluate`, `adaptive-index` on `plant`": 1.25,
    "`Network-v0`, 1,024 copies": 1.4,
}


class Row(NamedTuple):
    what: str
    there: float  # seconds
    here: float
    speed_up: float
    floor: float
    goal: float


def _variables(folder: Path, caches: Path) -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    path = os.pathsep.join(map(str, [folder, HERE / "benchmarks"]))
    folders = {"NUMBA_CACHE_DIR": str(caches / "code"), "AOI_CACHE_DIR": str(caches / "designs")}
    return inherited | {"PYTHONPATH": path} | folders


def _seconds(command: list[object], variables: dict[str, str], cwd: Path | None = None) -> float:
    """The processor time of a command, with all its threads and children."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), env=variables, cwd=cwd, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _row(what: str, rounds: list[list[float]], floor: float, goal: float) -> Row:
    there, here = map(statistics.median, zip(*rounds, strict=True))
    return Row(what, there, here, statistics.median(a / b for a, b in rounds), floor, goal)


def compare(other: Path, scratch: Path) -> Iterator[Row]:
    sides = _variables(other, scratch / "there"), _variables(HERE, scratch / "here")

    def both(system: str) -> list[float]:
        return [_seconds([sys.executable, "-P", *_COMPARE, system], side) for side in sides]

    def first_time() -> list[float]:
        for caches in [*scratch.iterdir()]:
            shutil.rmtree(caches)
        return both("plant")

    both("--help")  # so that neither pays for Python's bytecode
    yield _row("first `aoi compare plant`", [first_time() for _ in range(COMPARE_ROUNDS)], 2.5, 6)
    yield _row("the same again", [both("plant") for _ in range(COMPARE_ROUNDS)], 6, 20)
    for system in ("relayed", "outages", "radios", "batteries", "control"):
        compiled = set(scratch.glob("here/code/*/step-*"))
        yield _row(f"then `aoi compare {system}`", [both(system)], 3, 8)
        assert compiled == set(scratch.glob("here/code/*/step-*")) != set(), "a step was compiled"


def steps(other: Path, scratch: Path) -> Iterator[Row]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    sides = [
        subprocess.Popen([sys.executable, "-P", "-c", _ON_REQUEST], env=variables, **pipes)
        for variables in (_variables(other, scratch / "there"), _variables(HERE, scratch / "here"))
    ]

    def seconds(side: subprocess.Popen[str], number: int) -> float:
        print(number, file=side.stdin, flush=True)
        return json.loads(side.stdout.readline())

    for number, (what, slower) in enumerate(_MOST_SLOWER.items()):
        rounds = [[seconds(side, number) for side in sides] for _ in range(ROUNDS + 1)][1:]
        yield _row(what, rounds, 1 / slower, 1)
    for side in sides:
        side.communicate()


def randomised(other: Path, scratch: Path) -> Iterator[Row]:
    sides = _variables(other, scratch / "there"), _variables(HERE, scratch / "here")
    command = [sys.executable, "-P", "-c", _RANDOMISED]
    rounds = [
        [float(subprocess.check_output(command, env=side)) for side in sides]
        for _ in range(RANDOMISED_ROUNDS)
    ]
    yield _row("128 copies with a new system in each episode", rounds, 10, 50)


def tests(other: Path, scratch: Path) -> Iterator[Row]:
    """`make test` in a fresh clone of each one's last commit, with its set-up."""
    times = []
    for number, folder in enumerate((other, HERE)):
        subprocess.run(["git", "clone", "--quiet", folder, scratch / str(number)], check=True)
        times.append(_seconds(["make", "test"], dict(os.environ), scratch / str(number)))
    yield _row("`make test` on a fresh clone", [times], 2.5, 5)


def _time(seconds: float) -> str:
    return f"{seconds:,.1f} s" if seconds > 0.1 else f"{1e9 * seconds:,.0f} ns"


if __name__ == "__main__":
    parts = {"compare": compare, "steps": steps, "randomised": randomised, "tests": tests}
    missed = False
    print("| what | there | here | speed-up | floor | goal |\n" + "| --- " * 6 + "|")
    for part in sys.argv[2:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            for row in parts[part](Path(sys.argv[1]).resolve(), Path(scratch)):
                missed |= row.speed_up < row.floor
                ratios = " | ".join(f"{ratio:.2f}×" for ratio in row[3:])
                print(
                    f"| {row.what} | {_time(row.there)} | {_time(row.here)} | {ratios} |",
                    flush=True,
                )
    sys.exit(missed)
