"""What the evaluator knows of a policy, how long its run lasts, and where the batches end."""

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
from aoi_env.envs.scaling import age_scale
from aoi_env.model.cost_curves import integrals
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
from evaluation.simulation.wrapped import Wrap
from policies.policy import Policy, follows_its_formula, is_compiled, rule_of
from policies.registry import Resolved
from policies.rule import Rule
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

BATCHES = 32
TRUSTED_DELIVERIES = 5 * BATCHES  # of every source; with fewer, the batches are not independent
_DEFAULT_GAPS = 20 * BATCHES
_WARMUP_GAPS = 20
_SHORTEST_STAGE = 10_000
_STEP_WORK = 9  # what the step itself costs, in the units of a rule's `work`
_MOST_DRAINING_WORK = 2e8  # in compiled code
_MOST_DRAINING_STEPS = 1e6  # in Python, over all paths

# Calls a user's code, with the arguments that follow it. It decides what becomes of a failure.
Ask = Callable[..., Any]


@dataclass(frozen=True)
class Profile:
    """What the evaluator needs to know of a policy on a system. The policy is asked only once."""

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
        found = _mismatches(system, policy)
        has_formula = follows_its_formula(policy)
        with warnings.catch_warnings(action="ignore", category=MismatchWarning):  # they are `found`
            exact = policy.analyze(system) if has_formula else None
        is_ours = type(policy).__module__.startswith("policies.")
        rule = None
        if is_compiled(policy):
            rule = rule_of(policy) if is_ours else ask(rule_of, policy)
        has_our_rule = is_ours and rule is not None and not is_foreign(rule.decide)
        is_fixed = has_formula and isinstance(policy, CyclicPolicy | ProbabilisticPolicy)
        is_pattern = is_fixed and isinstance(policy, CyclicPolicy)
        # A debt makes a pattern skip polls, so that its cycle varies.
        orders = policy.orders if is_pattern and "credit" not in system.features else []
        shares = policy.shares if is_fixed else None
        return cls(
            name=name,
            policy=policy,
            home=home,
            rule=rule,
            is_of_the_zoo=has_our_rule and home is nullcontext,
            exact=exact,
            rates=exact.source_sampling_rate if exact else shares,
            shares=shares,
            is_fixed=is_fixed,
            is_pattern=is_pattern,
            draws=isinstance(policy, ProbabilisticPolicy) and bool(policy.shares.max() < 1),
            cycle=policy.length if isinstance(policy, CyclicPolicy) else 1,
            locked=locked_sources(system, orders if len(orders) == system.servers else None),
            meets_offsets=keeps_offsets(system) and (rule is None or rule.reads_ages),
            unmodelled=unmodelled(system, policy),
            mismatches=found,
        )


class Setup(NamedTuple):
    """All that a driver is made from."""

    system: System
    profile: Profile
    ask: Ask
    env: str | None  # whose observation an object with `predict` meets
    wrap: Wrap | None
    tails: bool
    seed: int
    first_row: int = 0  # of the seed's paths; a replication is one of the later ones

    @property
    def policy_seed(self) -> int:
        """The seed of the policy's own draws."""
        if not self.first_row:
            return self.seed
        return int(np.random.SeedSequence([self.seed, self.first_row]).generate_state(1)[0])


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
    """The steps that a simulation takes, and where its batches end."""

    warmup: int  # on each path
    stages: list[Stage]  # each is twice as long as the one before
    draining: int = 0  # the most steps before all that, while a large bucket of credit empties

    @property
    def last_step(self) -> int:
        """The length of each path, with its warm-up."""
        return self.stages[-1].cuts[-1].step


def ideal_gaps(system: System) -> Floats:
    """The steps between deliveries of each source at the ideal rates; at least one per source."""
    system = replace(system, assumed=None) if system.assumed else system
    pace = float(np.sum(1 / (age_scale(system) * system.success)))
    intervals = ideal_intervals(system)
    if (waits := longest_waits(system)).any():  # the time to spare may pass in idle steps
        intervals = np.maximum(intervals, waits)
        pace = max(pace, 1 / idle_slot(system))
    return np.maximum(intervals * pace, len(system))


