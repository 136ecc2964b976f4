"""How a step is rewarded, and the plain schedule that it is measured against."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.compiled import inlined, kernel, specialise, unsigned
from aoi_env._jit.intrinsics import IS_COMPILING
from aoi_env._jit.streams import uniform
from aoi_env._util.arrays import Flags, Floats, Ints, Streams
from aoi_env._util.errors import unknown
from aoi_env.engine.measures import cost_observers, objective_sums
from aoi_env.engine.paths import Paths
from aoi_env.engine.state import Outcome
from aoi_env.engine.step import AGES, Step, World, compiled_area_under
from aoi_env.model.identity import cache_key
from aoi_env.model.links import Links, idle_slot, masks_actions, overall_success, slot_moments
from aoi_env.model.schedules import Patterns, in_turns, spread
from aoi_env.model.system import System, further_features, have_hooks, modelled_sources
from aoi_env.theory.analysis import PATTERNS, pattern_figures
from aoi_env.theory.rates import equivalent_system, rates_at_bound

# A plain, good schedule for the assumed system. `Network-v0` starts from it, and takes its ρ.

# Plain Python takes a thousand times as long for a step.
_SIMULATED_STEPS = 1_000_000 if IS_COMPILING else 2_000
_STEPS_IF_SAMPLED = 50_000 if IS_COMPILING else 2_000
_DELIVERIES_TO_SETTLE = 3
_MOST_CYCLES = 100  # of a warm-up


class Reference(NamedTuple):
    patterns: Patterns
    objective: float
    step: float  # the mean duration of its steps
    warmup: int  # the steps in which it forgets how the ages began

    @classmethod
    def of(cls, system: System, is_sampled: bool = False) -> "Reference":
        """Round robin, or an even spread of the ideal rates where that is allowed and better.

        A sampled system serves for one episode, so its run is short.
        """
        is_kept = not is_sampled and cache_key(system) is not None
        return (_kept if is_kept else cls._worked_out)(system, is_sampled)

    @classmethod
    def _worked_out(cls, system: System, is_sampled: bool) -> "Reference":
        assumed = _judged_as(system).without("replay")
        orders = in_turns(assumed)
        if assumed.scores_aoi and not masks_actions(assumed):
            orders = [_better_of_two(assumed)]
        patterns = Patterns.of(orders)
        if assumed.scores_aoi and PATTERNS.holds(assumed) and assumed.servers == 1:
            objective = pattern_figures(assumed, patterns.polls).aoi
            step = float(slot_moments(assumed, overall_success(assumed))[0][patterns.polls].mean())
        else:
            objective, step = _simulated(assumed, patterns, is_sampled)
        length = len(patterns.polls)
        rarest = (np.bincount(patterns.polls) * assumed.success).min()
        steps = _DELIVERIES_TO_SETTLE * length / rarest
        steps += _DELIVERIES_TO_SETTLE * _time_to_spend_credit(assumed) / step
        return cls(patterns, objective, step, min(math.ceil(steps), _MOST_CYCLES * length))


# Its simulation can take a second, and a script often makes many environments of one system.
_kept = functools.lru_cache(maxsize=16)(Reference._worked_out)


def _judged_as(system: System) -> System:
    """The assumed system, with the true one's aims: ρ must be a value of the true objective."""
    if not system.assumed or (system.scores_aoi and system.assumed.scores_aoi):
        return system.told
    costly = [feature for feature in further_features(system) if feature.cost]
    aims = "deadline", "max_late", "age_power", "weight", *(k.name for f in costly for k in f.keys)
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
    paths = Paths(system, 1, (AGES, *cost_observers(system)), may_idle=True)
    paths.restart(backdate=True)
    length, least = len(patterns.polls), _STEPS_IF_SAMPLED if is_sampled else _SIMULATED_STEPS
    for steps in (max(least // 20, 4 * length), max(least, 20 * length)):
        run_patterns(paths, paths.pointer, np.ones(1, bool), patterns, steps)
        sums = paths.end_batch(0)
    time = float(sums["time"][0])
    return system.weighted(objective_sums(system, sums)) / time, time / steps


def run_patterns(paths: Paths, world: World, chosen: Flags, patterns: Patterns, steps: int) -> None:
    """Each chosen row starts at a place of its own. `world` is `resident`."""
    places = patterns.starts[:-1].copy()
    _runner(paths.step)(world, paths.roots, chosen, patterns, places, steps)


@specialise
def _runner(step: Step) -> Callable[..., None]:
    @kernel
    def run(
        world: World, roots: Streams, chosen: Flags, patterns: Patterns, places: Ints, steps: int
    ) -> None:
        polls, starts = patterns
        for row in range(len(chosen)):
            if chosen[row]:
                for k in range(len(places)):
                    places[k] = starts[k] + int(
                        uniform(roots, unsigned(row)) * (starts[k + 1] - starts[k])
                    )
                for _ in range(steps):
                    k = world.paths.path[row].server
                    step(world, row, polls[places[k]])
                    places[k] = places[k] + 1 if places[k] + 1 < starts[k + 1] else starts[k]

    return run


# How a step is rewarded.

REWARDS = ("expected", "sampled", "area")
_KEEP_DURATIONS = {"queue", "bernoulli", "observed"}
_REWARD_SIZE = 0.1  # rewards of about this size suit untuned learners


class Reward(NamedTuple):
    """A step's reward is `per_time * duration - per_area * cost`, or the mean of that."""

    per_time: float
    per_area: float
    # For each action, failed and delivered: the mean and variance that stand for its duration.
    # A mean below 0 leaves the duration as it was drawn.
    moments: Floats

    @classmethod
    def named(
        cls, name: str, system: System, even: float, steps_per_time: float, scale: float
    ) -> "Reward":
        """An objective of `even` earns 0, and one that is `scale` lower earns 0.1 a step."""
        if name not in REWARDS:
            raise unknown("reward", name, REWARDS)
        moments = _expected_moments(system)
        if name != "expected":
            moments[:] = -1
        per_time = _REWARD_SIZE * steps_per_time
        if name == "area":
            return cls(0.0, 1.0, moments)
        return cls(per_time * (even / scale), per_time / scale, moments)


def _expected_moments(system: System) -> Floats:
    """Where a slot's length depends on a link's state, it is averaged given the outcome."""
    moments = np.empty((len(system) + 1, 2, 2))
    moments[:-1], moments[-1] = np.transpose(slot_moments(system))[:, None], (idle_slot(system), 0)
    links = Links.of(system)
    for n in np.flatnonzero(links.timeout * links.outage_share).tolist():
        failed = system.poll_time + links.timeout[n], 0.0
        moments[n] = failed, (system.slots[n], system.variances[n])
    if have_hooks(system, "approach") or {*have_hooks(system, "serve")} - _KEEP_DURATIONS:
        moments[:] = -1  # a duration depends on a feature's state, so it counts as it was drawn
    for n, source in enumerate(modelled_sources(system) if system.replays else []):
        if source.replays and (source.timeout or getattr(source.service, "timing", None)):
            moments[n] = -1
    return moments


@inlined
def reward_of(reward: Reward, sums: Any, outcome: Outcome) -> float:
    """`sums` is the path's tally, with the fields of `STEP_COSTS`."""
    duration, area = outcome.duration, sums.step_cost
    way = unsigned(outcome.delivered)
    mean = reward.moments[outcome.source, way, 0]
    if mean >= 0:
        variance = reward.moments[outcome.source, way, 1]
        duration, area = mean, compiled_area_under(sums.weighted_age, mean, variance)
    return float(reward.per_time * duration - reward.per_area * area)
