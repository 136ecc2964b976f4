"""The age of one source over time, given when its samples were taken and delivered."""

from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats


class Sawtooth(NamedTuple):
    """Each tooth begins at `starts` with the age in `lows`, and rises for `spans`."""

    starts: Floats
    lows: Floats
    spans: Floats

    @classmethod
    def of(cls, born: Floats, delivered: Floats, end: float, since: float = -np.inf) -> "Sawtooth":
        """From the first delivery, or `since`, to `end`. An overtaken sample changes nothing."""
        order = np.argsort(delivered, kind="stable")
        starts = np.maximum(delivered[order], since)
        born = np.maximum.accumulate(born[order])
        spans = np.diff(np.minimum(starts, end), append=end)
        kept = spans > 0
        return cls(starts[kept], (starts - born)[kept], spans[kept])

    @property
    def length(self) -> float:
        return float(self.spans.sum())

    @property
    def mean(self) -> float | None:
        """The AoI; `None` without a tooth."""
        area = float(self.spans @ (self.lows + self.spans / 2))
        return area / self.length if len(self.spans) else None

    @property
    def peaks(self) -> Floats:
        return self.lows + self.spans

    def share_above(self, age: float) -> float:
        return float(np.clip(self.peaks - age, 0, self.spans).sum()) / self.length

    def quantiles(self, levels: Floats) -> Floats:
        """Of the age over time, by bisection on the time that is spent below an age."""
        ends = np.sort(self.lows), np.sort(self.peaks)
        sums = [np.append(0, np.cumsum(each)) for each in ends]
        ages = np.zeros(len(levels))
        step = ends[1][-1]
        wanted = levels * self.length
        for _ in range(60):
            step /= 2
            tried = ages + step
            lows, peaks = (np.searchsorted(each, tried) for each in ends)
            below = (lows - peaks) * tried - sums[0][lows] + sums[1][peaks]
            ages = np.where(below < wanted, tried, ages)
        return ages

    def means_between(self, edges: Floats) -> Floats:
        """The mean age in each interval, which is NaN before the first tooth."""
        areas = np.append(0, np.cumsum(self.spans * (self.lows + self.spans / 2)))
        edges = np.maximum(edges, self.starts[0])
        tooth = np.searchsorted(self.starts, edges, side="right") - 1
        into = edges - self.starts[tooth]
        area = np.diff(areas[tooth] + into * (self.lows[tooth] + into / 2))
        time = np.diff(edges)
        means: Floats = area / np.where(time > 0, time, np.nan)
        return means
