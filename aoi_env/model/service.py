"""Service-time distributions. Each is given by its moments, and knows them exactly."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np

from aoi_env._util import checks
from aoi_env._util.arrays import Floats
from aoi_env._util.errors import MAX_SCOV, InputError, unknown

_ROUNDING = 1e-9  # a scov computed from a variance misses its exact value by about this much


@dataclass(frozen=True, eq=False)
class Service:
    """A service time: how long a source takes to send an update.

    A subclass passes the two moments to `__init__`, and defines `quantile(self, chances)`: for an
    array of probabilities, the times that are not exceeded with them. The moments are checked
    against it. If the fourth moment is infinite, set `heavy_tailed = True`.

    Args:
        mean: From 1e-30 to 1e30.
        scov: The squared coefficient of variation: the variance over the mean squared.

    Raises:
        InputError: If the distribution cannot have these moments. So do all its subclasses.
    """

    mean: float
    scov: float
    distribution: str = field(default="", init=False, repr=False)
    _scov_range = 0.0, math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", checks.duration("mean", self.mean))
        object.__setattr__(self, "scov", checks.non_negative("scov", self.scov, MAX_SCOV))
        least, most = self._scov_range
        if not least - _ROUNDING <= self.scov <= most + _ROUNDING:
            if least == most:
                allowed = f"of {least:g}"
            else:
                allowed = f"of {least:g} or more" if most == math.inf else f"up to {most:.6g}"
            raise InputError(
                f"the {self.distribution} distribution needs a scov {allowed}, not {self.scov:g}; "
                "change scov, or choose gamma, which takes any",
                "scov",
            )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Service) or type(other) is not type(self):
            return NotImplemented
        if (self.mean, self.scov) != (other.mean, other.scov):
            return False
        return not self._is_user_defined or np.array_equal(self._user_table, other._user_table)

    def __hash__(self) -> int:
        return hash((self.mean, self.scov))

    @property
    def variance(self) -> float:
        """The scov times the mean squared."""
        return self.scov * self.mean**2

    @property
    def second_moment(self) -> float:
        """The mean of the time's square."""
        return (1 + self.scov) * self.mean**2

    @property
    def heavy_tailed(self) -> bool:
        """Whether the fourth moment is infinite, which leaves AoI estimates without a variance."""
        return False

    def sampler(self) -> tuple[str, Sequence[float] | Floats]:
        """The name of the compiled method that draws this time, and the numbers that it takes."""
        if self._is_user_defined:
            return "quantiles", self._user_table
        return ("constant", [self.mean]) if self.scov < 1e-30 else self._random_sampler()

    def to_dict(self) -> dict[str, Any]:
        """Its keys in a system file. A distribution of your own has none, and is refused."""
        if self._is_user_defined or not self.distribution:
            raise InputError(
                "a distribution of your own cannot be stored; store draws from it, "
                "as aoi_env.Measured(samples)"
            )
        return {"distribution": self.distribution, "mean": self.mean, "scov": self.scov}

    def _random_sampler(self) -> tuple[str, Sequence[float] | Floats]:
        raise InputError(
            f"{type(self).__name__} has no shape to draw from; use aoi_env.Gamma, or a subclass "
            "with a method quantile(self, chances)"
        )

    @property
    def _is_user_defined(self) -> bool:
        """A subclass of one of the families keeps its shape, whatever its methods are called."""
        return hasattr(self, "quantile") and type(self)._random_sampler is Service._random_sampler

    @cached_property
    def _user_table(self) -> Floats:
        name, quantile = type(self).__name__, cast(Any, self).quantile
        trial = np.linspace(0.001, 0.999, 999)
        times = np.asarray(quantile(trial), float)
        if times.shape != trial.shape or not (np.diff(times, prepend=0) >= 0).all():
            raise InputError(
                f"{name}.quantile must give a time of 0 or more for each of an array of chances, "
                "and never fall as they rise"
            )
        table = tabulate(lambda chances: np.asarray(quantile(chances), float), self.mean)
        mean, second = moments_of(table)
        # The table's end cuts off a part of a heavy tail's second moment.
        least = 0.0 if self.heavy_tailed else 0.998
        if abs(mean / self.mean - 1) > 1e-3 or not least < second / self.second_moment < 1.002:
            raise InputError(
                f"{name} states mean {self.mean:g} and scov {self.scov:g}, but its quantile has "
                f"{mean:g} and {second / (mean or 1) ** 2 - 1:g}; make them agree"
            )
        return table


