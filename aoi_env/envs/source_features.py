"""`SourceFeatures`: observations for a network that the sources share."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from aoi_env._support.errors import InputError, brief
from aoi_env.envs.source_matrix import SourceMatrix


class SourceFeatures(
    gymnasium.ObservationWrapper[Any, Any, Any], gymnasium.utils.RecordConstructorArgs
):
    """Shows `sources`, a matrix with a row for each source, and a boolean `action_mask`.

    The attribute `columns` names the matrix's columns. They are free of the time unit, and the same
    for all systems with the same features, and positions of as many dimensions:

    - Each field that the environment has for a source, those of your own `Feature` too. Times stand
      as they are observed, and other values go through asinh.
    - `NAME_in_polls`: the asinh of a time in mean polls. Each observed time has one, and so have
      the `slack` to a deadline, the wait for the `next_sample` of a periodic source, and what its
      `unseen_samples` would take off its age.
    - `is_open`: the source's entry in the mask.
    - The assumed parameters: the logarithms of the weight, mean and `age_scale`, the other keys
      of the system's features, a cost at three ages, and `key_NAME` for a `Feature`'s keys.

    In a padded environment the rows of absent sources are 0, and so is their column `present`.
    `evaluate` makes the matrix for an agent that has this `observation_space`, or has
    `wrap = SourceFeatures`.

    Args:
        env: `Network-v0` or `Polling-v0`: a single environment, a Gymnasium vector environment, or
            a Stable-Baselines3 `VecEnv`. No wrapper inside it may change the observation.

    Example:
        >>> env = aoi_env.SourceFeatures(gym.make("aoi_env/Network-v0", system="deadlines"))
        >>> obs, info = env.reset(seed=0)
        >>> obs["sources"].shape, obs["action_mask"].dtype, env.columns[:3]
        ((10, 14), dtype('bool'), ('age', 'failures', 'since_poll'))
    """

    def __new__(cls, env: Any = None) -> Any:
        if isinstance(env, VectorEnv):
            return _FeaturesOfCopies(env)
        if hasattr(env, "step_wait"):
            from aoi_env.envs.sb3_vector import SourceVecEnv

            return SourceVecEnv(env)
        return super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"SourceFeatures takes an environment, not {brief(env)}")
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._matrix = SourceMatrix(env.observation_space)
        self.observation_space, self.columns = self._matrix.space, self._matrix.columns

    def observation(self, observation: Any) -> Any:
        """The matrix and the mask, for one of the environment's own observations."""
        return self._matrix(observation)


class _FeaturesOfCopies(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self.autoreset_mode = env.metadata.get("autoreset_mode")  # TorchRL reads it here
        base: Any = env.unwrapped
        own = base.get_attr("observation_space") if hasattr(base, "get_attr") else []
        self.observation = matrix = SourceMatrix.of_copies(env.single_observation_space, own)
        self.single_observation_space, self.columns = matrix.space, matrix.columns
        self.observation_space = batch_space(matrix.space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, info = super().reset(seed=seed, options=options)
        return self.observation(observations), info

    def step(self, actions: Any) -> Any:
        observations, *rest, info = super().step(actions)
        for copy in np.flatnonzero(info["_final_obs"]) if "final_obs" in info else ():
            info["final_obs"][copy] = self.observation(info["final_obs"][copy])
        return self.observation(observations), *rest, info
