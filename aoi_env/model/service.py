"""Service-time distributions. Each is given by its moments, and its class has its formulas.

The formulas are private methods, which `service_maths` calls and describes. SciPy is imported
where it is used, because a gateway's `Scheduler` loads this file without it.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from aoi_env._util import checks
from aoi_env._util.arrays import Floats
from aoi_env._util.errors import MAX_SCOV, InputError, unknown

_ROUNDING = 1e-9  # a scov computed from a variance misses its exact value by about this much
_FAR_OUT = np.array([1e-8, 1e-10, 1e-12])  # the chances at which a table shows its tail
_SAME_SLOPE = 0.02  # a power law's slopes between those chances differ by less than this share
_SAME_RATE = 1.06  # and an exponential tail's rates by less than this factor


class Parts(NamedTuple):
    """For a time S and a cap c, `P(S > c)`, `E[S; S ≤ c]` and `E[S²; S ≤ c]`."""

    beyond: Any
    mean_below: Any
    second_below: Any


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
        if self.scov < 1e-30 and not self._is_user_defined:
            return "constant", [self.mean]
        return self._random_sampler()

    def to_dict(self) -> dict[str, Any]:
        """Its keys in a system file. A distribution of your own has none, and is refused."""
        if self._is_user_defined or not self.distribution:
            raise InputError(
                "a distribution of your own cannot be stored; store draws from it, "
                "as aoi_env.Measured(samples)"
            )
        return {"distribution": self.distribution, "mean": self.mean, "scov": self.scov}

    def _random_sampler(self) -> tuple[str, Sequence[float] | Floats]:
        if self._is_user_defined:
            return "quantiles", self._user_table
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
        name = type(self).__name__
        quantile = cast(Any, self).quantile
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

    @property
    def _sampler_numbers(self) -> Floats:
        return np.asarray(self._random_sampler()[1], float)

    # The formulas for a table of quantiles. A class that is drawn otherwise has its own.

    def _drawn_moments(self) -> tuple[float, float]:
        return moments_of(self._sampler_numbers)

    def _parts_at(self, caps: Floats) -> Parts:
        """The time is uniform between two knots, so add up the intervals below each cap."""
        chances, times = self._sampler_numbers.reshape(2, -1)
        widths = np.diff(chances)
        whole_means, whole_seconds = _uniform_moments(widths, times[:-1], times[1:])
        last = np.clip(np.searchsorted(times, caps) - 1, 0, len(widths) - 1)
        low = times[last]
        high = times[last + 1]
        end = np.clip(caps, low, high)
        rises = high > low
        share = np.where(rises, (end - low) / np.where(rises, high - low, 1), caps > low)
        last_chance = share * widths[last]
        last_mean, last_second = _uniform_moments(last_chance, low, end)
        return Parts(
            beyond=1 - chances[last] - last_chance,
            mean_below=np.append(0, whole_means.cumsum())[last] + last_mean,
            second_below=np.append(0, whole_seconds.cumsum())[last] + last_second,
        )

    def _exceeded_with(self, chances: Floats) -> Any:
        knots, times = self._sampler_numbers.reshape(2, -1)
        return np.interp(1 - chances, knots, times)

    def _exceeded_up_to(self, chances: Floats, longest: float) -> Any:
        return np.minimum(self._exceeded_with(chances), longest)

    def _tail_exponent(self) -> float:
        """A power law shows as a slope that stays the same, on logarithmic scales."""
        times = self._exceeded_with(_FAR_OUT)
        if not times.all():
            return math.inf
        near, far = np.diff(np.log(times)) / -np.diff(np.log(_FAR_OUT))
        if abs(near - far) < _SAME_SLOPE * far:
            return round(float(1 / far), 2)
        return math.inf

    def _tail_rate(self) -> float:
        """An exponential tail takes equal times to fall by equal factors.

        `tail_rate` has already ruled out a power law.
        """
        near, far = np.diff(self._exceeded_with(_FAR_OUT))
        if far <= near / _SAME_RATE:
            return math.inf
        if far > _SAME_RATE * near:
            return 0.0
        return float(math.log(_FAR_OUT[1] / _FAR_OUT[2]) / far)

    def _log_growth(self, rate: float) -> float:
        import scipy

        edges = scipy.special.expit(-np.linspace(-20, 30, 2001))
        times = self._exceeded_with(np.sqrt(edges[1:] * edges[:-1]))
        chances = -np.diff(edges)
        return float(scipy.special.logsumexp(rate * times, b=chances / chances.sum()))

    def _forgotten_during(self, memory: float) -> float:
        chances, times = self._sampler_numbers.reshape(2, -1)
        middles = (times[1:] + times[:-1]) / 2
        return float(-np.diff(chances) @ np.expm1(-middles / memory))

    def _atoms_at(self, tails: Floats, widths: Floats) -> tuple[Floats, Floats]:
        """Times and their weights, for slices of probability with these tails and widths."""
        return self._exceeded_with(tails), widths

    def _lattice_times(self) -> Floats:
        return np.empty(0)

    def _common_times(self) -> Floats:
        return self._lattice_times()


class Family(Service):
    """A service time whose shape follows from its two moments, with formulas in closed form."""

    @classmethod
    def _usual_scov(cls, mean: float) -> float:
        """The scov where none is given: 1, or the nearest that the family allows."""
        return min(1.0, cls._scov_range[1])

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        """From the sampler's numbers. With a column for each cap, it serves many services."""
        raise NotImplementedError

    def _parts_at(self, caps: Floats) -> Parts:
        return self._parts_given(caps, self._sampler_numbers)

    def _drawn_moments(self) -> tuple[float, float]:
        return self.mean, self.second_moment

    def _tail_exponent(self) -> float:
        return math.inf

    def _forgotten_during(self, memory: float) -> float:
        """The trapezoid rule on the log-odds converges fast for a smooth quantile function."""
        import scipy

        odds, step = np.linspace(-36, 36, 1441, retstep=True)
        tails = scipy.special.expit(-odds)
        chances = step * tails * scipy.special.expit(odds)
        return float(-chances @ np.expm1(-self._exceeded_with(tails) / memory))


