"""How long a run lasts, and where it is cut into batches."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.envs.scaling import age_scale
from aoi_env.model.links import Links, idle_slot
from aoi_env.model.system import System
from evaluation.simulation.profile import Profile

BATCHES = 32
TRUSTED_DELIVERIES = 5 * BATCHES  # of every source; with fewer, the batches are not independent
_DEFAULT_GAPS = 20 * BATCHES
_WARMUP_GAPS = 20
_SHORTEST_STAGE = 10_000


class Cut(NamedTuple):
    """After `step` steps, end a batch of `row`. What ends a warm-up is not `kept`."""

    step: int
    row: int
    kept: bool


class Stage(NamedTuple):
    """A length at which a run may stop, with the cuts that lead there from the stage before."""

    steps: int  # measured, over all paths
    cuts: list[Cut]


class Plan(NamedTuple):
    warmup: int  # on each path
    stages: list[Stage]  # each is twice as long as the one before


def ideal_gaps(system: System) -> Floats:
    """The steps between deliveries of each source at the ideal rates; at least one per source."""
    system = replace(system, assumed=None) if system.assumed else system
    intervals = age_scale(system)
    pace = float(np.sum(1 / (intervals * system.success)))
    if (waits := longest_waits(system)).any():  # the time to spare may pass in idle steps
        intervals, pace = np.maximum(intervals, waits), max(pace, 1 / idle_slot(system))
    return np.maximum(intervals * pace, len(system))


def longest_waits(system: System) -> Floats:
    """For how long a source may rightly go unheard: for a sample, or for its duty cycle."""
    if system.features.isdisjoint(("arrivals", "duty_cycle")):
        return np.zeros(len(system))
    duty = system.column("duty_cycle")
    rest = np.where(duty < 1, system.means / (duty * system.success), 0.0)
    return np.maximum(rest, system.column("arrival_interval"))


def plan_run(
    system: System,
    profile: Profile,
    rows: int,
    steps: int | None,
    warmup: int | None,
    shortest_batch: int = 0,
) -> Plan:
    """Defaults are multiples of the steps between deliveries of the rarest source.

    With `shortest_batch`, in such gaps, there are earlier stages. The last has the same batches
    either way.
    """
    gap, cycle, rule = _longest_gap(system, profile.rates), profile.cycle, profile.rule
    if steps is None:
        least, most = (10**6, 1e9 / (9 + rule.work)) if rule else (320_000, 5e6)
        steps = int(max(least, min(most, max(_DEFAULT_GAPS * gap, BATCHES * cycle))))
    if warmup is None:
        warmup = min(max(1000, _WARMUP_GAPS * gap), max(steps, _WARMUP_GAPS * len(system)))
    shortest = max(_SHORTEST_STAGE, shortest_batch * BATCHES * max(gap, cycle))
    first = max((steps // shortest).bit_length() - 1, 0) if shortest_batch else 0
    stages: list[Stage] = []
    for halvings in range(first, -1, -1):
        if rows == 1:
            ends = _batch_ends(steps, cycle, halvings)
            cuts = [Cut(warmup + end, 0, kept=end > 0) for end in ends]
            stages.append(Stage(ends[-1], cuts[BATCHES // 2 + 1 :] if stages else cuts))
        else:  # starts are staggered, so that paths in lockstep do not all share one edge effect
            each = math.ceil(steps / rows)
            stagger = math.ceil(min(gap, each) / rows)
            each, parts = math.ceil(each / 2**halvings), (True,) if stages else (False, True)
            starts = enumerate(range(warmup, warmup + rows * stagger, stagger))
            cuts = [Cut(start + each * kept, row, kept) for row, start in starts for kept in parts]
            stages.append(Stage(each * rows, sorted(cuts)))
    return Plan(warmup, stages)


def _longest_gap(system: System, rates: Floats | None) -> int:
    if rates is None:
        gap = math.ceil(max(ideal_gaps(system).max(), len(system) / system.success.min()))
    else:
        deliveries = (rates * system.success)[rates > 0]
        gap = math.ceil(rates.sum() / max(deliveries.min(), 1e-18 * rates.sum()))
    if longest_waits(system).any():
        gap = max(gap, math.ceil(ideal_gaps(system).max()))
    links = Links.of(system)
    if links.outage_share.any():  # an outage and the time up between two are one long gap
        cycles = (links.outage_time / np.maximum(links.outage_share, 1e-3))[links.outage_share > 0]
        gap = max(gap, math.ceil(cycles.max() / system.slots.mean()))
    return int(gap)


def _batch_ends(steps: int, cycle: int, halvings: int) -> list[int]:
    # Batches of whole cycles differ by chance alone, not by which part of the pattern they hold.
    unit = cycle if steps >= BATCHES * cycle else 1
    ends = [unit * (steps // unit * k // (BATCHES << halvings)) for k in range(BATCHES + 1)]
    return sorted({*ends[:-1], ends[-1] if halvings else steps})
