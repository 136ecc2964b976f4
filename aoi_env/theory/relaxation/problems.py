"""One source's decision problem, whatever its weight."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from aoi_env.extensions.cost_tables import cost_key
from aoi_env.extensions.sample_times import poisson_gap
from aoi_env.model.cost_curves import CostCurve
from aoi_env.model.links import deadlines
from aoi_env.model.objectives import LATENESS
from aoi_env.model.service import Service
from aoi_env.model.system import System, modelled_sources, objective_of


class Axis(IntEnum):
    """What a state holds beside the age and the mode."""

    NONE = 0
    LOOKED = 1  # the age up to which no Poisson sample is known to have come
    GAIN = 2  # the age at which the newest sample came, where that is seen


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
    hides_relay: bool = False  # then the age is the expected one, which needs a convex cost
    period: float = 0.0  # of periodic samples; beside a gap, the tick of Bernoulli ones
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
