"""Observers of what the ages cost: each objective, over a step or a run, and the ages' tails."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined, kernel, specialise, spliced, vectorised
from aoi_env.engine import forwarding
from aoi_env.engine.observers import Observer, Outcomes, Tally, float_fields, scored_age
from aoi_env.extensions.cost_tables import cost_key
from aoi_env.features.core import Numbers
from aoi_env.features.state import Model, State
from aoi_env.model.cost_curves import CostCurve, has_users_cost
from aoi_env.model.links import deadlines
from aoi_env.model.objectives import AGE_POWER, AOI, FEATURE_COST, LATENESS, Objective
from aoi_env.model.system import System, objective_of

PARAMETERS = float_fields("youngest")
TAIL_BINS, _BIN_WIDTH = 3000, 0.008  # each edge is 0.8% above the last, up to 10¹⁰ times the first
TAIL_FIELDS = "tail_counts", "tail_sums"

_NONLINEAR = LATENESS, AGE_POWER  # in the order of the rows of `model.cost_parameters`
_INTEGRALS = {objective: spliced(objective.integral) for objective in _NONLINEAR}
_area_under = inlined(AOI.integral)
_STEP_FIELDS = float_fields("weighted_age", "step_area", "step_cost")


def pack(system: System, numbers: Numbers) -> dict[str, Floats]:
    return {"youngest": youngest_ages(system)}


def cost_parameters(system: System) -> Floats:
    return np.array([deadlines(system), system.column("age_power")])


def youngest_ages(system: System) -> Floats:
    """The upper edge of each source's first bin."""
    return system.slots / 20


def tail_edges(youngest: float) -> Floats:
    """The lower edges of the bins."""
    return np.append(0, youngest * np.exp(_BIN_WIDTH * np.arange(TAIL_BINS - 1)))


@vectorised
def _weighted_age(clock: float, born: Floats, weights: Floats) -> float:
    total = 0.0
    for n in range(len(born)):
        total += weights[n] * (clock - born[n])
    return total


