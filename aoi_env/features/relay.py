"""`relay_loss` and `relay_delay`: updates go on to a remote monitor. The engine runs this."""

from aoi_env import Feature, Key
from aoi_env.features.numbers import BELOW_ONE

RELAY = Feature(
    "relay",
    keys=[
        Key(
            "relay_loss",
            0.0,
            is_share=True,
            most=BELOW_ONE,
            range="a probability below 1 (0.05 for 5%)",
        ),
        Key("relay_delay", 0.0, is_time=True),
    ],
)
