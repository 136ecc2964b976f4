"""Whether the service times have the moments that a power of the age needs.

A poll of length S adds about S^(p+1) to the integral of age^p. So the cost needs that moment, and
an interval needs the moment of twice the order.
"""

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.model.objectives import AGE_POWER
from aoi_env.model.schedules import name_sources
from aoi_env.model.service_tails import tail_exponent
from aoi_env.model.system import System, objective_of

_ROUNDING = 1 + 1e-9


def _exponents(system: System, rates: Floats | None) -> Floats:
    """Infinite for a source that a fixed schedule never polls."""
    distinct = {id(source.service): source.service for source in system.sources}
    found = {key: tail_exponent(service) for key, service in distinct.items()}
    exponents = np.array([found[id(source.service)] for source in system.sources])
    return np.where(True if rates is None else rates > 0, exponents, np.inf) / _ROUNDING


def infinite_costs(system: System, rates: Floats | None) -> Flags:
    """With several servers, a source surely waits for its own polls alone."""
    exponents = _exponents(system, rates)
    met = exponents.min() if system.servers == 1 else exponents
    return np.asarray(system.column("age_power") + 1 >= met)


def missing_moments(system: System, rates: Floats | None) -> list[str]:
    if objective_of(system) is not AGE_POWER:
        return []
    order, exponents = (
        system.column("age_power")[system.weights > 0].max() + 1,
        _exponents(system, rates),
    )
    if (infinite_costs(system, rates) & (system.weights > 0)).any():
        needed, so = order, "the cost is infinite"
    else:
        needed, so = 2 * order, "the cost tends to be too low, and its interval too narrow"
    if not (heavy := np.flatnonzero(exponents <= needed).tolist()):
        return []
    return [
        f"service times of {name_sources(heavy)} have no finite moment of order {needed:g}, so "
        f"with an age_power of {order - 1:g} {so}"
    ]
