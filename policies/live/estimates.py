"""Running estimates of a source, in constant memory. Each forgets slowly."""

import math
from typing import Any

from policies.indices.adaptive.formulas import UNLIKELY

LEAST_TIME = 1e-6  # a poll lasts at least this, on a coarse clock too
_MEMORY = 300  # of durations, and of the polls behind a loss rate
_MOST_GROWTH = 30.0  # a duration counts for at most this many times the mean and spread so far
# An EWMA chart of the standardised logarithms: its memory, its limit, and the most that one adds.
_CHART_MEMORY, _CHART_LIMIT, _MOST_SURPRISE = 16, 0.75, 2.0
_LEAST_SPREAD = 0.02  # of the logarithms
_MOST_LOSS, _LEAST_OUTAGE = 0.99, 1e-3
_LOSS_BELIEF_WORTH = 32  # polls, so that one early failure does not pass for a lossy link
_LOSSES_KEPT, _MOST_MEMORY = 16, 20_000  # a rare loss is measured over more polls
_OUTAGE_MEMORY = 3000  # deliveries
_ON_THE_BEAT, _BEATS_TO_TRUST = 0.05, 8


class Duration:
    """A mean and a variance. They start anew when a control chart shows that the times changed."""

    def __init__(self, mean: float = 0.0, scov: float = 0.0, worth: int = 0) -> None:
        """The first belief is worth so many observations."""
        self.mean, self.variance, self.count = mean, scov * mean * mean, worth
        self._log_variance = math.log1p(scov)
        self._log_mean = math.log(max(mean, LEAST_TIME)) - self._log_variance / 2
        self._chart = 0.0

    def add(self, time: float) -> bool:
        """Returns whether it started anew."""
        if self.count:  # so that one stall of the station does not starve a source
            usual = max(self.mean, LEAST_TIME) + math.sqrt(self.variance)
            time = min(time, _MOST_GROWTH * usual)
        log_error = math.log(max(time, LEAST_TIME)) - self._log_mean
        has_changed = self.count >= _CHART_MEMORY and self._charts_a_change(log_error)
        self.count = 1 if has_changed else min(self.count + 1, _MEMORY)
        share, error = 1 / self.count, time - self.mean
        self.mean += share * error
        self.variance = (1 - share) * (self.variance + share * error * error)
        self._log_mean += share * log_error
        self._log_variance = (1 - share) * (self._log_variance + share * log_error * log_error)
        return has_changed

    def _charts_a_change(self, log_error: float) -> bool:
        surprise = log_error / max(math.sqrt(self._log_variance), _LEAST_SPREAD)
        surprise = max(-_MOST_SURPRISE, min(surprise, _MOST_SURPRISE))
        self._chart += (surprise - self._chart) / _CHART_MEMORY
        if has_changed := abs(self._chart) > _CHART_LIMIT:
            self._chart = 0.0
        return has_changed


class Link:
    """Loss and outages. A run of failures that loss would hardly give is an outage."""

    def __init__(self, loss: float, outage_share: float, outage_time: float | None) -> None:
        self.loss, self._polls = loss, _LOSS_BELIEF_WORTH
        # A first belief in outages counts as one of them, with the time up that goes with it.
        self._outages, self._down = (1.0, outage_time or 0.0) if outage_share else (0.0, 0.0)
        self._watched = self._down / outage_share if outage_share else 0.0

    def add(self, failures: int, silence: float, gap: float) -> bool:
        """At a delivery, `gap` after the last. Returns whether the failures were an outage."""
        is_outage = failures >= 2 and self.loss**failures < UNLIKELY
        kept = 1 - 1 / _OUTAGE_MEMORY
        self._watched = kept * self._watched + gap
        self._down = kept * self._down + is_outage * silence
        self._outages = kept * self._outages + is_outage
        # Only a run's first failure counts, so that a dead source does not pass for a lossy one.
        memory = min(max(_MEMORY, _LOSSES_KEPT / (self.loss or 1e-9)), _MOST_MEMORY)
        self._polls = min(self._polls + 1, int(memory))
        self.loss = min(self.loss + ((failures > 0) - self.loss) / self._polls, _MOST_LOSS)
        return is_outage

    def keys(self, silence: float = 0.0) -> dict[str, float]:
        """As `Source` takes them. `silence` is the length of an outage that has not ended."""
        down, outages = self._down + silence, self._outages + (silence > 0)
        if down <= _LEAST_OUTAGE * self._watched:
            return {"loss": self.loss}
        share = min(down / (self._watched + silence), _MOST_LOSS)
        return {"loss": self.loss, "outage_share": share, "outage_time": down / outages}


class Sampling:
    """What a source's stamps show: whether it samples by itself, and whether on a beat."""

    def __init__(self, interval: float | None, arrivals: str) -> None:
        is_periodic = arrivals == "periodic"
        self._beat = (interval or 0.0) * is_periodic
        self._beats = _BEATS_TO_TRUST * is_periodic
        self._lag, self._count = (interval or 0.0) / (1 + is_periodic), int(bool(interval))

    @property
    def period(self) -> float:
        """0 unless its samples are known to be periodic."""
        return self._beat if self._beats >= _BEATS_TO_TRUST else 0.0

    def add(self, lag: float, gap: float) -> None:
        """A sample was `lag` old when it was polled, and `gap` newer than the last."""
        self._count = min(self._count + 1, _MEMORY)
        self._lag += (max(lag, 0.0) - self._lag) / self._count
        if gap <= _ON_THE_BEAT * self._beat:
            return
        if lag <= 0 or lag > (1 + _ON_THE_BEAT) * self._beat:  # no sample outlives a period
            self._beat, self._beats = gap, 0
        elif (off := abs(math.remainder(gap, self._beat))) > _ON_THE_BEAT * self._beat:
            self._beat, self._beats = off, 0  # a step of Euclid's algorithm
        else:
            self._beats = min(self._beats + 1, _CHART_MEMORY)
            self._beat += (gap / round(gap / self._beat) - self._beat) / self._beats

    def keys(self) -> dict[str, Any]:
        """As `Source` takes them."""
        if self.period:
            return {"arrival_interval": self.period, "arrivals": "periodic"}
        return {"arrival_interval": self._lag} if self._lag > LEAST_TIME else {}
