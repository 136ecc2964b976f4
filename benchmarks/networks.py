"""`adaptive-index` on real networks, for docs/results.md."""

import warnings
from dataclasses import replace

import numpy as np

import evaluation
from aoi_env import System, load_system
from evaluation.sweeps.plan import read_plan


def aoi(system: System, policy: str, steps: int) -> float:
    return evaluation.evaluate(system, policy, steps, seed=1).aoi.mean


def random_links(rng: np.random.Generator) -> System:
    def spread(low: float, high: float, size: int = 1) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    size = round(spread(2, 200)[0])
    means = spread(1, rng.choice([1.01, 4, 16]), size)
    return System.from_moments(
        spread(1, rng.choice([1.01, 10, 100]), size),
        means,
        rng.choice([0, 0.25, 1, 3]),
        loss=rng.uniform(0, rng.choice([0, 0.1, 0.4]), size),
        timeout=means * spread(1, 20, size),
        outage_share=rng.uniform(0, rng.choice([0.1, 0.3, 0.5]), size),
        outage_time=means.mean() * rng.choice([1, size]) * spread(2, 100)[0],
    )


def with_one_dead(healthy: System, dead: int) -> tuple[float, float]:
    """How much the others' AoI rises, and the mean time between polls of the dead source."""
    sources = list(healthy.sources)
    sources[dead] = replace(sources[dead], loss=1 - 1e-15)
    well, ill = (
        evaluation.evaluate(system, "adaptive-index", 500_000, assumed=healthy).sources
        for system in (healthy, System(sources))
    )
    before, after = (
        np.delete([source.aoi.mean for source in run] * healthy.weights, dead).sum()
        for run in (well, ill)
    )
    return after / before - 1, 1 / ill[dead].sampling_rate.mean


def main() -> None:
    warnings.simplefilter("ignore", evaluation.UntrustedRunWarning)
    suite = [entry.system for entry in read_plan("suite-v1").systems]
    behind = [aoi(s, "adaptive-index", 10**6) / aoi(s, "variance-index", 10**6) - 1 for s in suite]
    print(f"suite-v1, against variance-index: {min(behind):+.2%} to {max(behind):+.2%}")
    drawn = [random_links(np.random.default_rng([1, seed])) for seed in range(60)]
    ahead = [aoi(s, "adaptive-index", 10**6) / aoi(s, "round-robin", 10**6) - 1 for s in drawn]
    print("60 random systems, against round robin:", np.percentile(ahead, [0, 50, 100]).round(4))
    rises, gaps = np.transpose([with_one_dead(load_system("surprise").told, n) for n in range(10)])
    print(f"one dead: the others lose {rises.min():+.1%} to {rises.max():+.1%}, and it is polled")
    print(f"every {gaps.min():.0f} to {gaps.max():.0f}")


if __name__ == "__main__":
    main()
