"""A first guess at a state's cost to go, from formulas. `values.py` fits what it misses."""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env.features.state import State
from aoi_env.model.links import lag
from aoi_env.model.system import System
from policies.indices.adaptive import index
from policies.indices.adaptive.tables import Sources
from policies.protocol.rule import Seen

_FULL = 0.95  # of a budget, or of the servers' time


class Shaping(NamedTuple):
    """The potential `Σ slope · (interval · m − m²/2) − price · credit`.

    m is the wait, up to its interval. The first part pays for a poll what it is worth. Where a
    budget binds and not the server's time, the second takes that back: credit returns too slowly
    for the critic to learn it, and the agent would spend it all.
    """

    slope: Floats
    lag: Floats
    interval: Floats
    price: Floats

    @classmethod
    def of(cls, system: System, of: Sources) -> "Shaping":
        waits, polls = lag(system) + system.means, 1 / (of.interval * of.success)
        slope = system.weights * of.age_power * (of.interval + waits) ** (of.age_power - 1)
        slope *= system.objective != "deadline"
        worth = slope * of.interval / (2 * polls)
        is_bound = polls * of.airtime > _FULL * of.duty_cycle
        is_busy = polls @ of.served > _FULL * system.servers or not is_bound.all()
        rates = (worth / of.served)[system.weights > 0]
        spare = np.maximum(worth - is_busy * rates.min() * of.served, 0.0)
        price = is_bound * (of.duty_cycle < 1) * spare / of.airtime
        return cls(slope, waits, of.interval, price)


@inlined
def potential_of(
    shaping: Shaping, state: State, seen: Seen, of: Sources, balances: Floats
) -> float:
    total = 0.0
    for n in range(len(state.born)):
        waited = min(state.path.clock - state.scored[n] - shaping.lag[n], shaping.interval[n])
        total += shaping.slope[n] * waited * (shaping.interval[n] - max(waited, 0.0) / 2)
        if shaping.price[n] > 0 and of.max_credit[n] >= 0:
            total -= shaping.price[n] * seen.credit[n]
        elif shaping.price[n] > 0:
            total -= shaping.price[n] * index.savings(of, n, balances[n], seen.since_poll[n])
    return total
