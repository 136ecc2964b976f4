"""How long a policy's run lasts, from what the evaluator asks of that policy."""

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.foreign import is_foreign
from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError
from aoi_env.engine.measures import integrals
from aoi_env.envs.scaling import age_scale
from aoi_env.model.links import Links, idle_slot
from aoi_env.model.matching import MismatchWarning, mismatches
from aoi_env.model.objectives import AGE_POWER
from aoi_env.model.system import System
from aoi_env.model.time_scales import (
    channel_cycle,
    keeps_offsets,
    large_buckets,
    locked_sources,
    steps_to_forget,
)
from aoi_env.theory.analysis import Analysis
from policies.policy import Policy, follows_its_formula, is_compiled, rule_of
from policies.registry import Resolved
from policies.rule import Rule
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

# What the evaluator needs to know of a policy on a system. The policy is asked once, here.

# Calls a user's code, with the arguments that follow it. It decides what becomes of a failure.
Ask = Callable[..., Any]


@dataclass(frozen=True)
class Profile:
    name: str
    policy: Any
    home: Callable[[], AbstractContextManager[None]]  # the context to run it in
    rule: Rule | None  # if it runs in compiled code
    is_of_the_zoo: bool  # a user's policy may have globals and imports, so it keeps to one thread
    exact: Analysis | None
    rates: Floats | None  # in proportion to a fixed schedule's, whether or not a formula holds
    shares: Floats | None  # of a fixed schedule's steps
    is_fixed: bool  # a pattern or probabilities, whatever happens
    is_pattern: bool
    draws: bool  # whether it is known to draw at random
    cycle: int  # the length of its pattern, or 1
    locked: list[int]  # the periodic sources that keep in step with its polls
    meets_offsets: bool  # whether it can react to those between periodic sources
    unmodelled: list[str]
    mismatches: list[str]  # between the system and the one that it was made for

    @classmethod
    def of(cls, system: System, resolved: Resolved, ask: Ask) -> "Profile":
        name, policy, home = resolved
        found, has_formula = _mismatches(system, policy), follows_its_formula(policy)
        with warnings.catch_warnings(action="ignore", category=MismatchWarning):  # they are `found`
            exact = policy.analyze(system) if has_formula else None
        is_ours, rule = type(policy).__module__.startswith("policies."), None
        if is_compiled(policy):
            rule = rule_of(policy) if is_ours else ask(rule_of, policy)
        is_fixed = has_formula and isinstance(policy, CyclicPolicy | ProbabilisticPolicy)
        is_pattern = is_fixed and isinstance(policy, CyclicPolicy)
        # A debt makes a pattern skip polls, so that its cycle varies.
        orders = policy.orders if is_pattern and "credit" not in system.features else []
        locked = locked_sources(system, orders if len(orders) == system.servers else None)
        return cls(
            name,
            policy,
            home,
            rule,
            bool(is_ours and rule and not is_foreign(rule.decide) and home is nullcontext),
            exact,
            exact.source_sampling_rate if exact else policy.shares if is_fixed else None,
            policy.shares if is_fixed else None,
            is_fixed,
            is_pattern,
            isinstance(policy, ProbabilisticPolicy) and bool(policy.shares.max() < 1),
            policy.length if isinstance(policy, CyclicPolicy) else 1,
            locked,
            keeps_offsets(system) and (rule is None or rule.reads_ages),
            unmodelled(system, policy),
            found,
        )


def unmodelled(system: System, policy: Any) -> list[str]:
    """The system's features that the policy declares itself not to account for."""
    declared = policy.accounts_for if isinstance(policy, Policy) else None
    return [] if declared is None else sorted(system.features - set(declared))


def _mismatches(system: System, policy: Any) -> list[str]:
    made_for = getattr(policy, "system", None)
    if not isinstance(made_for, System):
        return []
    if isinstance(policy, Policy) and len(made_for) != len(system):
        raise InputError(
            f"the policy was made for {len(made_for)} sources, and the system has "
            f"{len(system)}; make it for this system"
        )
    return mismatches(made_for, system)


# How long a run lasts, and where it is cut into batches.

