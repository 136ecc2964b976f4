"""The exported C scheduler against `Scheduler`: `python benchmarks/header_deployments.py`.

The figures are its weighted AoI over `Scheduler`'s, in the usual deployments of `deployments.py`.
Each header is designed for the weights, mean replies, timeout and servers, once with the ordinary
loss and once without. None is told which devices are sick. A missed floor sets the exit status.
"""

import argparse
import statistics
import sys
from pathlib import Path

import joblib

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from c_scheduler import designed_for
from deployments import USUAL
from virtual_poller import Deployment, scheduler, weighted_aoi

_FLOOR = 1.1


def header_aoi(deployment: Deployment, loss: float, seed: int) -> float:
    return weighted_aoi(designed_for(deployment, loss, seed), deployment, [seed])


def over_python(deployment: Deployment, seeds: range) -> tuple[float, float]:
    """With the loss told, and untold."""
    python = weighted_aoi(scheduler, deployment, seeds)
    ratios = {
        loss: statistics.fmean(header_aoi(deployment, loss, seed) for seed in seeds) / python
        for loss in {deployment.loss, 0.0}
    }
    return ratios[deployment.loss], ratios[0.0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    runs = joblib.Parallel(options.jobs, return_as="generator")(
        joblib.delayed(over_python)(deployment, range(options.seeds)) for deployment in USUAL
    )
    print(f"{'devices x polls under way, timeout in replies':50} loss told  untold")
    ratios = []
    for deployment, (told, untold) in zip(USUAL, runs, strict=True):
        print(f"{deployment!s:50} {told:9.3f} {untold:7.3f}", flush=True)
        ratios += [told, untold]
    print(f"worst {max(ratios):.3f}, geometric mean {statistics.geometric_mean(ratios):.3f}")
    sys.exit(max(ratios) > _FLOOR)


if __name__ == "__main__":
    main()
