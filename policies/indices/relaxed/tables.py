"""Solves each kind of source once, and lays the indices and hidden chains out for the rule."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_env._util import progress
from aoi_env._util.arrays import Floats
from aoi_env.envs.scaling import age_scale
from aoi_env.features.travel import travel_times
from aoi_env.model.service import Gamma
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources
from aoi_env.theory.relaxation.problems import Axis, problems_of
from policies.indices.relaxed.problems import (
    HiddenChain,
    SeenProblem,
    age_grid,
    belief_grid,
    model_of,
)
from policies.indices.relaxed.solver import chain_of, indices_of

NO_TABLE = -1
FAR_STEPS = 4  # ages in each doubling beyond the trusted one
FAR_COUNT = 64  # and in all
_MOST_AT_FULL_SIZE = 12  # problems; more share the work that these would take
_POINTS = 240
_POINTS_WITH_LINK = 90
_POINTS_WITH_AXIS = 56
_RUNGS = 32
_BINS = 3
_LEAST_POINTS = 48
_LEAST_POINTS_WITH_AXIS = 16
_LEAST_RUNGS = 10
_LEAST_COST = 1e-110  # over the highest, so that a cost of 0 has a logarithm
_TRUSTED = 0.4  # of the grid's last age; nearer to it, a problem takes the cost to level off


class IndexTable(NamedTuple):
    """One problem's indices. Each array is given by the place in the numbers at which it starts."""

    ages: float
    age_count: float
    beliefs: float
    belief_count: float
    indices: float  # by age, then by second value, and then by mode
    slots: float  # a poll's mean length in each mode
    modes: float
    axis: float
    trusted: float  # the age beyond which the index is extrapolated
    growth: float  # the logarithm of the cost at each far age, over the cost at the trusted one
    best: float  # as in its `Link`
    worst: float


class HiddenTable(NamedTuple):
    """A `HiddenChain`, with its arrays given likewise."""

    states: float
    steady: float
    success: float
    lags: float
    lag_count: float
    moves: float
    forecasts: float


class SourceRow(NamedTuple):
    weight: float
    table: float  # the number of its main `IndexTable`
    link_table: float  # and of its link's, or `NO_TABLE`
    hidden: float  # and of its `HiddenTable`
    usual_success: float  # as in `SourceModel`
    own_success: float  # of a poll that its link lets through
    is_queued: float
    places: float  # of a queue whose samples are not observed
    gap: float  # between its Poisson samples, or 0
    period: float  # of its periodic ones, or 0
    resend_chance: float  # that the relay lost a sample which another poll would bring again


class Layout(NamedTuple):
    """Rows of the three kinds above, and the numbers that they point into."""

    sources: Floats
    indices: Floats
    hidden: Floats
    numbers: Floats


class _Numbers:
    def __init__(self) -> None:
        self.parts: list[Floats] = []
        self._length = 0

    def place(self, values: Floats) -> int:
        """Appends them, and returns where they start."""
        self.parts.append(values.ravel())
        self._length += values.size
        return self._length - values.size


def layout_of(system: System) -> Layout:
    sources = modelled_sources(system)
    plain = problems_of(system)
    if len({*plain}) > _MOST_AT_FULL_SIZE:  # each shape of service takes time to tabulate
        shapes = [Gamma(p.service.mean, float(f"{p.service.scov:.1e}")) for p in plain]
        plain = [replace(p, service=shape) for p, shape in zip(plain, shapes, strict=True)]
    models = [model_of(system, *pair) for pair in zip(sources, plain, strict=True)]
    members: dict[SeenProblem, list[int]] = {}
    for n, model in enumerate(models):
        for problem in filter(None, (model.main, model.of_link)):
            members.setdefault(problem, []).append(n)
    numbers = _Numbers()
    index_tables = list(_index_tables(system, members, numbers))
    table_numbers = {problem: number for number, problem in enumerate(members)}
    chains = {id(model.hidden): model.hidden for model in models}
    hidden_tables = [_hidden_table(chain, numbers) for chain in chains.values()]
    chain_numbers = {key: number for number, key in enumerate(chains)}
    rows = [
        SourceRow(
            weight=weight * _relayed(source, model.main.axis),
            table=table_numbers[model.main],
            link_table=table_numbers[model.of_link] if model.of_link else NO_TABLE,
            hidden=chain_numbers[id(model.hidden)],
            usual_success=model.usual_success,
            own_success=1 - source.loss,
            is_queued=bool(source.queue),
            places=model.main.places,
            gap=model.main.gap,
            period=model.main.period,
            resend_chance=source.relay_loss if _resends(source) else 0.0,
        )
        for source, weight, model in zip(sources, system.weights, models, strict=True)
    ]
    return Layout(
        np.array(rows, float),
        np.array(index_tables, float),
        np.array(hidden_tables, float),
        np.concatenate(numbers.parts),
    )