def _named(distribution: str) -> Any:
    # A field, so that the name survives `dataclasses.asdict`, which Gymnasium's specs use.
    return field(default=distribution, init=False, repr=False)


@dataclass(frozen=True)
class Deterministic(Family):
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

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        time = numbers[0]
        is_within = time <= caps
        return Parts(
            beyond=np.where(time > caps, 1.0, 0.0),
            mean_below=np.where(is_within, time, 0.0),
            second_below=np.where(is_within, time**2, 0.0),
        )

    def _exceeded_with(self, chances: Floats) -> Any:
        return np.full(chances.shape, self.mean)

    def _tail_rate(self) -> float:
        return math.inf

    def _log_growth(self, rate: float) -> float:
        return float(rate * self.mean)

    def _forgotten_during(self, memory: float) -> float:
        return float(-np.expm1(-self.mean / memory))

    def _lattice_times(self) -> Floats:
        return np.array([self.mean])


@dataclass(frozen=True)
class Exponential(Family):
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

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        return _gamma_parts(caps, scale=numbers[0], shape=1.0)

    def _exceeded_with(self, chances: Floats) -> Any:
        return -self.mean * np.log(chances)

    def _tail_rate(self) -> float:
        return 1 / self.mean

    def _log_growth(self, rate: float) -> float:
        return -math.log1p(-rate * self.mean)

    def _forgotten_during(self, memory: float) -> float:
        ratio = self.mean / memory
        return float(ratio / (1 + ratio))


@dataclass(frozen=True)
class Gamma(Family):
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
        scale = self.mean * self.scov
        shape = 1 / self.scov
        return "gamma", [scale, shape]

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        scale, shape = numbers
        return _gamma_parts(caps, scale, shape)

    def _exceeded_with(self, chances: Floats) -> Any:
        import scipy

        scale, shape = self._sampler_numbers
        return scale * scipy.special.gammainccinv(shape, chances)

    def _tail_rate(self) -> float:
        scale, _ = self._sampler_numbers
        return float(1 / scale)

    def _log_growth(self, rate: float) -> float:
        scale, shape = self._sampler_numbers
        return float(-shape * math.log1p(-rate * scale))

    def _forgotten_during(self, memory: float) -> float:
        scale, shape = self._sampler_numbers
        return float(-np.expm1(-shape * np.log1p(scale / memory)))


