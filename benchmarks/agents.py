"""The shipped agents against the index, on fresh seeds: `python benchmarks/agents.py`."""

import warnings

import numpy as np

import aoi_env
import evaluation
import policies
from evaluation.simulation.estimate import half_width
from evaluation.sweeps.plan import read_plan

SEEDS = range(1000, 1010)
STEPS = 500_000
RANDOM_SYSTEMS = 60
CONTESTANTS = ("variance-index:blocking=true", "ppo", "dqn")


def suite() -> None:
    """Each seed gives a paired difference, as all policies meet the same service times."""
    print("| system | index | untrained prior | `ppo` | `dqn` | `ppo` vs `optimal` | `dqn` vs IS |")
    print("| --- " * 7 + "|")
    for entry in read_plan("suite-v1").systems:
        name, system = entry.label, entry.system
        names = ["variance-index", *CONTESTANTS, *["optimal"] * (len(system) <= 3)]
        made = [policies.make(policy, system) for policy in names]
        runs = (evaluation.compare(system, made, STEPS, seed).results for seed in SEEDS)
        aoi = np.array([[result.refined.mean for result in results] for results in runs])
        cells = [f"{aoi[:, 0].mean():.5g}", *(change(aoi[:, k], aoi[:, 0]) for k in (1, 2, 3))]
        cells.append(change(aoi[:, 2], aoi[:, 4]) if len(system) <= 3 else "")
        searched = not system.loss.any() and policies.make("is", system).analyze().aoi
        cells.append(change(aoi[:, 3], np.full(len(aoi), searched)) if searched else "")
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def change(ours: np.ndarray, theirs: np.ndarray) -> str:
    percents = 100 * (ours - theirs) / theirs.mean()
    return f"{percents.mean():+z.2f} ± {half_width(percents):.2f}%"


def random_system(seed: int, distribution: str | None) -> aoi_env.System:
    """2 to 120 sources with loss, drawn otherwise than the training systems."""
    rng = np.random.default_rng([2, seed])
    size = round(2 * 60 ** (seed / (RANDOM_SYSTEMS - 1)))
    weights, means = 50 ** rng.random((2, size))
    scov = rng.uniform(1, 20, size) if distribution else rng.choice([0, 0.3, 1, 3], size)
    loss, poll_time = rng.uniform(0, 0.6, size), float(rng.choice([0, 0.5]))
    return aoi_env.System.from_moments(
        weights, means, scov, loss=loss, poll_time=poll_time, distribution=distribution
    )


def random_systems() -> None:
    print("\n| service | agent | median | worst | best | starved |\n" + "| --- " * 6 + "|")
    for distribution, every in ((None, 1), ("pareto", 4), ("lognormal", 4)):
        systems = [random_system(k, distribution) for k in range(0, RANDOM_SYSTEMS, every)]
        names = ["variance-index", "ppo", "dqn"]
        # With a heavy tail one draw can decide a run, so each system gets a median over seeds.
        seeds = SEEDS[:7] if distribution else SEEDS[:1]
        runs = [
            [evaluation.compare(system, names, STEPS, seed).results for seed in seeds]
            for system in systems
        ]
        for k in (1, 2):
            changes = [
                np.median([r[k].refined.mean / r[0].refined.mean - 1 for r in own]) for own in runs
            ]
            figures = " | ".join(f"{pick(changes):+.2%}" for pick in (np.median, max, min))
            starved = sum(len(results[k].starved) for own in runs for results in own)
            label = f"{distribution or 'gamma'}, {len(systems)} systems"
            print(f"| {label} | `{names[k]}` | {figures} | {starved} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", evaluation.UntrustedRunWarning)
    suite()
    random_systems()
