"""`Scheduler` against round robin, with and without back-off: `python benchmarks/deployments.py`.

The figures are its weighted AoI over a baseline's, in virtual time. The usual deployments have the
timeouts that client libraries have by default. `--drawn N` takes so many random ones instead.
A missed floor sets the exit status.
"""

import argparse
import math
import random
import statistics
import sys
from pathlib import Path

import joblib

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from virtual_poller import CUT, CUT_BEGINS, Deployment, over_the_baselines

MODBUS, SNMP, HTTP = (0.01, 3.0), (0.002, 6.0), (0.1, 30.0)  # a mean reply, and the timeout
USUAL = [
    Deployment(*MODBUS, 10, 1, 30),
    Deployment(*MODBUS, 3, 1, 200, loss=0.001),
    Deployment(*MODBUS, 50, 1, 200, loss=0.001),
    Deployment(*MODBUS, 10, 1, 100, trouble="dead"),
    Deployment(*MODBUS, 50, 1, 150, trouble="flapping"),
    Deployment(*MODBUS, 10, 1, 100, trouble="cut"),
    Deployment(*MODBUS, 10, 1, 3000, loss=0.6),
    Deployment(*MODBUS, 10, 4, 2000, loss=0.6),
    Deployment(*MODBUS, 50, 8, 50, loss=0.001),
    Deployment(*MODBUS, 50, 8, 50, trouble="flapping"),
    Deployment(*MODBUS, 50, 8, 40, trouble="lossy"),
    Deployment(*SNMP, 50, 1, 100, loss=0.001),
    Deployment(*SNMP, 200, 4, 40, loss=0.001, trouble="dead"),
    Deployment(*SNMP, 200, 32, 12, loss=0.01),
    Deployment(*HTTP, 10, 4, 80, loss=0.001),
    Deployment(*HTTP, 100, 8, 30, trouble="dead"),
    Deployment(*HTTP, 500, 32, 5, loss=0.001),
]
_POLLS = 30_000  # about so many in a drawn run, where its timeouts leave the choice
_SHORTEST, _LONGEST = 8, 2000  # of a drawn run, in timeouts
_BEHIND, _FAR_BEHIND, _MOST_MEAN, _SHARE_BEHIND = 1.1, 1.5, 0.9, 0.05  # the floors


def drawn(number: int) -> Deployment:
    """3 to 200 devices, 1 to 32 polls under way, and a timeout of 5 to 3,000 replies."""
    draws = random.Random(f"deployment {number}")

    def spread(low: float, high: float) -> float:
        return math.exp(draws.uniform(math.log(low), math.log(high)))

    size = round(spread(3, 200))
    servers = round(spread(1, 32))
    reply = spread(0.002, 0.1)
    timeout = min(reply * spread(5, 3000), 30.0)
    loss = draws.choice([0.0, spread(1e-4, 1e-2), spread(1e-3, 0.3)])
    trouble = draws.choice(["", "dead", "flapping", "lossy", "cut"])
    polls_in_a_timeout = min(servers, size) * timeout / (reply + loss * timeout)
    # A cut must end well within its run.
    shortest = 1.3 * CUT / (1 - CUT_BEGINS) if trouble == "cut" else _SHORTEST
    length = min(max(_POLLS / polls_in_a_timeout, shortest), _LONGEST)
    return Deployment(reply, timeout, size, servers, length, loss, trouble, spread(0.05, 0.6))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drawn", type=int, help="how many random deployments")
    parser.add_argument("--first", type=int, default=0, help="the number of the first of those")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    deployments = USUAL
    if options.drawn:
        deployments = [drawn(options.first + k) for k in range(options.drawn)]
    measure = joblib.delayed(over_the_baselines)
    runs = joblib.Parallel(options.jobs, return_as="generator")(
        measure(deployment, range(options.seeds)) for deployment in deployments
    )
    print(f"{'devices x polls under way, timeout in replies':50} round robin  with back-off")
    ratios = []
    for deployment, (plain, backing_off) in zip(deployments, runs, strict=True):
        print(f"{deployment!s:50} {plain:11.2f} {backing_off:14.2f}", flush=True)
        ratios.append(max(plain, backing_off))
    mean = statistics.geometric_mean(ratios)
    behind = sum(ratio > _BEHIND for ratio in ratios)
    print(f"over the better: worst {max(ratios):.3f}, geometric mean {mean:.3f}")
    print(f"{behind} over {_BEHIND}, and {sum(ratio > 1.05 for ratio in ratios)} over 1.05")
    if options.drawn:
        sys.exit(behind > _SHARE_BEHIND * len(ratios) or max(ratios) > _FAR_BEHIND)
    sys.exit(behind > 0 or mean > _MOST_MEAN)


if __name__ == "__main__":
    main()
