"""What an evaluation returns."""

import math
from dataclasses import dataclass, field
from typing import Any

from aoi_env.model.system import System
from evaluation.simulation.tails import Tail

METRICS = ("aoi", "peak_aoi", "sampling_rate")


class UntrustedRunWarning(UserWarning):
    """A run's estimates or intervals should not be relied on. The message says why."""


def finite_or_none(value: float | None) -> float | None:
    """Strict JSON has no NaN or infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


@dataclass(frozen=True, slots=True)
class Estimate:
    """A simulated figure. Starvation makes an age infinite, and what a run missed is NaN.

    Attributes:
        mean: The estimate.
        low: The low end of its 95% interval.
        high: The high end.
        exact: The true value, where a formula exists.
    """

    mean: float
    low: float
    high: float
    exact: float | None = None

    def to_dict(self) -> dict[str, float | None]:
        """As in the JSON output, with `None` for what is not finite."""
        return {key: finite_or_none(getattr(self, key)) for key in ("mean", "low", "high", "exact")}


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def sure(value: float) -> Estimate:
    return Estimate(value, value, value, value)


def best_known(system: System, estimate: Estimate) -> Estimate:
    """The exact value, with no width, where there is one. It does not hold under replay."""
    exact = estimate.exact
    return estimate if exact is None or system.replays else sure(exact)


@dataclass(frozen=True, slots=True)
class SourceResult:
    """One source's part of a `Result`.

    Attributes:
        name: The source's.
        aoi: The time average of its age.
        peak_aoi: Its mean age just before a delivery.
        sampling_rate: Its polls per unit time.
        duty: The share of the time for which it transmits.
        late: The share of the time above its deadline, if it has one.
        quantiles: With `tails`, of its age over time, at 0.5, 0.9, 0.99 and 0.999.
        tail: With `tails`, the whole distribution: `tail.above(ages)` and `tail.quantile(level)`.
        pooled: Where the run has replications, `duty` and any `late` over those. Budgets go by it.
    """

    name: str
    aoi: Estimate
    peak_aoi: Estimate
    sampling_rate: Estimate
    duty: Estimate = UNKNOWN
    late: Estimate | None = None
    quantiles: dict[float, float] | None = None
    tail: Tail | None = field(default=None, repr=False, compare=False)
    pooled: dict[str, Estimate] | None = None

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output."""
        keys: dict[str, Any] = {key: getattr(self, key).to_dict() for key in (*METRICS, "duty")}
        keys["late"] = self.late and self.late.to_dict()
        if self.quantiles:
            keys["quantiles"] = {str(q): finite_or_none(age) for q, age in self.quantiles.items()}
        if self.pooled:
            keys["pooled"] = {key: estimate.to_dict() for key, estimate in self.pooled.items()}
        return {"name": self.name, **keys}


@dataclass(frozen=True)
class Result:
    """What `evaluate` measured.

    Attributes:
        policy: Its name.
        aoi: The weighted AoI, as the plain average of the run.
        peak_aoi: The weighted peak AoI.
        sampling_rate: Polls per unit time, of all sources together.
        sources: The figures of each.
        starved: The sources that the policy stopped serving.
        steps: Those that were measured.
        warmup: Those that came before.
        seed: The run's.
        compiled: Whether the policy ran in compiled code.
        warnings: Why the run should not be relied on, if it should not.
        reads_ages: As the policy declares. One in Python is taken to.
        unmodelled: The system's features that the policy was made without.
        idle_share: The share of the steps that were waits.
        objective: The plain average of the objective: the AoI, unless the system says otherwise.
        over_budget: The sources above their `duty_cycle` or `max_late`.
        refined: The objective, narrowed by control variates, and over any replications. Compare
            by this.
        paths: How many it ran on. Only runs on as many meet the same draws under one seed.
        disagreements: Which of the simulation, the refined and exact values and the bounds
            contradict each other. They are among the `warnings` too. With any, it is not ranked.
        replications: The further paths, from other starts, that it has if one path is not enough.
    """

    policy: str
    aoi: Estimate
    peak_aoi: Estimate
    sampling_rate: Estimate
    sources: list[SourceResult] = field(repr=False)
    starved: list[int]
    steps: int
    warmup: int
    seed: int
    compiled: bool
    warnings: list[str]
    reads_ages: bool = True
    unmodelled: list[str] = field(default_factory=list)
    idle_share: float = 0.0
    objective: Estimate = UNKNOWN
    over_budget: list[int] = field(default_factory=list)
    refined: Estimate = UNKNOWN
    paths: int = 1
    disagreements: list[str] = field(default_factory=list)
    replications: int = 0

    def __post_init__(self) -> None:
        if self.objective is UNKNOWN:
            object.__setattr__(self, "objective", self.aoi)
        if self.refined is UNKNOWN:
            object.__setattr__(self, "refined", self.objective)

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output."""
        plain = "starved", "steps", "warmup", "seed", "compiled", "warnings", "reads_ages"
        return {
            "policy": self.policy,
            **{key: getattr(self, key).to_dict() for key in METRICS},
            **{key: getattr(self, key) for key in (*plain, "unmodelled", "idle_share")},
            **{key: getattr(self, key).to_dict() for key in ("objective", "refined")},
            **{key: getattr(self, key) for key in ("paths", "over_budget")},
            **{key: getattr(self, key) for key in ("disagreements", "replications")},
            "infinite": self.refined.mean == math.inf,
            "sources": [source.to_dict() for source in self.sources],
        }
