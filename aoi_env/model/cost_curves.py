"""A source's cost as a function of its age, for arrays: its value, its integral and its growth."""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util.arrays import Flags, Floats
from aoi_env.features import cost
from aoi_env.features.age_power import area_under_power
from aoi_env.features.deadline import deadlines
from aoi_env.features.feature import is_built_in
from aoi_env.model.objectives import AGE_POWER, AOI, FEATURE_COST, LATENESS, Objective, area_under
from aoi_env.model.source import Source
from aoi_env.model.system import System, applies_to, features_of, objective_of

_LEVEL = 1e-9  # as the power of a cost that has stopped rising
_FASTEST_POWER = 1.05  # by which a power may seem to rise, while the age doubles
_FASTEST_RATE = 1.02  # by which a rate may seem to rise, from one of these parts to the next
_LAST_PARTS = np.array([0.5, 0.25, 0.0])


class Growth(NamedTuple):
    """Far out, a cost goes as `age ** power`, or as `exp(rate · age)`."""

    power: float  # 0 for a bounded cost, and infinite for an exponential one
    rate: float  # infinite if no exponential keeps up
    ceiling_age: float = math.inf  # about where an exponential cost is cut off


class CostCurve(NamedTuple):
    """A source's cost as a function of its age, in quadratic pieces."""

    rows: Floats  # of `cost_tables`

    @classmethod
    def of(cls, system: System, source: Source) -> "CostCurve":
        return cls(cost.table_of(system, source))

    @classmethod
    def late_from(cls, deadline: float) -> "CostCurve":
        return cls(np.array([[0, 0, 0, 0, 0], [min(deadline, 1e300), 0, 1, 0, 0]], float))

    def at(self, ages: Any) -> Floats:
        span, _, level, slope, bend = self._pieces(ages)
        return np.asarray(level + span * (slope + span * bend))

    def up_to(self, ages: Any) -> Floats:
        span, before, level, slope, bend = self._pieces(ages)
        return np.asarray(before + cost.area_of_piece(level, slope, bend, span))

    def over(self, ages: Any, durations: Any) -> Floats:
        return np.asarray(np.maximum(self.up_to(ages + durations) - self.up_to(ages), 0.0))

    def growth(self) -> Growth:
        """As it is over the last doublings of the age in which it is below the ceiling."""
        ages = self.rows[:, 0]
        levels = self.rows[:, 2]
        last = ages[levels < cost.CEILING / 1e3][-1]
        with np.errstate(divide="ignore", invalid="ignore"):
            near, far = np.diff(np.log(self.at(last * np.array([0.25, 0.5, 1.0])))) / math.log(2)
        if not far > _LEVEL:
            return Growth(0.0, 0.0)
        if levels[-1] < cost.CEILING / 1e3 or far < _FASTEST_POWER * near:
            return Growth(round(float(far), 3), 0.0)
        return Growth(math.inf, self._rate_below(last), float(last))

    def _rate_below(self, last: float) -> float:
        """From the end of the rise in the cost's log, which may have begun at any age."""
        ages, levels = self.rows[self.rows[:, 0] <= last][:, [0, 2]].T
        logs = np.log(np.maximum(levels, 1e-300))
        rise = logs[-1] - max(logs[0], 0.0)
        places = np.minimum(np.searchsorted(logs, logs[-1] - rise * _LAST_PARTS), len(logs) - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            near, far = np.diff(logs[places]) / np.diff(ages[places])
        return float(far) if far < _FASTEST_RATE * near else math.inf

    def _pieces(self, ages: Any) -> list[Floats]:
        ages = np.maximum(ages, 0.0)
        places = np.searchsorted(self.rows[:, 0], ages, side="right") - 1
        start, *rest = (column[places] for column in self.rows.T)
        return [ages - start, *rest]


def has_users_cost(system: System) -> Flags:
    """The sources whose cost a user's `Feature` sets. It need not be a function of the age."""
    found = np.zeros(len(system), bool)
    for feature in features_of(system):
        if feature.cost and not is_built_in(feature):
            found |= applies_to(feature, system)
    return found


def integrals(system: System, objective: Objective, ages: Floats, durations: Floats) -> Floats:
    """Each source's cost from its age on, over each of its row of durations.

    For a cost of a user's feature, which need not be a function of the age, it is 0.
    """
    starts = ages[:, None]
    if objective is AOI:
        return np.asarray(area_under(starts, durations))
    with np.errstate(over="ignore", invalid="ignore"):
        if objective is LATENESS:
            return np.asarray(
                np.clip(starts + durations - deadlines(system)[:, None], 0, durations)
            )
        if objective is AGE_POWER:
            powers = system.column("age_power")[:, None]
            return np.asarray(area_under_power(np.maximum(starts, 0.0), durations, powers))
    alike = {cost.cost_key(source): source for source in system.sources}
    curves = {key: CostCurve.of(system, source) for key, source in alike.items()}
    rows = zip(system.sources, ages, durations, strict=True)
    found = np.array([curves[cost.cost_key(source)].over(age, row) for source, age, row in rows])
    return np.where(has_users_cost(system)[:, None], 0.0, found)


def growths(system: System) -> list[Growth]:
    """Of each source's cost. A user's counts as bounded, since nothing is known of it."""
    if objective_of(system) is not FEATURE_COST:
        return [Growth(source.age_power, 0.0) for source in system.sources]
    alike = {cost.cost_key(source): source for source in system.sources}
    found = {key: CostCurve.of(system, source).growth() for key, source in alike.items()}
    pairs = zip(system.sources, has_users_cost(system), strict=True)
    return [Growth(0.0, 0.0) if is_users else found[cost.cost_key(s)] for s, is_users in pairs]
