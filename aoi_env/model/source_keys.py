"""A source's keys for real networks: their defaults and their checks."""

from collections.abc import Mapping
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, unknown
from aoi_env._support.limits import MAX_TIME

LINK_KEYS = ("timeout", "outage_share", "outage_time")
DEFAULTS: dict[str, Any] = {
    "timeout": None,
    "outage_share": 0.0,
    "outage_time": None,
    "arrival_interval": None,
    "arrivals": "poisson",
    "relay_loss": 0.0,
    "relay_delay": 0.0,
    "deadline": None,
    "max_late": None,
    "age_power": 1.0,
    "duty_cycle": 1.0,
    "max_credit": None,
}
_NEEDS = {
    "outage_share": "outage_time, the mean length of an outage",
    "arrivals": "arrival_interval, the mean time between samples",
    "max_late": "deadline, the age above which the source is late",
}
_HIGHEST_POWER = 8.0  # so that no cost overflows at the longest times


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every key, with its default where it is `None`."""
    keys = DEFAULTS | {
        key: _check(key, value)
        for key, value in given.items()
        if value is not None and value is not DEFAULTS[key]
    }
    for key, other in _NEEDS.items():
        if keys[key] != DEFAULTS[key] and keys[other.partition(",")[0]] is None:
            raise InputError(f"{key} needs {other}", key)
    return keys


def _check(key: str, value: Any) -> Any:
    if key == "arrivals":
        kind = value.strip().lower() if isinstance(value, str) else value
        if kind not in ("poisson", "periodic"):
            raise InputError(str(unknown(key, value, ["poisson", "periodic"])), key)
        return kind
    if key in ("timeout", "outage_time", "arrival_interval", "deadline"):
        return checks.duration(key, value)
    if key in ("relay_delay", "max_credit"):
        return checks.non_negative(key, value, MAX_TIME)
    number = checks.non_negative(key, value)
    holds, need = {
        "age_power": (0 < number <= _HIGHEST_POWER, f"above 0 and at most {_HIGHEST_POWER:g}"),
        "duty_cycle": (0 < number <= 1, "a share of the time above 0, up to 1 (0.01 for 1%)"),
        "max_late": (number <= 1, "a share of the time, up to 1 (0.01 for 1%)"),
        "outage_share": (number < 1, "a share of the time below 1 (0.1 for 10%)"),
        "relay_loss": (number < 1, "a probability below 1 (0.05 for 5%)"),
    }[key]
    if not holds:
        raise InputError(f"{key} must be {need}, not {number:g}", key)
    return number