def _gamma_parts(caps: Floats, scale: Any, shape: Any) -> Parts:
    """A gamma density times the time is a gamma density again, with a shape greater by 1."""
    import scipy

    mean = scale * shape
    reach = caps / scale
    return Parts(
        beyond=scipy.special.gammaincc(shape, reach),
        mean_below=mean * scipy.special.gammainc(shape + 1, reach),
        second_below=mean * (mean + scale) * scipy.special.gammainc(shape + 2, reach),
    )


@dataclass(frozen=True)
class Lognormal(Family):
    """A service time whose logarithm is normal.

    Args:
        mean: Of the time itself, not of its logarithm.
        scov: Any, from 0 up.
    """

    distribution: str = _named("lognormal")

    def _random_sampler(self) -> tuple[str, list[float]]:
        median = self.mean / math.sqrt(1 + self.scov)
        sigma = math.sqrt(math.log1p(self.scov))
        return "lognormal", [median, sigma]

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        from scipy.special import ndtr

        median, sigma = numbers
        score = np.log(caps / median) / sigma
        return Parts(
            beyond=ndtr(-score),
            mean_below=median * np.exp(sigma**2 / 2) * ndtr(score - sigma),
            second_below=median**2 * np.exp((2 * sigma) ** 2 / 2) * ndtr(score - 2 * sigma),
        )

    def _exceeded_with(self, chances: Floats) -> Any:
        import scipy

        median, sigma = self._sampler_numbers
        return median * np.exp(-sigma * scipy.special.ndtri(chances))

    def _tail_rate(self) -> float:
        return 0.0


@dataclass(frozen=True)
class Uniform(Family):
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

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        low, width = numbers
        share = np.clip((caps - low) / width, 0, 1)
        mean_below, second_below = _uniform_moments(share, low, low + share * width)
        return Parts(1 - share, mean_below, second_below)

    def _exceeded_with(self, chances: Floats) -> Any:
        low, width = self._sampler_numbers
        return low + width * (1 - chances)

    def _tail_rate(self) -> float:
        return math.inf


def _uniform_moments(chance: Any, low: Any, high: Any) -> tuple[Floats, Floats]:
    """What a part that is uniform from `low` to `high` adds to the mean and the second moment."""
    mean = chance * (low + high) / 2
    second = chance * (low**2 + low * high + high**2) / 3
    return mean, second


@dataclass(frozen=True)
class Pareto(Family):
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
        least = self.mean * (exponent - 1) / exponent
        return "pareto", [least, exponent]

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        least, exponent = numbers
        reach = np.log(np.maximum(caps / least, 1))
        return Parts(
            beyond=np.exp(-exponent * reach),
            mean_below=least * exponent * np.expm1((1 - exponent) * reach) / (1 - exponent),
            second_below=least**2 * exponent * np.expm1((2 - exponent) * reach) / (2 - exponent),
        )

    def _exceeded_with(self, chances: Floats) -> Any:
        least, exponent = self._sampler_numbers
        return least * chances ** float(-1 / exponent)

    def _tail_exponent(self) -> float:
        _, exponent = self._sampler_numbers
        return float(exponent)

    def _tail_rate(self) -> float:
        return 0.0


