"""Cyclic policies: a fixed pattern of polls, repeated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support.arrays import Floats, Ints, read_only
from aoi_env._support.compiled import inlined
from aoi_env._support.errors import NotApplicableError
from aoi_env.model.schedules import IDLE, check_pattern, name_sources
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis, analyze_pattern
from policies.protocol.policy import Policy, analysed_system
from policies.protocol.rule import Memory, Rule, Seen, lazy_rule


class CyclicPolicy(Policy):
    """Polls `pattern` over and over, at O(1) a decision. It holds positions, names or `"idle"`."""

    name = "pattern"

    def __init__(self, system: System, pattern: ArrayLike | Sequence[int | str]) -> None:
        super().__init__(system)
        self._order = read_only(check_pattern(system, pattern))

    @property
    def pattern(self) -> list[Any]:
        """The sources' positions in polling order, and `"idle"` for a wait, as a new list."""
        pattern: list[Any] = self._order.tolist()
        return [IDLE if n == len(self.system) else n for n in pattern] if self.idles else pattern

    @property
    def idles(self) -> bool:
        return bool(self._order.max() == len(self.system))

    @property
    def shares(self) -> Floats:
        """Of the steps, for each source."""
        return np.bincount(self._order)[: len(self.system)] / self.length

    @property
    def length(self) -> int:
        return len(self._order)

    @lazy_rule
    def rule(self) -> Rule:
        return Rule(
            _next_in_pattern,
            self._order,
            observes=[],
            memory=np.zeros(1, np.uint64),
            idles=self.idles,
        )

    def analyze(self, system: System | None = None) -> Analysis | None:
        analysed = analysed_system(self, system)
        return analyze_pattern(analysed, self.pattern if self.idles else self._order)


def round_robin(system: System) -> CyclicPolicy:
    return CyclicPolicy(system, np.arange(len(system)))


def require_no_loss(system: System) -> None:
    if system.loss.any():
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
