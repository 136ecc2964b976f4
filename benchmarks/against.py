"""Processor time here and in another checkout: `python benchmarks/against.py FOLDER [PART...]`.

The floors and goals are for commit aff4beb, and a missed floor sets the exit status. The two sides
of a row take turns, so that both meet the same machine, and its ratio is the median of the rounds.
"""

import argparse
import contextlib
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parents[1]
_EVALUATE = ["-c", "import evaluation; evaluation.evaluate('plant', 'round-robin')"]
_AOI = ["-c", "from evaluation.cli.process import run; run()"]
# Runs of these lengths are long enough that the steps take most of their time.
_NETWORK_STEPS = 1_000_000
_WHITTLE_STEPS = 3_000_000
_PATTERN_STEPS = 20_000_000


class Row(NamedTuple):
    """A measurement with its floor and goal.

    Its ratio is a speed-up, which must reach the floor. With `is_cost` it is our time over the
    baseline's, which must stay within the floor.
    """

    what: str
    rounds: list[tuple[float, float]]  # the baseline's seconds, and ours
    floor: float
    goal: float
    is_cost: bool = False

    @property
    def ratio(self) -> float:
        speed_up = statistics.median(baseline / ours for baseline, ours in self.rounds)
        return 1 / speed_up if self.is_cost else speed_up

    def meets(self, target: float) -> bool:
        return self.ratio <= target if self.is_cost else self.ratio >= target

    def __str__(self) -> str:
        times = [_in_units(statistics.median(side)) for side in zip(*self.rounds, strict=True)]
        unit = "× the time" if self.is_cost else "×"
        ratios = [f"{ratio:.3g}{unit}" for ratio in (self.ratio, self.floor, self.goal)]
        if not self.meets(self.floor):
            verdict = "missed"
        elif self.meets(self.goal):
            verdict = "goal"
        else:
            verdict = "floor"
        return f"| {' | '.join([self.what, *times, *ratios, verdict])} |"


def _in_units(seconds: float) -> str:
    return f"{seconds:,.1f} s" if seconds > 0.1 else f"{1e9 * seconds:,.1f} ns"


def _variables(checkout: Path) -> dict[str, str]:
    """The environment in which Python runs that checkout's code."""
    variables = os.environ | {"PYTHONPATH": str(checkout)}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    return variables


def _seconds(command: list[str], variables: dict[str, str], folder: str) -> float:
    """The processor time of a command, with all its threads and children."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(command, env=variables, cwd=folder, capture_output=True, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _with_empty_caches(checkout: Path, arguments: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": f"{folder}/code", "AOI_CACHE_DIR": f"{folder}/designs"}
        return _seconds([sys.executable, *arguments], _variables(checkout) | caches, folder)


def _first_times(other: Path, arguments: list[str], rounds: int) -> list[tuple[float, float]]:
    for checkout in (other, HERE):  # so that neither pays for Python's bytecode
        packages = [checkout / name for name in ("aoi_env", "policies", "evaluation")]
        command = [sys.executable, "-m", "compileall", "-q", *packages]
        subprocess.run(command, env=_variables(checkout), check=True)
    return [
        (_with_empty_caches(other, arguments), _with_empty_caches(HERE, arguments))
        for _ in range(rounds)
    ]


@contextlib.contextmanager
def _timer(checkout: Path) -> Iterator[Callable[[str], float]]:
    """A process in that checkout, which times a step of any job of `step_jobs.py` on request."""
    with subprocess.Popen(
        [sys.executable, HERE / "benchmarks" / "step_jobs.py"],
        env=_variables(checkout),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def seconds(job: str) -> float:
            print(job, file=process.stdin, flush=True)
            answer = process.stdout.readline()
            if not answer:
                sys.exit(f"the job {job!r} failed in {checkout}")
            return float(answer)

        yield seconds


def _in_turns(
    baseline: Callable[[str], float],
    baseline_job: str,
    ours: Callable[[str], float],
    our_job: str,
    rounds: int,
) -> list[tuple[float, float]]:
    """One more round comes first and is left out, since it compiles."""
    return [(baseline(baseline_job), ours(our_job)) for _ in range(rounds + 1)][1:]


def first_evaluate(other: Path, rounds: int = 3) -> Iterator[Row]:
    times = _first_times(other, _EVALUATE, rounds)
    yield Row('a first `evaluate("plant", "round-robin")`', times, floor=1.7, goal=3)


def first_compare(other: Path, rounds: int = 3) -> Iterator[Row]:
    times = _first_times(other, [*_AOI, "compare", "plant"], rounds)
    yield Row("a first `aoi compare plant`", times, floor=1.7, goal=5)


def _step_contests() -> Iterator[tuple[str, str, float, float]]:
    """Each row's label, job, floor and goal."""
    targets = {"survey": (2, 8), "fading": (2, 8), "queues": (2, 8), "plant": (0.7, 1)}
    for system, (floor, goal) in targets.items():
        informed = "adaptive-index" if system == "plant" else "observing"
        for policy in ("round-robin", "whittle", informed):
            label = "an index of the observed fields" if policy == "observing" else f"`{policy}`"
            job = f"evaluate {system} {policy} {_NETWORK_STEPS}"
            yield f"`{system}` in `evaluate`, {label}", job, floor, goal
        yield f"`{system}` in 256 copies", f"network 256 {system}", floor, goal
    yield "`mcs-b` under Whittle", f"evaluate mcs-b whittle {_WHITTLE_STEPS}", 0.7, 1
    yield "`mcs-b` under a pattern", f"evaluate mcs-b insertion-search {_PATTERN_STEPS}", 0.55, 1


