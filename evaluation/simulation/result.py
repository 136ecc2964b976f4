"""What an evaluation returns, its forms as JSON and as a row, and the order of every ranking.

The fields of `Result` and `SourceResult` are the one description of a result. The JSON output, a
sweep's cells and the CSV columns all follow from them.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError, brief
from aoi_env.engine.measures import tail_edges
from aoi_env.model.system import System

METRICS = ("aoi", "peak_aoi", "sampling_rate")
ESTIMATES = (*METRICS, "objective", "refined")  # the fields of a `Result` that have an interval
LEVELS = (0.5, 0.9, 0.99, 0.999)  # those at which the quantiles of an age are reported

_COLUMN_SUFFIXES = {"mean": "", "low": "_low", "high": "_high", "exact": "_exact"}


class UntrustedRunWarning(UserWarning):
    """A run's estimates or intervals should not be relied on. The message says why."""


def finite_or_none(value: float | None) -> float | None:
    """The value as strict JSON can hold it, which has no NaN and no infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


@dataclass(frozen=True, eq=False)
class Tail:
    """The distribution of a source's age over time.

    It holds the `shares` of the time spent above each of the `ages`. They are exact for the run.
    """

    ages: Floats
    shares: Floats

    @classmethod
    def of(cls, youngest: float, counts: Floats, sums: Floats) -> "Tail":
        """The tail that follows from the counts and sums which a run keeps for each bin of ages."""
        edges = tail_edges(youngest)
        time_above = np.cumsum(sums[::-1])[::-1] - edges * np.cumsum(counts[::-1])[::-1]
        shares = np.maximum(time_above / (time_above[0] or np.nan), 0)
        shares = np.minimum.accumulate(shares)  # rounding must not make them rise
        last_used = int(np.flatnonzero(sums).max(initial=0))
        return cls(edges[: last_used + 2], shares[: last_used + 2])

    def above(self, ages: ArrayLike) -> Floats:
        """The share of the time above these ages."""
        return np.asarray(np.interp(np.asarray(ages, float), self.ages, self.shares))

    def quantile(self, level: float) -> float:
        """The age that is not exceeded for this share of the time, within 0.8% of the run's own.

        It is NaN beyond the oldest age that is told apart.
        """
        return float(np.interp(level, 1 - self.shares, self.ages, right=np.nan))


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
        """The estimate as in the JSON output, with `None` for what is not finite."""
        return {part: finite_or_none(getattr(self, part)) for part in _COLUMN_SUFFIXES}


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def sure(value: float) -> Estimate:
    """An exact value, as an estimate whose interval has no width."""
    return Estimate(value, value, value, value)


def best_known(system: System, estimate: Estimate) -> Estimate:
    """The exact value where there is one, and else the estimate. None is exact under replay."""
    if estimate.exact is None or system.replays:
        return estimate
    return sure(estimate.exact)


@dataclass(frozen=True, slots=True)
class SourceResult:
    """One source's part of a `Result`.

    Attributes:
        name: The source's name.
        aoi: The time average of its age.
        peak_aoi: Its mean age just before a delivery.
        sampling_rate: Its polls per unit time.
        duty: The share of the time for which it transmits.
        late: The share of the time above its deadline, if it has one.
        quantiles: With `tails`, the quantiles of its age over time, at 0.5, 0.9, 0.99 and 0.999.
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
        """The source's figures as in the JSON output, which leaves out the `tail`."""
        data: dict[str, Any] = {"name": self.name}
        for name in (*METRICS, "duty"):
            data[name] = getattr(self, name).to_dict()
        data["late"] = self.late.to_dict() if self.late else None
        if self.quantiles:
            data["quantiles"] = {str(q): finite_or_none(age) for q, age in self.quantiles.items()}
        if self.pooled:
            data["pooled"] = {name: estimate.to_dict() for name, estimate in self.pooled.items()}
        return data


