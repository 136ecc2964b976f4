"""What an evaluation returns."""

import math
from dataclasses import dataclass, field
from typing import Any

from evaluation.simulation.tails import Tail

METRICS = ("aoi", "peak_aoi", "sampling_rate")


class UntrustedRunWarning(UserWarning):
    """A run's estimates or intervals should not be relied on. The message says why."""


def finite_or_none(value: float | None) -> float | None:
    """Strict JSON has no NaN or infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


@dataclass(frozen=True, slots=True)
class Estimate:
    """A simulated mean with its 95% interval, and the exact value where a formula exists.

    Starvation makes an age infinite. What a run was too short to measure is NaN.
    """

    mean: float
    low: float
    high: float
    exact: float | None = None

    def to_dict(self) -> dict[str, float | None]:
        return {key: finite_or_none(getattr(self, key)) for key in ("mean", "low", "high", "exact")}


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


@dataclass(frozen=True, slots=True)
class SourceResult:
    name: str
    aoi: Estimate
    peak_aoi: Estimate
    sampling_rate: Estimate
    duty: Estimate = UNKNOWN  # the share of the time for which it transmits
    late: Estimate | None = None  # the share of the time above its deadline
    quantiles: dict[float, float] | None = None  # of its age over time, with `tails`
    tail: Tail | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        keys: dict[str, Any] = {key: getattr(self, key).to_dict() for key in (*METRICS, "duty")}
        keys["late"] = self.late and self.late.to_dict()
        if self.quantiles:
            keys["quantiles"] = {str(q): finite_or_none(age) for q, age in self.quantiles.items()}
        return {"name": self.name, **keys}


@dataclass(frozen=True)
class Result:
    """Weighted AoI and peak AoI, the total sampling rate, and each of them per source."""

    policy: str
    aoi: Estimate
    peak_aoi: Estimate
    sampling_rate: Estimate
    sources: list[SourceResult] = field(repr=False)
    starved: list[int]  # the sources that the policy stopped serving
    steps: int
    warmup: int
    seed: int
    compiled: bool
    warnings: list[str]
    reads_ages: bool = True  # as the policy declares; one in Python is taken to
    unmodelled: list[str] = field(default_factory=list)  # features that the policy left out
    idle_share: float = 0.0  # of the steps
    objective: Estimate = UNKNOWN  # the weighted AoI, unless the system says otherwise
    over_budget: list[int] = field(default_factory=list)  # above a `duty_cycle` or `max_late`
    refined: Estimate = UNKNOWN  # the objective, with the known luck of its draws taken out
    paths: int = 1  # only runs on as many paths meet the same draws under one seed

    def __post_init__(self) -> None:
        if self.objective is UNKNOWN:
            object.__setattr__(self, "objective", self.aoi)
        if self.refined is UNKNOWN:
            object.__setattr__(self, "refined", self.objective)

    def to_dict(self) -> dict[str, Any]:
        plain = "starved", "steps", "warmup", "seed", "compiled", "warnings"
        return {
            "policy": self.policy,
            **{key: getattr(self, key).to_dict() for key in METRICS},
            **{key: getattr(self, key) for key in plain},
            "reads_ages": self.reads_ages,
            "unmodelled": self.unmodelled,
            "idle_share": self.idle_share,
            "objective": self.objective.to_dict(),
            "refined": self.refined.to_dict(),
            "paths": self.paths,
            "over_budget": self.over_budget,
            "sources": [source.to_dict() for source in self.sources],
        }
