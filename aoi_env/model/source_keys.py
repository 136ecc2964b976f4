"""A source's keys for real networks. Each is declared once, under its feature.

`Source`, system files, tables, checks and padded observations all derive from this. The features'
hooks are compiled, so they live in `aoi_env/features`, which a system loads without.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from aoi_env._support import checks
from aoi_env._support.errors import InputError, unknown
from aoi_env._support.limits import MAX_TIME

Check = Callable[[str, Any], Any]  # returns the value in its plain type


class Key(NamedTuple):
    name: str
    default: float | str | None
    check: Check
    is_time: bool = False
    is_share: bool = False  # and so a table may give it in percent
    words: tuple[str, ...] = ()  # its values, if it is text
    needs: str = ""  # another key that must be set with it, a comma, and what that key is
    implies_feature: bool = True  # false if it means nothing without another key


def _duration(name: str, implies_feature: bool = True) -> Key:
    return Key(name, None, checks.duration, is_time=True, implies_feature=implies_feature)


def _time_or_zero(name: str, default: float | None) -> Key:
    return Key(name, default, lambda key, x: checks.non_negative(key, x, MAX_TIME), is_time=True)


def _number(holds: Callable[[float], bool], need: str) -> Check:
    def check(key: str, value: Any) -> float:
        if not holds(number := checks.non_negative(key, value)):
            raise InputError(f"{key} must be {need}, not {number:g}", key)
        return number

    return check


def _share(name: str, default: float | None, holds: Any, need: str, needs: str = "") -> Key:
    return Key(name, default, _number(holds, need), is_share=True, needs=needs)


def _one_of(name: str, *words: str, needs: str) -> Key:
    def check(key: str, value: Any) -> str:
        word = value.strip().lower() if isinstance(value, str) else value
        if word not in words:
            raise InputError(str(unknown(key, value, words)), key)
        return str(word)

    return Key(name, words[0], check, words=words, needs=needs)


_OF_THE_TIME = "a share of the time"
KEYS_BY_FEATURE = {
    "timeout": (_duration("timeout"),),
    "outage": (
        _share(
            "outage_share",
            0.0,
            lambda x: x < 1,
            f"{_OF_THE_TIME} below 1 (0.1 for 10%)",
            needs="outage_time, the mean length of an outage",
        ),
        _duration("outage_time", implies_feature=False),
    ),
    "arrivals": (
        _duration("arrival_interval"),
        _one_of(
            "arrivals",
            "poisson",
            "periodic",
            needs="arrival_interval, the mean time between samples",
        ),
    ),
    "relay": (
        _share("relay_loss", 0.0, lambda x: x < 1, "a probability below 1 (0.05 for 5%)"),
        _time_or_zero("relay_delay", 0.0),
    ),
    "deadline": (
        _duration("deadline"),
        _share(
            "max_late",
            None,
            lambda x: x <= 1,
            f"{_OF_THE_TIME}, up to 1 (0.01 for 1%)",
            needs="deadline, the age above which the source is late",
        ),
    ),
    # A higher power could overflow at the longest times.
    "age_power": (Key("age_power", 1.0, _number(lambda x: 0 < x <= 8, "above 0 and at most 8")),),
    "duty_cycle": (
        _share(
            "duty_cycle",
            1.0,
            lambda x: 0 < x <= 1,
            f"{_OF_THE_TIME} above 0, up to 1 (0.01 for 1%)",
        ),
    ),
    "credit": (_time_or_zero("max_credit", None),),
}
KEYS = {key.name: key for keys in KEYS_BY_FEATURE.values() for key in keys}
DEFAULTS: dict[str, Any] = {name: key.default for name, key in KEYS.items()}
_DEPENDENT = [key for key in KEYS.values() if key.needs]


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every key, with its default where it is `None`."""
    for name in given.keys() - KEYS.keys():
        raise TypeError(str(unknown("keyword", name, KEYS)))
    values = DEFAULTS | {
        name: KEYS[name].check(name, value)
        for name, value in given.items()
        if value is not None and value is not DEFAULTS[name]
    }
    for key in _DEPENDENT:
        if values[key.name] != key.default and values[key.needs.partition(",")[0]] is None:
            raise InputError(f"{key.name} needs {key.needs}", key.name)
    return values
