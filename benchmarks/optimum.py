"""The solver's own AoI against a simulation of its policy: `python benchmarks/optimum.py`."""

import os
import time

import evaluation
import policies

os.environ["AOI_CACHE_DIR"] = ""  # so that each design is timed, and not read

SYSTEMS = ["two-source", "two-source-bursty", "three-mixed", "lossy:n=3", "mcs-b:n=4", "lossy:n=4"]
STEPS = 100_000_000


def main() -> None:
    policies.make("optimal", "slotted:n=2")  # compiles
    print("| system | own AoI | simulated | difference | seconds to solve |\n" + "| --- " * 5 + "|")
    for name in SYSTEMS:
        start = time.perf_counter()
        policy = policies.make("optimal", name)
        seconds = time.perf_counter() - start
        aoi = evaluation.evaluate(name, policy, STEPS).aoi
        figures = f"{policy.aoi:.3f} | {aoi.mean:.3f} ± {aoi.high - aoi.mean:.3f}"
        print(f"| `{name}` | {figures} | {policy.aoi / aoi.mean - 1:+.2%} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