BATCHES = 32
TRUSTED_DELIVERIES = 5 * BATCHES  # of every source; with fewer, the batches are not independent
_DEFAULT_GAPS = 20 * BATCHES
_WARMUP_GAPS = 20
_SHORTEST_STAGE = 10_000
_MOST_DRAINING = 2e8, 1e6  # compiled steps of the least work, and steps in Python


class Cut(NamedTuple):
    """After `step` steps, end a batch of `row`. What ends a warm-up is not `kept`."""

    step: int
    row: int
    kept: bool


class Stage(NamedTuple):
    """A length at which a run may stop, with the cuts that lead there from the stage before."""

    steps: int  # measured, over all paths
    cuts: list[Cut]


class Plan(NamedTuple):
    warmup: int  # on each path
    stages: list[Stage]  # each is twice as long as the one before
    draining: int = 0  # the most steps before all that, while a large bucket of credit empties


def ideal_gaps(system: System) -> Floats:
    """The steps between deliveries of each source at the ideal rates; at least one per source."""
    system = replace(system, assumed=None) if system.assumed else system
    pace = float(np.sum(1 / (age_scale(system) * system.success)))
    intervals = ideal_intervals(system)
    if (waits := longest_waits(system)).any():  # the time to spare may pass in idle steps
        intervals, pace = np.maximum(intervals, waits), max(pace, 1 / idle_slot(system))
    return np.maximum(intervals * pace, len(system))


def _worth_a_turn(system: System, intervals: Floats) -> Floats:
    """With powers, the wait at which a source's own cost matches what its turn costs the others."""
    if "age_power" not in system.features:
        return intervals
    turns = np.sqrt(2 * (system.variances + system.slots**2)) / system.success
    grid = np.geomspace(turns.min(), turns.max(), 8)
    harms = system.weights[:, None] * integrals(
        system, AGE_POWER, intervals, grid + 0 * turns[:, None]
    )
    own = system.weights * integrals(system, AGE_POWER, intervals, turns[:, None])[:, 0]
    harm = np.maximum(np.interp(turns, grid, harms.sum(axis=0)) - own, 0.0)
    power, weights = (
        system.column("age_power"),
        np.where(system.weights > 0, system.weights, np.inf),
    )
    return np.asarray((harm * (power + 1) / (power * weights)) ** (1 / (power + 1)))


def ideal_intervals(system: System) -> Floats:
    """The time between deliveries of each source, by the scheduler's model and its costs."""
    return np.maximum(age_scale(system), _worth_a_turn(system.told, np.array(age_scale(system))))


def longest_waits(system: System) -> Floats:
    """For how long a source may rightly go unheard: for a sample, or for its duty cycle."""
    if system.features.isdisjoint(("arrivals", "duty_cycle")):
        return np.zeros(len(system))
    duty = system.column("duty_cycle")
    rest = np.where(duty < 1, system.means / (duty * system.success), 0.0)
    return np.maximum(rest, system.column("arrival_interval"))


def steps_to_mix(system: System, profile: Profile) -> float:
    """The length at which one path's batches have forgotten the phases that it began with."""
    if "arrivals" not in system.features:
        return 0.0
    shares = np.minimum(1 / ideal_gaps(system), 1.0 if profile.shares is None else profile.shares)
    return BATCHES * steps_to_forget(system, shares)


