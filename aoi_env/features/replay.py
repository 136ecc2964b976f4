"""Measured service times are taken in their order, and not drawn at random."""

from aoi_env import Feature

# It has no key. A source has it if its service is `Measured` with `replay=True`.
REPLAY = Feature("replay")