def steps(other: Path, rounds: int = 3) -> Iterator[Row]:
    with _timer(other) as there, _timer(HERE) as here:
        for what, job, floor, goal in _step_contests():
            yield Row(what, _in_turns(there, job, here, job, rounds), floor, goal)


def cartpole(other: Path, rounds: int = 9) -> Iterator[Row]:
    """The baseline is Gymnasium's CartPole, and not the other checkout."""
    with _timer(HERE) as here:
        for what, form in (("single", "single"), ("1,024 copies", "vector 1024")):
            times = _in_turns(
                here, f"{form} CartPole-v1", here, f"{form} aoi_env/Polling-v0", rounds
            )
            yield Row(f"`Polling-v0`, {what}, beside CartPole", times, floor=2, goal=4)


def sampled(other: Path, rounds: int = 5) -> Iterator[Row]:
    """The baseline is as many copies of the default system here. A round is a whole episode."""
    with _timer(HERE) as here:
        times = _in_turns(here, "network 128 outages", here, "network 128 sampled", rounds)
    what = "128 copies with a new system in each episode, over 128 fixed ones"
    yield Row(what, times, floor=30, goal=8, is_cost=True)


def _in_a_fresh_clone(checkout: Path) -> float:
    """`make test` in a fresh clone of the last commit, with its set-up and with empty caches."""
    inherited = "PYTHONPATH", "PYTHONPYCACHEPREFIX", "NUMBA_CACHE_DIR"
    variables = {name: value for name, value in os.environ.items() if name not in inherited}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", checkout, folder], check=True)
        return _seconds(["make", "test"], variables, folder)


def make_test(other: Path, rounds: int = 1) -> Iterator[Row]:
    times = [(_in_a_fresh_clone(other), _in_a_fresh_clone(HERE)) for _ in range(rounds)]
    yield Row("`make test` on a fresh clone", times, floor=1, goal=2)


PARTS = {
    "evaluate": first_evaluate,
    "compare": first_compare,
    "steps": steps,
    "cartpole": cartpole,
    "sampled": sampled,
    "tests": make_test,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the other checkout")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--rounds", type=int, help="in place of each part's own number")
    given = parser.parse_args()
    if not (given.folder / "aoi_env").is_dir():
        parser.error(f"{given.folder} is not a checkout of aoi-env")
    if not set(given.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    options = {"rounds": given.rounds} if given.rounds else {}
    print("| what | baseline | here | ratio | floor | goal | reached |")
    print("| --- " * 7 + "|")
    status = 0
    for part in given.parts or PARTS:
        for row in PARTS[part](given.folder.resolve(), **options):
            print(row, flush=True)
            if not row.meets(row.floor):
                status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