def plan_run(
    system: System,
    profile: Profile,
    rows: int,
    steps: int | None,
    warmup: int | None,
    shortest_batch: int = 0,
) -> Plan:
    """Defaults are multiples of the steps between deliveries of the rarest source.

    With `shortest_batch`, in such gaps, there are earlier stages. The last has the same batches
    either way.
    """
    cycle, rule, draining = profile.cycle, profile.rule, 0
    gap = max(_longest_gap(system, profile.rates), _outage_steps(system, with_time_up=True))
    gap = max(gap, math.ceil(channel_cycle(system) / system.slots.mean()))
    if steps is None:
        least, most = (10**6, 1e9 / (9 + rule.work)) if rule else (320_000, 5e6)
        steps = int(max(least, min(most, max(_DEFAULT_GAPS * gap, BATCHES * cycle))))
    if warmup is None:
        warmup = _warmup(system, gap, steps)
        if "credit" in system.features and large_buckets(system).any():
            draining = int(
                _MOST_DRAINING[0] / (9 + rule.work) if rule else _MOST_DRAINING[1] / rows
            )
    mixing = steps_to_mix(system, profile)
    shortest = max(_SHORTEST_STAGE, shortest_batch * BATCHES * max(gap, cycle))
    shortest = max(shortest, math.ceil(mixing) if mixing <= steps else 0)
    first = max((steps // shortest).bit_length() - 1, 0) if shortest_batch else 0
    if rows > 1:
        return Plan(warmup, _side_by_side(rows, steps, warmup, gap, first), draining)
    stages: list[Stage] = []
    for halvings in range(first, -1, -1):
        ends = _batch_ends(steps, cycle, halvings)
        cuts = [Cut(warmup + end, 0, kept=end > 0) for end in ends]
        stages.append(Stage(ends[-1], cuts[BATCHES // 2 + 1 :] if stages else cuts))
    return Plan(warmup, stages, draining)


def plan_replications(
    system: System, profile: Profile, main: Plan, warmup: int | None
) -> list[Plan]:
    """One for each path that an object with `predict` would have, with the stages of `main`."""
    steps, gap = main.stages[-1].steps, _longest_gap(system, profile.rates)
    if warmup is None:  # links start in their steady state
        warmup = _warmup(system, max(gap, _outage_steps(system, with_time_up=False)), steps)
    cycle = profile.cycle if profile.cycle <= steps else 1
    stages = _side_by_side(BATCHES, steps, warmup, gap, len(main.stages) - 1, cycle)
    return [
        Plan(
            warmup,
            [
                Stage(n, [cut._replace(row=0) for cut in cuts if cut.row == row])
                for n, cuts in stages
            ],
            main.draining // 8,
        )
        for row in range(BATCHES)
    ]


def _warmup(system: System, gap: int, steps: int) -> int:
    return min(max(1000, _WARMUP_GAPS * gap), max(steps, _WARMUP_GAPS * len(system)))


def _side_by_side(
    rows: int, steps: int, warmup: int, gap: int, first: int, cycle: int = 1
) -> list[Stage]:
    """Starts are staggered, so that paths in lockstep do not all share one edge effect."""
    stages: list[Stage] = []
    stagger = math.ceil(min(gap, math.ceil(steps / rows)) / rows)
    for halvings in range(first, -1, -1):
        each = cycle * math.ceil(math.ceil(steps / rows) / 2**halvings / cycle)
        parts = (True,) if stages else (False, True)
        starts = enumerate(range(warmup, warmup + rows * stagger, stagger))
        cuts = [Cut(start + each * kept, row, kept) for row, start in starts for kept in parts]
        stages.append(Stage(each * rows, sorted(cuts)))
    return stages


def _longest_gap(system: System, rates: Floats | None) -> int:
    if rates is None:
        gap = math.ceil(max(ideal_gaps(system).max(), len(system) / system.success.min()))
    else:
        deliveries = (rates * system.success)[rates > 0]
        gap = math.ceil(rates.sum() / max(deliveries.min(), 1e-18 * rates.sum()))
    if longest_waits(system).any():  # given rates do not depend on what an age costs
        waiting = system if rates is None else system.without("age_power")
        gap = max(gap, math.ceil(ideal_gaps(waiting).max()))
    return int(gap)


def _outage_steps(system: System, with_time_up: bool) -> int:
    """Of the longest mean outage. With the time up between two, it is one long gap."""
    _, share, time = Links.of(system)
    if not share.any():
        return 0
    lengths = time / np.maximum(share, 1e-3) if with_time_up else time
    return math.ceil(float(lengths[share > 0].max() / system.slots.mean()))


def _batch_ends(steps: int, cycle: int, halvings: int) -> list[int]:
    # Batches of whole cycles differ by chance alone, not by which part of the pattern they hold.
    unit = cycle if steps >= BATCHES * cycle else 1
    ends = [unit * (steps // unit * k // (BATCHES << halvings)) for k in range(BATCHES + 1)]
    return sorted({*ends[:-1], ends[-1] if halvings else steps})
