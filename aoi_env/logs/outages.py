"""Whether a log's losses come in bursts, and the outages that explain its AoI."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._util.arrays import Flags, Floats

_BINS_PER_E = 40  # gaps within 2.5% of each other count as one
_ONE = 1 + 1e-13  # so that an outage ends even where retries take no time
_ORDERS = [np.eye(3, k=k) / max(1, k) for k in range(3)]  # 1, z and z²/2, as a series cut off there
_SPACINGS = {1: 10.0, 2: 1.0, 5: 1.0, 10: 1.0, 20: 1.0}  # spacing: the weight of its error
# Weights for the shares of attempts that fail, and that fail twice in a row. They are needed since
# the AoI alone cannot tell rarer outages from longer ones.
_WEIGHTS_OF_LOSS = 1.0, 0.1
_LEAST_DELIVERIES = 10  # at a spacing, for it to count


class Trace(NamedTuple):
    """One source's polls. `instants` has one entry more: where the next would be."""

    lost: Flags
    instants: Floats


def logged_staleness(trace: Trace, every: int) -> float:
    """The AoI less the service time, if only one attempt in `every` had been made.

    The log goes round, as in a replay, so that losses at its start count too.
    """
    squares = total = 0.0
    for phase in range(every):
        born = trace.instants[phase:-1:every][~trace.lost[phase::every]]
        if len(born):
            gaps = np.diff(born, append=born[0] + np.ptp(trace.instants))
            squares = squares + float(gaps @ gaps)
            total = total + gaps.sum()
    return squares / (2 * total) if total else np.nan


class Gaps(NamedTuple):
    """The times from an attempt to the next, with their shares."""

    lengths: Floats
    shares: Floats

    @classmethod
    def after(cls, trace: Trace, chosen: Flags) -> "Gaps":
        gaps = np.diff(trace.instants)[chosen if chosen.any() else slice(None)]
        bins = np.log(np.maximum(gaps / (gaps.max() or 1), 1e-12)) * -_BINS_PER_E
        counts, sums = (np.bincount(bins.astype(int), weights) for weights in (None, gaps))
        return cls(sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(gaps))

    def series(self, share: float, memory: float) -> Floats:
        """`E[exp(z·gap) P(gap)]` up to z², where P moves the link between up and down."""
        settled = np.array([[1 - share, share]] * 2)
        kept = np.exp(-self.lengths / memory)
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
    def of(cls, trace: Trace) -> "Polling":
        return cls(Gaps.after(trace, ~trace.lost), Gaps.after(trace, trace.lost))

    def predict(
        self, loss: float, share: float, time: float, spacings: tuple[int, ...] = (1,)
    ) -> Floats:
        """The staleness at each spacing, then the shares of attempts that fail, and fail again."""
        succeeds, fails = (np.diag([up, down] * 3) for up, down in ((1 - loss, 0), (loss, 1)))
        onward, retry = (gaps.series(share, time * (1 - share) + 1e-200) for gaps in self)
        attempt = succeeds @ onward + fails @ retry
        found = []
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


class Outages(NamedTuple):
    """A link's loss and outages, as keys of `Source`."""

    loss: float  # while the link is up
    outage_share: float
    outage_time: float


def chance_of_such_bursts(lost: Flags) -> float:
    """A runs test: the chance that shuffled losses form so few runs, or one so long."""
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
    runs = np.diff(edges)[::2]
    attempts = len(lost)
    losses = int(lost.sum())
    if len(runs) == losses:
        return 1.0
    fewer = np.arange(1, len(runs) + 1)
    slots = attempts - losses + 1
    ways = _log_choose(slots, fewer) + _log_choose(losses - 1, fewer - 1)
    so_few = np.exp(ways - _log_choose(attempts, losses)).sum()
    longest = runs.max()
    so_long = slots * np.exp(_log_choose(losses, longest) - _log_choose(attempts, longest))
    return float(min(1.0, 2 * so_few, 2 * so_long))


def _log_choose(n: int, k: Any) -> Any:
    return -np.log(n + 1) - scipy.special.betaln(n - k + 1, k + 1)


def fit_outages(trace: Trace) -> Outages:
    """Matches the log's AoI at several spacings, and its share lost.

    Matching the mean run of losses would not do: the few long runs carry the AoI.
    """
    polling = Polling.of(trace)
    lost = float(np.mean(trace.lost))
    again = float(np.mean(trace.lost[1:] & trace.lost[:-1]))
    deliveries = np.count_nonzero(~trace.lost)
    spacings = tuple(n for n in _SPACINGS if n == 1 or deliveries >= _LEAST_DELIVERIES * n)
    weights = np.array([*(_SPACINGS[n] for n in spacings), *_WEIGHTS_OF_LOSS])
    logged = np.array([*(logged_staleness(trace, n) for n in spacings), lost, again])
    gap = float(polling.after_failure.lengths @ polling.after_failure.shares)
    gap = gap or float(np.ptp(trace.instants)) / len(trace.lost)

    def outages(x: Floats) -> Outages:
        return Outages(lost * x[0], scipy.special.expit(x[1]), gap * np.exp(x[2]))

    def errors(x: Floats) -> Floats:
        ratios = np.maximum(polling.predict(*outages(x), spacings) / logged, 1e-9)
        return np.asarray(weights * np.log(ratios))

    heard = trace.instants[:-1][~trace.lost]
    silences = np.diff(heard, append=heard[0] + np.ptp(trace.instants))
    longest = np.log(2 + silences.max() / gap)
    bounds = [0, -20, -3], [1, 12, longest]
    starts = [[0.5, scipy.special.logit(lost / 2), longest * part] for part in (0.1, 0.4, 0.7)]
    tries = [scipy.optimize.least_squares(errors, x, bounds=bounds, max_nfev=60) for x in starts]
    loss, share, time = outages(min(tries, key=lambda found: found.cost).x)
    return Outages(round(float(loss), 7), float(f"{share:.6g}"), float(f"{time:.6g}"))
