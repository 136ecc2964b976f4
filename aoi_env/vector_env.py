"""Saved environment specs name this module."""

from aoi_env.envs.env import NetworkVectorEnv, PollingVectorEnv

__all__ = ["NetworkVectorEnv", "PollingVectorEnv"]
