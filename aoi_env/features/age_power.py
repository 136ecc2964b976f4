"""`age_power`: a source's cost is a power of its age."""

from typing import Any

from aoi_env import Feature, Key

_HIGHEST = 8  # a higher power could overflow at the longest times


def area_under_power(age: Any, duration: Any, age_power: Any) -> Any:
    """The integral of a power of an age of 0 or more, while that grows. It takes arrays too."""
    power = age_power + 1
    return ((age + duration) ** power - age**power) / power


def _cost(source: Any, step: Any, duration: float) -> Any:
    if source.age_power == 1:
        return (step.age + duration / 2) * duration
    return max(area_under_power(step.age, duration, source.age_power), 0.0)


AGE_POWER = Feature(
    "age_power",
    keys=[
        Key(
            "age_power",
            1.0,
            may_be_zero=False,
            most=_HIGHEST,
            range=f"above 0 and at most {_HIGHEST}",
        )
    ],
    prepare=lambda system: {"applies": True},  # a source without the key has a power of 1
    cost=_cost,
)
