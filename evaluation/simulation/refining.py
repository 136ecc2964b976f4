"""The refined objective: a regression on the control variates of `engine/control_variates.py`."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Floats
from aoi_env.engine import control_variates
from aoi_env.engine.costs import objective_sums
from aoi_env.engine.paths import Batch
from aoi_env.model.system import System

_LEAST_FREEDOM = 12
_COLLINEAR = 1e-6
_UNSAMPLED = 4.5  # standard errors between a term's mean and 0, as when a rare loss never came


class Refined(NamedTuple):
    value: float
    error: float  # its standard error
    freedom: int

    @property
    def half_width(self) -> float:
        return float(scipy.special.stdtrit(self.freedom, 0.975)) * self.error


def takes_expected_area(system: System) -> bool:
    """Whether the excess area has a known coefficient, which a heavy tail would hide from a fit."""
    return system.scores_aoi and system.servers == 1 and control_variates.SCOPE.holds(system)


def refine(system: System, batches: Batch) -> Refined | None:
    """`None` where no term holds."""
    if control_variates.AREA not in batches:
        return None
    times, costs = batches["time"][:, 0], objective_sums(system, batches) @ system.weights
    if takes_expected_area(system):
        costs = costs - batches[control_variates.AREA][:, 0]
    drawn = np.hstack([batches[key] for key in control_variates.TERMS if key in batches]).T
    if not (np.isfinite(costs).all() and np.isfinite(drawn).all() and drawn.any()):
        return None
    if not len(terms := _usable(np.vstack([drawn, batches[control_variates.EDGES].T]))):
        return None
    centred, means = terms - terms.mean(axis=1, keepdims=True), terms.mean(axis=1)
    shares = 1 / len(times) - means @ centred  # of each batch in the intercept
    if not (shares @ times > 0 and shares @ costs > 0):
        return None
    value = float(shares @ costs / (shares @ times))
    residuals = costs - value * times
    residuals -= residuals.mean() + centred @ residuals @ centred
    freedom = len(times) - 1 - len(terms)
    # A batch with a rare long draw pulls the fit to itself. The jackknife shows that, scaled so
    # that it agrees with the usual variance where no batch stands out.
    left_out = residuals / np.maximum(1 - 1 / len(times) - (centred**2).sum(axis=0), 1e-3)
    variance = max(
        residuals @ residuals / freedom * (shares @ shares),
        np.sum((shares * left_out) ** 2) * freedom / len(times),
    )
    return Refined(value, math.sqrt(variance) / float(shares @ times), freedom)


def _usable(terms: Floats) -> Floats:
    """What each adds to those before it, scaled so that their centred parts are orthonormal."""
    terms = terms[terms.any(axis=1)]
    terms, count = terms / np.abs(terms).max(axis=1, keepdims=True), terms.shape[1]
    kept: list[int] = []
    leverage = 1 / count
    for k, term in enumerate(terms):
        freedom, mean = count - 1 - len(kept), term.sum() / count
        centred = term - mean
        spread = math.sqrt(centred @ centred)
        if freedom <= _LEAST_FREEDOM or spread < _COLLINEAR:
            continue
        if abs(mean) < _UNSAMPLED * spread * math.sqrt(leverage / freedom):
            term /= spread
            terms[k + 1 :] -= (terms[k + 1 :] @ centred / spread)[:, None] * term
            leverage += (mean / spread) ** 2
            kept.append(k)
    return np.asarray(terms[kept])
