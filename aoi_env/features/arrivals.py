"""`arrival_interval` and `arrivals`: a source samples by itself, and not when it is polled."""

from aoi_env import Feature, Key

ARRIVALS = Feature(
    "arrivals",
    keys=[
        Key(
            "arrival_interval",
            is_time=True,
            may_be_zero=False,
            meaning="the mean time between samples",
        ),
        Key("arrivals", "poisson", words=("poisson", "periodic"), needs="arrival_interval"),
    ],
)
