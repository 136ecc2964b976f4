"""What an evaluation returns, and the one order in which results are ranked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._util.arrays import Floats
from aoi_env.engine.measures import tail_edges
from aoi_env.model.system import System

# The distribution of a source's age over time.

LEVELS = (0.5, 0.9, 0.99, 0.999)


@dataclass(frozen=True, eq=False)
class Tail:
    """The `shares` of the time spent above each of the `ages`. They are exact for the run."""

    ages: Floats
    shares: Floats

    @classmethod
    def of(cls, youngest: float, counts: Floats, sums: Floats) -> "Tail":
        """From what the observer `TAILS` keeps."""
        edges = tail_edges(youngest)
        above = np.cumsum(sums[::-1])[::-1] - edges * np.cumsum(counts[::-1])[::-1]
        reached = min(len(edges), 2 + int(np.flatnonzero(np.append(1, sums[1:]))[-1]))
        shares = np.minimum.accumulate(np.maximum(above / (above[0] or np.nan), 0))
        return cls(edges[:reached], shares[:reached])

    def above(self, ages: ArrayLike) -> Floats:
        """The share of the time above these ages."""
        return np.asarray(np.interp(np.asarray(ages, float), self.ages, self.shares))

    def quantile(self, level: float) -> float:
        """Within 0.8% of the run's own. NaN beyond the oldest age that is told apart."""
        return float(np.interp(level, 1 - self.shares, self.ages, right=np.nan))


# What an evaluation returns.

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


# The one order of every table and board.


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
