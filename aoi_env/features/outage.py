"""`outage_share` and `outage_time`: a link goes down, and loses every update until it is up."""

from aoi_env import Feature, Key
from aoi_env.features.numbers import BELOW_ONE

OUTAGE = Feature(
    "outage",
    keys=[
        Key(
            "outage_share",
            0.0,
            is_share=True,
            most=BELOW_ONE,
            range="a share of the time below 1 (0.1 for 10%)",
            needs="outage_time",
        ),
        Key(
            "outage_time",
            is_time=True,
            may_be_zero=False,
            meaning="the mean length of an outage",
            enables=False,
        ),
    ],
)
