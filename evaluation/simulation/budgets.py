"""Which budgets a result breaks."""

from collections.abc import Sequence
from typing import NamedTuple

from aoi_env._support.errors import brief
from aoi_env.model.system import System
from evaluation.simulation.results import SourceResult

_ROUNDING = 1e-9


class Breach(NamedTuple):
    source: int
    key: str
    value: float
    limit: float

    def describe(self, system: System) -> str:
        name = brief(system.names[self.source])
        return f"{name} has {100 * self.value:.4g}% against a {self.key} of {100 * self.limit:g}%"


def breaches(system: System, sources: Sequence[SourceResult]) -> list[Breach]:
    """A budget is broken when the exact value, or else the interval's low end, is above it."""
    if system.features.isdisjoint(("duty_cycle", "deadline")):
        return []
    found = []
    for n, (source, result) in enumerate(zip(system.sources, sources, strict=True)):
        # Credit enforces a duty cycle. A run can pass it only by the credit that it began with.
        duty = source.duty_cycle if source.duty_cycle < 1 and source.max_credit is None else None
        for key, limit, own in (
            ("duty_cycle", duty, result.duty),
            ("max_late", source.max_late, result.late),
        ):
            if limit is not None and own is not None:
                is_exact = own.exact is not None and not system.replays
                least, value = (own.exact or 0.0,) * 2 if is_exact else (own.low, own.mean)
                if least > limit * (1 + _ROUNDING) + 1e-12:
                    found.append(Breach(n, key, value, limit))
    return found
