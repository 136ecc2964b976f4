"""A native Stable-Baselines3 `VecEnv`. Needs the extra `rl`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.attributes import Fixed
from aoi_env._support.errors import InputError, require_extra
from aoi_env.envs.single import DEFAULT_SYSTEM
from aoi_env.envs.vector import PollingVectorEnv
from aoi_env.files.loading import SystemLike
from aoi_env.model.system import System

require_extra("rl", "stable_baselines3")

from stable_baselines3.common.vec_env.base_vec_env import (  # noqa: E402
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
)

_ON_ALL_COPIES = ("reset", "seed", "step", "set_options")


class NativeVecEnv(VecEnv):
    """A `VecEnv` with no environments inside: its paths share their settings, and end together."""

    per_copy: tuple[str, ...] = ()  # the attributes that have a row for each copy
    num_envs = Fixed[int]()
    render_mode = Fixed[None]()
    actions: np.ndarray

    def __init__(self, num_envs: int, observation_space: Space[Any], action_space: Space[Any]):
        self.render_mode = None
        super().__init__(num_envs, observation_space, action_space)

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def finish_step(
        self, observations: Observation, rewards: Floats, ended: bool, infos: list[dict[str, Any]]
    ) -> VecEnvStepReturn:
        """Reset in the same step, and mark the end as a truncation, so that learners bootstrap."""
        if not ended:
            return observations, rewards.astype(np.float32), np.zeros(self.num_envs, bool), infos
        for info, last in zip(infos, observations, strict=True):
            info |= {"terminal_observation": last, "TimeLimit.truncated": True}
        return self.reset(), rewards.astype(np.float32), np.ones(self.num_envs, bool), infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        rows = self._rows(indices)
        if attr_name in self.per_copy:
            return list(getattr(self, attr_name)[rows])
        own = vars(self).get("_own_values", {}).get(attr_name, {})
        return [own[row] if row in own else getattr(self, attr_name) for row in rows]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        rows, own = self._rows(indices), vars(self).setdefault("_own_values", {})
        if len(set(rows)) == self.num_envs:
            setattr(self, attr_name, value)
            own.pop(attr_name, None)
        elif hasattr(type(self), attr_name) or attr_name.endswith("_space"):
            raise InputError(f"the copies share {attr_name}, so it cannot be set for some alone")
        else:
            own.setdefault(attr_name, {}).update(dict.fromkeys(rows, value))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        rows = self._rows(indices)
        if method_name in _ON_ALL_COPIES and len(set(rows)) < self.num_envs:
            raise InputError(f"{method_name} acts on all the copies at once; leave out indices")
        return [getattr(self, method_name)(*args, **kwargs)] * len(rows)

    def _rows(self, indices: VecEnvIndices) -> list[int]:
        chosen = [int(indices)] if isinstance(indices, np.integer) else self._get_indices(indices)
        return [range(self.num_envs)[index] for index in chosen]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class PollingVecEnv(NativeVecEnv):
    """`num_envs` copies of `aoi_env/Polling-v0`, stepped in one compiled call.

    Wrap it in `VecMonitor` for episode statistics. It does not render.
    """

    per_copy = ("ages",)
    system = Fixed[System]()
    age_scale = Fixed[Floats]()
    reward = Fixed[str](str)
    max_episode_steps = Fixed[int | None]()

    def __init__(
        self,
        num_envs: int = 16,
        system: SystemLike = DEFAULT_SYSTEM,
        reward: str = "expected",
        max_episode_steps: int | None = 1000,
    ) -> None:
        self._envs = envs = PollingVectorEnv(num_envs, system, reward, max_episode_steps)
        vars(self).update(system=envs.system, age_scale=envs.age_scale)
        vars(self).update(reward=reward, max_episode_steps=max_episode_steps)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    @property
    def ages(self) -> Floats:
        return self._envs.ages

    @property
    def np_random(self) -> np.random.Generator:
        return self._envs.np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._envs.np_random = generator

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Takes effect at the next reset. Every copy's streams are derived from this one seed."""
        self._seeds = [seed] * self.num_envs
        return self._seeds

    def reset(self) -> Observation:
        options = None
        if any(self._options):
            zeros = np.zeros(len(self.system))
            ages = [(own or {}).get("ages", zeros) for own in self._options]
            options = {k: v for own in self._options for k, v in (own or {}).items()} | {
                "ages": ages
            }
        observations, _ = self._envs.reset(seed=self._seeds[0], options=options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self._envs.step(self.actions)
        columns = (info[key].tolist() for key in ("duration", "area", "delivered"))
        infos = [
            {"duration": duration, "area": area, "delivered": delivered}
            for duration, area, delivered in zip(*columns, strict=True)
        ]
        return self.finish_step(observations, rewards, bool(truncated[0]), infos)
