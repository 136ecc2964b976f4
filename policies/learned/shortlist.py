"""What an agent sees. All of it is free of the time unit and of the number of sources.

The variance index shortlists the most urgent sources. The network gets a row for each: its age and
parameters, and sums over all the sources. Stored weights depend on these rows, so a change here
needs a new agent format.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import helper, inlined, vectorised
from aoi_env.envs.scaling import age_scale
from aoi_env.model.system import System
from policies.indices.blocking import Turns
from policies.indices.variance import THETA, coefficients
from policies.protocol.argmax import first_highest
from policies.protocol.index import score_quadratic

SHORTLIST = 5
FEATURES = 22
# PRESENT is 0 in the rows that pad a short list. PRIOR is the index less the highest, in [−2.5, 0].
PRESENT, PRIOR = 0, 1
_FIRST_FIXED = 11

# The rows of a table that follow the index's three coefficients.
SCALE, WEIGHT, SLOT, TURN, DUE, _PACE = range(3, 9)


class Units(NamedTuple):
    step: float  # the mean duration of a step at the ideal rates
    square: float  # its mean square
    level: float  # the index at which sources fall due


class SystemTables(NamedTuple):
    """A system, as `describe` needs it."""

    table: Floats
    fixed: Observation  # per source, the features that do not depend on the ages
    units: tuple[float, float, float]

    @classmethod
    def of(cls, system: System, turns: Turns) -> "SystemTables":
        scale, weights = age_scale(system), system.weights
        intervals = np.where(weights > 0, turns.intervals, scale)
        rates = (weights > 0) / (intervals * system.success)
        step = float(rates @ system.slots / rates.sum())
        square = float(rates @ (system.variances + system.slots**2) / rates.sum())
        shares = turns.means / intervals
        index = coefficients(system, THETA, turns)
        level = float(np.average(np.polyval(np.array(index), turns.due), weights=rates))
        pace = shares / intervals * (weights @ intervals) * step / square
        table = np.array([*index, scale, weights, system.slots, turns.means, turns.due, pace])
        ratios = [
            system.slots / step,
            shares,
            weights * intervals / (weights @ intervals),
            weights * intervals / turns.means,
            1 + system.scov,
            1 + system.variances / square,
            1 + turns.blocking / square,
            system.success**-4,
            np.full(len(system), len(system) / 8),
            np.full(len(system), square / step**2),
            np.full(len(system), 1 + 8 * (rates @ system.variances) / rates.sum() / square),
        ]
        fixed = np.log(np.clip(np.stack(ratios, axis=1), 1e-3, 1e3)) / 2
        return cls(table, fixed.astype(np.float32), tuple(Units(step, square, level)))  # type: ignore[arg-type]


@inlined
def _squash(value: float) -> float:
    """Linear near 0, and bounded, so that a heavy tail shows the network nothing new."""
    return max(-5.0, min(5.0, value / math.sqrt(1 + abs(value))))


@vectorised
def _lateness(table: Floats, ages: Floats, wait: float) -> float:
    """The weighted area that overdue sources will have run up, after a wait."""
    total = 0.0
    for n in range(len(ages)):
        total += table[WEIGHT, n] * max(ages[n] + wait - table[DUE, n], 0.0) ** 2
    return total / 2


@vectorised
def _pressure(table: Floats, ages: Floats) -> tuple[float, float, float]:
    """How far all sources are through their intervals, how overdue, and the work that is due."""
    load = overdue = work = 0.0
    for n in range(len(ages)):
        late = ages[n] - table[DUE, n]
        load += table[_PACE, n] * (ages[n] - table[DUE, n] / 2) * (table[WEIGHT, n] > 0)
        overdue += table[WEIGHT, n] * max(late, 0.0)
        work += table[TURN, n] * (late > 0)
    return load, overdue, work


@helper
def describe(
    view: tuple[Floats, Observation, tuple[float, float, float]],
    observation: Observation,
    scratch: Floats,
    sources: Floats,
    rows: Observation,
) -> None:
    """Fill `sources` with the shortlist, best first, and `rows` with their features.

    `scratch` has two numbers per source. A short list is padded with copies of its last row.
    """
    table, fixed, (step, square, level) = view
    size = len(observation)
    ages, scores = scratch[:size], scratch[size : 2 * size]
    for n in range(size):
        ages[n] = observation[n] * table[SCALE, n]
    score_quadratic(table, ages, scores)
    load, overdue, work = _pressure(table, ages)
    late_now, residual, highest = _lateness(table, ages, 0.0), square / step, 0.0
    for place in range(SHORTLIST):
        row = rows[place * FEATURES : (place + 1) * FEATURES]
        if place >= size:
            sources[place] = sources[place - 1]
            for k in range(FEATURES):
                row[k] = rows[(place - 1) * FEATURES + k]
            row[PRESENT] = 0.0
            continue
        n = first_highest(scores)
        highest = scores[n] if place == 0 else highest
        late = ages[n] - table[DUE, n]
        row[PRESENT] = 1.0
        row[PRIOR] = max(-2.5, min(0.0, (scores[n] - highest) / (8 * step)))
        row[2] = _squash((scores[n] - level) / (2 * step))
        row[3] = _squash(2 * observation[n] - 2)
        row[4] = _squash(late / residual)
        row[5] = _squash(table[WEIGHT, n] * late * abs(late) / square)
        row[6] = _squash((_lateness(table, ages, table[SLOT, n]) - late_now) / square)
        row[7] = place / SHORTLIST
        row[8], row[9], row[10] = _squash(load), _squash(overdue / step), _squash(work / residual)
        for k in range(_FIRST_FIXED, FEATURES):
            row[k] = fixed[n, k - _FIRST_FIXED]
        sources[place], scores[n] = n, -math.inf
