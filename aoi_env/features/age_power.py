"""`age_power`: a source's cost is a power of its age."""

from aoi_env import Feature, Key

_HIGHEST = 8  # a higher power could overflow at the longest times

AGE_POWER = Feature(
    "age_power",
    keys=[
        Key(
            "age_power",
            1.0,
            may_be_zero=False,
            most=_HIGHEST,
            range=f"above 0 and at most {_HIGHEST}",
        )
    ],
)
