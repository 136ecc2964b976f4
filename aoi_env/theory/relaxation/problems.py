"""One source's decision problem, and easier ones that are small enough to solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

from aoi_env.features.cost import cost_key
from aoi_env.features.deadline import deadlines
from aoi_env.features.sample_times import poisson_gap
from aoi_env.model.cost_curves import CostCurve
from aoi_env.model.objectives import LATENESS
from aoi_env.model.service import Service
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources, objective_of


class Axis(IntEnum):
    """What a state holds beside the age and the mode."""

    NONE = 0
    LOOKED = 1  # the age up to which no Poisson sample is known to have come
    GAIN = 2  # the age at which the newest sample came, where that is seen


@dataclass(frozen=True)
class Problem:
    """One source's decision problem, whatever its weight.

    A decision falls at the sampling instant, and the polling time is paid after the poll.
    """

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
    """Each source's problem, with those of its hardships that need no second axis.

    Bernoulli samples are taken as the Poisson ones behind them.
    """
    late_from = deadlines(system).tolist() if objective_of(system) is LATENESS else None
    found = []
    curves = {}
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


def eased_problems(system: System, source: Source, problem: Problem) -> tuple[Problem, ...]:
    """Problems that are no harder for a source than its own, and small enough to solve.

    Each keeps one of the source's hardships, and has the others at their best. A hardship is a
    channel, outages, random samples or a relay's hidden losses. The last problem has none.

    An eased source can copy whatever a scheduler does with the real one. Where a real poll would
    meet a hardship that it has been spared, it draws that hardship itself, and waits in place of
    polling. So its age is never higher, and it never uses more of the server. docs/maths.md lists
    each step.

    `problem` has the source's cost, service, loss, relay and samples. A queue is a buffer of the
    newest sample in it, and travel takes no time.
    """
    found = []
    easiest = replace(problem, gap=0.0)
    if channel := source.channel:
        found.append(replace(easiest, channel=channel, period=0.0))
        success = (1 - problem.loss) * (1 - min(channel["loss"]))
        easiest = replace(easiest, loss=1 - success, slowdown=min(channel["slowdown"]))
    if source.outage_share:
        outage_time = source.outage_time or 0.0
        found.append(replace(easiest, outage_share=source.outage_share, outage_time=outage_time))
    if problem.gap:
        # A source that is told of the relay's losses may hold a newer sample than the monitor.
        is_seen = "samples" in system.observed or source.relay_loss > 0
        period = problem.tick if source.arrivals == "bernoulli" else 0.0
        axis = Axis.GAIN if is_seen else Axis.LOOKED
        found.append(replace(easiest, gap=problem.gap, period=period, axis=axis))
    if source.relay_loss and _has_convex_cost(system, source):
        found.append(replace(easiest, hides_relay=True, period=0.0))
    return (*found, easiest)


def _has_convex_cost(system: System, source: Source) -> bool:
    """Then the cost of the expected age is at most the expected cost."""
    is_a_power = system.objective == "age" and not source.cost and not system.tick
    return is_a_power and source.age_power >= 1


def most_usage(source: Source, problem: Problem) -> float:
    """The share of a server's time that the problem's polls can take within the duty cycle."""
    if source.duty_cycle >= 1:
        return 1.0
    quickest = min(source.channel["slowdown"]) if source.channel else 1.0
    airtime = source.service.mean * quickest
    if not problem.timeout:
        longest = airtime
    elif problem.channel or problem.outage_share:  # the share of polls that fail is its own choice
        longest = max(airtime, problem.timeout)
    else:
        longest = airtime + problem.loss * (problem.timeout - airtime)
    return min(1.0, float(source.duty_cycle * (problem.poll_time + longest) / airtime))
