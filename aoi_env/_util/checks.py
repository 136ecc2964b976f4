"""Checks of single values, and ways to keep a checked value from changing.

Each check returns the value in its plain Python type.
"""

import itertools
import math
import mmap
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar

import numpy as np

from aoi_env._util.errors import MAX_SOURCES, MAX_TIME, MIN_TIME, InputError, brief

T = TypeVar("T")
_REAL = float, numbers.Real  # float comes first, as the test for an abstract class is slow


def finite(field: str, value: object) -> float:
    if isinstance(value, _REAL) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            value = math.inf
        else:
            value = float(value)
    raise InputError(f"{field} must be a finite number, not {brief(value)}", field)


def non_negative(field: str, value: object, most: float = math.inf) -> float:
    number = finite(field, value)
    if number < 0:
        raise InputError(f"{field} must be 0 or more, not {number:g}", field)
    if number > most:
        raise InputError(f"{field} must be at most {most:g}, not {number:g}", field)
    return number


def duration(field: str, value: object) -> float:
    number = finite(field, value)
    if number <= 0:
        raise InputError(f"{field} must be greater than 0, not {number:g}", field)
    if not MIN_TIME <= number <= MAX_TIME:
        raise InputError(
            f"{field} must lie between {MIN_TIME:g} and {MAX_TIME:g}, not {number:g}; "
            "use another time unit",
            field,
        )
    return number


def jobs(value: int) -> int:
    """A number of threads or processes, where −1 stands for every core."""
    if whole("jobs", value, -1, 4096) == 0:
        raise InputError("jobs must be 1 or more, or -1 for every core", "jobs")
    return int(value)


def flag(field: str, value: object) -> bool:
    if value not in (True, False):
        raise InputError(f"{field} must be true or false, not {brief(value)}", field)
    return bool(value)


def text(field: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{field} must be text, not {brief(value)}; put it in quotes", field)
    # Lone surrogates, as in undecodable file names, cannot be written to any output.
    return value.encode("utf-8", "replace").decode()


def whole(field: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, float) and value.is_integer():  # 1e6 is a natural way to write steps
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{field} must be a whole number, not {brief(value)}", field)
    number = int(value)
    if number < least:
        raise InputError(f"{field} must be at least {least:,}, not {brief(number)}", field)
    if most is not None and number > most:
        raise InputError(f"{field} must be at most {most:,}, not {brief(number)}", field)
    return number


def listable(field: str, values: T, most: int = MAX_SOURCES) -> T:
    """Refuse a range that is too long to list. It takes no memory until it is listed."""
    if isinstance(values, range) and values[most:]:
        raise InputError(f"{field} must hold at most {most:,} values, not {values}", field)
    return values


def listed(field: str, values: Iterable[T], most: int = MAX_SOURCES) -> list[T]:
    """List an iterable's items, reading no further than the limit, since it may have no end."""
    found = list(itertools.islice(listable(field, values, most), most + 1))
    if len(found) > most:
        raise InputError(f"{field} must hold at most {most:,} values", field)
    return found


def fits_in_memory(what: str, size: int) -> None:
    """Refuse work too big for the machine's memory, or for a cluster's cap on the process."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # the platform does not say
        memory = 0
    if size > memory > 0:
        raise InputError(
            f"{what} would take about {size / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:,.0f}; use fewer"
        )
    try:
        # Its pages are never touched, so this takes no time.
        mmap.mmap(-1, int(size) + 1, access=mmap.ACCESS_COPY).close()
    except OSError:
        raise InputError(
            f"{what} would take about {size / 1e9:,.1f} GB, which is more than this process may "
            "have; use fewer, or raise its limit"
        ) from None


def file_format(data: object, newest: int) -> None:
    if isinstance(data, Mapping) and whole("format", data.get("format", 1), 1) > newest:
        raise InputError(
            f"format {data['format']} is newer than this release reads ({newest}); upgrade aoi-env",
            "format",
        )


class FrozenDict(dict[str, Any]):
    """A dict that can be hashed and not changed. It is a `dict`, so it goes into JSON as one."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("a system's keys cannot be changed; use dataclasses.replace")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


def frozen(value: Any) -> Any:
    """Nested lists and dicts in a form that can be hashed. `plain` turns them back."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return FrozenDict({key: frozen(each) for key, each in value.items()})
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value


def plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    return list(map(plain, value)) if isinstance(value, tuple) else value


class Fixed(Generic[T]):
    """An attribute that is set once, because others were derived from it.

    With no `__get__`, Python reads it straight from the object's `__dict__`. Only values of `kind`
    count as that setting, so a subclass may use the name for something else.
    """

    def __init__(self, kind: type = object) -> None:
        self._kind = kind

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: T) -> None:
        current = instance.__dict__.get(self._name, value)
        if isinstance(value, self._kind) and not _same(current, value):
            raise AttributeError(
                f"{self._name} is fixed when a {type(instance).__name__} is made; "
                f"make another with the {self._name} that you want"
            )
        instance.__dict__[self._name] = value

    if TYPE_CHECKING:

        def __get__(self, instance: Any, owner: type) -> T: ...


def _same(one: Any, other: Any) -> bool:
    return one is other or (one == other) is True
