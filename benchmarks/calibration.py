"""Whether intervals and defaults mislead: `python benchmarks/calibration.py [PART...]`.

The parts are `coverage`, `warned` and `harm`. A missed floor sets the exit status.
"""

import math
import sys
import warnings

import awkward
import numpy as np

import aoi_env
import evaluation
from evaluation.sweeps.plan import read_plan

SYSTEMS, LEAST_COVERED, MOST_WARNED = 400, 0.92, 0.05
RIVALS, MOST_BEHIND, MOST_LATER = ("round-robin", "annealed"), 0.05, 0.002
EACH_FAMILY, LOPSIDED = 40, 100


def covers(estimate: evaluation.Estimate, truth: float) -> bool:
    return estimate.low <= truth * (1 + 1e-9) and truth <= estimate.high * (1 + 1e-9)


def coverage() -> bool:
    """Round robin at the default length, with a seed for each system."""
    print("| family | not warned of | refined covers | plain covers |\n" + "| --- " * 4 + "|")
    holds = True
    for family in awkward.FAMILIES:
        found = []
        for seed in range(SYSTEMS):
            system, truth = awkward.drawn(family, seed)
            result = evaluation.evaluate(system, "round-robin", seed=seed)
            if not result.warnings:
                found.append([covers(each, truth) for each in (result.refined, result.objective)])
        refined, plain = np.mean(found, axis=0)
        holds &= min(refined, plain) >= LEAST_COVERED
        print(f"| {family} | {len(found)} of {SYSTEMS} | {refined:.1%} | {plain:.1%} |", flush=True)
    return holds


def warned() -> bool:
    """Each policy of each suite on each of its systems, at the suite's length and first seed."""
    found = []
    for plan in map(read_plan, ("suite-v1", "suite-v2")):
        for entry in plan.systems:
            for policy in plan.policies:
                try:
                    result = evaluation.evaluate(entry.system, policy.label, plan.steps)
                except aoi_env.NotApplicableError:
                    continue
                found.append(bool(result.warnings))
                for warning in result.warnings:
                    print(f"{policy.label} on {entry.label}: {warning}", flush=True)
    print(f"{sum(found)} of {len(found)} runs have a warning")
    return np.mean(found) <= MOST_WARNED


def behind(system: aoi_env.System, steps: int | None) -> float:
    """By how much `adaptive-index` trails the better rival, as a share of what it may."""
    found = evaluation.compare(system, ["adaptive-index", *RIVALS], steps, seed=1, jobs=1)
    ours, *rivals = found.results
    values = [found.value(r.refined) for r in rivals if not (r.over_budget or r.disagreements)]
    if not values or min(values) == math.inf:
        return math.nan
    allowed = max(MOST_BEHIND * min(values), MOST_LATER * (system.objective == "deadline"))
    return math.inf if ours.over_budget else (found.value(ours.refined) - min(values)) / allowed


def harm() -> bool:
    """A system that looks more than half way to the limit is settled by a far longer run."""
    drawn = {f: [awkward.drawn(f, n).system for n in range(EACH_FAMILY)] for f in awkward.FAMILIES}
    drawn["lopsided"] = [awkward.lopsided(seed) for seed in range(LOPSIDED)]
    print("| family | compared | worst, of the limit | its number |\n" + "| --- " * 4 + "|")
    holds = True
    for family, systems in drawn.items():
        shares = np.array([behind(system, 2 * 10**6) for system in systems])
        for number in np.flatnonzero(shares > 0.5):
            shares[number] = behind(systems[number], 5 * 10**7)
        worst, count = int(np.nanargmax(shares)), np.count_nonzero(~np.isnan(shares))
        holds &= shares[worst] <= 1
        print(f"| {family} | {count} | {shares[worst]:.0%} | {worst} |", flush=True)
    return holds


if __name__ == "__main__":
    warnings.simplefilter("ignore", evaluation.UntrustedRunWarning)
    parts = {part.__name__: part for part in (coverage, warned, harm)}
    sys.exit(False in [parts[name]() for name in sys.argv[1:] or parts])
