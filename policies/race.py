"""A race between rules, by which a policy checks that a plainer rule would not do better."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from policies.rule import Rule
from policies.trials import WARM_UP, TrialPath, starts_needed

_BATCHES = 12
_GROWTH = 3  # of the length, from one lap to the next
_SURE = 3.0  # standard errors
_FIRST_SEED = 2000  # apart from those that tune a policy, which would flatter it
_LEAD = 0.02  # of the objective, by which a rival must beat the favourite
_LEAD_IN_LATENESS = 2e-4
_LEAD_IN_EXCESS = 0.1
_NEGLIGIBLE = 0.015  # of the objective: a possible lead that is not worth another lap
_DOUBT = 1.5  # standard errors, of which the favourite gets the benefit when time runs out
_STEP_WORK = 12


class Lap(NamedTuple):
    """A rule's figures over one lap. An excess is the sum of the shares over each `max_late`."""

    objective: float
    error: float  # the objective's standard error
    excess: float  # with one standard error added, so that a fresh run confirms a budget
    least_excess: float
    most_excess: float

    def is_surely_behind(self, other: "Lap") -> bool:
        """Whether it cannot be ahead of the other by enough to count."""
        if self.least_excess > (1 - _LEAD_IN_EXCESS) * other.most_excess:
            return True
        if other.most_excess > self.least_excess:  # the budgets may yet decide
            return False
        behind = self.objective - other.objective + _NEGLIGIBLE * abs(other.objective)
        return behind >= _SURE * math.hypot(self.error, other.error)

    def may_match(self, other: "Lap") -> bool:
        """Whether it keeps the budgets as well, and may be behind by chance alone.

        It gains nothing by being the noisier. Such noise comes from rare long waits, which raise
        its true objective, and which most laps meet too seldom.
        """
        doubt = _DOUBT * math.hypot(min(self.error, other.error), other.error)
        return self.excess <= other.excess and self.objective - doubt <= other.objective


def winner(
    system: System,
    rules: Sequence[Rule],
    age_scale: Floats,
    steps: int,
    most_steps: int,
    span: float = 0.0,
) -> int:
    """The place in `rules` of the one to follow: the first, unless another is clearly ahead.

    Keeping each `max_late` comes first, and then the objective. Duty cycles are not judged.
    The first lap has `steps` steps, or as many as it takes to last for the time `span`. Laps then
    grow, up to `most_steps`, for the rules that are not yet surely behind another. A rule that is
    quicker than the first gets longer laps.
    """
    starts = starts_needed(system, steps, reads_ages=True)
    running: dict[int, _Runner] = {}
    for place, rule in enumerate(rules):
        longer = max(1.0, math.sqrt(step_work(rules[0]) / step_work(rule)))
        running[place] = _Runner(system, rule, age_scale, starts)
        running[place].warm_up(int(longer * steps), int(longer * most_steps), span)
    while True:
        laps = {place: runner.lap() for place, runner in running.items()}
        if 0 in laps:
            laps[0] = _with_head_start(system, laps[0])
        leader = min(laps, key=lambda place: (laps[place].excess, laps[place].objective))
        for place, lap in laps.items():
            if place != leader and lap.is_surely_behind(laps[leader]):
                del running[place]
        if len(running) == 1:
            return leader
        if all(runner.is_spent for runner in running.values()):
            return 0 if 0 in running and laps[0].may_match(laps[leader]) else leader


def step_work(rule: Rule) -> float:
    """The rough cost of one step of a trial, in the units of `Rule.work`."""
    return _STEP_WORK + rule.work


def _with_head_start(system: System, lap: Lap) -> Lap:
    objective = lap.objective * (1 - math.copysign(_LEAD, lap.objective))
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
        self._least_warm_up = WARM_UP * len(system)
        self._steps = 0
        self._most_steps = 0
        self._last_lap: Lap | None = None

    @property
    def is_spent(self) -> bool:
        return self._steps > self._most_steps

    def warm_up(self, steps: int, most_steps: int, span: float) -> None:
        """It also finds how long the first lap must be, as a rule that idles takes more steps."""
        each = max(steps // (8 * len(self._paths)), self._least_warm_up)
        time_per_step = np.mean([path.run(each).time for path in self._paths]) / each
        self._most_steps = max(steps, most_steps)
        self._steps = int(np.fmin(np.fmax(steps, span / time_per_step), self._most_steps))
        for path in self._paths:
            if (rest := self._steps // (4 * len(self._paths)) - each) > 0:
                path.run(rest)

    def lap(self) -> Lap:
        """A longer lap than the last; or the last again, if it has run its longest."""
        if self._last_lap is None or not self.is_spent:
            self._last_lap = self._run(self._steps)
            self._steps *= _GROWTH
        return self._last_lap

    def _run(self, steps: int) -> Lap:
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
