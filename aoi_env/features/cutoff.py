"""`cutoff`: a poller abandons a slow reply.

No system counts it among its features, as `model/cutoffs.py` turns it into loss and a timeout.
"""

from aoi_env import Feature, Key

CUTOFF = Feature("cutoff", keys=[Key("cutoff", is_time=True, may_be_zero=False)])
