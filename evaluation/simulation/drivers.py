"""The two ways to move paths on under a policy: in compiled code, or step by step from Python."""

import operator
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from aoi_env._jit.foreign import is_foreign, seed_foreign
from aoi_env._util.arrays import Ints
from aoi_env.envs.simulator import bad_action
from evaluation.simulation.deciders import Actions, Decider, decider_for, paths_for
from evaluation.simulation.plan import Ask, Setup
from policies.rollout import Rollout, TalliedPaths
from policies.rule import Rule


class Driver(Protocol):
    """Lets a policy poll on its paths.

    Attributes:
        paths: The paths, with their sums.
        chunk: How many steps take a fraction of a second, so that progress and Ctrl-C answer.
        doubts: Warnings that the policy may not meet the inputs that it was made for.
    """

    paths: TalliedPaths
    chunk: int
    doubts: Sequence[str] = ()

    def advance(self, steps: int) -> None:
        """Take so many steps on every path."""


def make_driver(setup: Setup) -> Driver:
    """A driver at the start of the seed's paths."""
    if decider := decider_for(setup):
        return _PythonDriver(setup, decider)
    assert setup.profile.rule
    return _CompiledDriver(setup, setup.profile.rule)


class _CompiledDriver(Driver):
    """Runs a rule on one path, without leaving compiled code."""

    def __init__(self, setup: Setup, rule: Rule) -> None:
        policy = setup.profile.policy
        self.paths = paths_for(setup, 1, policy.age_scale, rule.idles)
        self._ask: Ask = operator.call
        if is_foreign(rule.decide):
            self._ask = setup.ask
            seed_foreign(setup.policy_seed)
        memory = self._ask(policy.initial_memory, 1, setup.policy_seed)
        self._rollout = self._ask(Rollout, self.paths, rule, memory)
        self.chunk = self._rollout.chunk

    def advance(self, steps: int) -> None:
        self._ask(self._rollout.advance, steps)


class _PythonDriver(Driver):
    """At each step, asks a decider for an action on every path, and polls those."""

    def __init__(self, setup: Setup, decider: Decider) -> None:
        self.paths = decider.paths
        self.chunk = decider.chunk
        self.doubts = decider.doubts
        self._decider = decider
        self._ask = setup.ask

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            actions = self._ask(self._decider)
            if actions is not None:
                self.paths.poll(self._checked(actions))

    def _checked(self, actions: Actions) -> Ints:
        if isinstance(actions, np.ndarray):
            is_whole = actions.dtype.kind in "iu"
            if is_whole and actions.min() >= 0 and actions.max() < self.paths.actions:
                return actions.astype(np.int64)
            actions = actions.tolist()
        return np.array([self._source(action) for action in actions], np.int64)

    def _source(self, action: Any) -> int:
        paths = self.paths
        try:
            source = operator.index(action)
        except TypeError:
            raise bad_action(action, len(paths.system), paths.may_idle) from None
        if not 0 <= source < paths.actions:
            raise bad_action(source, len(paths.system), paths.may_idle)
        return source
