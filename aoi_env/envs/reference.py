"""A plain, good schedule for the assumed system. `Network-v0` starts from it, and takes its ρ."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_env._jit.addresses import (
    IS_COMPILING,
    address_of,
    call,
    ints_at,
    record_at,
    struct,
    words_at,
)
from aoi_env._jit.compiled import CFunction
from aoi_env._jit.streams import uniform
from aoi_env._util.arrays import Ints, Records
from aoi_env.engine.layout import ROOT_PLACE, model_at, path_at
from aoi_env.engine.measures import compiled_area_under, objective_sums
from aoi_env.engine.model import WORD, Model
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import step
from aoi_env.model.identity import cache_key
from aoi_env.model.links import masks_actions, overall_success, slot_moments
from aoi_env.model.schedules import Patterns, in_turns, spread
from aoi_env.model.system import System, further_features, have_hooks
from aoi_env.theory.analysis import PATTERNS, pattern_figures
from aoi_env.theory.rates import equivalent_system, rates_at_bound

# Plain Python takes a thousand times as long for a step.
_SIMULATED_STEPS = 1_000_000 if IS_COMPILING else 2_000
# The error of ρ is then a quarter of the noise in an episode of 1,000 steps.
_STEPS_IF_SAMPLED = 16_000 if IS_COMPILING else 2_000
_DELIVERIES_TO_SETTLE = 3
_MOST_CYCLES = 100  # of a warm-up


class Reference(NamedTuple):
    """Round robin, or an even spread of the ideal rates where that is allowed and better."""

    patterns: Patterns
    objective: float
    step: float  # the mean duration of its steps
    warmup: int  # the steps in which it forgets how the ages began

    @classmethod
    def of(cls, model: Model, is_sampled: bool = False) -> "Reference":
        """That of a model's system. A sampled one serves for one episode, so its run is short."""
        if is_sampled:
            return _worked_out(model.system, _STEPS_IF_SAMPLED, model)
        work_out = _worked_out if cache_key(model.system) is None else _kept
        return work_out(model.system, _SIMULATED_STEPS)


def _worked_out(system: System, least_steps: int, model: Model | None = None) -> Reference:
    """`model` is that of the system, if one is at hand."""
    assumed = _judged_as(system).without("replay")
    if assumed.scores_aoi and not masks_actions(assumed):
        patterns = Patterns.of([_better_of_two(assumed)])
    else:
        patterns = Patterns.of(in_turns(assumed))

    if assumed.scores_aoi and PATTERNS.holds(assumed) and assumed.servers == 1:
        objective = pattern_figures(assumed, patterns.polls).aoi
        slots, _ = slot_moments(assumed, overall_success(assumed))
        mean_step = float(slots[patterns.polls].mean())
    else:
        if model is None or assumed is not system:
            model = Model(assumed)
        objective, mean_step = _simulated(model, patterns, least_steps)

    length = len(patterns.polls)
    rarest = (np.bincount(patterns.polls) * assumed.success).min()
    steps = _DELIVERIES_TO_SETTLE * (length / rarest + _time_to_spend_credit(assumed) / mean_step)
    return Reference(patterns, objective, mean_step, min(math.ceil(steps), _MOST_CYCLES * length))


# Its simulation can take a second, and a script often makes many environments of one system.
_kept = functools.lru_cache(maxsize=16)(_worked_out)


def _judged_as(system: System) -> System:
    """The assumed system, with the true one's aims: ρ must be a value of the true objective."""
    if not system.assumed or (system.scores_aoi and system.assumed.scores_aoi):
        return system.told
    costly = [feature for feature in further_features(system) if feature.cost]
    aims = ["deadline", "max_late", "age_power", "weight"]
    aims += [key.name for feature in costly for key in feature.keys]
    assumed = system.assumed.without(*{*have_hooks(system.assumed, "cost")} - {"tick"})
    sources = tuple(
        replace(source, **{key: getattr(true, key) for key in aims})
        for source, true in zip(assumed.sources, system.sources, strict=True)
    )
    keys = {key.name: getattr(system, key.name) for each in costly for key in each.system_keys}
    return replace(assumed, sources=sources, objective=system.objective, **keys)


def _better_of_two(system: System) -> Ints:
    rates = rates_at_bound(equivalent_system(system))
    polls = np.maximum(1, np.round(rates / rates.sum() * max(200, 8 * len(system)))).astype(int)
    orders = np.arange(len(system)), spread(system, polls)
    return min(orders, key=lambda each: pattern_figures(system, each).aoi * (1 + 1e-9 * len(each)))


def _time_to_spend_credit(system: System) -> float:
    return float((system.column("max_credit") / system.column("duty_cycle")).max())


def _simulated(model: Model, patterns: Patterns, least_steps: int) -> tuple[float, float]:
    """The objective under these patterns, and their mean step."""
    system = model.system
    paths = Paths(model, 1)
    paths.restart(backdate=True)
    warmup = max(least_steps // 20, 4 * len(patterns.polls))
    steps = max(least_steps, 20 * len(patterns.polls))
    follow_patterns(paths, np.arange(1), [(patterns, warmup)])
    paths.take_sums(0)
    (run,) = follow_patterns(paths, np.arange(1), [(patterns, steps)])
    total = run["area"]
    if not system.scores_aoi:
        total = system.weighted(objective_sums(system, paths.take_sums(0)))
    return float(total / run["time"]), float(run["time"] / steps)


_RUN = struct(
    step=np.int64,
    polls=np.int64,
    starts=np.int64,
    places=np.int64,  # room for each server's place in its pattern
    steps=np.int64,
    time=float,  # that the steps have taken
    area=float,  # under the weighted age in that time
)
_run_at = record_at(_RUN)


def follow_patterns(paths: Paths, chosen: Ints, runs: Sequence[tuple[Patterns, int]]) -> Records:
    """Let each of these rows follow patterns for so many steps, from a random place in them.

    There is a run for each row, or one for all. It returns a `_RUN` for each run.
    """
    places = np.zeros(max(len(patterns.starts) for patterns, _ in runs), np.int64)
    records = np.zeros(len(runs), _RUN)
    for k, (patterns, steps) in enumerate(runs):
        arrays = patterns.polls, patterns.starts, places
        assert all(array.dtype == np.int64 and array.flags.c_contiguous for array in arrays)
        records[k] = step.address, *map(address_of, arrays), steps, 0.0, 0.0
    paths.call(_follow, chosen, address_of(records) + _RUN.itemsize * np.arange(len(records)))
    return records


@CFunction
def _follow(address: int, run_address: int) -> int:
    run = _run_at(run_address)
    path = path_at(address)
    starts = ints_at(run.starts)
    places = ints_at(run.places)
    for k in range(model_at(path.model).servers):
        share = uniform(words_at(address), ROOT_PLACE // WORD)
        places[k] = starts[k] + int(share * (starts[k + 1] - starts[k]))
    for _ in range(run.steps):
        k = path.server
        weighted_age = path.weighted_age
        if call(run.step, address, ints_at(run.polls)[places[k]]):
            break
        run.time += path.poll.duration
        run.area += compiled_area_under(weighted_age, path.poll.duration, 0.0)
        places[k] = places[k] + 1 if places[k] + 1 < starts[k + 1] else starts[k]
    return 0
