"""Observers of what the ages cost beyond their mean: lateness, a power of the age, and tails."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import inlined, kernel, spliced, unsigned, vectorised
from aoi_env.engine.area import compiled_area_under
from aoi_env.engine.observers import LAST_STEP, Observer, Tally
from aoi_env.features.feature import Numbers
from aoi_env.features.state import Model, Outcome, State
from aoi_env.model.system import System

PARAMETERS = (("deadline", "f8"), ("age_power", "f8"), ("youngest", "f8"), ("aims_start", "i8"))
TAIL_BINS, _BIN_WIDTH = 3000, 0.008  # each edge is 0.8% above the last, up to 10¹⁰ times the first


def pack(system: System, numbers: Numbers) -> dict[str, Floats | int]:
    """The objective's own column, the aims, goes into `numbers` too, where SIMD can read it."""
    deadlines, powers = system.column("deadline", math.inf), system.column("age_power")
    aims = deadlines if system.objective == "deadline" else powers
    return {
        "deadline": deadlines,
        "age_power": powers,
        "youngest": youngest_ages(system),
        "aims_start": numbers.place("aims", aims)[0],
    }


def youngest_ages(system: System) -> Floats:
    """The upper edge of each source's first bin."""
    return system.slots / 20


def tail_edges(youngest: float) -> Floats:
    """The lower edges of the bins."""
    return np.append(0, youngest * np.exp(_BIN_WIDTH * np.arange(TAIL_BINS - 1)))


@spliced
def _time_late(deadline: float, age: float, duration: float) -> float:
    return min(max(age + duration - deadline, 0.0), duration)


@spliced
def _power_area(age_power: float, age: float, duration: float) -> float:
    power, start = age_power + 1, max(age, 0.0)
    return float((max(start + duration, 0.0) ** power - start**power) / power)


def _step_cost(cost: Callable[[float, float, float], float]) -> Observer:
    @vectorised
    def sums(model: Model, state: State, duration: float) -> tuple[float, float]:
        weighted_age, total, aims_start = 0.0, 0.0, model.sources[0].aims_start
        for n in range(len(state.born)):
            age, aim = state.path.clock - state.scored[n], model.numbers[unsigned(aims_start + n)]
            weighted_age += model.weights[n] * age
            total += model.weights[n] * cost(aim, age, duration)
        return weighted_age, total

    @inlined
    def record(model: Model, state: State, tally: Tally, outcome: Outcome) -> None:
        weighted_age, total = sums(model, state, outcome.duration)
        tally.path.weighted_age, tally.path.step_cost = weighted_age, total
        tally.path.step_area = compiled_area_under(weighted_age, outcome.duration, 0.0)

    return Observer(record, LAST_STEP.per_path)


def _over_sawtooth(
    grow: Callable[[Model, Records, int, float, float], None], **keys: Any
) -> Observer:
    """`grow(model, tallies, n, to, then)` counts n's ages up to `to`. They go on from `then`."""

    @inlined
    def record(model: Model, state: State, tally: Tally, outcome: Outcome) -> None:
        if outcome.delivered:
            n = outcome.source
            peak = state.path.clock - state.scored[n] + outcome.duration
            grow(model, tally.sources, n, peak, outcome.duration - outcome.sampled)

    @kernel
    def catch_up(model: Model, sources: Records, ages: Floats) -> None:
        for n in range(len(ages)):
            grow(model, sources, n, ages[n], ages[n])

    return Observer(record, catch_up=catch_up, **keys)


@inlined
def _add_lateness(model: Model, tallies: Records, n: int, to: float, then: float) -> None:
    source, own = model.sources[n], tallies[n]
    own.late += max(_time_late(source.deadline, own.late_from, to - own.late_from), 0.0)
    own.late_from = then


@inlined
def _add_power(model: Model, tallies: Records, n: int, to: float, then: float) -> None:
    source, own = model.sources[n], tallies[n]
    own.cost += _power_area(source.age_power, own.cost_from, to - own.cost_from)
    own.cost_from = then


@inlined
def _add_tail(model: Model, tallies: Records, n: int, to: float, then: float) -> None:
    """From a to b, the time above x is `(b − x)₊ − (a − x)₊`. So the ends are all that it keeps."""
    own, youngest = tallies[n], model.sources[n].youngest
    for age, sign in ((own.tail_from, -1.0), (to, 1.0)):
        place = 1 + int(math.log(age / youngest) / _BIN_WIDTH) if age > youngest else 0
        own.tail_counts[min(place, TAIL_BINS - 1)] += sign
        own.tail_sums[min(place, TAIL_BINS - 1)] += sign * age
    own.tail_from = then


_STEP_LATENESS, _STEP_POWER = _step_cost(_time_late), _step_cost(_power_area)

LATENESS = _over_sawtooth(
    _add_lateness, per_source=(("late", "f8"), ("late_from", "f8")), summed=("late",)
)
POWER = _over_sawtooth(
    _add_power, per_source=(("cost", "f8"), ("cost_from", "f8")), summed=("cost",)
)
TAIL_FIELDS = "tail_counts", "tail_sums"
TAILS = _over_sawtooth(
    _add_tail,
    per_source=(*((name, f"({TAIL_BINS},)f8") for name in TAIL_FIELDS), ("tail_from", "f8")),
    summed=TAIL_FIELDS,
)


def last_step_of(system: System) -> Observer:
    """`LAST_STEP`, with the system's objective as the cost."""
    if system.scores_aoi:
        return LAST_STEP
    return _STEP_LATENESS if system.objective == "deadline" else _STEP_POWER


def observers_of(system: System) -> tuple[Observer, ...]:
    """Those that a run needs for the system's deadlines and powers."""
    wanted = {"deadline": LATENESS, "age_power": POWER}
    return tuple(observer for name, observer in wanted.items() if name in system.features)


def objective_sums(system: System, sums: dict[str, Floats]) -> Floats:
    """Of a harvest, each source's integral of the objective."""
    if system.objective == "deadline":
        return sums["late"]
    return sums["cost" if "age_power" in system.features else "area"]
