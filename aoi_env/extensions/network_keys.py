"""A source's keys for real networks. Each is declared once, under its feature.

`Source`, system files, tables, checks and padded observations all derive from this. The features'
hooks are part of the compiled step, so they live in `aoi_env/features`.
"""

import math
from typing import Any

from aoi_env.extensions.key import Key

_DURATION: dict[str, Any] = {"is_time": True, "may_be_zero": False}
_UP_TO_1: dict[str, Any] = {"is_share": True, "most": 1.0}
_BELOW_1: dict[str, Any] = {"is_share": True, "most": math.nextafter(1.0, 0.0), "default": 0.0}

KEYS_BY_FEATURE = {
    "timeout": [Key("timeout", **_DURATION)],
    "outage": [
        Key(
            "outage_share",
            **_BELOW_1,
            range="a share of the time below 1 (0.1 for 10%)",
        ),
        Key("outage_time", **_DURATION),
    ],
    "arrivals": [
        Key("arrival_interval", **_DURATION),
        Key(
            "arrivals",
            "poisson",
            words=("poisson", "periodic"),
        ),
    ],
    "relay": [
        Key("relay_loss", **_BELOW_1, range="a probability below 1 (0.05 for 5%)"),
        Key("relay_delay", 0.0, is_time=True),
    ],
    "deadline": [
        Key("deadline", **_DURATION),
        Key(
            "max_late",
            **_UP_TO_1,
            range="a share of the time, up to 1 (0.01 for 1%)",
        ),
    ],
    # A higher power could overflow at the longest times.
    "age_power": [Key("age_power", 1.0, may_be_zero=False, most=8, range="above 0 and at most 8")],
    "duty_cycle": [
        Key(
            "duty_cycle",
            1.0,
            **_UP_TO_1,
            may_be_zero=False,
            range="a share of the time above 0, up to 1 (0.01 for 1%)",
        )
    ],
    "credit": [Key("max_credit", is_time=True)],
}
MODEL_KEYS = {key.name: key for keys in KEYS_BY_FEATURE.values() for key in keys}
# A cutoff is no feature of its own: `model/cutoffs.py` turns it into a service, loss and timeout.
KEYS = MODEL_KEYS | {"cutoff": Key("cutoff", **_DURATION)}
DEFAULTS: dict[str, Any] = {name: key.default for name, key in KEYS.items()}
# Another key that must be set with each of these, and what that one is.
NEEDS = {
    "outage_share": ("outage_time", "the mean length of an outage"),
    "arrivals": ("arrival_interval", "the mean time between samples"),
    "max_late": ("deadline", "the age above which the source is late"),
}
IDLE_ALONE = ("outage_time",)  # these give a source no feature
