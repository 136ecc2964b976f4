"""The native Stable-Baselines3 `VecEnv`. Needs the extra `rl`."""

from aoi_env.envs.sb3_vector import PollingVecEnv

__all__ = ["PollingVecEnv"]
