"""Drives paths through a user's wrappers.

Each path has a real environment under the wrappers, so that they find all that they were written
for. The tallied paths have the same random streams, and take the actions that reach it.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, cast

import gymnasium
import numpy as np

from aoi_env._support.arrays import Ints, Streams
from aoi_env._support.errors import InputError, NotApplicableError, brief
from aoi_env.envs.network import NetworkEnv
from aoi_env.envs.padding import PRESENT
from aoi_env.envs.polling import PollingEnv
from aoi_env.envs.single import SingleEnv
from aoi_env.model.links import masks_actions
from aoi_env.model.system import System
from policies.learned.sb3_inputs import shape_of
from policies.protocol.policy import needs_the_network

POLLING, NETWORK = "Polling-v0", "Network-v0"
Wrap = Callable[[gymnasium.Env[Any, Any]], gymnasium.Env[Any, Any]]


class _Tap(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Starts as a tallied path does, never starts again, and keeps the actions that pass it."""

    def __init__(self, env: SingleEnv, root: int) -> None:
        super().__init__(env)
        self.taken: list[int] = []
        env.reset(seed=0)
        env._simulator.roots[0] = root
        self._latest = env.reset(options={"ages": np.zeros(len(env.system))})

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return copy.deepcopy(self._latest)

    def step(self, action: Any) -> Any:
        stepped = super().step(action)
        self.taken.append(int(action))
        self._latest = stepped[0], stepped[4]
        return stepped


def is_padded(policy: Any) -> bool:
    space = getattr(policy, "observation_space", None)
    return isinstance(space, gymnasium.spaces.Dict) and PRESENT in space.spaces


def environment_for(system: System, policy: Any, wrap: Wrap, name: str | None) -> SingleEnv:
    """The first that the wrappers turn into the policy's own spaces."""
    wanted, found = getattr(policy, "observation_space", None), []
    for env in _candidates(system, policy, name):
        if wanted is None:
            return env
        found.append(shape_of(_wrapped(wrap, _Tap(copy.deepcopy(env), 0)).observation_space))
        if found[-1] == shape_of(wanted):
            return env
    raise InputError(
        f"it takes observations of shape {shape_of(wanted)}, and wrap gives {found[0]}; pass the "
        "wrappers that it was trained with, and a system of the same size"
    )


def _candidates(system: System, policy: Any, name: str | None) -> Iterator[SingleEnv]:
    actions = int(getattr(getattr(policy, "action_space", None), "n", 0))
    if is_padded(policy) and actions <= len(system):
        size = shape_of(policy.observation_space)[PRESENT][0]
        if size < len(system):
            raise NotApplicableError(f"it is for up to {size} sources, not {len(system)}")
        actions = size + 1
    is_dict = isinstance(getattr(policy, "observation_space", None), gymnasium.spaces.Dict)
    is_dict = is_dict or needs_the_network(policy)
    if name == POLLING or (name is None and not is_dict and actions <= len(system)):
        if masks_actions(system):
            raise InputError(
                f"wrap cannot run {POLLING} where a source can be closed; use {NETWORK}"
            )
        yield PollingEnv(system)
        return
    if actions <= len(system) + 1 and not is_padded(policy):
        yield NetworkEnv(system)
    if actions > len(system):
        yield NetworkEnv(system, max_sources=actions - 1)


def _wrapped(wrap: Wrap, env: _Tap) -> Any:
    outer = wrap(env)
    if not isinstance(outer, gymnasium.Env):
        raise InputError(f"wrap must return one gymnasium.Env, not {brief(outer)}")
    for layer in layers_of(outer):
        if vars(layer).get("_update_running_mean") and "obs_rms" in vars(layer):
            raise InputError(
                f"wrap's {type(layer).__name__} would go on learning; give it the trained obs_rms, "
                "and set update_running_mean = False"
            )
    return outer


def layers_of(env: Any) -> Iterator[Any]:
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


class WrappedCopies:
    def __init__(self, env: SingleEnv, wrap: Wrap, roots: Streams, seed: int) -> None:
        rows = len(roots)
        self._taps = [_Tap(copy.deepcopy(env), root) for root in roots]
        self.envs = [_wrapped(wrap, tap) for tap in self._taps]
        self.simulators = [cast(SingleEnv, tap.env)._simulator for tap in self._taps]
        seeds = np.random.SeedSequence(seed).generate_state(rows).tolist()
        self._seen = [env.reset(seed=each)[0] for env, each in zip(self.envs, seeds, strict=True)]
        self._sources, self.starts = len(env.system), np.ones(rows, bool)

    def observe(self) -> Any:
        first = self._seen[0]
        if isinstance(first, dict):
            return {key: np.array([each[key] for each in self._seen]) for key in first}
        return np.array(self._seen)

    def masks(self) -> Any:
        if not self.envs[0].has_wrapper_attr("action_masks"):
            return np.ones((len(self.envs), self.envs[0].action_space.n), bool)
        return np.array([env.get_wrapper_attr("action_masks")() for env in self.envs])

    def step(self, actions: Any) -> Ints:
        """Returns what reached each environment. A wrapper's own time limit resets it alone."""
        if len(actions) != len(self.envs):
            raise InputError(f"predict must give one action per observation, not {brief(actions)}")
        for row, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            self._seen[row], _, terminated, truncated, _ = env.step(action)
            self.starts[row] = terminated or truncated
            if self.starts[row]:
                self._seen[row] = env.reset()[0]
        if any(len(tap.taken) != 1 for tap in self._taps):
            raise InputError("wrap must take exactly one step of the environment for each action")
        return np.minimum([tap.taken.pop() for tap in self._taps], self._sources)