def _index_tables(
    system: System, members: dict[SeenProblem, list[int]], numbers: _Numbers
) -> Iterable[IndexTable]:
    gaps = _usual_gaps(system)
    round_time = float(system.slots.sum()) / system.servers
    size = min(1.0, _MOST_AT_FULL_SIZE / len(members))
    bins = _BINS if size == 1 else 2
    rungs = max(_LEAST_RUNGS, round(_RUNGS * size**0.3))
    with progress.task("solving each source's problem", len(members)) as advance:
        for problem, sources in members.items():
            shortest = min(gaps[sources].min(), round_time)
            longest = max(gaps[sources].max(), round_time)
            ages = age_grid(problem, _age_points(problem, size), shortest, longest)
            indices = indices_of(chain_of(problem, ages, bins), rungs)
            yield _index_table(problem, ages, indices, numbers)
            advance(1)


def _age_points(problem: SeenProblem, size: float) -> int:
    if problem.axis is not Axis.NONE:
        return max(_LEAST_POINTS_WITH_AXIS, round(_POINTS_WITH_AXIS * size**0.3))
    points = _POINTS_WITH_LINK if problem.link else _POINTS
    return max(_LEAST_POINTS, round(points * size**0.5))


def _index_table(
    problem: SeenProblem, ages: Floats, indices: Floats, numbers: _Numbers
) -> IndexTable:
    beliefs = belief_grid(problem)
    slots = _mean_slots(problem)
    trusted = _TRUSTED * ages[-1]
    far_ages = trusted * 2 ** (np.arange(FAR_COUNT) / FAR_STEPS)
    far_costs = problem.curve.at(far_ages + problem.lag)
    far_costs = np.maximum(far_costs, max(_LEAST_COST * far_costs[-1], _LEAST_COST**2))
    return IndexTable(
        ages=numbers.place(ages),
        age_count=len(ages),
        beliefs=numbers.place(beliefs),
        belief_count=len(beliefs),
        indices=numbers.place(indices),
        slots=numbers.place(slots),
        modes=len(slots),
        axis=problem.axis,
        trusted=trusted,
        growth=numbers.place(np.log(far_costs / far_costs[0])),
        best=problem.link.best if problem.link else 1.0,
        worst=problem.link.worst if problem.link else 0.0,
    )


def _mean_slots(problem: SeenProblem) -> Floats:
    """How long a poll takes in each mode."""
    channel = problem.channel or {"loss": [0.0], "slowdown": [problem.slowdown]}
    service = problem.service.mean * np.array(channel["slowdown"])
    success = (1 - problem.loss) * (1 - np.array(channel["loss"]))
    if link := problem.link:
        success *= link.worst + link.good_share * (link.best - link.worst)
    failure = problem.timeout or service
    return np.asarray(problem.poll_time + success * service + (1 - success) * failure)


def _hidden_table(chain: HiddenChain, numbers: _Numbers) -> HiddenTable:
    return HiddenTable(
        states=len(chain.steady),
        steady=numbers.place(chain.steady),
        success=numbers.place(chain.success),
        lags=numbers.place(chain.lags),
        lag_count=len(chain.lags),
        moves=numbers.place(chain.moves),
        forecasts=numbers.place(chain.forecasts),
    )


def _usual_gaps(system: System) -> Floats:
    """Between each source's deliveries, roughly: as for the AoI, with the travel on top."""
    trips = 1 + _usual_travel(system) / system.slots.mean()
    return np.asarray(age_scale(system) * trips / system.servers)


def _usual_travel(system: System) -> float:
    if "travel" not in system.features:
        return 0.0
    sources = np.arange(len(system))
    origins = sources[:: math.ceil(len(system) / 100), None]
    nearest = np.sort(travel_times(system)(origins, sources), axis=1)[:, 1:3]
    return float(nearest.mean()) if nearest.size else 0.0


def _resends(source: Source) -> bool:
    return bool(source.arrival_interval and not source.queue)


def _relayed(source: Source, axis: Axis) -> float:
    """Under even gaps, losses that the station does not see multiply the wait by (1 + r) / (1 − r).

    A table of Poisson samples is read at the monitor's expected age, which has a part of that.
    """
    lost = float(source.relay_loss)
    if _resends(source) and axis is Axis.LOOKED:
        return 1.0
    if _resends(source) and axis is Axis.GAIN:
        return 1 - lost**2
    return (1 + lost) / (1 - lost)
