"""What a scheduler minimises: the weighted time average of a cost of each source's age."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any


def area_under(age: Any, duration: Any, variance: Any = 0.0) -> Any:
    """Under an age that grows for `duration`, or the mean of that if the duration has a variance.

    Weights sum to 1, so from the weighted age it gives the weighted area. It takes arrays too.
    """
    return (age + duration / 2) * duration + variance / 2


def _time_late(age: float, duration: float, deadline: float) -> float:
    return min(max(age + duration - deadline, 0.0), duration)


def _area_under_power(age: float, duration: float, age_power: float) -> float:
    power, start = age_power + 1, max(age, 0.0)
    return float((max(start + duration, 0.0) ** power - start**power) / power)


@dataclass(frozen=True, eq=False)
class Objective:
    name: str  # in tables, and in stored sweeps
    label: str  # in sentences, and on axes
    summed_as: str  # the key under which a run sums its integral
    integral: Callable[[float, float, float], float]  # of the cost: (age, duration, parameter)
    key: str | None = None  # the source's key that is this parameter
    unset: float = 0.0  # the parameter of a source without that key
    is_share: bool = False  # of the time, and so free of units and possibly 0

    def bound(self, aoi_bound: float | None) -> float | None:
        """What a lower bound on the weighted AoI proves of it."""
        return aoi_bound if self is AOI else None

    def axis_label(self, unit: str | None) -> str:
        """A share has no unit, and a cost has a power of it."""
        return self.label + (f" ({unit})" if unit and self is AOI else "")


AOI = Objective("AoI", "weighted AoI", "area", area_under)
LATENESS = Objective(
    "late", "weighted share of time late", "late", _time_late, "deadline", math.inf, is_share=True
)
AGE_POWER = Objective("cost", "weighted cost of the ages", "cost", _area_under_power, "age_power")
# Features have their own integrals, and one of theirs stands in for each source's power.
FEATURE_COST = replace(AGE_POWER, key=None)
OBJECTIVES = {objective.name: objective for objective in (AOI, LATENESS, AGE_POWER)}
