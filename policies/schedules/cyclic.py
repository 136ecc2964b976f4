"""Cyclic policies: a fixed pattern of polls, repeated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support.arrays import Floats, Ints, read_only
from aoi_env._support.compiled import inlined
from aoi_env._support.errors import NotApplicableError
from aoi_env.model.schedules import IDLE, Patterns, check_patterns, in_turns, name_sources
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis, analyze_pattern
from policies.protocol.policy import Policy, analysed_system
from policies.protocol.rule import Memory, Rule, Seen, lazy_rule


class CyclicPolicy(Policy):
    """Polls a pattern over and over, at O(1) a decision.

    Args:
        system: From `aoi_env.load_system`.
        pattern: Sources by position or name, and `"idle"` for a wait. With several servers, a list
            of such patterns over disjoint sources.

    Raises:
        InputError: If the pattern is empty, or names what is no source.

    Example:
        >>> policy = policies.CyclicPolicy(aoi_env.load_system("two-source"), ["s0", "s0", "s1"])
        >>> policy.pattern, round(policy.analyze().aoi, 2)
        ([0, 0, 1], 21.8)
    """

    name = "pattern"

    def __init__(self, system: System, pattern: ArrayLike | Sequence[Any]) -> None:
        super().__init__(system)
        self._orders = [read_only(order) for order in check_patterns(system, pattern)]

    @property
    def patterns(self) -> list[list[Any]]:
        """For each server, the sources' positions in polling order, and `"idle"` for a wait."""
        return spelled(self.system, self._orders)

    @property
    def pattern(self) -> list[Any]:
        """The one server's pattern, as a new list; with several, `patterns`."""
        return self.patterns if len(self._orders) > 1 else self.patterns[0]

    @property
    def orders(self) -> list[Ints]:
        """`patterns` as arrays, with N for a wait."""
        return list(self._orders)

    @property
    def idles(self) -> bool:
        """Whether a pattern has a wait."""
        return any(order.max() == len(self.system) for order in self._orders)

    @property
    def shares(self) -> Floats:
        """Of the slots, for each source."""
        return np.bincount(np.concatenate(self._orders))[: len(self.system)] / self.length

    @property
    def length(self) -> int:
        """The slots of all its patterns."""
        return sum(map(len, self._orders))

    @lazy_rule
    def rule(self) -> Rule:
        """The compiled decision."""
        return pattern_rule(self._orders, self.idles)

    def analyze(self, system: System | None = None) -> Analysis | None:
        analysed = analysed_system(self, system)
        if analysed.servers != len(self._orders):
            return None
        return analyze_pattern(analysed, self.patterns if self.idles else self._orders)


def spelled(system: System, orders: list[Ints]) -> list[list[Any]]:
    """With `"idle"` in place of N."""
    size = len(system)
    listed = [order.tolist() for order in orders]
    return [[IDLE if n == size else n for n in each] if size in each else each for each in listed]


def pattern_rule(orders: list[Ints], idles: bool) -> Rule:
    """Where several servers meet one pattern, whichever is free takes its next slot."""
    if len(orders) == 1:
        return Rule(_next_in_pattern, orders[0], [], np.zeros(1, np.uint64), idles=idles)
    places = np.zeros(len(orders), np.int64)
    return Rule(_next_for_server, Patterns.of(orders), ["server"], places, idles=idles)


def round_robin(system: System) -> CyclicPolicy:
    return CyclicPolicy(system, in_turns(system))


def require_no_loss(system: System) -> None:
    if "loss" in system.features:
        raise NotApplicableError(
            "it cannot design for loss; use annealed, or model retransmission as geometric service"
        )


def require_positive_weights(system: System) -> None:
    if weightless := np.flatnonzero(system.weights == 0).tolist():
        raise NotApplicableError(
            f"with weight 0 on {name_sources(weightless)} its pattern would be endless; "
            "give every source some weight, or use annealed"
        )


@inlined
def _next_in_pattern(seen: Seen, pattern: Ints, memory: Memory, scratch: Floats) -> int:
    position = memory[0] if memory[0] < np.uint64(len(pattern)) else np.uint64(0)
    memory[0] = position + np.uint64(1)
    return int(pattern[position])


@inlined
def _next_for_server(seen: Seen, patterns: Patterns, memory: Memory, scratch: Floats) -> int:
    server = seen.server[0] % len(memory)
    position = memory[server] % (patterns.starts[server + 1] - patterns.starts[server])
    memory[server] = position + 1
    return int(patterns.polls[patterns.starts[server] + position])
