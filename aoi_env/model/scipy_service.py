"""A scipy.stats distribution, frozen or a random variable, as a service time."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError, brief, unknown
from aoi_env.model.service import TAIL, Quantile, Service, tabulate

PREFIX = "scipy.stats."
_ROUNDING = 1e-12  # of the mean: a support that starts at `loc + a * scale` can miss 0 by this much
_MOST_VALUES = 2**23  # of a discrete distribution that has to be listed


@dataclass(frozen=True, init=False, eq=False)
class ScipyService(Service):
    """Any distribution of `scipy.stats` as a service time. `Source` wraps one by itself.

    Moments come from scipy. Draws invert an adaptive table of quantiles, cut at a tail of 1e-13.

    Args:
        frozen: A frozen distribution, or a random variable such as `stats.Uniform(a=1, b=2)`.

    Raises:
        InputError: If it can be negative, or has no finite variance.
    """

    parameters: tuple[tuple[str, float], ...] = ()
    distribution: str = field(default="", init=False)

    def __init__(self, frozen: Any) -> None:
        import scipy

        if _is_random_variable(frozen):
            self.__dict__.update(_frozen=frozen, distribution="custom", parameters=())
            super().__init__(*_mean_and_scov(frozen))
            return
        if not hasattr(frozen, "dist") and callable(frozen) and getattr(frozen, "numargs", 1) == 0:
            frozen = frozen()  # histograms and value lists have nothing left to freeze
        if not (hasattr(frozen, "dist") and hasattr(frozen, "ppf")):
            raise InputError(
                "service must be a service time, such as aoi_env.Gamma(5, 2), or a distribution "
                f"with its parameters, such as scipy.stats.weibull_min(1.5), not {brief(frozen)}",
                "service",
            )
        name = frozen.dist.name
        is_builtin = type(getattr(scipy.stats, name, None)) is type(frozen.dist)
        names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        parameters = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
        if any(np.ndim(value) for value in parameters.values()):
            raise InputError(f"{name} must have one number for each parameter", "parameters")
        self.__dict__.update(
            _frozen=frozen,
            distribution=PREFIX + name if is_builtin else "custom",
            parameters=tuple(sorted((key, float(value)) for key, value in parameters.items())),
        )
        super().__init__(*_mean_and_scov(frozen))

    @classmethod
    def from_name(cls, distribution: str, parameters: Mapping[str, float]) -> "ScipyService":
        """As a system file gives it.

        Args:
            distribution: Such as `"scipy.stats.weibull_min"`.
            parameters: Its arguments by name.

        Returns:
            The service time.
        """
        import scipy

        kinds = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)
        known = {PREFIX + key: v for key, v in scipy.stats.__dict__.items() if isinstance(v, kinds)}
        if distribution not in known:
            message = str(unknown("distribution", distribution, known)).partition(" Choose")[0]
            raise InputError(message, "distribution")
        try:
            return cls(known[distribution](**parameters))
        except TypeError:
            raise InputError(
                f"parameters {sorted(parameters)} do not fit {distribution}, which takes "
                f"{known[distribution].shapes or 'no shape'}, loc and, if continuous, scale",
                "parameters",
            ) from None

    @property
    def frozen(self) -> Any:
        """The scipy distribution."""
        return self.__dict__["_frozen"]

    @cached_property
    def heavy_tailed(self) -> bool:
        """Whether the fourth moment is infinite."""
        with warnings.catch_warnings(action="ignore"):
            if _is_random_variable(self.frozen):
                return not math.isfinite(self.frozen.kurtosis())
            return not math.isfinite(self.frozen.stats(moments="k"))

    def to_dict(self) -> dict[str, Any]:
        """Its keys in a system file."""
        if self.distribution == "custom":
            raise InputError(
                "a distribution of your own cannot be stored; store draws from it, "
                "as aoi_env.Measured(distribution.rvs(size=100_000))"
            )
        return {**super().to_dict(), "parameters": dict(self.parameters)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ScipyService) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> object:
        return id(self) if self.distribution == "custom" else (self.distribution, self.parameters)

    def _random_sampler(self) -> tuple[str, Floats]:
        return "quantiles", self._quantile_table

    @cached_property
    def _quantile_table(self) -> Floats:
        if _is_random_variable(self.frozen):
            return tabulate(self.frozen.icdf, self.mean)
        try:
            return tabulate(self.frozen.ppf, self.mean)
        except RuntimeError:
            if not hasattr(self.frozen, "pmf"):
                raise InputError(
                    f"scipy cannot give the quantiles of {self.distribution}"
                ) from None
            return tabulate(_by_listing(self.frozen), self.mean)

    @property
    def _is_discrete(self) -> bool:
        return hasattr(getattr(self.frozen, "dist", None), "pmf")

    def _tail_rate(self) -> float:
        """Whole numbers hide the rate of a discrete tail from the table."""
        return math.inf if self._is_discrete else super()._tail_rate()

    def _common_times(self) -> Floats:
        if self._is_discrete:
            return np.asarray(self.frozen.ppf([0.01, 0.3, 0.6, 0.99]), float)
        return super()._common_times()


def _is_random_variable(value: Any) -> bool:
    """Whether it has scipy's random variable interface, as has `stats.Uniform(a=1, b=2)`."""
    return hasattr(value, "icdf") and hasattr(value, "variance") and not isinstance(value, type)


def _by_listing(discrete: Any) -> Quantile:
    """Scipy's own search gives up far out in a discrete tail."""
    size = 512
    below = np.zeros(1)
    while below[-1] < 1 - TAIL and size < _MOST_VALUES:
        size *= 2
        values = discrete.support()[0] + np.arange(size, dtype=float)
        with warnings.catch_warnings(action="ignore"):
            below = np.cumsum(discrete.pmf(values), dtype=np.longdouble)
    edges = below.astype(float)[:-1]
    return lambda chances: values[np.searchsorted(edges, np.minimum(chances, edges[-1]))]


def _mean_and_scov(frozen: Any) -> tuple[float, float]:
    is_variable = _is_random_variable(frozen)
    name = brief(frozen) if is_variable else frozen.dist.name
    with warnings.catch_warnings(action="ignore"):
        moments = (frozen.mean(), frozen.variance()) if is_variable else frozen.stats(moments="mv")
        if np.ndim(moments[0]):
            raise InputError(f"{name} must have one number for each parameter", "parameters")
        lowest, mean, variance = map(float, (frozen.support()[0], *moments))
    if math.isnan(lowest):
        raise InputError(f"the parameters of {name} are outside its domain", "parameters")
    if lowest < -_ROUNDING * abs(np.nan_to_num(mean, posinf=0, neginf=0)):
        raise InputError(
            f"{name} can be negative, and a service time cannot; shift or truncate it",
            "distribution",
        )
    if not (math.isfinite(variance) and mean > 0):
        raise InputError(
            f"{name} has mean {mean:g} and variance {variance:g}; AoI needs a positive mean and "
            "a finite variance, so choose a lighter tail",
            "parameters",
        )
    return mean, variance / mean**2
