"""The area under the ages. Every measure, reward and plan takes it from here."""

from typing import Any

from aoi_env._support.compiled import inlined


def area_under(age: Any, duration: Any, variance: Any = 0.0) -> Any:
    """Under an age that grows for `duration`, or the mean of that if the duration has a variance.

    Weights sum to 1, so from the weighted age it gives the weighted area. It takes arrays too.
    """
    return (age + duration / 2) * duration + variance / 2


compiled_area_under = inlined(area_under)
