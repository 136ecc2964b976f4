"""How long a run lasts, and where it is cut into batches."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.envs.scaling import age_scale
from aoi_env.model.links import Links, idle_slot
from aoi_env.model.system import System
from policies.protocol.policy import is_compiled
from policies.schedules.cyclic import CyclicPolicy

BATCHES = 32
TRUSTED_DELIVERIES = 5 * BATCHES  # of every source; with fewer, the batches are not independent
_DEFAULT_GAPS = 20 * BATCHES
_WARMUP_GAPS = 20


class Cut(NamedTuple):
    """After `step` steps, harvest `row`. What ends a warm-up is not `kept`."""

    step: int
    row: int
    kept: bool


class RunLength(NamedTuple):
    steps: int  # measured, over all paths
    warmup: int  # on each path
    cuts: list[Cut]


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
    policy: Any,
    exact_rates: Floats | None,
    rows: int,
    steps: int | None,
    warmup: int | None,
) -> RunLength:
    """Defaults are multiples of the steps between deliveries of the rarest source."""
    if exact_rates is None:
        gap = math.ceil(max(ideal_gaps(system).max(), len(system) / system.success.min()))
    else:
        deliveries = (exact_rates * system.success)[exact_rates > 0]
        gap = math.ceil(exact_rates.sum() / max(deliveries.min(), 1e-18 * exact_rates.sum()))
    if longest_waits(system).any():
        gap = max(gap, math.ceil(ideal_gaps(system).max()))
    links = Links.of(system)
    if links.outage_share.any():  # an outage and the time up between two are one long gap
        cycles = (links.outage_time / np.maximum(links.outage_share, 1e-3))[links.outage_share > 0]
        gap = max(gap, math.ceil(cycles.max() / system.slots.mean()))
    cycle = policy.length if isinstance(policy, CyclicPolicy) else 1
    if steps is None:
        least, most = (
            (10**6, 1e9 / (9 + policy.rule.work)) if is_compiled(policy) else (320_000, 5e6)
        )
        steps = int(max(least, min(most, max(_DEFAULT_GAPS * gap, BATCHES * cycle))))
    if warmup is None:
        warmup = min(max(1000, _WARMUP_GAPS * gap), max(steps, _WARMUP_GAPS * len(system)))
    if rows == 1:
        return RunLength(steps, warmup, _consecutive_cuts(steps, warmup, cycle))
    # Starts are staggered, so that paths in lockstep do not all share one edge effect.
    each = math.ceil(steps / rows)
    starts = [warmup + row * math.ceil(min(gap, each) / rows) for row in range(rows)]
    cuts = [
        Cut(s + each * kept, row, kept) for row, s in enumerate(starts) for kept in (False, True)
    ]
    return RunLength(each * rows, warmup, sorted(cuts))


def _consecutive_cuts(steps: int, warmup: int, cycle: int) -> list[Cut]:
    # Batches of whole cycles differ by chance alone, not by which part of the pattern they hold.
    unit = cycle if steps >= BATCHES * cycle else 1
    ends = {unit * (steps // unit * batch // BATCHES) for batch in range(BATCHES)} | {steps}
    return [Cut(warmup + end, 0, kept=end > 0) for end in sorted(ends)]