def _worth_a_turn(system: System, intervals: Floats) -> Floats:
    """With powers, the wait at which a source's own cost matches what its turn costs the others."""
    if "age_power" not in system.features:
        return intervals
    turns = np.sqrt(2 * (system.variances + system.slots**2)) / system.success
    grid = np.geomspace(turns.min(), turns.max(), 8)
    every_turn = np.tile(grid, (len(system), 1))
    harms = system.weights[:, None] * integrals(system, AGE_POWER, intervals, every_turn)
    own = system.weights * integrals(system, AGE_POWER, intervals, turns[:, None])[:, 0]
    harm = np.maximum(np.interp(turns, grid, harms.sum(axis=0)) - own, 0.0)
    power = system.column("age_power")
    weights = np.where(system.weights > 0, system.weights, np.inf)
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
    """Plan a run on `rows` paths. Defaults go by the rarest source's gap between deliveries.

    With `shortest_batch`, in such gaps, there are earlier stages. The last has the same batches
    either way.
    """
    cycle = profile.cycle
    rule = profile.rule
    gap = max(_longest_gap(system, profile.rates), _outage_steps(system, with_time_up=True))
    gap = max(gap, math.ceil(channel_cycle(system) / system.slots.mean()))
    if steps is None:
        least = 1_000_000 if rule else 320_000
        most = 1e9 / (_STEP_WORK + rule.work) if rule else 5e6
        steps = int(max(least, min(most, max(_DEFAULT_GAPS * gap, BATCHES * cycle))))
    draining = 0.0
    if warmup is None:
        warmup = _warmup(system, gap, steps)
        if "credit" in system.features and large_buckets(system).any():
            draining = _MOST_DRAINING_STEPS / rows
            if rule:
                draining = _MOST_DRAINING_WORK / (_STEP_WORK + rule.work)
    mixing = steps_to_mix(system, profile)
    shortest = max(_SHORTEST_STAGE, shortest_batch * BATCHES * max(gap, cycle))
    if mixing <= steps:
        shortest = max(shortest, math.ceil(mixing))
    doublings = max((steps // shortest).bit_length() - 1, 0) if shortest_batch else 0
    if rows > 1:
        stages = _side_by_side(rows, steps, warmup, gap, doublings)
    else:
        stages = _along_one_path(steps, warmup, doublings, cycle)
    return Plan(warmup, stages, int(draining))


def plan_replications(
    system: System, profile: Profile, main: Plan, warmup: int | None
) -> list[Plan]:
    """A plan for each path that an object with `predict` would have, with `main`'s stages."""
    steps = main.stages[-1].steps
    gap = _longest_gap(system, profile.rates)
    if warmup is None:  # links start in their steady state
        warmup = _warmup(system, max(gap, _outage_steps(system, with_time_up=False)), steps)
    cycle = profile.cycle if profile.cycle <= steps else 1
    stages = _side_by_side(BATCHES, steps, warmup, gap, len(main.stages) - 1, cycle)
    plans = []
    for row in range(BATCHES):
        own_stages = []
        for stage in stages:
            cuts = [cut._replace(row=0) for cut in stage.cuts if cut.row == row]
            own_stages.append(Stage(stage.steps, cuts))
        plans.append(Plan(warmup, own_stages, main.draining // 8))
    return plans


def _warmup(system: System, gap: int, steps: int) -> int:
    return min(max(1000, _WARMUP_GAPS * gap), max(steps, _WARMUP_GAPS * len(system)))


def _along_one_path(steps: int, warmup: int, doublings: int, cycle: int) -> list[Stage]:
    """Stages whose batches are stretches of one path. Each later one adds the second half."""
    stages: list[Stage] = []
    for halvings in range(doublings, -1, -1):
        ends = _batch_ends(steps, cycle, halvings)
        cuts = [Cut(warmup + end, 0, kept=end > 0) for end in ends]
        stages.append(Stage(ends[-1], cuts[BATCHES // 2 + 1 :] if stages else cuts))
    return stages


def _side_by_side(
    rows: int, steps: int, warmup: int, gap: int, doublings: int, cycle: int = 1
) -> list[Stage]:
    """Stages in which each path is a batch.

    Their starts are staggered, so that paths in lockstep do not all share one edge effect.
    """
    stagger = math.ceil(min(gap, math.ceil(steps / rows)) / rows)
    starts = [warmup + row * stagger for row in range(rows)]
    stages: list[Stage] = []
    for halvings in range(doublings, -1, -1):
        length = cycle * math.ceil(math.ceil(steps / rows) / 2**halvings / cycle)
        cuts = [Cut(start + length, row, kept=True) for row, start in enumerate(starts)]
        if not stages:
            cuts += [Cut(start, row, kept=False) for row, start in enumerate(starts)]
        stages.append(Stage(length * rows, sorted(cuts)))
    return stages


def _longest_gap(system: System, rates: Floats | None) -> int:
    """The steps between deliveries of the rarest source, at these rates or else the ideal ones."""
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
    """The steps in the longest mean outage, or `with_time_up` in a cycle of down and up."""
    _, share, time = Links.of(system)
    if not share.any():
        return 0
    lengths = time / np.maximum(share, 1e-3) if with_time_up else time
    return math.ceil(float(lengths[share > 0].max() / system.slots.mean()))


def _batch_ends(steps: int, cycle: int, halvings: int) -> list[int]:
    """The steps at which batches begin and end, in a run that is halved so many times."""
    # Batches of whole cycles differ by chance alone, not by which part of the pattern they hold.
    unit = cycle if steps >= BATCHES * cycle else 1
    ends = [unit * (steps // unit * k // (BATCHES << halvings)) for k in range(BATCHES + 1)]
    return sorted({*ends[:-1], ends[-1] if halvings else steps})
