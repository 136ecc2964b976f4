"""Cyclic policies: a fixed pattern of polls, repeated."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._jit.compiled import merged
from aoi_env._util.arrays import Floats, Ints, read_only
from aoi_env._util.errors import MAX_PATTERN_LENGTH, NotApplicableError
from aoi_env.model.links import masks_actions
from aoi_env.model.schedules import IDLE, Patterns, check_patterns, in_turns, name_sources
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis, analyze_pattern
from policies.policy import Policy, analysed_system
from policies.rule import Memory, Rule, Seen, lazy_rule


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


@merged
def _next_in_pattern(seen: Seen, pattern: Ints, memory: Memory, scratch: Floats) -> int:
    position = memory[0] if memory[0] < np.uint64(len(pattern)) else np.uint64(0)
    memory[0] = position + np.uint64(1)
    return int(pattern[position])


@merged
def _next_for_server(seen: Seen, patterns: Patterns, memory: Memory, scratch: Floats) -> int:
    server = seen.server[0] % len(memory)
    position = memory[server] % (patterns.starts[server + 1] - patterns.starts[server])
    memory[server] = position + 1
    return int(patterns.polls[patterns.starts[server] + position])


def closed_form(system: System) -> CyclicPolicy:
    """The best pattern for two sources: a run of polls of one, then one poll of the other.

    This is Theorem 1 of Gamgam, Akar and Ulukus, with its errata corrected.
    """
    if len(system) != 2:
        raise NotApplicableError(
            f"it is for two sources, not {len(system)}; use annealed for any number"
        )
    require_no_loss(system)
    require_positive_weights(system)
    counts = [best_run(system, 0), best_run(system, 1)]  # the theorem: at most one exceeds 1
    if sum(counts) > MAX_PATTERN_LENGTH:
        raise NotApplicableError(
            f"the best pattern has {sum(counts):.3g} polls, and the limit is "
            f"{MAX_PATTERN_LENGTH:,}; use annealed with max_length"
        )
    return CyclicPolicy(system, np.repeat([0, 1], counts))


def best_run(system: System, source: int) -> int:
    """The best number of polls of `source` for each poll of the other."""
    # Polling time lengthens both slots, and otherwise only shifts AoI by a constant.
    order = [source, 1 - source]
    w1, w2 = system.weights[order]
    s1, s2 = system.slots[order]
    q1, q2 = (system.variances + system.slots**2)[order]
    psi = (s1 * q2 - q1 * s2 + (w1 + 1) * s1**2 * s2 - w2 * s2**2 * s1) / (s1 * w2)
    if psi <= (s1 + s2) ** 2:
        return 1
    # AoI is w2 (T + ψ/T) / 2 plus a constant, with T the length of a cycle.
    run = max(1, math.floor((math.sqrt(psi) - s2) / s1))
    cycle = run * s1 + s2
    return run + 1 if psi > cycle * (cycle + s1) * (1 + 1e-13) else run


class SharedQueue(Policy):
    """Whichever server is free polls the next source in turn that is open.

    A source that is closed, because it is being polled or is in debt, loses its turn. If all are
    closed, the server waits and the turn stays where it is.
    """

    @lazy_rule
    def rule(self) -> Rule:
        # The search is short, but the mask is written for every source at every step.
        work = 1 + len(self.system) / 8
        return Rule(_next_open, observes=["mask"], memory=np.zeros(1, np.int64), work=work)


def shared_queue(system: System) -> Policy:
    """Where no source is ever closed this is round robin, with its pattern and exact figures."""
    return SharedQueue(system) if masks_actions(system) else round_robin(system)


@merged
def _next_open(seen: Seen, tables: tuple[()], memory: Memory, scratch: Floats) -> int:
    size = len(seen.mask) - 1
    turn = int(memory[0] % size)
    for skipped in range(size):
        source = (turn + skipped) % size
        if seen.mask[source]:
            memory[0] = source + 1
            return source
    return turn  # to choose a closed source is to wait
