"""The one order of every table and board."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Standing(NamedTuple):
    value: float
    is_over_budget: bool
    is_comparable: bool  # not if its figures disagree, or it lacks a seed that others had

    @property
    def is_ranked(self) -> bool:
        return self.is_comparable and not math.isnan(self.value)

    @property
    def order(self) -> tuple[bool, bool, float]:
        value = math.inf if math.isnan(self.value) else self.value
        return not self.is_ranked, self.is_over_budget, value


def rank_among(standing: Standing, everyone: Iterable[Standing]) -> int | None:
    """Equal values share a rank."""
    if not standing.is_ranked:
        return None
    just_ahead = standing._replace(value=standing.value * (1 - 1e-12)).order
    return 1 + sum(other.order < just_ahead for other in everyone)
