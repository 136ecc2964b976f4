"""Whether a cost has a mean, and the variance that its interval needs.

A poll of length S adds about S^(p+1) to the integral of age^p. So the cost needs that moment, and
an interval needs the moment of twice the order. `runaway.py` is for costs that no power bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags
from aoi_env.extensions.cost_tables import CEILING
from aoi_env.model.cost_curves import growths
from aoi_env.model.objectives import AGE_POWER, FEATURE_COST
from aoi_env.model.schedules import name_sources
from aoi_env.model.service_tails import tail_exponent
from aoi_env.model.system import System, modelled_sources, objective_of
from evaluation.simulation import runaway
from evaluation.simulation.drivers import Setup
from evaluation.simulation.profile import Profile
from evaluation.simulation.results import Estimate

_ROUNDING = 1 + 1e-9


class Moments(NamedTuple):
    """What the objective lacks under a policy. With any warning, no interval has an upper end."""

    is_infinite: bool
    warnings: list[str]


def missing_moments(setup: Setup, is_polled: Flags) -> Moments:
    if objective_of(setup.system) not in (AGE_POWER, FEATURE_COST):
        return Moments(False, [])
    of_powers = _of_powers(setup.system, setup.profile, is_polled)
    if (found := runaway.gravest(setup, is_polled)) is None:
        return of_powers
    is_infinite = of_powers.is_infinite or (found.order == 1 and not found.is_unsure)
    return Moments(is_infinite, [found.warning, *of_powers.warnings])


def has_unbounded_cost(system: System) -> Flags:
    return np.array([growth.power > 0 for growth in growths(system)])


def without_upper_end(estimate: Estimate) -> Estimate:
    if not math.isfinite(estimate.mean):
        return estimate
    return Estimate(estimate.mean, estimate.low, math.inf, estimate.exact)


def cut_off(system: System, objective: Estimate) -> list[str]:
    if objective_of(system) is not FEATURE_COST or not CEILING * 1e-20 < objective.mean < np.inf:
        return []
    return [f"a cost is cut off at {CEILING:g}, so the true objective may be far higher"]


def _of_powers(system: System, profile: Profile, is_polled: Flags) -> Moments:
    """A poll whose moments end at the order a has outlasted x for a share x^(1−a) of the time."""
    distinct = {id(source.service): source.service for source in modelled_sources(system)}
    found = {key: tail_exponent(service) for key, service in distinct.items()}
    own = np.array([found[id(source.service)] for source in modelled_sources(system)]) / _ROUNDING
    waited_for = 1 + runaway.slowest_wait(system, profile, is_polled, own - 1)
    powers = np.array([0.0 if growth.rate else growth.power for growth in growths(system)])
    for moment, so in ((1, "is infinite"), (2, "has no variance, and its interval no upper end")):
        lacking = (moment * (powers + 1) >= waited_for) & (system.weights > 0)
        if not lacking.any():
            continue
        power = powers[lacking].max()
        needed = moment * (power + 1)
        heavy = np.flatnonzero(is_polled & (own <= needed)).tolist()
        kind = "an age_power of" if objective_of(system) is AGE_POWER else "a cost of the power"
        warning = (
            f"service times of {name_sources(heavy)} have no finite moment of order {needed:g}, so "
            f"with {kind} {power:g} the cost {so}"
        )
        return Moments(moment == 1, [warning])
    return Moments(False, [])
