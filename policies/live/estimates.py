"""Running estimates of a source, in constant memory. Each forgets slowly."""

import math
from collections.abc import Sequence
from typing import Any

from policies.indices.formulas import UNLIKELY

LEAST_TIME = 1e-6  # a poll lasts at least this, on a coarse clock too
_MEMORY = 300  # observations
MOST_GROWTH = 30.0  # a duration counts for at most this many times the mean and spread so far
# An EWMA chart of the standardised logarithms: its memory, its limit, and the most that one adds.
_CHART_MEMORY = 16
_CHART_LIMIT = 0.75
_MOST_SURPRISE = 2.0
_LEAST_SPREAD = 0.02  # of the logarithms
MOST_OUTAGE = 0.99  # as a share of the time
LEAST_OUTAGE = 1e-3
OUTAGE_MEMORY = 3000  # deliveries
_ON_THE_BEAT = 0.05
_BEATS_TO_TRUST = 8

MOST_LOSS = 0.99
EVIDENCE = 5.0  # the log-likelihood ratio at which counts contradict a rate
RECENT = 100  # the short memory, in polls
LASTING = 5000  # the long one
LEAST_RATE = 1e-6  # with which counts are compared
POOLING_ROUNDS = 3


class Duration:
    """A running mean and variance, which start anew when a control chart shows a change."""

    def __init__(self, mean: float = 0.0, scov: float = 0.0, worth: int = 0) -> None:
        """The first belief is worth so many observations."""
        self.mean = mean
        self.variance = scov * mean * mean
        self.count = worth
        self.log_variance = math.log1p(scov)
        self.log_mean = math.log(max(mean, LEAST_TIME)) - self.log_variance / 2
        self._chart = 0.0

    def add(self, time: float) -> bool:
        """Count one duration. Returns whether the estimates started anew."""
        if self.count:  # so that one stall of the station does not starve a source
            usual = max(self.mean, LEAST_TIME) + math.sqrt(self.variance)
            time = min(time, MOST_GROWTH * usual)
        log_error = math.log(max(time, LEAST_TIME)) - self.log_mean
        has_changed = self.count >= _CHART_MEMORY and self._charts_a_change(log_error)
        self.count = 1 if has_changed else min(self.count + 1, _MEMORY)
        share = 1 / self.count
        error = time - self.mean
        self.mean += share * error
        self.variance = (1 - share) * (self.variance + share * error * error)
        self.log_mean += share * log_error
        self.log_variance = (1 - share) * (self.log_variance + share * log_error * log_error)
        return has_changed

    def _charts_a_change(self, log_error: float) -> bool:
        surprise = log_error / max(math.sqrt(self.log_variance), _LEAST_SPREAD)
        surprise = max(-_MOST_SURPRISE, min(surprise, _MOST_SURPRISE))
        self._chart += (surprise - self._chart) / _CHART_MEMORY
        if has_changed := abs(self._chart) > _CHART_LIMIT:
            self._chart = 0.0
        return has_changed


class Outages:
    """Estimates of the share of the time that a link is down, and of how long it stays so."""

    def __init__(self, share: float, time: float | None) -> None:
        # A first belief counts as one outage, with the time up that goes with it.
        self.count = 1.0 if share else 0.0
        self.down = self.count * (time or 0.0)
        self.watched = self.down / share if share else 0.0

    def add(self, gap: float, outage: float) -> None:
        """Count a delivery, `gap` after the last. The link was down for `outage` of that."""
        kept = 1 - 1 / OUTAGE_MEMORY
        self.watched = kept * self.watched + gap
        self.down = kept * self.down + outage
        self.count = kept * self.count + (outage > 0)

    def keys(self, silence: float) -> dict[str, float]:
        """The estimates as keys of `Source`. `silence` is how long an open outage has lasted."""
        down = self.down + silence
        if down <= LEAST_OUTAGE * self.watched:
            return {}
        share = min(down / (self.watched + silence), MOST_OUTAGE)
        return {"outage_share": share, "outage_time": down / (self.count + (silence > 0))}


