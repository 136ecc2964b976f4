"""Saved environment specs name this module."""

from aoi_env.envs.single import PollingEnv

__all__ = ["PollingEnv"]
