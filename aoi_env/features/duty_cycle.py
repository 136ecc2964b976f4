"""`duty_cycle`: the share of the time for which a source may transmit. Credit enforces it."""

from aoi_env import Feature, Key

DUTY_CYCLE = Feature(
    "duty_cycle",
    keys=[
        Key(
            "duty_cycle",
            1.0,
            is_share=True,
            may_be_zero=False,
            most=1.0,
            range="a share of the time above 0, up to 1 (0.01 for 1%)",
        )
    ],
)
