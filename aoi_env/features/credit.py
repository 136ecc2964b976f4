"""`max_credit`: a source earns time on the air at its duty cycle, and is closed while in debt."""

from aoi_env import Feature, Key

CREDIT = Feature("credit", keys=[Key("max_credit", is_time=True)])
