"""What the evaluator needs to know of a policy on a system. The policy is asked once, here."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env._support.foreign import is_foreign
from aoi_env.model.lattice import locked_sources
from aoi_env.model.matching import MismatchWarning, mismatches
from aoi_env.model.system import System
from aoi_env.model.time_scales import keeps_offsets
from aoi_env.theory.analysis import Analysis
from policies.protocol.policy import Policy, follows_its_formula, is_compiled, rule_of
from policies.protocol.rule import Rule
from policies.resolving import Resolved
from policies.schedules.cyclic import CyclicPolicy
from policies.schedules.probabilistic import ProbabilisticPolicy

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
