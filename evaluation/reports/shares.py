"""A learner's share of the way from a baseline to the best formula, and its statistics.

The interquartile mean, the stratified bootstrap and the performance profile follow Agarwal and
others, "Deep Reinforcement Learning at the Edge of the Statistical Precipice" (2021).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, t, trim_mean

from aoi_env._support.arrays import Floats
from evaluation.reports.scores import Score
from evaluation.sweeps.tasks import NOT_APPLICABLE, OK

_RESAMPLES = 2000


class Yardstick(NamedTuple):
    """One system's two ends, at which a share is 0 and 1."""

    baseline: Score
    best: Score

    @classmethod
    def of(cls, baseline: Score, formulas: Sequence[Score]) -> "Yardstick | None":
        """`None` unless all have run, and the best is ahead at each seed and beyond the noise."""
        statuses = {row["status"] for score in (baseline, *formulas) for row in score.rows}
        standings = [(score.standing, score) for score in formulas]
        fit = [s for place, s in standings if place.is_ranked and not place.is_over_budget]
        if statuses - {OK, NOT_APPLICABLE} or not fit or not baseline.standing.is_ranked:
            return None
        best = min(fit, key=lambda score: score.value)
        if not math.isfinite(baseline.value + best.value):
            return None
        gains, noise = by_seed(baseline) - by_seed(best), math.hypot(_noise(baseline), _noise(best))
        is_clear = gains.min() > 1e-9 * baseline.value and gains.mean() > noise
        return cls(baseline, best) if is_clear else None

    def share(self, values: Floats | float) -> Floats:
        """Paired by seed, so a learner that returns one of the two ends gets exactly 0 or 1."""
        start = by_seed(self.baseline)
        return (start - values) / (start - by_seed(self.best))

    def shares_of(self, learner: Score) -> Floats:
        """A run that breaks a budget counts as one with an infinite objective."""
        breaks = np.array([bool(row["over_budget"]) for row in learner.rows])
        return np.where(breaks, -np.inf, self.share(by_seed(learner)))


def by_seed(score: Score) -> Floats:
    """NaN where a seed has no result."""
    runs = (score.runs.get(row["seed"]) for row in score.rows)
    return np.array([run and (run.exact if score.is_exact else run.mean) for run in runs], float)


def _noise(score: Score) -> float:
    """The half width of its mean over the seeds, from the runs' own intervals."""
    halves = [0.0 if score.is_exact else run.high - run.mean for run in score.runs.values()]
    return math.hypot(*halves) / len(halves)


def interquartile_mean(shares: Floats) -> Floats:
    """Over the last two axes, which are the systems and the seeds."""
    return np.asarray(trim_mean(shares.reshape(*shares.shape[:-2], -1), 0.25, axis=-1))


def resampled(shares: Floats, are_independent: bool = True) -> Floats:
    """The stratified bootstrap: each system's seeds are drawn anew, and the systems stay.

    If the runs on different systems are not independent, one draw of seeds serves all systems.
    """
    systems, seeds = shares.shape
    size = _RESAMPLES, systems if are_independent else 1, seeds
    draws = np.random.default_rng(0).integers(seeds, size=size)
    return np.take_along_axis(shares[None], draws, axis=2)


def interval(shares: Floats, are_independent: bool = True) -> tuple[float, float]:
    """The 95% interval of the interquartile mean. One seed has none.

    The bootstrap's own is too narrow with few seeds. It finds only (n − 1) / n of the variance of
    n seeds, and takes that variance to be known. So it is widened by that factor, and from the
    normal quantile to Student's.
    """
    systems, seeds = shares.shape
    if seeds == 1:
        return math.nan, math.nan
    mean = float(interquartile_mean(shares))
    low, high = map(float, middle_95(interquartile_mean(resampled(shares, are_independent))))
    if not math.isfinite(mean):
        return low, high
    freedom = (seeds - 1) * (systems if are_independent else 1)
    widening = math.sqrt(seeds / (seeds - 1)) * float(t.ppf(0.975, freedom) / norm.ppf(0.975))
    return mean - widening * (mean - low), mean + widening * (high - mean)


def middle_95(statistics: Floats) -> tuple[Floats, Floats]:
    """Without interpolating, as some may be infinite."""
    low = np.quantile(statistics, 0.025, axis=0, method="lower")
    return low, np.quantile(statistics, 0.975, axis=0, method="higher")


def profile(shares: Floats, levels: Floats) -> Floats:
    """The fraction of the runs that are above each level."""
    return np.stack([(shares > level).mean(axis=(-2, -1)) for level in levels], axis=-1)
