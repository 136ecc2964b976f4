"""A race between rules, by which a policy checks that a plainer rule would not do better."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from policies.protocol.rule import Rule
from policies.protocol.trials import TrialPath, starts_needed

_BATCHES = 12
_GROWTH = 3  # of the length, from one lap to the next
_SURE = 3.0  # standard errors
_FIRST_SEED = 2000  # apart from those that tune a policy, which would flatter it
_LEAD = 0.02  # of the objective, by which a rival must beat the favourite
_LEAD_IN_LATENESS = 2e-4
_LEAD_IN_EXCESS = 0.1


class Lap(NamedTuple):
    """A rule's figures over one lap. An excess is the sum of the shares over each `max_late`."""

    objective: float
    error: float  # the objective's standard error
    excess: float  # with one standard error added, so that a fresh run confirms a budget
    least_excess: float
    most_excess: float

    def is_surely_behind(self, other: "Lap") -> bool:
        if self.least_excess > other.most_excess:
            return True
        if other.most_excess > self.least_excess:
            return False
        return self.objective - other.objective >= _SURE * math.hypot(self.error, other.error)


def winner(
    system: System, rules: Sequence[Rule], age_scale: Floats, steps: int, most_steps: int
) -> int:
    """The place in `rules` of the one to follow: the first, unless another is clearly ahead.

    Keeping each `max_late` comes first, and then the objective. Duty cycles are not judged.
    The first lap has `steps` steps, which should span the system's slowest time scale. Laps then
    grow, up to `most_steps`, for the rules that are not yet surely behind another.
    """
    starts = starts_needed(system, steps, reads_ages=True)
    running = {place: _Runner(system, rule, age_scale, starts) for place, rule in enumerate(rules)}
    for runner in running.values():
        runner.warm_up(steps // 4)
    while True:
        laps = {place: runner.lap(steps) for place, runner in running.items()}
        if 0 in laps:
            laps[0] = _with_head_start(system, laps[0])
        leader = min(laps, key=lambda place: (laps[place].excess, laps[place].objective))
        for place, lap in laps.items():
            if place != leader and lap.is_surely_behind(laps[leader]):
                del running[place]
        steps *= _GROWTH
        if len(running) == 1 or steps > most_steps:
            return leader


def _with_head_start(system: System, lap: Lap) -> Lap:
    objective = lap.objective - _LEAD * abs(lap.objective)
    if objective_of(system) is LATENESS:
        objective -= _LEAD_IN_LATENESS
    share = 1 - _LEAD_IN_EXCESS
    return Lap(
        objective, lap.error, share * lap.excess, share * lap.least_excess, share * lap.most_excess
    )


class _Runner:
    """A rule on one path, or on several where the phases of periodic samples count."""

    def __init__(self, system: System, rule: Rule, age_scale: Floats, starts: int) -> None:
        self._paths = [TrialPath(system, rule, age_scale, _FIRST_SEED + n) for n in range(starts)]
        self._most_late = system.column("max_late", np.inf)

    def warm_up(self, steps: int) -> None:
        for path in self._paths:
            path.run(steps // len(self._paths) + 1)

    def lap(self, steps: int) -> Lap:
        paths = self._paths
        batches = [paths[n % len(paths)].run(steps // _BATCHES + 1) for n in range(_BATCHES)]
        times = np.array([batch.time for batch in batches])
        objective, error = _time_average(np.array([batch.objective for batch in batches]), times)
        if not np.isfinite(objective + error):  # its cost has overflowed
            return Lap(math.inf, 0.0, math.inf, math.inf, math.inf)
        late, late_error = _time_average(np.array([batch.late for batch in batches]), times)
        return Lap(
            float(objective),
            float(error),
            self._excess(late + late_error),
            self._excess(late - _SURE * late_error),
            self._excess(late + _SURE * late_error),
        )

    def _excess(self, late: Floats) -> float:
        over = np.maximum(np.minimum(late, 1) - self._most_late - 1e-9, 0)
        return float(np.sum(over / np.maximum(self._most_late, 1e-4)))


def _time_average(batches: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The mean of batches of these durations, and its standard error."""
    shares = times / times.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        mean = shares @ batches
        variance = shares**2 @ (batches - mean) ** 2 * len(times) / (len(times) - 1)
    return mean, np.sqrt(variance)
