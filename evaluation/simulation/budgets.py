"""Which budgets a result breaks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from aoi_env._support.errors import brief
from aoi_env.model.system import System
from evaluation.simulation.results import UNKNOWN, Estimate, SourceResult, best_known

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
    return [
        Breach(n, key, figure.mean, limit)
        for n, key, figure, limit in _budgets(system, sources)
        if _is_above(figure.low, limit)
    ]


def undecided(system: System, sources: Sequence[SourceResult]) -> list[Breach]:
    """The budgets that lie within their intervals."""
    return [
        Breach(n, key, figure.mean, limit)
        for n, key, figure, limit in _budgets(system, sources)
        if _is_above(figure.high, limit) and not _is_above(figure.low, limit)
    ]


def judged(system: System, source: SourceResult, key: str) -> Estimate:
    """The best that is known of its `duty` or `late`."""
    return best_known(system, (source.pooled or {}).get(key) or getattr(source, key) or UNKNOWN)


def _is_above(value: float, limit: float) -> bool:
    return value > limit * (1 + _ROUNDING) + 1e-12


def _budgets(
    system: System, sources: Sequence[SourceResult]
) -> Iterator[tuple[int, str, Estimate, float]]:
    if system.features.isdisjoint(("duty_cycle", "deadline")):
        return
    for n, (source, result) in enumerate(zip(system.sources, sources, strict=True)):
        # Credit enforces a duty cycle. A run can pass it only by the credit that it began with.
        duty = source.duty_cycle if source.duty_cycle < 1 and source.max_credit is None else None
        if duty is not None:
            yield n, "duty_cycle", judged(system, result, "duty"), duty
        if source.max_late is not None and source.max_late < 1 and result.late:
            yield n, "max_late", judged(system, result, "late"), source.max_late
