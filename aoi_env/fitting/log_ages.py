"""What a source's losses add to its AoI: in its log, and under a model of its link."""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.fitting.timeline import Timeline

_BINS_PER_E = 40  # gaps within 2.5% of each other count as one
_ONE = 1 + 1e-13  # so that an outage ends even where retries take no time
_ORDERS = [np.eye(3, k=k) / max(1, k) for k in range(3)]  # 1, z and z²/2, as a series cut off there


def logged_staleness(line: Timeline, every: int) -> float:
    """The AoI less the service time, if only one attempt in `every` had been made.

    The log goes round, as in a replay, so that losses at its start count too.
    """
    squares = total = 0.0
    for phase in range(every):
        born = line.instants[phase:-1:every][line.times[phase::every] >= 0]
        if len(born):
            gaps = np.diff(born, append=born[0] + np.ptp(line.instants))
            squares, total = squares + float(gaps @ gaps), total + gaps.sum()
    return squares / (2 * total) if total else np.nan


class Gaps(NamedTuple):
    """The times from an attempt to the next, with their shares."""

    lengths: Floats
    shares: Floats

    @classmethod
    def after(cls, line: Timeline, chosen: Flags) -> "Gaps":
        gaps = np.diff(line.instants)[chosen if chosen.any() else slice(None)]
        bins = np.log(np.maximum(gaps / (gaps.max() or 1), 1e-12)) * -_BINS_PER_E
        counts, sums = (np.bincount(bins.astype(int), weights) for weights in (None, gaps))
        return cls(sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(gaps))

    def series(self, share: float, memory: float) -> Floats:
        """`E[exp(z·gap) P(gap)]` up to z², where P moves the link between up and down."""
        settled, kept = np.array([[1 - share, share]] * 2), np.exp(-self.lengths / memory)
        total = np.zeros((6, 6))
        for power, order in enumerate(_ORDERS):
            moments = self.shares * self.lengths**power
            term = moments.sum() * settled + moments @ kept * (np.eye(2) - settled)
            total += np.kron(order, term)
        return total


class Polling(NamedTuple):
    """How a log was polled. The gap after a failure is often longer, by its timeout."""

    after_success: Gaps
    after_failure: Gaps

    @classmethod
    def of(cls, line: Timeline) -> "Polling":
        return cls(Gaps.after(line, line.times >= 0), Gaps.after(line, line.times < 0))

    def predict(
        self, loss: float, share: float, time: float, spacings: tuple[int, ...] = (1,)
    ) -> Floats:
        """The staleness at each spacing, then the shares of attempts that fail, and fail again."""
        succeeds, fails = (np.diag([up, down] * 3) for up, down in ((1 - loss, 0), (loss, 1)))
        onward, retry = (gaps.series(share, time * (1 - share) + 1e-200) for gaps in self)
        attempt, found = succeeds @ onward + fails @ retry, []
        for every in spacings:
            skipped = np.linalg.matrix_power(attempt, every - 1)
            to_success = np.linalg.solve(_ONE * np.eye(6) - fails @ retry @ skipped, succeeds)
            _, mean, half_square = (onward @ skipped @ to_success)[0, ::2]
            found.append(half_square / (mean or 1))
        attempts = onward[0, :2] @ np.linalg.solve(
            _ONE * np.eye(2) - (fails @ retry)[:2, :2], np.ones(2)
        )
        first_failures = onward[0, :2] @ fails[:2, :2] @ np.ones(2)
        return np.array([*found, 1 - 1 / attempts, (attempts - 1 - first_failures) / attempts])
