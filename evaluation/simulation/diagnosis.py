"""Whether a run can be believed: starved sources, too few deliveries, heavy tails."""

import math

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.model.schedules import name_sources
from aoi_env.model.system import System
from evaluation.simulation.run_length import TRUSTED_DELIVERIES, ideal_gaps
from evaluation.simulation.tallied_paths import TalliedPaths

_OVERDUE = 10
_WIDEST = 0.1  # of the mean, for half of a trusted interval


def find_starved(system: System, paths: TalliedPaths) -> Flags:
    """The sources that some path stopped polling.

    The closing silence must last ten ideal gaps, and also half the path or ten times the source's
    longest earlier gap. Counting steps, not time, keeps one long service from looking like it.
    """
    silence = paths.steps - paths.tally.sources["last_poll"]
    unusual = (2 * silence > paths.steps) | (
        silence > _OVERDUE * paths.tally.sources["longest_gap"]
    )
    starved: Flags = (unusual & (silence > _OVERDUE * ideal_gaps(system))).any(axis=0)
    return starved


def doubts(
    system: System, deliveries: Floats, starved: Flags, steps: int, relative_width: float
) -> list[str]:
    found = []
    counted = np.where(starved | (system.weights == 0), np.inf, deliveries)
    rarest = int(counted.argmin())
    if counted[rarest] < TRUSTED_DELIVERIES:
        enough = _round_up(steps * 2 * TRUSTED_DELIVERIES / max(counted[rarest], 0.5))
        found.append(
            f"the run is too short to trust: source {rarest} had {counted[rarest]:.0f} of the "
            f"{TRUSTED_DELIVERIES} deliveries needed; try {enough:,} steps"
        )
    elif relative_width > _WIDEST:
        enough = _round_up(steps * (2 * relative_width / _WIDEST) ** 2)
        found.append(
            f"the run is too short to trust: its interval is ±{relative_width:.0%}; "
            f"try {enough:,} steps"
        )
    if heavy := [n for n, source in enumerate(system.sources) if source.service.heavy_tailed]:
        found.append(
            f"service times of {name_sources(heavy)} have no finite fourth moment: simulated AoI "
            "tends to be too low, and its interval too narrow"
        )
    return found


def _round_up(steps: float) -> int:
    unit: int = 10 ** int(math.log10(steps))
    return math.ceil(steps / unit) * unit
