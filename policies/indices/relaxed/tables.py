"""Solves each kind of source once, and lays the indices out for the rule."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats
from aoi_env.extensions.channel import steady_state
from aoi_env.extensions.travel import travel_times
from aoi_env.model.service import Gamma
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources
from aoi_env.theory.relaxation.chains import Resolution, chain_of
from aoi_env.theory.relaxation.problems import Axis, Problem, age_grid, problems_of, usual_gaps
from policies.indices.relaxed.whittle import indices_of

_MOST_AT_FULL_SIZE = 12  # problems; more share the work that these would take
_POINTS, _POINTS_WITH_AXIS, _RUNGS, _BINS = 240, 56, 32, 3
_LEAST_POINTS, _LEAST_POINTS_WITH_AXIS, _LEAST_RUNGS = 48, 16, 10
_TRUSTED = 0.4  # of the grid's last age; nearer to it, a problem takes the cost to level off


class Columns(NamedTuple):
    """The rule gets them as a record for each source."""

    weight: float
    ages: float  # where its grid starts in the numbers
    points: float
    indices: float  # likewise
    slots: float  # likewise, of a poll's mean length in each mode
    modes: float
    axis: float
    trusted: float  # the age beyond which the index is extrapolated
    down_after: float  # the failures from which its link is taken to be down
    is_queued: float
    period: float  # of its samples, a little less for the rounding of an observation; or 0


def tables_of(system: System) -> tuple[Floats, Floats]:
    """A row of `Columns` for each source, and the numbers that they point into."""
    gaps, travel = usual_gaps(system), _usual_travel(system)
    gaps = np.where(gaps > 0, gaps, gaps.max()) * (1 + travel / system.slots.mean())
    pairs = zip(modelled_sources(system), problems_of(system), strict=True)
    problems = [_as_seen(system, source, problem) for source, problem in pairs]
    if len({*problems}) > _MOST_AT_FULL_SIZE:  # each shape of service takes time to tabulate
        shapes = {p: Gamma(p.service.mean, float(f"{p.service.scov:.1e}")) for p in problems}
        problems = [replace(problem, service=shapes[problem]) for problem in problems]
    groups: dict[Problem, list[int]] = {}
    for n, problem in enumerate(problems):
        groups.setdefault(problem, []).append(n)
    size, numbers, placed = min(1.0, _MOST_AT_FULL_SIZE / len(groups)), [], 0
    rows = np.empty((len(system), len(Columns._fields)))
    with progress.task("solving each source's problem", len(groups)) as advance:
        for problem, members in groups.items():
            round_time = float(system.slots.sum()) / system.servers
            ends = min(gaps[members].min(), round_time), max(gaps[members].max(), round_time)
            ages, modes, indices = _solved(problem, size, *ends)
            for n in members:
                source = modelled_sources(system)[n]
                rows[n] = Columns(
                    weight=system.weights[n] * _relayed(source),
                    ages=placed,
                    points=len(ages),
                    indices=placed + len(ages),
                    slots=placed + len(ages) + len(indices),
                    modes=modes,
                    axis=problem.axis,
                    trusted=_TRUSTED * ages[-1],
                    down_after=_down_after(source),
                    is_queued=bool(source.queue),
                    period=problem.period * (1 - 1e-6),
                )
            slowdown = (
                problem.channel["slowdown"] if problem.channel else [problem.slowdown] * modes
            )
            numbers += [
                ages,
                indices,
                problem.poll_time + problem.service.mean * np.array(slowdown),
            ]
            placed += len(ages) + len(indices) + modes
            advance(1)
    return rows, np.concatenate(numbers)


def _solved(
    problem: Problem, size: float, shortest: float, longest: float
) -> tuple[Floats, int, Floats]:
    points = max(_LEAST_POINTS, round(_POINTS * size**0.5))
    if problem.axis.is_an_age:
        points = max(_LEAST_POINTS_WITH_AXIS, round(_POINTS_WITH_AXIS * size**0.3))
    bins, rungs = (_BINS if size == 1 else 2), max(_LEAST_RUNGS, round(_RUNGS * size**0.3))
    ages = age_grid(problem, points, shortest, longest)
    chain = chain_of(problem, ages, Resolution(points, bins, 8, 1))
    return ages, int(chain.places[2].max()) + 1, indices_of(chain, rungs)


def _usual_travel(system: System) -> float:
    if "travel" not in system.features:
        return 0.0
    sources = np.arange(len(system))
    origins = sources[:: math.ceil(len(system) / 100), None]
    nearest = np.sort(travel_times(system)(origins, sources), axis=1)[:, 1:3]
    return float(nearest.mean()) if nearest.size else 0.0


def _as_seen(system: System, source: Source, problem: Problem) -> Problem:
    """In terms of what the scheduler observes. It has one second axis at the most."""
    problem = replace(problem, relay_loss=0.0)
    if source.channel and "channel" in system.observed:
        problem = replace(problem, channel=source.channel)
    elif source.channel:
        shares = steady_state(source.channel)
        success = (1 - problem.loss) * (1 - shares @ source.channel["loss"])
        slowdown = float(shares @ source.channel["slowdown"])
        problem = replace(problem, loss=float(1 - success), slowdown=slowdown)
    if source.queue:  # the age does not tell the phase of a backlog
        problem = replace(problem, period=0.0, gap=source.arrival_interval)
    if source.queue and "samples" not in system.observed:  # its age grows with its backlog
        problem = replace(problem, gap=0.0)
    if source.outage_share and not problem.channel:
        outages = {"outage_share": source.outage_share, "outage_time": source.outage_time}
        if "samples" not in system.observed or not problem.gap:
            return replace(problem, gap=0.0, axis=Axis.LINK, **outages)
    if problem.gap:
        axis = Axis.GAIN if "samples" in system.observed else Axis.LOOKED
        return replace(problem, gap=source.arrival_interval, axis=axis)
    return problem


def _relayed(source: Source) -> float:
    """Under even gaps, losses that the station does not see multiply the wait by this."""
    return float((1 + source.relay_loss) / (1 - source.relay_loss))


def _down_after(source: Source) -> float:
    if not (source.outage_share and source.loss):
        return 1.0
    return float(math.floor(math.log(source.outage_share) / math.log(source.loss)) + 1)
