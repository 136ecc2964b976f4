"""Last polls and failures, worked out from the ages, for an environment that shows only those."""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints

_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class History(NamedTuple):
    """A row per path, as it was at the last decision. Times are in time units."""

    ages: Floats
    since_poll: Floats
    failures: Floats
    actions: Ints

    @classmethod
    def begun(cls, ages: Floats) -> "History":
        return cls(ages, ages.copy(), np.zeros(ages.shape), np.full(len(ages), -1))

    def after(self, ages: Floats, poll_time: float, arrivals: Floats) -> "History":
        """The other ages tell how long the step took, and the polled one whether it delivered.

        Within a source's arrival interval, an age that does not fall may be an old reply.
        """
        rows, polled = np.arange(len(ages)), np.clip(self.actions, 0, ages.shape[1] - 1)
        is_polled = self.actions[:, None] == np.arange(ages.shape[1])
        youngest = np.where(is_polled, np.inf, self.ages).argmin(axis=1)
        elapsed = ages[rows, youngest] - self.ages[rows, youngest]
        noise = _ROUNDING * (ages[rows, youngest] + ages[rows, polled])
        fell = ages[rows, polled] < self.ages[rows, polled] + elapsed - noise
        may_be_old = self.since_poll[rows, polled] < arrivals[polled]
        delivered = (fell | may_be_old | (ages[rows, polled] <= elapsed + noise))[:, None]
        failures = np.where(is_polled, np.where(delivered, 0, self.failures + 1), self.failures)
        waited = np.where(is_polled, -poll_time, self.since_poll) + elapsed[:, None]
        since_poll = np.where((failures > 0) | (arrivals > 0), np.clip(waited, 0, ages), ages)
        return History(ages, since_poll, failures, self.actions)

    def restarted(self, rows: np.ndarray) -> "History":
        fresh = History.begun(self.ages)
        since_poll = np.where(rows[:, None], fresh.since_poll, self.since_poll)
        return self._replace(since_poll=since_poll, failures=self.failures * ~rows[:, None])
