"""One source's decision problem, whatever its weight, and the ages at which it is solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.extensions.cost_tables import cost_key
from aoi_env.extensions.sample_times import poisson_gap
from aoi_env.model.cost_curves import CostCurve
from aoi_env.model.links import deadlines
from aoi_env.model.objectives import LATENESS
from aoi_env.model.quadrature import time_grid
from aoi_env.model.service import Service
from aoi_env.model.system import System, modelled_sources, objective_of
from aoi_env.theory.rates import rates_at_bound

_ROUNDS, _SPELLS = 40, 14  # the grid's end: in usual gaps, and in mean outages or waits for samples
_STEEPEST = 1e8  # the cost there, over that at a usual age; beyond it the solver would lose digits
_JUST_BEFORE = 1e-4  # of a period


class Axis(IntEnum):
    """What a state holds beside the age and the mode. The middle three are earlier ages."""

    NONE = 0
    LINK = 1  # the age at the last poll, whose finding of the link is the mode
    LOOKED = 2  # the age up to which no Poisson sample is known to have come
    GAIN = 3  # the age at which the newest sample came, where that is seen
    PHASE = 4  # the time since the channel last could move

    @property
    def is_an_age(self) -> bool:
        return Axis.LINK <= self <= Axis.GAIN


@dataclass(frozen=True)
class Problem:
    """A decision falls at the sampling instant, and the polling time is paid after the poll."""

    cost: Any  # stands for the curve
    curve: CostCurve = field(compare=False)
    service: Service
    slowdown: float = 1.0  # of the service
    lag: float = 0.0  # what is added to the age before its cost is read
    tick: float = 0.0
    poll_time: float = 0.0
    loss: float = 0.0
    timeout: float = 0.0
    relay_loss: float = 0.0
    hides_relay: bool = False  # then the age is the expected one, which needs a linear cost
    period: float = 0.0  # of periodic samples
    gap: float = 0.0  # of Poisson ones, which need their axis
    outage_share: float = 0.0
    outage_time: float = 0.0
    channel: Mapping[str, Any] | None = None  # its state is seen
    axis: Axis = Axis.NONE

    @property
    def slot(self) -> float:
        return self.service.mean * self.slowdown + self.poll_time


def problems_of(system: System) -> list[Problem]:
    """With what needs no second axis. Bernoulli samples are the Poisson ones behind them."""
    late_from = deadlines(system).tolist() if objective_of(system) is LATENESS else None
    found, curves = [], {}
    for n, source in enumerate(modelled_sources(system)):
        cost = late_from[n] if late_from else cost_key(source)
        if cost not in curves:
            curves[cost] = CostCurve.late_from(cost) if late_from else CostCurve.of(system, source)
        period = (source.arrivals == "periodic") * (source.arrival_interval or 0.0)
        gap = (source.arrivals == "poisson") * (source.arrival_interval or 0.0)
        if source.arrivals == "bernoulli":
            gap = poisson_gap(source, system.tick)
            period = 0.0 if gap else system.tick
        problem = Problem(
            cost,
            curves[cost],
            source.service,
            lag=source.relay_delay,
            tick=system.tick or 0.0,
            poll_time=system.poll_time,
            loss=source.loss,
            timeout=source.timeout or 0.0,
            relay_loss=source.relay_loss,
            period=period,
            gap=gap,
        )
        found.append(problem)
    return found


def usual_gaps(system: System) -> Floats:
    """Between each source's deliveries, roughly: as for the AoI, and 0 for a weight of 0."""
    rates = system.success * rates_at_bound(system) * system.servers
    return np.where(system.weights > 0, 1 / np.maximum(rates, 1e-300), 0.0)


def age_grid(problem: Problem, points: int, shortest: float, longest: float) -> Floats:
    """For sources whose usual gaps lie between these. Ticks and periods fall on its points."""
    typical = max(problem.slot, shortest / 2)
    waits = problem.outage_time, problem.gap, problem.period, problem.timeout
    last = max(_ROUNDS * max(longest, typical), _SPELLS * max(waits))
    if isinstance(problem.cost, float) and problem.cost < np.inf:
        last = max(last, 2 * problem.cost)
    ages = time_grid(4 * points, typical, last)
    costs = problem.curve.at(ages + problem.lag)
    usual = float(np.interp(2 * typical, ages, costs)) or np.inf
    last = max(ages[costs <= _STEEPEST * usual].max(), 4 * typical)
    ages = time_grid(points, typical, last)
    if unit := problem.period or problem.tick:
        ages = _snapped(ages, unit)
    if problem.period:  # a poll gains a whole period more at a multiple than just before it
        is_resolved = (np.diff(ages) < 0.75 * unit) & (_off(ages[1:], unit) < 1e-9)
        ages = np.union1d(ages, ages[1:][is_resolved] - _JUST_BEFORE * unit)
    return ages


def _off(ages: Floats, unit: float) -> Floats:
    return np.asarray(np.abs(ages / unit - np.round(ages / unit)))


def _snapped(ages: Floats, unit: float) -> Floats:
    """The nearest point moves to each multiple, and where points are sparse, all of them do."""
    multiples = np.round(ages / unit)
    off = _off(ages, unit)
    is_nearest = off <= np.gradient(ages) / unit / 2 + 1e-9
    moved = np.where(is_nearest, multiples * unit, ages)
    return np.unique(np.append(moved[:-1], np.ceil(ages[-1] / unit) * unit))
