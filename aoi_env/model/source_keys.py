"""A source's keys for real networks. Each is declared once, under its feature.

`Source`, system files, tables, checks and padded observations all derive from this. The features'
hooks are compiled, so they live in `aoi_env/features`, which a system loads without.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from aoi_env._support import checks
from aoi_env._support.errors import InputError, unknown
from aoi_env._support.limits import MAX_TIME


class Key(NamedTuple):
    name: str
    default: float | str | None = None
    is_time: bool = False
    is_share: bool = False  # and so a table may give it in percent
    may_be_zero: bool = True
    most: float = math.inf
    range: str = ""  # in words, unless it is a time
    words: tuple[str, ...] = ()  # its values, if it is text
    needs: str = ""  # another key that must be set with it, a comma, and what that key is
    implies_feature: bool = True  # false if it means nothing without another key

    def check(self, value: Any) -> Any:
        """Returns the value in its plain type."""
        if self.words:
            word = value.strip().lower() if isinstance(value, str) else value
            if word not in self.words:
                raise InputError(str(unknown(self.name, value, self.words)), self.name)
            return word
        if self.is_time and not self.may_be_zero:
            return checks.duration(self.name, value)
        number = checks.non_negative(self.name, value, MAX_TIME if self.is_time else math.inf)
        if number > self.most or not (number or self.may_be_zero):
            raise InputError(f"{self.name} must be {self.range}, not {number:g}", self.name)
        return number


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
            needs="outage_time, the mean length of an outage",
        ),
        Key("outage_time", **_DURATION, implies_feature=False),
    ],
    "arrivals": [
        Key("arrival_interval", **_DURATION),
        Key(
            "arrivals",
            "poisson",
            words=("poisson", "periodic"),
            needs="arrival_interval, the mean time between samples",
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
            needs="deadline, the age above which the source is late",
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
KEYS = {key.name: key for keys in KEYS_BY_FEATURE.values() for key in keys}
DEFAULTS: dict[str, Any] = {name: key.default for name, key in KEYS.items()}
_DEPENDENT = [key for key in KEYS.values() if key.needs]


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every key, with its default where it is `None`."""
    for name in given.keys() - KEYS.keys():
        raise TypeError(str(unknown("keyword", name, KEYS)))
    values = DEFAULTS | {
        name: KEYS[name].check(value)
        for name, value in given.items()
        if value is not None and value is not DEFAULTS[name]
    }
    for key in _DEPENDENT:
        if values[key.name] != key.default and values[key.needs.partition(",")[0]] is None:
            raise InputError(f"{key.name} needs {key.needs}", key.name)
    return values
