"""Ratio estimates with 95% intervals, from batch sums."""

from typing import NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Floats

ROUNDING = 1e-9  # no interval is narrower than the arithmetic that made it


class Ratios(NamedTuple):
    """Per source: total over total, and each batch's first-order pull on that ratio."""

    values: Floats
    residuals: Floats

    @classmethod
    def of(cls, numerators: Floats, denominators: Floats) -> "Ratios":
        """Both have a row per batch."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values = numerators.sum(axis=0) / denominators.sum(axis=0)
            return cls(values, (numerators - values * denominators) / denominators.mean(axis=0))

    def combined(self, weights: Floats) -> "Ratios":
        """The weighted sum, as a single ratio. It allows for correlation between sources."""
        counted = weights > 0
        column = weights[counted, None]
        return Ratios(self.values[counted] @ column, self.residuals[:, counted] @ column)

    def half_widths(self) -> Floats:
        return np.maximum(half_width(self.residuals), ROUNDING * self.values)


def half_width(samples: Floats) -> Floats:
    """Half the 95% Student interval of the mean of each column. NaN for a single row."""
    count = len(samples)
    if count < 2:
        return np.full(samples.shape[1:], np.nan)
    error = samples.std(axis=0, ddof=1) / np.sqrt(count)
    return np.asarray(scipy.special.stdtrit(count - 1, 0.975) * error)
