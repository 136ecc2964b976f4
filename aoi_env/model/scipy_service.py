"""Any frozen scipy.stats distribution as a service time."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError, brief, unknown
from aoi_env.model.service import Service

PREFIX = "scipy.stats."
_TAIL = 1e-13  # the probability beyond the table's last knot
_TOLERANCE = 1e-10  # of the moments, for each interval between knots


@dataclass(frozen=True, init=False, eq=False)
class ScipyService(Service):
    """Moments come from scipy. Draws invert a fine table of its quantiles, in compiled code."""

    parameters: tuple[tuple[str, float], ...] = ()
    distribution: str = field(default="", init=False)

    def __init__(self, frozen: Any) -> None:
        if not hasattr(frozen, "dist") and callable(frozen) and getattr(frozen, "numargs", 1) == 0:
            frozen = frozen()  # histograms and value lists have nothing left to freeze
        if not (hasattr(frozen, "dist") and hasattr(frozen, "ppf")):
            raise InputError(
                "service must be a service time, such as aoi_env.Gamma(5, 2), or a frozen "
                f"distribution, such as scipy.stats.weibull_min(1.5), not {brief(frozen)}",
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
        kinds = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)
        known = {PREFIX + k: v for k, v in vars(scipy.stats).items() if isinstance(v, kinds)}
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
        return self.__dict__["_frozen"]

    @cached_property
    def heavy_tailed(self) -> bool:
        with warnings.catch_warnings(action="ignore"):
            return not math.isfinite(self.frozen.stats(moments="k"))

    def to_dict(self) -> dict[str, Any]:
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
        """Probabilities, then their quantiles: close enough that straight lines join them."""
        edge = math.log(1 / _TAIL)
        chances = scipy.special.expit(np.linspace(-edge, edge, 241))
        with warnings.catch_warnings(action="ignore"):
            times = self.frozen.ppf(chances)
            chances, times = chances[np.isfinite(times)], times[np.isfinite(times)]
            rough = np.arange(len(chances) - 1)
            while rough.size:
                width = chances[rough + 1] - chances[rough]
                # Off centre, so that evenly spaced steps cannot pass for a straight line.
                probe = chances[rough] + 0.45 * width
                exact = self.frozen.ppf(probe)
                error = np.abs(exact - 0.55 * times[rough] - 0.45 * times[rough + 1]) / self.mean
                split = (error * width * (1 + exact / self.mean) > _TOLERANCE) & (width > 1e-15)
                rough = rough[split]
                chances = np.insert(chances, rough + 1, probe[split])
                times = np.insert(times, rough + 1, exact[split])
                rough = ((rough + np.arange(rough.size))[:, None] + [0, 1]).ravel()
        chances[0], chances[-1] = 0.0, 1.0
        return np.concatenate([chances, np.maximum(times, 0.0)])


def _mean_and_scov(frozen: Any) -> tuple[float, float]:
    name = frozen.dist.name
    with warnings.catch_warnings(action="ignore"):
        lowest = float(frozen.support()[0])
        mean, variance = map(float, frozen.stats(moments="mv"))
    if math.isnan(lowest):
        raise InputError(f"the parameters of {name} are outside its domain", "parameters")
    if lowest < 0:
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
