"""What decides a poll's success unseen: a source's outages, and a channel that is not observed.

Together they are one Markov chain in continuous time. The rule keeps a belief over all its states.
The index is solved for a `Link` of two states, and read at the same chance of success.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Floats
from aoi_env.extensions.channel import steady_state, transitions_of
from aoi_env.model.source import Source

_TOO_BRIEF = 0.3  # of the time between two attempts: a state that is kept no longer is forgotten
_FIRST_LAG, _LAST_LAG = 0.05, 12.0  # in the chain's shortest and longest memory
_LAG_RATIO, _MOST_LAGS = 1.4, 48


class Link(NamedTuple):
    """A link that is good or bad, for exponential spells."""

    good_share: float  # of the time
    memory: float  # the time in which it forgets its state, down to 1/e
    best: float  # the chance that it lets a poll through while it is good
    worst: float

    def good_after(self, good: Any, elapsed: Any) -> Floats:
        """The chance that it is good, so long after that chance was `good`."""
        kept = np.exp(-elapsed / self.memory)
        return np.asarray(self.good_share + (good - self.good_share) * kept)


class HiddenChain(NamedTuple):
    """The states that last from one attempt to the next. If none does, there is a single state."""

    steady: Floats
    success: Floats  # in each state, apart from the source's own loss
    lags: Floats  # rising times, from 0
    moves: Floats  # for each lag, the matrix of transitions over that time

    @property
    def mean_success(self) -> float:
        return float(self.steady @ self.success)

    @property
    def forecasts(self) -> Floats:
        """For each lag and state, the chance of success that much later."""
        return self.moves @ self.success

    def success_after_reply(self, lag: float) -> float:
        replied = self.steady * self.success / self.mean_success
        return float(np.interp(lag, self.lags, self.forecasts @ replied))

    def as_link(self) -> Link:
        """With the same mean and range of success, and the memory of its slowest part.

        A link that is taken to be slower than it is loses little, as its index is then close to
        the chance of success times a sure link's. One that is taken to be faster is probed late.
        """
        best = float(self.success.max())
        worst = float(self.success.min())
        mean = self.mean_success
        covariances = (self.forecasts - mean) @ (self.steady * (self.success - mean))
        covariances = np.maximum(covariances, 0.0)
        first_moment = scipy.integrate.trapezoid(self.lags * covariances, self.lags)
        memory = float(first_moment / scipy.integrate.trapezoid(covariances, self.lags))
        return Link((mean - worst) / (best - worst), memory, best, worst)


class _Part(NamedTuple):
    """The outages or the channel."""

    steady: Floats
    success: Floats
    rates: Floats  # its generator
    longest_memory: float

    def moves_over(self, lags: Floats) -> Floats:
        # The exponential of a huge matrix would lose its digits.
        lags = np.minimum(lags, 3 * _LAST_LAG * self.longest_memory)
        moves = np.maximum(scipy.linalg.expm(lags[:, None, None] * self.rates), 0.0)
        return np.asarray(moves / moves.sum(axis=2, keepdims=True))


def hidden_chain(source: Source, sees_channel: bool, retry_time: float) -> HiddenChain:
    """`retry_time` is how soon one attempt can follow another."""
    channel = None if sees_channel else source.channel
    return _chain(source.outage_share, source.outage_time, channel, retry_time)


@functools.lru_cache(maxsize=256)
def _chain(
    outage_share: float,
    outage_time: float | None,
    channel: Mapping[str, Any] | None,
    retry_time: float,
) -> HiddenChain:
    parts = []
    if outage_share and outage_time:
        parts.append(_outages(outage_share, outage_time))
    if channel and len(channel["loss"]) > 1:
        parts.append(_fading(channel, retry_time))
    lasting = []
    success: Floats = np.ones(1)
    if channel and len(channel["loss"]) == 1:
        success -= channel["loss"][0]
    for part in parts:
        if part.longest_memory > _TOO_BRIEF * retry_time and np.ptp(part.success) > 1e-6:
            lasting.append(part)
        else:
            success *= part.steady @ part.success
    lags = _lags(lasting)
    steady: Floats = np.ones(1)
    moves = np.ones((len(lags), 1, 1))
    for part in lasting:
        steady = np.outer(steady, part.steady).ravel()
        success = np.outer(success, part.success).ravel()
        pairs = zip(moves, part.moves_over(lags), strict=True)
        moves = np.array([np.kron(first, second) for first, second in pairs])
    return HiddenChain(steady, success, lags, moves)


def _outages(share: float, outage_time: float) -> _Part:
    recovery = 1 / outage_time
    breakdown = recovery * share / (1 - share)
    rates = np.array([[-breakdown, breakdown], [recovery, -recovery]])
    steady = np.array([1 - share, share])
    return _Part(steady, np.array([1.0, 0.0]), rates, 1 / (recovery + breakdown))


def _fading(channel: Mapping[str, Any], retry_time: float) -> _Part:
    """The scheduler has no clock, so it takes the channel's moves to come at random times."""
    change = transitions_of(channel) - np.eye(len(channel["loss"]))
    fading = max(float(np.sort(-np.linalg.eigvals(change).real)[1]), 1e-12)  # in one move
    pace = 1 / channel["period"]
    if channel["period"] <= 2 * retry_time:
        # Attempts are whole moves apart, and k of those leave (1 − fading) ** k of a state.
        pace *= -math.log1p(-min(fading, 0.99)) / min(fading, 0.99)
    success = 1 - np.array(channel["loss"])
    return _Part(steady_state(channel), success, pace * change, 1 / (pace * fading))


def _lags(parts: list[_Part]) -> Floats:
    if not parts:
        return np.array([0.0, 1.0])
    first = _FIRST_LAG / max(-part.rates.diagonal().min() for part in parts)
    last = _LAST_LAG * max(part.longest_memory for part in parts)
    count = min(math.ceil(math.log(last / first, _LAG_RATIO)), _MOST_LAGS)
    return np.append(0.0, np.geomspace(first, last, count))