def _named(distribution: str) -> Any:
    # A field, so that the name survives `dataclasses.asdict`, which Gymnasium's specs use.
    return field(default=distribution, init=False, repr=False)


@dataclass(frozen=True)
class Deterministic(Service):
    """A service time that never varies.

    Args:
        mean: The time.
        scov: It can only be 0.
    """

    scov: float = 0.0
    distribution: str = _named("deterministic")
    _scov_range = 0.0, 0.0

    def _random_sampler(self) -> tuple[str, list[float]]:
        return "constant", [self.mean]


@dataclass(frozen=True)
class Exponential(Service):
    """A service time without memory.

    Args:
        mean: The mean time.
        scov: It can only be 1.
    """

    scov: float = 1.0
    distribution: str = _named("exponential")
    _scov_range = 1.0, 1.0

    def _random_sampler(self) -> tuple[str, list[float]]:
        return "exponential", [self.mean]


@dataclass(frozen=True)
class Gamma(Service):
    """The default shape of a service time.

    Args:
        mean: The mean time.
        scov: Any, from 0 up.

    Example:
        >>> aoi_env.Gamma(mean=2, scov=0.25).variance
        1.0
    """

    distribution: str = _named("gamma")

    def _random_sampler(self) -> tuple[str, list[float]]:
        return "gamma", [self.mean * self.scov, 1 / self.scov]


@dataclass(frozen=True)
class Lognormal(Service):
    """A service time whose logarithm is normal.

    Args:
        mean: Of the time itself, not of its logarithm.
        scov: Any, from 0 up.
    """

    distribution: str = _named("lognormal")

    def _random_sampler(self) -> tuple[str, list[float]]:
        return "lognormal", [self.mean / math.sqrt(1 + self.scov), math.sqrt(math.log1p(self.scov))]


@dataclass(frozen=True)
class Uniform(Service):
    """A service time that is uniform about its mean.

    Args:
        mean: The middle of its range.
        scov: Up to 1/3, where the range reaches down to 0.
    """

    scov: float = 1 / 3
    distribution: str = _named("uniform")
    _scov_range = 0.0, 1 / 3

    def _random_sampler(self) -> tuple[str, list[float]]:
        reach = self.mean * min(1.0, math.sqrt(3 * self.scov))
        return "uniform", [self.mean - reach, 2 * reach]


@dataclass(frozen=True)
class Pareto(Service):
    """Pareto type I, with tail exponent `1 + sqrt(1 + 1/scov)`.

    Args:
        mean: The mean time.
        scov: Any, from 0 up.
    """

    distribution: str = _named("pareto")

    @property
    def heavy_tailed(self) -> bool:
        """True from a scov of 1/8 up."""
        return self.scov >= 1 / 8  # where the exponent falls to 4

    def _random_sampler(self) -> tuple[str, list[float]]:
        exponent = 1 + math.sqrt(1 + 1 / self.scov)
        return "pareto", [self.mean * (exponent - 1) / exponent, exponent]


@dataclass(frozen=True)
class Hyperexponential(Service):
    """One of two exponentials, each of which contributes half of the mean.

    Args:
        mean: The mean time.
        scov: 1 or more.
    """

    distribution: str = _named("hyperexponential")
    _scov_range = 1.0, math.inf

    def _random_sampler(self) -> tuple[str, list[float]]:
        slow_chance = (1 - math.sqrt(max(0.0, self.scov - 1) / (self.scov + 1))) / 2
        return "hyperexponential", [self.mean / 2, slow_chance]


