"""The distribution of a source's age over time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support.arrays import Floats
from aoi_env.engine.costs import tail_edges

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
