"""`timeout`: a poll that fails lasts for a fixed time."""

from aoi_env import Feature, Key

TIMEOUT = Feature("timeout", keys=[Key("timeout", is_time=True, may_be_zero=False)])
