"""What a scheduler minimises: the weighted time average of a cost of each source's age."""

from dataclasses import dataclass, replace
from typing import Any


def area_under(age: Any, duration: Any, variance: Any = 0.0) -> Any:
    """Under an age that grows for `duration`, or the mean of that if the duration has a variance.

    Weights sum to 1, so from the weighted age it gives the weighted area. It takes arrays too.
    """
    return (age + duration / 2) * duration + variance / 2


@dataclass(frozen=True, eq=False)
class Objective:
    name: str  # in tables, and in stored sweeps
    label: str  # in sentences, and on axes
    summed_as: str  # the key under which a run sums its integral
    is_share: bool = False  # of the time, and so free of units and possibly 0

    def bound(self, aoi_bound: float | None) -> float | None:
        """What a lower bound on the weighted AoI proves of it."""
        return aoi_bound if self is AOI else None

    def axis_label(self, unit: str | None) -> str:
        """A share has no unit, and a cost has a power of it."""
        return self.label + (f" ({unit})" if unit and self is AOI else "")


AOI = Objective("AoI", "weighted AoI", "area")
LATENESS = Objective("late", "weighted share of time late", "late", is_share=True)
AGE_POWER = Objective("cost", "weighted cost of the ages", "cost")
FEATURE_COST = replace(AGE_POWER)  # the same to a reader, but no formula in the powers gives it
OBJECTIVES = {objective.name: objective for objective in (AOI, LATENESS, AGE_POWER)}
