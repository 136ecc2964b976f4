"""Saved environment specs name this module."""

from aoi_env.envs.env import NetworkEnv, PollingEnv

__all__ = ["NetworkEnv", "PollingEnv"]
