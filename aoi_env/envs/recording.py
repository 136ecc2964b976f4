"""`RecordAoI`: each episode's objective, in the info of its last step."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from aoi_env._util.arrays import Flags
from aoi_env._util.errors import InputError, brief
from aoi_env.model.system import System

SUMMED = "duration", "area", "cost"


def _systems_of(env: Any) -> list[System]:
    """A vector of single environments keeps a system in each of them."""
    is_of_singles = not hasattr(env, "system") and hasattr(env, "get_attr")
    found = env.get_attr("system") if is_of_singles else [getattr(env, "system", None)]
    return [system for system in found if isinstance(system, System)]


class EpisodeSums:
    """The duration, area and cost of each copy's episode so far."""

    def __init__(self, env: Any, copies: int) -> None:
        self._area_is_cost = all(system.scores_aoi for system in _systems_of(env.unwrapped))
        self._sums = np.zeros((len(SUMMED), copies))
        self._has_cost = False

    def add(self, info: dict[str, Any]) -> None:
        self._has_cost |= "cost" in info
        for sums, key in zip(self._sums, SUMMED, strict=True):
            sums += info.get(key, 0.0)

    def take(self, copies: Flags | int) -> dict[str, Any]:
        """The time averages of these copies, whose sums are then reset. Other copies get 0."""
        figures = np.zeros_like(self._sums[1:])
        with np.errstate(invalid="ignore"):
            figures[:, copies] = self._sums[1:, copies] / self._sums[0, copies]
        self._sums[:, copies] = 0
        aoi, objective = figures
        if self._has_cost or self._area_is_cost:
            return {"aoi": aoi, "objective": objective if self._has_cost else aoi.copy()}
        return {"aoi": aoi}  # Polling-v0 does not measure any other objective


class RecordAoI(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Adds `objective` and `aoi`, the episode's time averages, to the info of its last step.

    A vector's info has arrays, with `_objective` and `_aoi` to mark the copies that ended; under
    `SameStep` they are in `final_info` too. `Polling-v0` measures only the AoI, so with another
    objective it gives `aoi` alone.

    Args:
        env: A single environment, a Gymnasium vector environment, or a Stable-Baselines3 `VecEnv`.
            Its time limit must be inside this wrapper.

    Example:
        >>> env = gym.make("aoi_env/Polling-v0", system="slotted:n=1", max_episode_steps=1)
        >>> env = aoi_env.RecordAoI(env)
        >>> obs, info = env.reset(options={"ages": [1]})
        >>> env.step(0)[4]["aoi"]
        1.5
    """

    def __new__(cls, env: Any = None) -> Any:
        if isinstance(env, VectorEnv):
            return _RecordCopies(env)
        if hasattr(env, "step_wait"):
            from aoi_env.envs.sb3_vector import RecordVecEnv

            return RecordVecEnv(env)
        return super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"RecordAoI takes an environment, not {brief(env)}")
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._sums = EpisodeSums(env, 1)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._sums.take(0)
        return super().reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = super().step(action)
        self._sums.add(info)
        if terminated or truncated:
            info = info | {key: float(values[0]) for key, values in self._sums.take(0).items()}
        return observation, reward, terminated, truncated, info


class _RecordCopies(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self._sums = EpisodeSums(env, env.num_envs)
        self.autoreset_mode = env.metadata.get("autoreset_mode")  # TorchRL reads it here

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        answer = super().reset(seed=seed, options=options)
        self._sums.take(mask)
        return answer

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = super().step(actions)
        self._sums.add(info)
        self._sums.add(info.get("final_info", {}))
        if (ended := terminated | truncated).any():
            figures = self._sums.take(ended)
            figures |= {f"_{key}": ended.copy() for key in figures}
            info = info | figures
            if self.autoreset_mode == AutoresetMode.SAME_STEP:
                info["final_info"] = info["final_info"] | figures
        return observations, rewards, terminated, truncated, info
