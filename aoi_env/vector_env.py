"""Saved environment specs name this module."""

from aoi_env.envs.vector import PollingVectorEnv

__all__ = ["PollingVectorEnv"]