@dataclass(frozen=True)
class Geometric(Service):
    """Retransmission until it succeeds (ARQ), in attempts of length `mean * (1 - scov)`.

    Args:
        mean: The mean time of all the attempts together.
        scov: Below 1. It is also the chance that an attempt fails.
    """

    distribution: str = _named("geometric")
    _scov_range = 0.0, 0.999999

    @classmethod
    def from_success(cls, success: float, slot: float = 1.0) -> "Geometric":
        """The same, from what one attempt is like.

        Args:
            success: The chance that it succeeds.
            slot: Its length.

        Returns:
            The distribution of the time until the first success.

        Example:
            >>> aoi_env.Geometric.from_success(0.5, slot=3)
            Geometric(mean=6.0, scov=0.5)
        """
        if checks.non_negative("success", success, most=1.0) == 0:
            raise InputError("success must be greater than 0", "success")
        return cls(checks.duration("slot", slot) / success, 1 - success)

    def _random_sampler(self) -> tuple[str, list[float]]:
        return "geometric", [self.mean * (1 - self.scov), -math.log(self.scov)]


# The classes above, in their order. A subclass that is defined elsewhere is not among them.
FAMILIES = {family.distribution: family for family in Service.__subclasses__()}


def from_moments(
    mean: float, scov: float | None = None, distribution: str | None = None
) -> Service:
    """With no `distribution`: deterministic at scov 0, exponential at 1, and gamma otherwise.

    With no `scov`: 1, or the nearest that the distribution allows; for geometric, unit slots.
    """
    if distribution is None:
        scov = 1.0 if scov is None else checks.finite("scov", scov)
        return {0.0: Deterministic, 1.0: Exponential}.get(scov, Gamma)(mean, scov)
    if distribution not in FAMILIES:
        error = unknown("distribution", distribution, [*FAMILIES, "measured", "scipy.stats.NAME"])
        raise InputError(str(error), "distribution")
    if scov is None and distribution == "geometric":
        if checks.duration("mean", mean) < 1:
            raise InputError(
                "a geometric mean below one slot needs scov, the chance that an attempt fails",
                "mean",
            )
        scov = 1 - 1 / mean
    elif scov is None:
        scov = {"deterministic": 0.0, "uniform": 1 / 3}.get(distribution, 1.0)
    return FAMILIES[distribution](mean, scov)


# A quantile function as a table that compiled code can invert.

TAIL = 1e-13  # the probability beyond the table's last knot
_TOLERANCE = 1e-10  # of the moments, for each interval between knots
_MOST_KNOTS = 20_000_000  # a function that is noise would be split for ever

Quantile = Callable[[Floats], Floats]


def tabulate(quantile: Quantile, mean: float) -> Floats:
    """Probabilities, then their quantiles: close enough that straight lines join them."""
    import scipy

    edge = math.log(1 / TAIL)
    chances = scipy.special.expit(np.linspace(-edge, edge, 241))
    with warnings.catch_warnings(action="ignore"):
        times = quantile(chances)
        chances, times = chances[np.isfinite(times)], times[np.isfinite(times)]
        rough = np.arange(len(chances) - 1)
        while rough.size and len(chances) < _MOST_KNOTS:
            width = chances[rough + 1] - chances[rough]
            # Off centre, so that evenly spaced steps cannot pass for a straight line.
            probe = chances[rough] + 0.45 * width
            exact = quantile(probe)
            error = np.abs(exact - 0.55 * times[rough] - 0.45 * times[rough + 1]) / mean
            split = (error * width * (1 + exact / mean) > _TOLERANCE) & (width > 1e-15)
            rough = rough[split]
            chances = np.insert(chances, rough + 1, probe[split])
            times = np.insert(times, rough + 1, exact[split])
            rough = ((rough + np.arange(rough.size))[:, None] + [0, 1]).ravel()
    chances[0], chances[-1] = 0.0, 1.0
    return np.concatenate([chances, np.maximum(times, 0.0)])


def moments_of(table: Floats) -> tuple[float, float]:
    """The mean and the second moment of what is drawn from a table."""
    chances, times = table.reshape(2, -1)
    widths, low, high = np.diff(chances), times[:-1], times[1:]
    return float(widths @ (low + high) / 2), float(widths @ (low**2 + low * high + high**2) / 3)
