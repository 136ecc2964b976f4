"""Environments in a user's wrappers, which step the paths that are measured.

Each path has a real environment under the wrappers, so that they find all that they were written
for.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np

from aoi_env._util.errors import InputError, NotApplicableError, brief
from aoi_env.engine.paths import Paths
from aoi_env.envs.env import NetworkEnv, PollingEnv
from aoi_env.envs.simulator import one_row
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.spaces import PRESENT
from aoi_env.model.links import masks_actions
from aoi_env.model.system import System
from policies.learned.sb3 import is_padded, layers_of, shape_of
from policies.policy import needs_the_network
from policies.rollout import TalliedPaths

POLLING = "Polling-v0"
NETWORK = "Network-v0"
Wrap = Callable[[gymnasium.Env[Any, Any]], gymnasium.Env[Any, Any]]


class Copies:
    """A wrapped copy of an environment for each of these paths.

    Attributes:
        envs: The outermost wrapper of each copy.
        starts: Whether each one's wrappers have just begun an episode.
    """

    def __init__(self, env: SingleEnv, wrap: Wrap, paths: TalliedPaths, wrappers_seed: int) -> None:
        self._paths = paths
        self.envs = [_wrapped(wrap, _Tap(env, paths.row(row))) for row in range(len(paths))]
        seeds = np.random.SeedSequence(wrappers_seed).generate_state(len(paths)).tolist()
        self._seen = [env.reset(seed=each)[0] for env, each in zip(self.envs, seeds, strict=True)]
        self.starts = np.ones(len(paths), bool)
        self._steps = 0

    def observe(self) -> Any:
        """The wrappers' latest observations, as a batch."""
        first = self._seen[0]
        if isinstance(first, dict):
            return {key: np.array([each[key] for each in self._seen]) for key in first}
        return np.array(self._seen)

    def masks(self) -> Any:
        """The wrappers' action masks, as a batch. Without any, every action is open."""
        if not self.envs[0].has_wrapper_attr("action_masks"):
            return np.ones((len(self.envs), self.envs[0].action_space.n), bool)
        return np.array([env.get_wrapper_attr("action_masks")() for env in self.envs])

    def step(self, actions: Any) -> None:
        """Step each copy, and so its path.

        Where a wrapper ends an episode, the wrappers begin anew while the path goes on.
        """
        if len(actions) != len(self.envs):
            raise InputError(f"predict must give one action per observation, not {brief(actions)}")
        for row, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            self._seen[row], _, terminated, truncated, _ = env.step(action)
            self.starts[row] = terminated or truncated
            if self.starts[row]:
                self._seen[row] = env.reset()[0]
        self._steps += 1
        if (self._paths.header["steps"] != self._steps).any():
            raise InputError("wrap must take exactly one step of the environment for each action")


class _Tap(gymnasium.Wrapper[Any, Any, Any, Any]):
    """The innermost wrapper, round its own copy of an environment.

    That goes on with the measured `path`, if there is one, and never starts again.
    """

    def __init__(self, env: SingleEnv, path: Paths | None = None) -> None:
        env = copy.deepcopy(env)
        super().__init__(env)
        observation, info = env.reset(seed=0, options={"ages": np.zeros(len(env.system))})
        if path is not None:
            env._simulator.take_over(path)
            observation = one_row(env._simulator.observe())
        self._latest = observation, info

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return copy.deepcopy(self._latest)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = super().step(action)
        self._latest = (observation, info)
        return observation, reward, terminated, truncated, info


def environment_for(system: System, policy: Any, wrap: Wrap, name: str | None) -> SingleEnv:
    """The first environment whose observations, once wrapped, have the shape that a policy takes.

    `name` is the user's choice between the two kinds, if they made one.
    """
    wanted = getattr(policy, "observation_space", None)
    found = []
    for env in _candidates(system, policy, name):
        if wanted is None:
            return env
        found.append(shape_of(_wrapped(wrap, _Tap(env)).observation_space))
        if found[-1] == shape_of(wanted):
            return env
    raise InputError(
        f"it takes observations of shape {shape_of(wanted)}, and wrap gives {found[0]}; pass the "
        "wrappers that it was trained with, and a system of the same size"
    )


def _candidates(system: System, policy: Any, name: str | None) -> Iterator[SingleEnv]:
    """The environments that a policy may be for, going by its spaces."""
    space = getattr(policy, "observation_space", None)
    actions = int(getattr(getattr(policy, "action_space", None), "n", 0))
    if is_padded(space) and actions <= len(system):
        size = shape_of(space)[PRESENT][0]
        if size < len(system):
            raise NotApplicableError(f"it is for up to {size} sources, not {len(system)}")
        actions = size + 1
    reads_network = isinstance(space, gymnasium.spaces.Dict) or needs_the_network(policy)
    if name == POLLING or (name is None and not reads_network and actions <= len(system)):
        if masks_actions(system):
            raise InputError(
                f"wrap cannot run {POLLING} where a source can be closed; use {NETWORK}"
            )
        yield PollingEnv(system)
        return
    if actions <= len(system) + 1 and not is_padded(space):
        yield NetworkEnv(system)
    if actions > len(system):
        yield NetworkEnv(system, max_sources=actions - 1)


def _wrapped(wrap: Wrap, tap: _Tap) -> Any:
    """What `wrap` makes of an environment, if that is fit to score a policy in."""
    outer = wrap(tap)
    if not isinstance(outer, gymnasium.Env):
        raise InputError(f"wrap must return one gymnasium.Env, not {brief(outer)}")
    for layer in layers_of(outer):
        if getattr(layer, "_update_running_mean", False) and hasattr(layer, "obs_rms"):
            raise InputError(
                f"wrap's {type(layer).__name__} would go on learning; give it the trained obs_rms, "
                "and set update_running_mean = False"
            )
    return outer
