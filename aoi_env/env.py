"""Saved environment specs name this module."""

from aoi_env.envs.network import NetworkEnv
from aoi_env.envs.polling import PollingEnv

__all__ = ["NetworkEnv", "PollingEnv"]
