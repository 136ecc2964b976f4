"""A first guess at a state's cost to go, from formulas. `values.py` fits what it misses."""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import inlined
from aoi_env.features.state import State
from aoi_env.model.links import lag
from aoi_env.model.system import System, objective_of
from policies.indices.adaptive.compiled import savings
from policies.learned.network.tables import NetworkTables
from policies.protocol.rule import Memory, Seen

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
    def of(cls, system: System, sources: Records) -> "Shaping":
        waits, polls = lag(system) + system.means, 1 / (sources.interval * sources.success)
        power = sources.age_power
        slope = system.weights * power * (sources.interval + waits) ** (power - 1)
        slope *= not objective_of(system).is_share
        worth = slope * sources.interval / (2 * polls)
        is_bound = polls * sources.airtime > _FULL * sources.duty_cycle
        is_busy = polls @ sources.served > _FULL * system.servers or not is_bound.all()
        rates = (worth / sources.served)[system.weights > 0]
        spare = np.maximum(worth - is_busy * rates.min() * sources.served, 0.0)
        price = is_bound * (sources.duty_cycle < 1) * spare / sources.airtime
        return cls(slope, waits, np.array(sources.interval), price)


@inlined
def potential_of(
    shaping: Shaping, state: State, seen: Seen, tables: NetworkTables, memory: Memory
) -> float:
    total = 0.0
    for n in range(len(state.born)):
        source = tables.sources[n]
        waited = min(state.path.clock - state.scored[n] - shaping.lag[n], shaping.interval[n])
        total += shaping.slope[n] * waited * (shaping.interval[n] - max(waited, 0.0) / 2)
        if shaping.price[n] > 0 and not source.is_paced:
            total -= shaping.price[n] * seen.credit[n]
        elif shaping.price[n] > 0:
            spare = savings(source, tables.constants, memory[n], seen.since_poll[n])
            total -= shaping.price[n] * spare
    return total
