"""A proven lower bound on one source's average cost, at a price for the server's time.

Give any value to each state in which a delivery leaves the source, and charge it its costs less ρ
for each unit of time. If it can then never expect to lower that value by its next delivery, no
policy has an average cost below ρ. Newton's method finds good values, and the bound rests on that
check alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Floats
from aoi_env.theory.relaxation.cells import (
    Cells,
    cells_of,
    layout_of,
    least_turn,
    longest_wait,
    shortest_delivery,
)
from aoi_env.theory.relaxation.cycles import Charges, cycle_of
from aoi_env.theory.relaxation.problems import Problem

_GAPS = 2.0 ** np.arange(0, 40, 0.125)  # in turns
_NEARLY = 0.999
_STEEPEST = 1e7  # the highest cost, over the usual one
_MOST_NEWTON_STEPS, _MOST_PASSES_A_STEP = 12, 60
_SETTLED = 2e-5  # the residual, as a share of the cost of a usual gap
_NUDGE = 1e-6  # of a finite difference, likewise
_CONCESSIONS = 3e-5 * 3.0 ** np.arange(
    10
)  # the shares of ρ that are given up until the check holds


class EvenGaps(NamedTuple):
    """The best that a source could do at a price if nothing were random."""

    gap: float  # between deliveries
    average: float  # its cost, with the price
    highest: float  # its cost just before a delivery


def at_even_gaps(problem: Problem, price: float) -> EvenGaps:
    """The gap ends as the cost reaches its own average.

    A bounded cost gets there too, even at a price at which its source is never polled.
    """
    turn = least_turn(problem)
    youngest = problem.lag + shortest_delivery(problem) - problem.poll_time
    gaps = turn * _GAPS
    average = float(((problem.curve.over(youngest, gaps) + price * turn) / gaps).min())
    costs = problem.curve.at(youngest + gaps)
    best = np.argmax(costs >= _NEARLY * average)
    return EvenGaps(float(gaps[best]), average, float(costs[best]))


def least_cost(problem: Problem, price: float, work: float) -> float:
    """No policy has a lower average cost, the price included. More `work` makes it closer."""
    gap, _, usual_cost = at_even_gaps(problem, price)
    layout = layout_of(problem, gap, work)
    if layout is None or usual_cost <= 0:
        return 0.0
    after_a_wait = problem.curve.at(problem.lag + gap + longest_wait(problem))
    highest_cost = _STEEPEST * max(usual_cost, float(after_a_wait))
    check = _Check(problem, cells_of(problem, layout, highest_cost), price)
    if check.ceiling <= 0:
        return 0.0
    average, starts = _solved(check, usual_cost, gap)
    best = 0.0
    for concession in _CONCESSIONS:
        claimed = average * (1 - concession)
        # What the check lacks at a delivery is taken off, as often as there can be deliveries.
        shortfall = max(-float(check.residuals(claimed, starts).min()), 0.0)
        best = max(best, claimed - shortfall / shortest_delivery(problem))
        if best >= average * (1 - 3 * concession):
            break
    return best


class _Check:
    """The inequality that proves an average cost, for one problem at one price."""

    def __init__(self, problem: Problem, cells: Cells, price: float) -> None:
        layout = cells.layout
        self._cycle = cycle_of(problem, cells)
        self._price = price
        self._last_turn = price * least_turn(problem)
        self._areas = np.cumsum(cells.costs, axis=1) - cells.costs
        self._times = layout.width * np.arange(cells.costs.shape[1])
        self.size = math.prod(self._cycle.shape)
        # The cost at the last age. A source that is never polled again may pay no more.
        self.ceiling = float(cells.costs[:, layout.ages].min()) / layout.width

    def residuals(self, average: float, starts: Floats) -> Floats:
        """The least expected rise of each value. None below 0 proves an average up to `ceiling`."""
        accrued = self._areas - average * self._times
        at_best = accrued.min(axis=0) + self._last_turn + starts.min()
        renewed = starts.reshape(self._cycle.shape).copy()
        self._cycle.renew(Charges(self._price, accrued, at_best), renewed)
        return renewed.ravel() - starts


def _solved(check: _Check, usual_cost: float, gap: float) -> tuple[float, Floats]:
    """An average and values whose residuals are about 0. Each step is one of policy iteration."""
    average = min(usual_cost, check.ceiling)
    starts = np.zeros(check.size)
    for _ in range(_MOST_NEWTON_STEPS):
        residuals = check.residuals(average, starts)
        is_settled = np.abs(residuals).max() <= _SETTLED * average * gap
        if is_settled or (average == check.ceiling and residuals.min() >= 0):
            break
        step = _newton_step(check, average, starts, residuals, gap)
        average = float(np.clip(average + step[0] / gap, average / 1e3, check.ceiling))
        starts[1:] += step[1:]
    return average, starts


def _newton_step(
    check: _Check, average: float, starts: Floats, residuals: Floats, gap: float
) -> Floats:
    """The first value stays 0, so the step's first entry is the average's, times the gap."""

    def fall_along(step: Floats) -> Floats:
        nudge = _NUDGE * average * gap / (np.abs(step).max() or 1.0)
        moved = starts + nudge * np.append(0.0, step[1:])
        fall: Floats = residuals - check.residuals(average + nudge * step[0] / gap, moved)
        return fall / nudge

    if check.size == 1:
        slope = float(fall_along(np.ones(1))[0])  # 0 if the price leaves it no digits
        return residuals / slope if slope else np.zeros(1)
    slopes: Any = scipy.sparse.linalg.LinearOperator(
        (check.size, check.size), fall_along, dtype=float
    )
    step, _ = scipy.sparse.linalg.gmres(
        slopes, residuals, rtol=1e-2, restart=_MOST_PASSES_A_STEP, maxiter=1
    )
    return np.asarray(step, float)
