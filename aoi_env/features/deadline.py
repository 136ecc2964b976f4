"""`deadline` and `max_late`: a source is late while its age is above its deadline."""

from aoi_env import Feature, Key

DEADLINE = Feature(
    "deadline",
    keys=[
        Key(
            "deadline",
            is_time=True,
            may_be_zero=False,
            meaning="the age above which the source is late",
        ),
        Key(
            "max_late",
            is_share=True,
            most=1.0,
            range="a share of the time, up to 1 (0.01 for 1%)",
            needs="deadline",
        ),
    ],
)
