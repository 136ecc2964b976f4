"""Close comparisons: `python benchmarks/close.py`. Name parts to run only those."""

import functools
import statistics
import sys
import time
import warnings
from unittest import mock

import numpy as np
from processes import seconds_for_aoi

import aoi_env
import evaluation
import policies
from aoi_env import System
from evaluation.simulation import deciders
from evaluation.sweeps.plan import read_plan

SUITE = [entry.label for entry in read_plan("suite-v1").systems]
FAMILIES = ["gamma", "lognormal", "deterministic", "hyperexponential", "uniform", "geometric"]


def widths() -> None:
    print("| system | refined | half width | plain | time added |\n" + "| --- " * 5 + "|")
    for name in SUITE:
        policy = policies.make("variance-index", name)
        runs = [evaluation.evaluate(name, policy, 10**6, seed) for seed in range(10)]
        refined, plain = (
            np.mean([getattr(run, key).high / getattr(run, key).mean - 1 for run in runs])
            for key in ("refined", "aoi")
        )
        mean = np.mean([run.refined.mean for run in runs])
        print(
            f"| `{name}` | {mean:.5g} | {refined:.3%} | {plain:.2%} | {_added(name, policy):.0%} |"
        )


def _added(name: str, policy: policies.Policy) -> float:
    def seconds() -> float:
        start = time.perf_counter()
        evaluation.evaluate(name, policy, 10**6)
        return time.perf_counter() - start

    def without() -> float:
        with mock.patch.object(deciders, "variates", return_value=[]):
            return seconds()

    return statistics.median(seconds() / without() for _ in range(15)) - 1


def coverage() -> None:
    cases = {
        "loss 0.1, 0.3, 0.5": {"loss": [0.1, 0.3, 0.5]},
        "outages of 20 for 20% of the time": {"outage_share": 0.2, "outage_time": 20},
        "lognormal, scov 20": {"scov": 20, "distribution": "lognormal"},
    }
    print("| system | policy | refined | plain | warned |\n" + "| --- " * 5 + "|")
    for label, keys in cases.items():
        system = System.from_moments([3, 1, 2], [1, 2, 3], **keys)
        for name in ("annealed", "probabilistic"):
            policy = policies.make(name, system)
            with warnings.catch_warnings(action="ignore"):
                runs = [evaluation.evaluate(system, policy, 10**5, seed) for seed in range(400)]
            if runs[0].aoi.exact is not None:
                flags = [
                    [*(e.low <= e.exact <= e.high for e in (r.refined, r.aoi)), bool(r.warnings)]
                    for r in runs
                ]
                shares = " | ".join(f"{share:.1%}" for share in np.mean(flags, axis=0))
                print(f"| {label} | `{name}` | {shares} |", flush=True)


def stopping() -> None:
    """Of `compare` at the command's precision, beside the same seeds at full length."""
    three = functools.partial(System.from_moments, [3, 1, 2], [1, 2, 3])
    cases = {
        "`three-mixed`": aoi_env.load_system("three-mixed"),
        "`mcs-b:n=10`": aoi_env.load_system("mcs-b:n=10"),
        "loss 0.1, 0.3, 0.5": three(loss=[0.1, 0.3, 0.5]),
        "outages of 20 for 20% of the time": three(outage_share=0.2, outage_time=20),
        "lognormal, scov 5": three(scov=5, distribution="lognormal"),
        "`relayed`": aoi_env.load_system("relayed"),
        "`plant`": aoi_env.load_system("plant"),
    }
    print("| system | covered | at full length | mean steps | warned |\n" + "| --- " * 5 + "|")
    for label, system in cases.items():
        made = [policies.make(name, system) for name in ("annealed", "probabilistic")]
        runs = [evaluation.evaluate(system, policy, 10**8, 10**6).refined for policy in made]
        truths = [run.exact or run.mean for run in runs]
        columns = []
        for precision in (0.005, None):
            found = [
                (
                    result.refined.low <= truth <= result.refined.high,
                    result.steps,
                    bool(result.warnings),
                )
                for seed in range(300)
                for result, truth in zip(
                    evaluation.compare(system, made, seed=seed, precision=precision).results,
                    truths,
                    strict=True,
                )
            ]
            columns.append(np.mean(found, axis=0))
        (covered, steps, warned), (at_full, _, _) = columns
        print(
            f"| {label} | {covered:.1%} | {at_full:.1%} | {steps:,.0f} | {warned:.0%} |", flush=True
        )


def bounds() -> None:
    print("| system | plain | tight | seconds |\n" + "| --- " * 4 + "|")
    for name in SUITE:
        start, tight = time.perf_counter(), aoi_env.tight_bound(name)
        seconds, plain = (
            time.perf_counter() - start,
            aoi_env.lower_bounds(aoi_env.load_system(name)),
        )
        print(f"| `{name}` | {plain.any:.5g} | {tight:.5g} | {seconds:.1f} |", flush=True)


def optimum() -> None:
    """The bound beside a simulation of `optimal`, and beside its solver's own figure."""
    rng, found = np.random.default_rng(13), []
    while len(found) < 200:
        system = _small_system(rng)
        try:
            policy = policies.make("optimal", system)
        except aoi_env.NotApplicableError:
            continue
        with warnings.catch_warnings(action="ignore"):
            run = evaluation.evaluate(system, policy, 10**6).refined
        tight = aoi_env.tight_bound(system)
        found.append(tight / np.array([run.high, policy.aoi + policy.aoi_error, policy.aoi]) - 1)
    for label, column in zip(
        ("the simulation's interval", "the solver's figure and error", "the solver's figure"),
        np.transpose(found),
        strict=True,
    ):
        spread = ", ".join(f"{share:+.3%}" for share in np.quantile(column, [0, 0.5, 1]))
        print(f"above {label}: {(column > 0).sum()} of {len(found)}; least, median, most: {spread}")


def _small_system(rng: np.random.Generator) -> System:
    size = rng.choice([1, 2, 3], p=[0.05, 0.65, 0.3])
    families = rng.choice(FAMILIES, size).tolist()
    ranges = {"deterministic": (0, 0), "uniform": (0, 1 / 3), "geometric": (0.1, 0.8)}
    return System.from_moments(
        10 ** rng.uniform(0, 1, size),
        10 ** rng.uniform(0, 1, size),
        [rng.uniform(*ranges.get(f, (1 if f == "hyperexponential" else 0.1, 4))) for f in families],
        distribution=families,
        loss=rng.uniform(0, 0.5, size) * rng.integers(2),
        poll_time=rng.uniform(0, 2) * rng.integers(2),
        idle_time=rng.uniform(0.5, 2) if rng.random() < 0.2 else None,
    )


def threads() -> None:
    rounds = [
        [seconds_for_aoi("compare", "mcs-b", "--steps", 10**6, "--jobs", jobs) for jobs in "12"]
        for _ in range(6)
    ]
    one, two = np.median(rounds[1:], axis=0)
    ratio = statistics.median(a / b for a, b in rounds[1:])
    print(f"`aoi compare mcs-b`: {one:.1f} s on one thread, {two:.1f} s on two: {ratio:.2f}×")


PARTS = {part.__name__: part for part in (widths, coverage, stopping, bounds, optimum, threads)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
        print(flush=True)
