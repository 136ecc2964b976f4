"""`Key`: one setting of a source or a system, with its range."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from aoi_env._util import checks
from aoi_env._util.checks import frozen
from aoi_env._util.errors import MAX_TIME, InputError, blamed, brief, unknown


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
        needs: The name of another of its feature's keys, which must be set wherever this one is.
        meaning: What it is, in words, for the message that it is needed.
        enables: Whether setting it gives a source or a system the feature.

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
    needs: str = ""
    meaning: str = ""
    enables: bool = True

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
