"""The best of the proofs that are practical at a system's size."""

import functools
import logging

import numpy as np

from aoi_env.model.system import System
from aoi_env.theory.bounds import ANY_POLICY, bound_for_any
from aoi_env.theory.equivalent import equivalent_system
from aoi_env.theory.rates import rates_at_bound
from aoi_env.theory.tight.actions import actions_of
from aoi_env.theory.tight.joint import joint_bound
from aoi_env.theory.tight.separable import separable_bound

log = logging.getLogger(__name__)

# The points on each axis of ever finer grids, by the number of sources that have a weight.
_GRIDS = {1: (16, 64, 192), 2: (16, 48, 96), 3: (12, 24, 48), 4: (8, 14, 20), 5: (8, 12)}
_MOST_ACTIONS_ON_A_GRID = 12
_MOST_PAIRS = 1000  # of a source and a kind of action
_MARGIN = 1e-4  # given up, as the optimum's solver settles its own figure no closer than this


@functools.lru_cache(maxsize=2)  # a comparison asks for it alone, and as part of the best bound
def best_proof(system: System) -> float | None:
    if not ANY_POLICY.gives(system):
        return None
    best, counted = bound_for_any(system), np.flatnonzero(system.weights)
    if system.servers > 1:
        return _no_tighter(system, best, "it has several servers")
    if "travel" in system.features:
        return _no_tighter(system, best, "it has travel")
    actions = actions_of(system) if len(counted) <= _MOST_PAIRS else []
    pairs = len(counted) * (1 + len({action.to_others for action in actions}))
    if pairs > _MOST_PAIRS:
        return _no_tighter(system, best, "it has too many sources that differ")
    plain = equivalent_system(system.only("loss", "timeout"))
    with np.errstate(divide="ignore"):
        intervals = 1 / (plain.success * rates_at_bound(plain))
    pieces = 24 if pairs <= 150 else 12 if pairs <= 250 else 8
    proved = separable_bound(actions, system.weights, intervals, pieces, best)
    if len(counted) in _GRIDS and len(actions) <= _MOST_ACTIONS_ON_A_GRID:
        proved = max(proved, joint_bound(actions, system.weights, intervals, _GRIDS[len(counted)]))
    return max(best, proved * (1 - _MARGIN))


def _no_tighter(system: System, bound: float, reason: str) -> float:
    log.info(f"the tight bound on {system.name} is the plain bound for any policy: {reason}")
    return bound
