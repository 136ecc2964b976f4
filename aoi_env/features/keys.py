"""`Key`, and the keys that a source has for real networks."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from aoi_env._util import checks
from aoi_env._util.checks import frozen
from aoi_env._util.errors import MAX_TIME, InputError, blamed, brief, unknown

# `Key`: one setting of a source or a system, with its range.


@dataclass(frozen=True)
class Key:
    """A keyword of `Source` or `System`, and a key of system files. By default it is a number ≥ 0.

    Args:
        name: A Python name.
        default: What stands for not set. With `False`, the key is true or false.
        is_time: Whether it is in the system's unit of time.
        is_share: Whether a table may give it in percent.
        may_be_zero: Whether 0 is allowed.
        most: Its highest value.
        range: Its values in words, for a message.
        words: Its values, if it is text. A key named `arrivals` adds words to that one.
        parse: In place of those checks, a function that returns the value as it is to be kept, or
            raises `InputError`. Lists become tuples.

    Example:
        >>> aoi_env.Key("combining", most=1).check(0.5)
        0.5
    """

    name: str
    default: Any = None
    _: KW_ONLY
    is_time: bool = False
    is_share: bool = False
    may_be_zero: bool = True
    most: float = math.inf
    range: str = ""
    words: tuple[str, ...] = ()
    parse: Callable[[Any], Any] | None = None

    def check(self, value: Any) -> Any:
        """Check a value.

        Args:
            value: As a user gave it.

        Returns:
            The value in its plain type.

        Raises:
            InputError: If it is out of range.
        """
        if self.parse:
            return self._parsed(self.parse, value)
        if self.words:
            word = value.strip().lower() if isinstance(value, str) else value
            if not isinstance(word, str) or word not in self.words:
                raise InputError(str(unknown(self.name, value, self.words)), self.name)
            return word
        if self.default is False:
            if np.ndim(value):
                raise InputError(
                    f"{self.name} must be true or false, not {brief(value)}", self.name
                )
            return checks.flag(self.name, value)
        if self.is_time and not self.may_be_zero:
            number = checks.duration(self.name, value)
        else:
            number = checks.non_negative(self.name, value, MAX_TIME if self.is_time else math.inf)
        if number > self.most or not (number or self.may_be_zero):
            allowed = self.range or (f"at most {self.most:g}" if number else "greater than 0")
            raise InputError(f"{self.name} must be {allowed}, not {number:g}", self.name)
        return number

    def _parsed(self, parse: Callable[[Any], Any], value: Any) -> Any:
        try:
            with blamed(f"reading {self.name}"):
                return frozen(parse(value))
        except InputError as error:
            if not str(error).startswith((self.name, f"reading {self.name}")):
                error.args = (f"{self.name}: {error}",)
            error.field = self.name
            raise


# A source's keys for real networks. Each is declared once, under its feature.
#
# `Source`, system files, tables, checks and padded observations all derive from this. The features'
# hooks are part of the compiled step, so they live in `aoi_env/features`.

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
