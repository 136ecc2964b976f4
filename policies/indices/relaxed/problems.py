"""Each source's decision problem in terms of what the scheduler observes, and the grids for it."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.extensions.channel import steady_state, transitions_of
from aoi_env.model.quadrature import time_grid
from aoi_env.model.source import Source
from aoi_env.model.system import System
from aoi_env.theory.relaxation.problems import Axis, Problem
from policies.indices.relaxed.hidden import HiddenChain, Link, hidden_chain

_ROUNDS, _SPELLS = 40, 14  # the grid's end: in usual gaps, and in mean outages or waits for samples
_BACKLOGS = 5  # and in the times that a full queue takes to pass
_STEEPEST = 1e8  # the cost there, over that at a usual age; beyond it the solver would lose digits
_JUST_BEFORE = 1e-4  # of a period
_MOST_PLACES = 64  # a longer queue is modelled as one of this length
_BELIEF_RATIO, _MOST_LOW_BELIEFS = 2.2, 8


@dataclass(frozen=True)
class SeenProblem(Problem):
    """Beside the age, a state holds the `channel` and the `axis`, or a belief in the `link`."""

    places: int = 0  # of a queue whose samples are not observed
    link: Link | None = None


class SourceModel(NamedTuple):
    """A table cannot hold a belief beside anything else, so a link may have a problem apart."""

    main: SeenProblem
    of_link: SeenProblem | None  # the same source alone with its link; it may be the main one
    hidden: HiddenChain
    usual_success: float  # of the link, as the main problem takes it


def shut_until(age: Any, gap: float, places: float) -> Any:
    """Up to which age a queue admitted nothing after the sample that it has just delivered.

    That sample is `age` old, and so has waited through up to `places` deliveries. If it filled the
    queue, the next one had to wait for the first of those. This is exact for a single place, and
    for a queue that is always full or never. A result below 0 stands for 0.
    """
    return (age + gap) / places - gap


def model_of(system: System, source: Source, plain: Problem) -> SourceModel:
    problem = SeenProblem(**{each.name: getattr(plain, each.name) for each in fields(plain)})
    problem = _with_samples(system, source, replace(problem, relay_loss=0.0))
    sees_channel = "channel" in system.observed
    if source.channel:
        slowdown = float(steady_state(source.channel) @ source.channel["slowdown"])
        problem = replace(problem, slowdown=slowdown)
    retry_time = min(problem.slot, problem.poll_time + (problem.timeout or np.inf))
    hidden = hidden_chain(source, sees_channel, retry_time)
    usual_success = hidden.success_after_reply(float(system.slots.sum()) / system.servers)
    channel = source.channel if sees_channel else None
    main = replace(problem, loss=1 - (1 - problem.loss) * usual_success, channel=channel)
    if len(hidden.steady) == 1:
        return SourceModel(main, None, hidden, usual_success)
    of_link = replace(problem, link=hidden.as_link())
    if not (channel or problem.gap or problem.places):
        return SourceModel(of_link, of_link, hidden, usual_success)
    # Its age is the time since the last reply, and its samples are as old as they are on average.
    lag = problem.lag + problem.gap + problem.period / 2
    of_link = replace(of_link, lag=lag, gap=0.0, period=0.0, places=0, axis=Axis.NONE)
    return SourceModel(main, of_link, hidden, usual_success)


def _with_samples(system: System, source: Source, problem: SeenProblem) -> SeenProblem:
    sees_samples = "samples" in system.observed
    if source.queue and sees_samples:  # the age does not tell the phase of a backlog
        return replace(problem, period=0.0, gap=source.arrival_interval, axis=Axis.GAIN)
    if source.queue:
        problem = replace(problem, places=min(source.queue, _MOST_PLACES))
    if problem.gap:
        axis = Axis.GAIN if sees_samples else Axis.LOOKED
        return replace(problem, gap=source.arrival_interval, axis=axis)
    return problem


def age_grid(problem: SeenProblem, points: int, shortest: float, longest: float) -> Floats:
    """For sources whose usual gaps lie between these. Ticks and periods fall on its points."""
    typical = max(problem.slot, shortest / 2)
    sample_gap = problem.gap + problem.period
    last = max(
        _ROUNDS * max(longest, typical),
        _SPELLS * max(_longest_spell(problem), sample_gap, problem.timeout),
        _BACKLOGS * problem.places * max(longest, typical, sample_gap),
    )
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


def belief_grid(problem: SeenProblem) -> Floats:
    """Chances that the link is good. They are dense near 0, where a failure leaves the belief."""
    if problem.link is None:
        return np.ones(1)
    usual = problem.link.good_share
    lowest = min(float(problem.link.good_after(0.0, problem.slot)), 0.2 * usual)
    count = min(int(np.log(0.4 * usual / lowest) / np.log(_BELIEF_RATIO)) + 2, _MOST_LOW_BELIEFS)
    low = np.geomspace(lowest, 0.4 * usual, count)
    return np.unique([0.0, *low, 0.6 * usual, 0.8 * usual, usual, (usual + 1) / 2, 1.0])


def _longest_spell(problem: SeenProblem) -> float:
    """The mean time for which it may be better to wait out a state."""
    if problem.link:
        return problem.link.memory / problem.link.good_share
    if problem.channel and len(problem.channel["loss"]) > 1:
        leaving = 1 - transitions_of(problem.channel).diagonal()
        return float(problem.channel["period"] / max(leaving.min(), 1e-12))
    return 0.0


def _off(ages: Floats, unit: float) -> Floats:
    return np.asarray(np.abs(ages / unit - np.round(ages / unit)))


def _snapped(ages: Floats, unit: float) -> Floats:
    """The nearest point moves to each multiple, and where points are sparse, all of them do."""
    multiples = np.round(ages / unit)
    off = _off(ages, unit)
    is_nearest = off <= np.gradient(ages) / unit / 2 + 1e-9
    moved = np.where(is_nearest, multiples * unit, ages)
    return np.unique(np.append(moved[:-1], np.ceil(ages[-1] / unit) * unit))
