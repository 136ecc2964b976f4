"""Whether a cost has a mean, and the variance that its interval needs.

A poll of length S adds about S^(p+1) to the integral of age^p. So the cost needs that moment, and
an interval needs the moment of twice the order. `runaway.py` is for costs that no power bounds.
"""

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.extensions.cost_tables import CEILING
from aoi_env.model.cost_curves import growths
from aoi_env.model.objectives import AGE_POWER, FEATURE_COST
from aoi_env.model.schedules import name_sources
from aoi_env.model.service_tails import tail_exponent
from aoi_env.model.system import System, modelled_sources, objective_of
from evaluation.simulation import runaway
from evaluation.simulation.profile import Profile
from evaluation.simulation.results import Estimate

_ROUNDING = 1 + 1e-9


def _exponents(system: System, rates: Floats | None) -> Floats:
    """Infinite for a source that a fixed schedule never polls."""
    distinct = {id(source.service): source.service for source in modelled_sources(system)}
    found = {key: tail_exponent(service) for key, service in distinct.items()}
    exponents = np.array([found[id(source.service)] for source in modelled_sources(system)])
    return np.where(True if rates is None else rates > 0, exponents, np.inf) / _ROUNDING


def _powers(system: System) -> Floats:
    """0 for a cost that is bounded, or exponential."""
    return np.array([0.0 if growth.rate else growth.power for growth in growths(system)])


def _lack_a_moment(system: System, rates: Floats | None) -> Flags:
    """With several servers, a source surely waits for its own polls alone."""
    exponents = _exponents(system, rates)
    return np.asarray(
        _powers(system) + 1 >= (exponents.min() if system.servers == 1 else exponents)
    )


def infinite_costs(system: System, profile: Profile, starved: Flags) -> Flags:
    is_unbounded = np.array([growth.power > 0 for growth in growths(system)])
    runs_away = np.array([bool(why) for why in runaway.causes(system, profile, 1, surely=True)])
    return np.asarray(starved & is_unbounded | _lack_a_moment(system, profile.rates) | runs_away)


def missing_moments(system: System, profile: Profile) -> list[str]:
    if objective_of(system) not in (AGE_POWER, FEATURE_COST):
        return []
    counted, found = system.weights > 0, runaway.warnings(system, profile)
    order, exponents = _powers(system)[counted].max() + 1, _exponents(system, profile.rates)
    if (_lack_a_moment(system, profile.rates) & counted).any():
        needed, so = order, "the cost is infinite"
    else:
        needed, so = 2 * order, "the cost tends to be too low, and its interval too narrow"
    if not (heavy := np.flatnonzero(exponents <= needed).tolist()):
        return found
    power = "an age_power of" if objective_of(system) is AGE_POWER else "a cost of the power"
    return [
        *found,
        f"service times of {name_sources(heavy)} have no finite moment of order {needed:g}, so "
        f"with {power} {order - 1:g} {so}",
    ]


def cut_off(system: System, objective: Estimate) -> list[str]:
    if objective_of(system) is not FEATURE_COST or not CEILING * 1e-20 < objective.mean < np.inf:
        return []
    return [f"a cost is cut off at {CEILING:g}, so the true objective may be far higher"]
