"""Saved environment specs name this module."""

from aoi_env.envs.network import NetworkVectorEnv
from aoi_env.envs.polling import PollingVectorEnv

__all__ = ["NetworkVectorEnv", "PollingVectorEnv"]