class Sampling:
    """What a source's stamps show: whether it samples by itself, and whether on a beat."""

    def __init__(self, interval: float | None, arrivals: str) -> None:
        is_periodic = arrivals == "periodic"
        self._beat = (interval or 0.0) * is_periodic
        self._beats = _BEATS_TO_TRUST * is_periodic
        self._lag = (interval or 0.0) / (1 + is_periodic)
        self._count = int(bool(interval))

    @property
    def period(self) -> float:
        """The period of the samples, or 0 unless they are known to be periodic."""
        return self._beat if self._beats >= _BEATS_TO_TRUST else 0.0

    def add(self, lag: float, gap: float) -> None:
        """Count a sample that was `lag` old when it was polled, and `gap` newer than the last."""
        self._count = min(self._count + 1, _MEMORY)
        self._lag += (max(lag, 0.0) - self._lag) / self._count
        if gap <= _ON_THE_BEAT * self._beat:
            return
        if lag <= 0 or lag > (1 + _ON_THE_BEAT) * self._beat:  # no sample outlives a period
            self._beat = gap
            self._beats = 0
        elif (off := abs(math.remainder(gap, self._beat))) > _ON_THE_BEAT * self._beat:
            self._beat = off  # a step of Euclid's algorithm
            self._beats = 0
        else:
            self._beats = min(self._beats + 1, _CHART_MEMORY)
            self._beat += (gap / round(gap / self._beat) - self._beat) / self._beats

    def keys(self) -> dict[str, Any]:
        """The estimates as keys of `Source`."""
        if self.period:
            return {"arrival_interval": self.period, "arrivals": "periodic"}
        return {"arrival_interval": self._lag} if self._lag > LEAST_TIME else {}


class Counts:
    """Counts of polls and of losses, which fade by a factor of e in `memory` polls."""

    def __init__(self, memory: float) -> None:
        self.kept = 1 - 1 / memory
        self.polls = 0.0
        self.losses = 0.0

    @property
    def rate(self) -> float:
        """The loss rate with one reply added, as a few counts are read only when they look bad."""
        return self.losses / (self.polls + 1)

    def add(self, is_lost: bool) -> None:
        self.polls = self.kept * self.polls + 1
        self.losses = self.kept * self.losses + is_lost

    def contradict(self, rate: float) -> bool:
        """Whether the likelihood ratio of these counts rules out `rate`.

        One loss more or less than the rate gives is always let pass.
        """
        expected = min(max(rate, LEAST_RATE), MOST_LOSS) * self.polls
        excess = self.losses - expected
        if abs(excess) <= 1:
            return False
        losses = self.losses - math.copysign(1.0, excess)
        replies = self.polls - losses
        ratio = losses * math.log(losses / expected)
        ratio += replies * math.log(replies / (self.polls - expected))
        return ratio > EVIDENCE


class Loss:
    """One source's loss rate. The sources share a rate, unless one shows that it has its own.

    A timeout is rare and costly, so a rate learned from one source alone would be mostly luck. Only
    a poll that follows a reply counts, so an outage is not heavy loss.
    """

    def __init__(self, belief: float) -> None:
        self.belief = belief  # what the scheduler was told
        self.pooled = belief  # the same, corrected by what all sources in the pool have shown
        self.recent = Counts(RECENT)
        self.lasting = Counts(LASTING)
        self.rate = belief

    def explains(self, failures: int) -> bool:
        """Whether so many failures in a row may be plain losses, and not an outage."""
        return failures < 2 or max(self.rate, self.recent.rate) ** failures >= UNLIKELY

    def add(self, failures: int) -> None:
        """Count a reply, and the failures since the last one."""
        # Polling less would avoid no outage, so those count only where they keep coming.
        if self.explains(failures):
            self.lasting.add(failures > 0)
        self.recent.add(failures > 0)
        if self.recent.contradict(self.rate):  # the link has changed
            self.lasting.polls = self.recent.polls
            self.lasting.losses = self.recent.losses
        self.update()

    def update(self) -> None:
        stands_out = self.lasting.contradict(self.pooled)
        self.rate = min(self.lasting.rate if stands_out else self.pooled, MOST_LOSS)


def pool(losses: Sequence[Loss]) -> None:
    """Shifts all first beliefs by as much as the sources in the pool have lost beyond them."""
    members = losses
    for _ in range(POOLING_ROUNDS):
        polls = sum(loss.lasting.polls for loss in members)
        if not polls:
            break
        excess = sum(loss.lasting.losses - loss.belief * loss.lasting.polls for loss in members)
        for loss in losses:
            loss.pooled = max(loss.belief + excess / polls, 0.0)
            loss.update()
        # One bad link can lift the pool above all the others, so only those above it leave.
        members = [loss for loss in losses if loss.rate <= loss.pooled]
