"""The native Stable-Baselines3 `VecEnv`s. They need the extra `rl`."""

from aoi_env.envs.sb3_vector import NetworkVecEnv, PollingVecEnv

__all__ = ["NetworkVecEnv", "PollingVecEnv"]
