"""Whether a log's losses come in bursts, and the outages that explain its AoI."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Flags, Floats
from aoi_env.fitting.log_ages import Polling, logged_staleness
from aoi_env.fitting.timeline import Timeline

_SPACINGS = {1: 10.0, 2: 1.0, 5: 1.0, 10: 1.0, 20: 1.0}  # spacing: the weight of its error
# Weights for the shares of attempts that fail, and that fail twice in a row. They are needed since
# the AoI alone cannot tell rarer outages from longer ones.
_WEIGHTS_OF_LOSS = 1.0, 0.1
_LEAST_DELIVERIES = 10  # at a spacing, for it to count


class Outages(NamedTuple):
    loss: float  # while the link is up
    outage_share: float
    outage_time: float


def chance_of_such_bursts(lost: Flags) -> float:
    """A runs test: the chance that shuffled losses form so few runs, or one so long."""
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
    runs, attempts, losses = np.diff(edges)[::2], len(lost), int(lost.sum())
    if len(runs) == losses:
        return 1.0
    fewer, slots = np.arange(1, len(runs) + 1), attempts - losses + 1
    ways = _log_choose(slots, fewer) + _log_choose(losses - 1, fewer - 1)
    so_few = np.exp(ways - _log_choose(attempts, losses)).sum()
    longest = runs.max()
    so_long = slots * np.exp(_log_choose(losses, longest) - _log_choose(attempts, longest))
    return float(min(1.0, 2 * so_few, 2 * so_long))


def _log_choose(n: int, k: Any) -> Any:
    return -np.log(n + 1) - scipy.special.betaln(n - k + 1, k + 1)


def fit_outages(line: Timeline) -> Outages:
    """Matches the log's AoI at several spacings, and its share lost.

    Matching the mean run of losses would not do: the few long runs carry the AoI.
    """
    polling, lost = Polling.of(line), float(np.mean(line.times < 0))
    again = float(np.mean((line.times[1:] < 0) & (line.times[:-1] < 0)))
    deliveries = np.count_nonzero(line.times >= 0)
    spacings = tuple(n for n in _SPACINGS if n == 1 or deliveries >= _LEAST_DELIVERIES * n)
    weights = np.array([*(_SPACINGS[n] for n in spacings), *_WEIGHTS_OF_LOSS])
    logged = np.array([*(logged_staleness(line, n) for n in spacings), lost, again])
    gap = float(polling.after_failure.lengths @ polling.after_failure.shares)
    gap = gap or float(np.ptp(line.instants)) / len(line.times)

    def outages(x: Floats) -> Outages:
        return Outages(lost * x[0], scipy.special.expit(x[1]), gap * np.exp(x[2]))

    def errors(x: Floats) -> Floats:
        ratios = np.maximum(polling.predict(*outages(x), spacings) / logged, 1e-9)
        return np.asarray(weights * np.log(ratios))

    heard = line.instants[:-1][line.times >= 0]
    silences = np.diff(heard, append=heard[0] + np.ptp(line.instants))
    longest = np.log(2 + silences.max() / gap)
    bounds = [0, -20, -3], [1, 12, longest]
    starts = [[0.5, scipy.special.logit(lost / 2), longest * part] for part in (0.1, 0.4, 0.7)]
    tries = [scipy.optimize.least_squares(errors, x, bounds=bounds, max_nfev=60) for x in starts]
    loss, share, time = outages(min(tries, key=lambda found: found.cost).x)
    return Outages(round(float(loss), 7), float(f"{share:.6g}"), float(f"{time:.6g}"))
