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
from aoi_env._util.arrays import Ints
from aoi_env.engine.layout import ROOT_PLACE, model_at, path_at
from aoi_env.engine.measures import objective_sums, tally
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
_STEPS_IF_SAMPLED = 50_000 if IS_COMPILING else 2_000
_DELIVERIES_TO_SETTLE = 3
_MOST_CYCLES = 100  # of a warm-up


class Reference(NamedTuple):
    """Round robin, or an even spread of the ideal rates where that is allowed and better."""

    patterns: Patterns
    objective: float
    step: float  # the mean duration of its steps
    warmup: int  # the steps in which it forgets how the ages began

    @classmethod
    def of(cls, system: System, is_sampled: bool = False) -> "Reference":
        """A sampled system serves for one episode, so its run is short."""
        is_kept = not is_sampled and cache_key(system) is not None
        return (_kept if is_kept else _worked_out)(system, is_sampled)


def _worked_out(system: System, is_sampled: bool) -> Reference:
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
        objective, mean_step = _simulated(assumed, patterns, is_sampled)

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


def _simulated(system: System, patterns: Patterns, is_sampled: bool) -> tuple[float, float]:
    """The objective under these patterns, and their mean step."""
    paths = Paths(Model(system, [tally(system)]), 1)
    paths.restart(backdate=True)
    length = len(patterns.polls)
    least = _STEPS_IF_SAMPLED if is_sampled else _SIMULATED_STEPS
    warmup = max(least // 20, 4 * length)
    steps = max(least, 20 * length)
    follow_patterns(paths, np.arange(1), [(patterns, warmup)])
    paths.take_sums(0)
    follow_patterns(paths, np.arange(1), [(patterns, steps)])
    sums = paths.take_sums(0)
    time = float(sums["time"][0])
    return system.weighted(objective_sums(system, sums)) / time, time / steps


_RUN = struct(step=np.int64, polls=np.int64, starts=np.int64, places=np.int64, steps=np.int64)
_run_at = record_at(_RUN)


def follow_patterns(paths: Paths, chosen: Ints, runs: Sequence[tuple[Patterns, int]]) -> None:
    """Let each of these rows follow its patterns for so many steps, from a random place in them."""
    places = np.zeros(max(len(patterns.starts) for patterns, _ in runs), np.int64)
    described = {}
    for patterns, steps in runs:
        if id(patterns) not in described:
            arrays = patterns.polls, patterns.starts, places
            assert all(array.dtype == np.int64 and array.flags.c_contiguous for array in arrays)
            described[id(patterns)] = step.address, *map(address_of, arrays), steps
    records = np.array([described[id(patterns)] for patterns, _ in runs], _RUN)
    paths.call(_follow, chosen, address_of(records) + _RUN.itemsize * np.arange(len(records)))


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
        if call(run.step, address, ints_at(run.polls)[places[k]]):
            break
        places[k] = places[k] + 1 if places[k] + 1 < starts[k + 1] else starts[k]
    return 0
