"""How close `annealed` comes to the bound, and at what cost: `python benchmarks/patterns.py`."""

import os
import resource
import time

import numpy as np

import aoi_env
import policies

os.environ["AOI_CACHE_DIR"] = ""  # so that each design is timed, and not read

NAMED = ["mcs-a", "mcs-b", "mcs-wide", "slotted", "lossy", "mcs-b:n=10", "three-mixed"]
LARGE = ["mcs-wide:n=1000", "mcs-wide:n=10000", "mcs-wide:n=100000"]
RANDOM_SYSTEMS = 60


def gap(policy: policies.CyclicPolicy) -> float:
    return policy.analyze().aoi / aoi_env.lower_bounds(policy.system).age_agnostic - 1


def random_system(seed: int) -> aoi_env.System:
    """40 to 100 sources, with weights and means log-uniform over a factor of 30."""
    rng = np.random.default_rng(seed)
    size = 40 if seed % 3 else int(rng.integers(41, 101))
    weights, means = 30 ** rng.random((2, size))
    scov = rng.choice([0, 0.5, 1, 3], size) * rng.integers(2)
    return aoi_env.System.from_moments(weights, means, scov, loss=rng.random(size) * (seed % 2) / 2)


def main() -> None:
    policies.make("annealed", "mcs-b:n=4")  # compiles
    print(
        "| system | AoI | gap | length | seconds | peak MB | IS gap (length) | gap at its length |"
    )
    print("| --- " * 8 + "|")
    for name in NAMED + LARGE:
        system = aoi_env.load_system(name)
        start = time.perf_counter()
        found = policies.make("annealed", system)
        seconds = time.perf_counter() - start
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rival = " | "
        if name in NAMED and not system.loss.any():
            searched = policies.make("is", system)
            held = policies.make("annealed", system, max_length=searched.length)
            rival = f"{gap(searched):.2%} ({searched.length}) | {gap(held):.2%}"
        figures = f"{found.analyze().aoi:,.3f} | {gap(found):.3%} | {found.length:,}"
        print(f"| `{name}` | {figures} | {seconds:.1f} | {megabytes:,.0f} | {rival} |")
    gaps = [gap(policies.make("annealed", random_system(seed))) for seed in range(RANDOM_SYSTEMS)]
    print(f"\n{len(gaps)} random systems: median gap {np.median(gaps):.2%}, worst {max(gaps):.2%}")


if __name__ == "__main__":
    main()
