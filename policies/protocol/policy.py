"""What every policy of the zoo is: a compiled decision rule, and `predict` on top of it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support.arrays import Floats, Ints, Observation, Streams
from aoi_env._support.compiled import kernel, specialise
from aoi_env._support.errors import InputError
from aoi_env.envs.scaling import age_scale
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis

Decide = Callable[[Observation, Any, Streams, Floats], int]
State = tuple[Streams] | None


class Rule(NamedTuple):
    """A decision in compiled form: `decide(observation, tables, memory, scratch)` is a source.

    `tables` never changes. `memory` is one word per path, kept from step to step. `scratch` is
    working space that holds nothing between calls.
    """

    decide: Decide
    tables: tuple[Any, ...]
    reads_ages: bool = False
    scratch_size: int = 0
    work: float = 1.0  # the rough cost of a decision, in plain simulation steps


class Policy:
    """A scheduler for one system. Subclasses supply `rule`."""

    name = "custom"
    rule: Rule
    _has_state = False

    def __init__(self, system: System) -> None:
        self.system = system

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} for {self.system.name!r}>"

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code does not belong in a pickle; the rule is rebuilt on first use.
        return {key: value for key, value in vars(self).items() if key != "rule"}

    @cached_property
    def age_scale(self) -> Floats:
        """`predict` takes ages divided by this, as the environment gives them."""
        return age_scale(self.system)

    def analyze(self, system: System | None = None) -> Analysis | None:
        """Exact figures on `system`, by default the policy's own. `None` without a formula."""
        return None

    def initial_memory(self, rows: int, seed: int) -> Streams:
        return np.zeros((rows, 1), np.uint64)

    def predict(
        self,
        observation: ArrayLike,
        state: State = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Any, State]:
        """The source to poll, for one observation or for each of a batch, and the next state.

        Pass the state back in: it is a cyclic policy's place in its pattern. Rows for which
        `episode_start` is true begin anew. `deterministic` has no effect.
        """
        observations = np.array(observation, dtype=np.float32, order="C")
        if observations.ndim not in (1, 2) or observations.shape[-1] != len(self.system):
            raise InputError(
                f"observation has shape {observations.shape}, but this policy was made for "
                f"{len(self.system)} sources; make it for the environment's system"
            )
        rows = observations.reshape(-1, len(self.system))
        memory = self._memory(len(rows), state, episode_start)
        actions = np.empty(len(rows), np.int64)
        rule = self.rule
        decide_rows = specialise(_decide_rows, decide=rule.decide)
        if not decide_rows(rows, rule.tables, memory, np.empty(rule.scratch_size), actions):
            raise InputError("observation must hold finite scaled ages of 0 or more")
        chosen = actions if observations.ndim == 2 else actions[0]
        return chosen, (memory,) if self._has_state else None

    def _memory(self, rows: int, state: State, episode_start: ArrayLike | None) -> Streams:
        if state is None:
            return self.initial_memory(rows, 0)
        memory = np.array(state[0], dtype=np.uint64)
        if memory.shape != (rows, 1):
            raise InputError(f"state is not for {rows} observations; pass None to begin anew")
        if episode_start is not None:
            memory[np.broadcast_to(np.asarray(episode_start, bool), rows)] = 0
        return memory


def decide(observation: Observation, tables: Any, memory: Streams, scratch: Floats) -> int:
    """Stands for a rule's function in compiled loops, until `specialise` puts that in."""
    raise NotImplementedError


@kernel
def _decide_rows(
    observations: Observation, tables: Any, memory: Streams, scratch: Floats, actions: Ints
) -> bool:
    for value in observations.flat:
        if not 0 <= value < np.inf:
            return False
    for row in range(len(actions)):
        actions[row] = decide(observations[row], tables, memory[row], scratch)
    return True