@inlined
def _record_step_area(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    path = tally.path
    path.weighted_age = _weighted_age(state.path.clock, state.scored, model.weights)
    path.step_area = _area_under(path.weighted_age, outcomes.scored.duration, 0.0)
    path.step_cost = path.step_area


@inlined
def _record_feature_cost(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    tally.path.step_cost = forwarding.step_cost(model, state)


def _over_step(objective: Objective) -> Observer:
    integral, place = _INTEGRALS[objective], _NONLINEAR.index(objective)

    @vectorised
    def sums(model: Model, state: State, duration: float) -> tuple[float, float]:
        weighted_age, cost = 0.0, 0.0
        for n in range(len(state.born)):
            age = state.path.clock - state.scored[n]
            weighted_age += model.weights[n] * age
            cost += model.weights[n] * integral(age, duration, model.cost_parameters[place, n])
        return weighted_age, cost

    @inlined
    def record(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
        weighted_age, cost = sums(model, state, outcomes.scored.duration)
        tally.path.weighted_age, tally.path.step_cost = weighted_age, cost
        tally.path.step_area = _area_under(weighted_age, outcomes.scored.duration, 0.0)

    return Observer(record, _STEP_FIELDS)


def _over_sawtooth(add: Callable[[Model, Tally, int, float, float], None], **keys: Any) -> Observer:
    """`add(model, tally, n, peak, restart)` counts n's ages up to `peak`, and then goes on."""

    @inlined
    def record(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
        outcome = outcomes.scored
        if outcome.delivered:
            peak = scored_age(state, outcome.source) + outcome.duration
            add(model, tally, outcome.source, peak, outcome.duration - outcome.sampled)

    @inlined
    def end_batch(model: Model, state: State, tally: Tally, n: int) -> None:
        add(model, tally, n, scored_age(state, n), scored_age(state, n))

    return Observer(record, end_batch=end_batch, **keys)


def _over_run(objective: Objective) -> Observer:
    integral, place = _INTEGRALS[objective], _NONLINEAR.index(objective)
    total, counted_age = objective.summed_as, f"{objective.summed_as}_counted_age"

    @inlined
    def add(model: Model, tally: Tally, n: int, peak: float, restart: float) -> None:
        sums, parameter = tally.sources[n], model.cost_parameters[place, n]
        sums[total] += max(integral(sums[counted_age], peak - sums[counted_age], parameter), 0.0)
        sums[counted_age] = restart

    return _over_sawtooth(add, per_source=float_fields(total, counted_age), summed=(total,))


@inlined
def _add_tail(model: Model, tally: Tally, n: int, peak: float, restart: float) -> None:
    """From a to b, the time above x is `(b − x)₊ − (a − x)₊`. So the ends are all that it keeps."""
    bins, youngest = tally.histograms[n], model.sources[n].youngest
    for age, sign in ((tally.sources[n].tail_counted_age, -1.0), (peak, 1.0)):
        place = 1 + int(math.log(age / youngest) / _BIN_WIDTH) if age > youngest else 0
        bins.tail_counts[min(place, TAIL_BINS - 1)] += sign
        bins.tail_sums[min(place, TAIL_BINS - 1)] += sign * age
    tally.sources[n].tail_counted_age = restart


# The weighted age before the last step, and the area and the cost during it. O(N) a step.
STEP_COSTS: dict[Objective, Observer] = {AOI: Observer(_record_step_area, _STEP_FIELDS)}
STEP_COSTS |= {objective: _over_step(objective) for objective in _NONLINEAR}
STEP_COSTS[FEATURE_COST] = Observer(_record_feature_cost, _STEP_FIELDS)  # after the AoI's
RUN_COSTS: dict[Objective, Observer] = {each: _over_run(each) for each in _NONLINEAR}
TAILS: Observer = _over_sawtooth(
    _add_tail,
    per_source=float_fields("tail_counted_age"),
    histograms=tuple((name, f"({TAIL_BINS},)f8") for name in TAIL_FIELDS),
    summed=TAIL_FIELDS,
)


def observers_of(system: System) -> tuple[Observer, ...]:
    """Those that a run needs for the system's deadlines and powers, objective or not."""
    keys = system.features - ({"age_power"} if objective_of(system) is FEATURE_COST else set())
    return tuple(RUN_COSTS[cost] for cost in RUN_COSTS if cost.key in keys)


def step_observers(objective: Objective) -> tuple[Observer, ...]:
    return *[STEP_COSTS[AOI]] * (objective is FEATURE_COST), STEP_COSTS[objective]


def integrals(system: System, objective: Objective, ages: Floats, durations: Floats) -> Floats:
    """Each source's cost from its age on, over each of its row of durations.

    For a cost of a user's feature, which need not be a function of the age, it is 0.
    """
    if objective is AOI:
        return np.asarray(objective.integral(ages[:, None], durations, 0.0))  # type: ignore[arg-type]
    if objective is FEATURE_COST:
        rows = zip(system.sources, ages, durations, strict=True)
        curves = {cost_key(source): source for source in system.sources}
        known = {key: CostCurve.of(system, source) for key, source in curves.items()}
        found = np.array([known[cost_key(source)].over(age, row) for source, age, row in rows])
        return np.asarray(found * ~has_users_cost(system)[:, None])
    found, parameters = np.array(durations, order="C"), cost_parameters(system)
    _integrator(_INTEGRALS[objective])(ages, found, parameters[_NONLINEAR.index(objective)])
    return found


@specialise
def _integrator(integral: Callable[[float, float, float], float]) -> Callable[..., None]:
    @kernel
    def integrate(ages: Floats, durations: Floats, parameters: Floats) -> None:
        for n in range(len(ages)):
            for k in range(durations.shape[1]):
                durations[n, k] = integral(ages[n], durations[n, k], parameters[n])

    return integrate


def objective_sums(system: System, sums: dict[str, Floats]) -> Floats:
    """Of a batch, each source's integral of the objective."""
    return sums[objective_of(system).summed_as]
