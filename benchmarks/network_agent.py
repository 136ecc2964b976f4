"""`network-ppo` against its prior, on fresh seeds: `python benchmarks/network_agent.py [PART]`."""

import sys
import tempfile
import warnings

import numpy as np

import aoi_env
import evaluation
import policies
from evaluation.simulation.estimate import half_width
from evaluation.sweeps.plan import read_plan

SEEDS, STEPS = range(3000, 3012), 500_000
RANDOM_SYSTEMS, RANDOM_STEPS = 60, 100_000
LEAST_LATENESS = 1e-3  # added in a ratio, since a system may never be late
SPECIALIST_STEPS = 4_000_000


def objectives(system: aoi_env.System, agent: object, steps: int, seeds: range) -> np.ndarray:
    """The index's, the agent's and how many sources it starves, with a column for each seed."""
    both = [policies.make("adaptive-index", system), agent]
    runs = (evaluation.compare(system, both, steps, seed, jobs=1).results for seed in seeds)
    return np.transpose([[a.refined.mean, b.refined.mean, len(b.starved)] for a, b in runs])


def row(name: str, agent: policies.Policy) -> np.ndarray:
    prior, ours, _ = objectives(agent.system, agent, STEPS, SEEDS)
    percents = 100 * (ours - prior) / prior.mean()
    change = f"{percents.mean():+z.2f} ± {half_width(percents):.2f}%"
    change = change if agent.uses_network else "follows the index"
    print(
        f"| `{name}` | {prior.mean():.4g} | {ours.mean():.4g} ± {half_width(ours):.2g} | {change} |"
    )
    return ours / prior


def suite() -> None:
    print("| system | `adaptive-index` | `network-ppo` | change |\n" + "| --- " * 4 + "|")
    entries = read_plan("suite-v2").systems
    ratios = [row(entry.label, policies.make("network-ppo", entry.system)) for entry in entries]
    score = 100 * (np.exp(np.log(ratios).mean(axis=0)) - 1)
    print(f"| the score | | | {score.mean():+z.2f} ± {half_width(score):.2f}% |")


def unseen() -> None:
    ratios, starved, follows = [], 0, 0
    for number in range(RANDOM_SYSTEMS):
        size = round(2 * 100 ** (number / (RANDOM_SYSTEMS - 1)))
        system = aoi_env.random_systems(size)(np.random.default_rng([14, number]))
        agent = policies.make("network-ppo", system)
        prior, ours, unheard = objectives(system, agent, RANDOM_STEPS, SEEDS[:4])
        least = LEAST_LATENESS * (system.objective == "deadline")
        ratios.append((ours.mean() + least) / (prior.mean() + least))
        starved, follows = starved + unheard.any(), follows + (not agent.uses_network)
        print(size, sorted(system.features), f"{ratios[-1]:.4f}", file=sys.stderr)
    logs = np.log(ratios)
    print(f"geometric mean {np.expm1(logs.mean()):+.1%} ± {half_width(logs):.1%}")
    print("best, median, worst:", *(f"{r - 1:+.2%}" for r in np.quantile(ratios, [0, 0.5, 1])))
    print(f"behind on {(logs > 0).sum()}, follows the index on {follows}, starves on {starved}")


def specialists() -> None:
    print("| system | `adaptive-index` | specialist | change |\n" + "| --- " * 4 + "|")
    for name in ("deadlines", "control"):
        with tempfile.TemporaryDirectory() as folder:
            record = evaluation.train(name, "ppo", folder, SPECIALIST_STEPS)
            row(name, policies.make("network-ppo", name, path=folder))
        print(f"trained in {record['seconds']:.0f} s", file=sys.stderr)


PARTS = {part.__name__: part for part in (suite, unseen, specialists)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", evaluation.UntrustedRunWarning)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
        print(flush=True)
