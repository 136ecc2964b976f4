"""A native Stable-Baselines3 `VecEnv`. Needs the extra `rl`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.errors import require_extra
from aoi_env.envs.single import DEFAULT_SYSTEM
from aoi_env.envs.vector import PollingVectorEnv
from aoi_env.files.loading import SystemLike

require_extra("rl", "stable_baselines3")

from stable_baselines3.common.vec_env.base_vec_env import (  # noqa: E402
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
)


class NativeVecEnv(VecEnv):
    """A `VecEnv` with no environments inside: its paths share all attributes, and end together."""

    render_mode: str | None = None
    actions: np.ndarray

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
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [getattr(self, method_name)(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class PollingVecEnv(NativeVecEnv):
    """`num_envs` copies of `aoi_env/Polling-v0`, stepped in one compiled call.

    Wrap it in `VecMonitor` for episode statistics. It does not render.
    """

    def __init__(
        self,
        num_envs: int = 16,
        system: SystemLike = DEFAULT_SYSTEM,
        reward: str = "expected",
        max_episode_steps: int | None = 1000,
    ) -> None:
        self._envs = envs = PollingVectorEnv(num_envs, system, reward, max_episode_steps)
        self.system, self.age_scale = envs.system, envs.age_scale
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    @property
    def ages(self) -> Floats:
        return self._envs.ages

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Takes effect at the next reset. Every copy's streams are derived from this one seed."""
        self._seeds = [seed] * self.num_envs
        return self._seeds

    def reset(self) -> Observation:
        options = None
        if any(self._options):
            zeros = np.zeros(len(self.system))
            ages = [(own or {}).get("ages", zeros) for own in self._options]
            options = {**self._options[0], "ages": ages}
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
