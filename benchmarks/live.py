"""`Scheduler`: `python benchmarks/live.py [trial] [suite] [speed] [crowd]`."""

import heapq
import itertools
import random
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import evaluation
import policies
from evaluation.sweeps.plan import read_plan

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from live_trial import TIMEOUT, WEIGHTS, Bus, phases

_START = """
import time
started = time.perf_counter()
import policies
policies.Scheduler(["a", "b"]).choose()
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - started, int(peak.split()[1]) / 1024)
"""


class InTurn:
    def __init__(self, *arguments, **options):
        self.choose = itertools.cycle(WEIGHTS).__next__

    def report(self, name, ok):
        pass


def trial(seeds: int = 10) -> None:
    for kind in (InTurn, policies.Scheduler):
        buses = map(Bus, range(seeds))
        runs = [phases(bus, kind(WEIGHTS, timeout=TIMEOUT, clock=bus.clock)) for bus in buses]
        for phase in runs[0]:
            ages, shares = np.array([run[phase] for run in runs]).T
            half = 2.262 * ages.std(ddof=1) / seeds**0.5
            print(
                f"{kind.__name__}, {phase}: {ages.mean():.1f} ± {half:.1f} ms, {shares.mean():.1%}"
            )


def suite() -> None:
    warnings.simplefilter("ignore", evaluation.UntrustedRunWarning)
    for name in (entry.label for entry in read_plan("suite-v2").systems):
        live = evaluation.evaluate(name, "live", 200_000, warmup=5000)
        known = evaluation.evaluate(name, "adaptive-index", 4_000_000).refined
        change = f"{live.refined.mean / known.mean - 1:+.1%}"
        half = (live.refined.high - live.refined.mean) / known.mean
        print(
            f"{name}: {live.refined.mean:.4g}, {known.mean:.4g}, {change} ± {half:.1%}",
            live.unmodelled,
        )


def speed() -> None:
    starts = [subprocess.check_output([sys.executable, "-c", _START]).split() for _ in range(9)]
    seconds, megabytes = np.median(np.array(starts, float), axis=0)
    print(f"import and first decision: {seconds:.2f} s, {megabytes:.0f} MB")
    for size in (10, 1000):
        draws = random.Random(0)
        bus = Bus(means={n: draws.uniform(0.005, 0.08) for n in range(size)})
        scheduler = policies.Scheduler(
            {n: 1 + n % 8 for n in range(size)}, TIMEOUT, clock=bus.clock
        )
        costs = []
        for _ in range(50_000):
            started = time.perf_counter()
            name = scheduler.choose()
            chosen = time.perf_counter()
            ok = bus.poll(name)
            polled = time.perf_counter()
            scheduler.report(name, ok)
            costs.append(1e6 * (time.perf_counter() - polled + chosen - started))
        print(f"{size} sources: mean {statistics.mean(costs):.0f} µs, longest {max(costs):.0f} µs")


def crowd() -> None:
    """The processor time for each poll among 500 devices, with up to 32 under way."""
    cases = [(0, None), (250, None), (250, 100), (500, None)]
    for limited, max_rate in cases:
        sources = {n: {"weight": 1 + n % 8, "min_interval": 0} for n in range(500)}
        for n in range(limited):
            sources[n]["min_interval"] = 5
        cost = _cost_of_a_poll(sources, {"max_rate": max_rate})
        print(f"min_interval on {limited}, max_rate {max_rate}: {1e6 * cost:.0f} µs")


def _cost_of_a_poll(sources: Any, options: dict[str, Any], polls: int = 30_000) -> float:
    draws = random.Random(0)
    now = 0.0
    scheduler = policies.Scheduler(sources, 3, clock=lambda: now, **options)
    ends: list[tuple[float, int, bool]] = []
    started = time.process_time()
    for _ in range(polls):
        while len(ends) < 32:
            if (name := scheduler.choose()) is not None:
                ok = draws.random() > 0.001
                heapq.heappush(ends, (now + (draws.uniform(0.05, 0.15) if ok else 3), name, ok))
                continue
            wake = now + scheduler.wait()
            if ends and ends[0][0] <= wake:
                break
            now = wake
        now, name, ok = heapq.heappop(ends)
        scheduler.report(name, ok)
    return (time.process_time() - started) / polls


if __name__ == "__main__":
    for part in (trial, suite, speed, crowd):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