@dataclass(frozen=True)
class Result:
    """What `evaluate` measured.

    Attributes:
        policy: The policy's name.
        aoi: The weighted AoI, as the plain average of the run.
        peak_aoi: The weighted peak AoI.
        sampling_rate: Polls per unit time, of all sources together.
        sources: The figures of each source.
        starved: The sources that the policy stopped serving.
        steps: The number of steps that were measured.
        warmup: The number of steps that came before those.
        seed: The run's seed.
        compiled: Whether the policy ran in compiled code.
        warnings: Why the run should not be relied on, if it should not.
        reads_ages: Whether the policy declares that it reads the ages. One in Python is taken to.
        unmodelled: The system's features that the policy was made without.
        idle_share: The share of the steps that were waits.
        objective: The plain average of the objective: the AoI, unless the system says otherwise.
        over_budget: The sources above their `duty_cycle` or `max_late`.
        refined: The objective, narrowed by control variates, and over any replications. Compare
            by this.
        paths: How many paths it ran on. Only runs on as many meet the same draws under one seed.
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
        """The result as in the JSON output. Its key `infinite` is true if the objective is."""
        data = {}
        for each in fields(self):
            if each.name != "sources":
                value = getattr(self, each.name)
                data[each.name] = value.to_dict() if each.name in ESTIMATES else value
        data["infinite"] = self.refined.mean == math.inf
        data["sources"] = [source.to_dict() for source in self.sources]
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Result":
        """Read back what `to_dict` gave, in this release or an earlier one.

        JSON has one null for all that is not finite. It is read as infinite where `starved` or
        `infinite` explains it, and as NaN elsewhere.

        Args:
            data: One of the `results` that `aoi compare --json` prints, or a sweep cell's `result`.

        Returns:
            The result. Its sources have no `tail`, which is not stored.

        Raises:
            InputError: If a key is missing, or has a value of the wrong type.
        """
        try:
            return cls(**_read_fields(data))
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            fault = f"{type(error).__name__}: {brief(str(error))}"
            raise InputError(f"this is not what Result.to_dict gives ({fault})") from None

    def to_row(self) -> dict[str, Any]:
        """The result as one row of a table, with the names that the CSV files use.

        Each estimate has four columns, and lists of sources are counted. What is unknown, infinite
        or empty is `None`.
        """
        row = {each.name: getattr(self, each.name) for each in fields(self)}
        del row["sources"]
        row |= estimate_columns({name: row[name] for name in ESTIMATES})
        row["starved"] = len(self.starved)
        row["over_budget"] = len(self.over_budget)
        row["warnings"] = "; ".join(self.warnings) or None
        row["disagreements"] = "; ".join(self.disagreements) or None
        row["unmodelled"] = " ".join(self.unmodelled) or None
        row["infinite"] = self.refined.mean == math.inf
        if quantiles := [source.quantiles for source in self.sources if source.quantiles]:
            for level, column in zip(LEVELS, WORST_QUANTILES, strict=True):
                row[column] = finite_or_none(np.max([own[level] for own in quantiles]))
        return row


WORST_QUANTILES = tuple(f"worst_quantile_{level}" for level in LEVELS)  # columns, with `tails`


def column_names(*names: str) -> list[str]:
    """The columns of these estimates: for the AoI, `aoi`, `aoi_low`, `aoi_high` and `aoi_exact`."""
    return [name + suffix for name in names for suffix in _COLUMN_SUFFIXES.values()]


def estimate_columns(estimates: Mapping[str, Estimate]) -> dict[str, float | None]:
    """Named estimates as the columns of a row."""
    values = (value for estimate in estimates.values() for value in estimate.to_dict().values())
    return dict(zip(column_names(*estimates), values, strict=True))


def estimate_in_row(row: Mapping[str, Any], name: str) -> Estimate:
    """One of the estimates of a row that `Result.to_row` gave."""
    parts = {part: row[name + suffix] for part, suffix in _COLUMN_SUFFIXES.items()}
    return _estimate_of(parts, _is_infinite(name, row["starved"], row["infinite"]))


def _is_infinite(name: str, starves: object, has_infinite_objective: object = False) -> bool:
    """Whether a null in this estimate stands for infinity, and not for an unknown value."""
    if name in ("objective", "refined"):
        return bool(starves or has_infinite_objective)
    return bool(starves) and name in ("aoi", "peak_aoi")


def _estimate_of(parts: Mapping[str, float | None], is_infinite: bool) -> Estimate:
    null = math.inf if is_infinite else math.nan
    mean, low, high = (null if (v := parts[key]) is None else v for key in ("mean", "low", "high"))
    if math.isfinite(low) and not math.isfinite(high):  # an interval without an upper end
        high = math.inf
    return Estimate(mean, low, high, parts["exact"])


def _read_fields(data: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Result`. Those with a default may be absent, as in earlier releases."""
    values: dict[str, Any] = {}
    for each in fields(Result):
        has_default = each.default is not MISSING or each.default_factory is not MISSING
        if has_default and data.get(each.name) is None:
            continue
        value = data[each.name]
        if each.name in ESTIMATES:
            is_infinite = _is_infinite(each.name, data["starved"], data.get("infinite"))
            values[each.name] = _read_estimate(value, is_infinite)
        elif each.name == "sources":
            starved = set(data["starved"])
            values[each.name] = [_read_source(own, n in starved) for n, own in enumerate(value)]
        else:
            values[each.name] = _checked(value, each.type)
    return values


def _read_source(data: Mapping[str, Any], is_starved: bool) -> SourceResult:
    values: dict[str, Any] = {"name": _checked(data["name"], str)}
    for name in (*METRICS, "duty", "late"):
        if data.get(name) is not None:
            values[name] = _read_estimate(data[name], _is_infinite(name, is_starved))
    if "quantiles" in data:
        ages = _checked(data["quantiles"], dict[str, float | None])
        values["quantiles"] = {
            q: math.nan if ages[str(q)] is None else ages[str(q)] for q in LEVELS
        }
    if "pooled" in data:
        values["pooled"] = {name: _read_estimate(own) for name, own in data["pooled"].items()}
    return SourceResult(**values)


def _read_estimate(data: Any, is_infinite: bool = False) -> Estimate:
    return _estimate_of(_checked(data, dict[str, float | None]), is_infinite)


def _checked(value: Any, kind: Any) -> Any:
    return _adapter(kind).validate_python(value)


@functools.cache
def _adapter(kind: Any) -> Any:
    import pydantic  # here, since only reading a stored result needs it

    return pydantic.TypeAdapter(kind, config={"strict": True, "allow_inf_nan": False})


class Standing(NamedTuple):
    """What decides a policy's place in every table and board."""

    value: float
    is_over_budget: bool
    is_comparable: bool  # not if its figures disagree, or it lacks a seed that others had

    @property
    def is_ranked(self) -> bool:
        return self.is_comparable and not math.isnan(self.value)

    @property
    def order(self) -> tuple[bool, bool, float]:
        """A key for sorting: those with a rank first, then those within budget, then by value."""
        value = math.inf if math.isnan(self.value) else self.value
        return not self.is_ranked, self.is_over_budget, value


def rank_among(standing: Standing, everyone: Iterable[Standing]) -> int | None:
    """The place from 1, or `None` without a rank. Equal values share a place."""
    if not standing.is_ranked:
        return None
    just_ahead = standing._replace(value=standing.value * (1 - 1e-12)).order
    return 1 + sum(other.order < just_ahead for other in everyone)