@dataclass(frozen=True)
class Hyperexponential(Family):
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

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        half_mean, slow_chance = numbers
        fast_chance = 1 - slow_chance
        slow = np.array(_gamma_parts(caps, half_mean / slow_chance, shape=1.0))
        fast = np.array(_gamma_parts(caps, half_mean / fast_chance, shape=1.0))
        return Parts._make(slow_chance * slow + fast_chance * fast)

    def _exceeded_with(self, chances: Floats) -> Any:
        """The time of whichever branch is the longer, which far out is that of the mixture."""
        half_mean, slow_chance = self._sampler_numbers
        fast_chance = 1 - slow_chance
        slow = half_mean / slow_chance * np.log(slow_chance / chances)
        fast = half_mean / fast_chance * np.log(fast_chance / chances)
        return np.maximum(np.maximum(slow, fast), 0.0)

    def _exceeded_up_to(self, chances: Floats, longest: float) -> Any:
        """No formula inverts a mixture, so this bisects."""
        low = np.zeros(len(chances))
        width = longest
        for _ in range(60):
            width /= 2
            middle = low + width
            low = np.where(self._parts_at(middle).beyond > chances, middle, low)
        return low

    def _tail_rate(self) -> float:
        half_mean, slow_chance = self._sampler_numbers
        return float(slow_chance / half_mean)

    def _log_growth(self, rate: float) -> float:
        half_mean, slow_chance = self._sampler_numbers
        branches = np.array([slow_chance, 1 - slow_chance])
        return math.log(branches @ (1 / (1 - rate * half_mean / branches)))

    def _forgotten_during(self, memory: float) -> float:
        half_mean, slow_chance = self._sampler_numbers
        branches = np.array([slow_chance, 1 - slow_chance])
        ratio = half_mean / memory
        return float(np.sum(ratio / (1 + ratio / branches)))

    def _atoms_at(self, tails: Floats, widths: Floats) -> tuple[Floats, Floats]:
        """Each branch is sliced by itself, as its quantiles are known exactly."""
        half_mean, slow_chance = self._sampler_numbers
        branches = np.array([slow_chance, 1 - slow_chance])
        times = np.outer(-half_mean / branches, np.log(tails))
        chances = np.outer(branches, widths)
        return times.ravel(), chances.ravel()


@dataclass(frozen=True)
class Geometric(Family):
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

    @classmethod
    def _usual_scov(cls, mean: float) -> float:
        """The scov at which an attempt lasts one unit of time."""
        if checks.duration("mean", mean) < 1:
            raise InputError(
                "a geometric mean below one slot needs scov, the chance that an attempt fails",
                "mean",
            )
        return 1 - 1 / mean

    def _random_sampler(self) -> tuple[str, list[float]]:
        slot = self.mean * (1 - self.scov)
        decay = -math.log(self.scov)  # k attempts in a row fail with chance exp(−k · decay)
        return "geometric", [slot, decay]

    @staticmethod
    def _parts_given(caps: Floats, numbers: Floats) -> Parts:
        from scipy.special import betainc

        slot, decay = numbers
        attempts = np.floor(caps / slot)
        success = -np.expm1(-decay)
        # k p (1 − p)^(k−1) and k (k + 1) p (1 − p)^(k−1) are negative binomial terms.
        first_sum = np.where(attempts > 0, betainc(2, np.maximum(attempts, 1), success), 0.0)
        second_sum = np.where(attempts > 0, betainc(3, np.maximum(attempts, 1), success), 0.0)
        mean = first_sum / success
        second = 2 * second_sum / success**2 - mean
        return Parts(np.exp(-decay * attempts), slot * mean, slot**2 * second)

    def _exceeded_with(self, chances: Floats) -> Any:
        slot, decay = self._sampler_numbers
        return slot * (1 + np.floor(-np.log(chances) / decay))

    def _tail_rate(self) -> float:
        slot, decay = self._sampler_numbers
        return float(decay / slot)

    def _log_growth(self, rate: float) -> float:
        slot, decay = self._sampler_numbers
        per_slot = float(rate * slot)
        return per_slot + math.log(math.expm1(-decay) / math.expm1(per_slot - decay))

    def _forgotten_during(self, memory: float) -> float:
        slot, decay = self._sampler_numbers
        ratio = slot / memory
        return float(np.expm1(-ratio) / np.expm1(-ratio - decay))

    def _lattice_times(self) -> Floats:
        slot, _ = self._sampler_numbers
        return np.array([slot, 2 * slot])


# The classes above, in their order. A subclass that is defined elsewhere is not among them.
FAMILIES = {family.distribution: family for family in Family.__subclasses__()}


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
    family = FAMILIES[distribution]
    if scov is None:
        scov = family._usual_scov(mean)
    return family(mean, scov)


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
        chances = chances[np.isfinite(times)]
        times = times[np.isfinite(times)]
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
    chances[0] = 0.0
    chances[-1] = 1.0
    return np.concatenate([chances, np.maximum(times, 0.0)])


def moments_of(table: Floats) -> tuple[float, float]:
    """The mean and the second moment of what is drawn from a table."""
    chances, times = table.reshape(2, -1)
    widths = np.diff(chances)
    low = times[:-1]
    high = times[1:]
    mean = widths @ (low + high) / 2
    second = widths @ (low**2 + low * high + high**2) / 3
    return float(mean), float(second)
