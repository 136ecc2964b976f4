"""The relaxation's bound and index: `python benchmarks/problems.py [PART...]`.

The parts are `bounds`, `index`, `optima` and `making`. A missed floor sets the exit status.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import aoi_env
import evaluation
import policies
from evaluation.sweeps.plan import read_plan

FLOORS = {
    "outages": 42,
    "poisson": 27,
    "relayed": 22.2,
    "periodic": 15.5,
    "deadlines": 0.055,
    "fading": 16,
}
# A formula that was tuned to each system alone, on another simulator; and the most for the index.
TRIALS = {
    "costs": (1.099, 1.125),
    "estimation": (33.6, 34.3),
    "fading": (20.18, 20.6),
    "buffers": (23.73, 24.2),
    "queues": (40.3, 41.5),
    "patrol": (36.6, 38.5),
    "survey": (0.850, 0.90),
}
OPTIMA = [
    (["13*x", "x**2"], [1, 1], 22),
    (["13*x", "x**2"], [0.9, 0.5], 36.2506),
    (["x**3/2", "10*log(x)"], [1, 1], 5.71574),
    (["x**3/2", "10*log(x)"], [0.55, 0.75], 21.6044),
    (["x**2", "3**x", "x**4"], [1, 1, 1], 44.2),
    (["x**3", "exp(x)", "15*x", "x**2"], [1, 1, 1, 1], 87.7177),
]


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def heading(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n" + "| --- " * len(names) + "|")


def bounds() -> bool:
    heading("system", "bound", "seconds")
    holds = True
    for entry in read_plan("suite-v2").systems + read_plan("suite-v3").systems:
        bound, seconds = timed(aoi_env.objective_bound, entry.system)
        holds &= bound > FLOORS.get(entry.label, 0) and seconds < 20
        print(f"| `{entry.label}` | {bound:.4g} | {seconds:.1f} |", flush=True)
    return holds


def index() -> bool:
    heading("system", "`relaxed-index`", "tuned formula", "seconds to make")
    holds = True
    for name, (trial, most) in TRIALS.items():
        policy, seconds = timed(policies.make, "relaxed-index", name)
        found = evaluation.evaluate(name, policy, 4_000_000).refined
        holds &= found.mean < most and seconds < 5
        shown = f"{found.mean:.4g} ± {found.high - found.mean:.1g}"
        print(f"| `{name}` | {shown} | {trial} | {seconds:.1f} |", flush=True)
    return holds


def optima() -> bool:
    heading("costs", "success", "optimum", "`relaxed-index` above it")
    holds = True
    for costs, success, least in OPTIMA:
        system = aoi_env.System.from_moments(
            1, 1, 0, loss=1 - np.array(success), cost=costs, tick=1
        )
        found = evaluation.evaluate(system, "relaxed-index", 10_000_000).refined
        above, width = (
            len(costs) * value / least for value in (found.mean, found.high - found.mean)
        )
        holds &= above < 1.02
        listed = ", ".join(f"`{cost}`" for cost in costs), ", ".join(map(str, success))
        print(f"| {' | '.join(listed)} | {least} | {above - 1:z.2%} ± {width:.2%} |", flush=True)
    return holds


def making() -> bool:
    """Every source differs in all its numbers, so that each has a problem of its own."""
    heading("features", "seconds for 10 sources", "for 1,000")
    holds = True
    for features in (["cost"], ["channel", "observed", "travel"], ["queue", "observed"]):
        drawn = (aoi_env.random_systems(n, features)(np.random.default_rng(0)) for n in (10, 1000))
        few, many = (timed(policies.make, "relaxed-index", system)[1] for system in drawn)
        holds &= few < 5 and many < 60
        print(f"| {', '.join(features)} | {few:.1f} | {many:.0f} |", flush=True)
    return holds


if __name__ == "__main__":
    os.environ["AOI_CACHE_DIR"] = ""
    warnings.simplefilter("ignore", evaluation.UntrustedRunWarning)
    aoi_env.objective_bound("slotted:n=2")  # compiles the solver
    parts = {part.__name__: part for part in (bounds, index, optima, making)}
    sys.exit(False in [parts[name]() for name in sys.argv[1:] or parts])
