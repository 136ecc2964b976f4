"""Runs of rival rules on the same seeds, which stop once the result is plain."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from aoi_env.model.links import Links
from aoi_env.model.system import System
from policies.trials import Trial

_LEAST_RUNS = 3
_SURE = 4.0  # standard errors; more than is usual, as they come from so few runs
_OUTAGES = 20  # of each link


def time_for_outages(system: System) -> float:
    """For how long runs must last to show what a rule does about rare outages."""
    _, share, time = Links.of(system)
    return _OUTAGES * float(np.max(time[share > 0] / share[share > 0], initial=0.0))


def contenders(
    rivals: Sequence[Callable[[int], Trial]], seeds: range, least_time: float
) -> dict[int, list[Trial]]:
    """The runs of each rival that has not fallen surely behind in the objective, by its place.

    Args:
        rivals: For each, the function from a seed to a run.
        seeds: They are used in turn, until all rivals but one are dropped.
        least_time: For how long a rival and the leader must have run before it may be dropped.
            Make it infinite where a budget comes before the objective.
    """
    left: dict[int, list[Trial]] = {place: [] for place in range(len(rivals))}
    for seed in seeds:
        for place, runs in left.items():
            runs.append(rivals[place](seed))
        leader = min(left.values(), key=lambda runs: sum(run.objective for run in runs))
        for place in list(left):
            if _is_surely_behind(left[place], leader, least_time):
                del left[place]
        if len(left) == 1 and len(rivals) > 1:
            break
    return left


def _is_surely_behind(runs: list[Trial], leader: list[Trial], least_time: float) -> bool:
    time = min(sum(run.time for run in each) for each in (runs, leader))
    if len(runs) < _LEAST_RUNS or not time >= least_time:
        return False
    rises = [run.objective - best.objective for run, best in zip(runs, leader, strict=True)]
    with np.errstate(over="ignore", invalid="ignore"):  # a cost may have overflowed
        return bool(np.mean(rises) > _SURE * np.std(rises, ddof=1) / math.sqrt(len(rises)))
