"""The native Stable-Baselines3 `VecEnv`s, and a policy for them. They need the extra `rl`."""

from aoi_env.envs.sb3_policy import SetPolicy
from aoi_env.envs.sb3_vector import NetworkVecEnv, PollingVecEnv

__all__ = ["NetworkVecEnv", "PollingVecEnv", "SetPolicy"]
