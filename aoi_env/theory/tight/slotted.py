"""A bound on any objective for a few sources whose polls all take one fixed time.

Their ages then move in whole slots, so value iteration can follow them all together. Ages are cut
off at the last point of a grid, which favours the sources. Any values prove a bound, as their
least residual, and iteration brings it up to the optimum.
"""

import functools
import math

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.links import idle_slot
from aoi_env.model.scope import Scope
from aoi_env.model.system import System, modelled_sources
from aoi_env.theory.relaxation.problems import problems_of

_AGES = {1: 400, 2: 200, 3: 48, 4: 18, 5: 10}  # on each axis, by the sources that have a weight
_DAMPING = 0.7  # a full step would cycle for ever on a periodic schedule
_SETTLED = 1e-5
_MOST_SWEEPS = 600
_STEEPEST = 1e7  # the highest cost, over that of a round; beyond it the values would lose digits
_ROUNDING = 1e-6


def _has_equal_slots(system: System) -> bool:
    """Whether each poll, failed or not, takes one slot, and a wait takes whole ones."""
    service = system.means[0]
    is_steady = all(s.service.sampler()[0] == "constant" for s in modelled_sources(system))
    is_equal = (system.means == service).all() and (
        system.column("timeout", service) == service
    ).all()
    waited = idle_slot(system) / system.slots[0]
    return bool(is_steady and is_equal and math.isclose(waited, round(waited)))


# Those after the first line are left out. They only take deliveries, freshness or choices away.
SLOTTED = Scope(
    *("loss", "timeout", "cost", "tick", "deadline", "age_power", "observed"),
    *("outage", "arrivals", "bernoulli", "queue", "relay", "duty_cycle", "credit"),
    where=_has_equal_slots,
)


def slotted_bound(system: System) -> float | None:
    """`None` unless the system is slotted and small."""
    counted = np.flatnonzero(system.weights).tolist()
    if len(counted) not in _AGES or not SLOTTED.holds(system):
        return None
    slot = float(system.slots[0])
    ages = system.means[0] + slot * np.arange(_AGES[len(counted)])
    problems = problems_of(system)
    weighted = [
        system.weights[n] * problems[n].curve.over(ages + problems[n].lag, slot) / slot
        for n in counted
    ]
    costs = functools.reduce(np.add.outer, weighted)
    of_a_round = costs[(len(counted) - 1,) * len(counted)]
    costs = np.minimum(costs, _STEEPEST * (of_a_round or 1.0))
    return _least_average(costs, system.success[counted]) * (1 - _ROUNDING)


def _least_average(costs: Floats, success: Floats) -> float:
    """A wait is never better than a poll, so it is no action here."""
    values = np.zeros_like(costs)
    best = 0.0
    for _ in range(_MOST_SWEEPS):
        padded = np.pad(values, (0, 1), "edge")
        older = [slice(1, None)] * costs.ndim
        unchanged = padded[tuple(older)]
        gains = []
        for axis, chance in enumerate(success):
            delivered = padded[(*older[:axis], slice(0, 1), *older[axis + 1 :])]
            gains.append(chance * (unchanged - delivered))
        residuals = costs + unchanged - functools.reduce(np.maximum, gains) - values
        best = max(best, float(residuals.min()))
        if residuals.max() - best <= _SETTLED * best:
            break
        values += _DAMPING * (residuals - residuals.flat[0])
    return best
