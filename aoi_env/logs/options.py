"""What a user can say about how to read a log. `fit_system` describes each option."""

import zoneinfo
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aoi_env._util import checks
from aoi_env._util.errors import InputError, brief, unknown
from aoi_env.tables.cells import TableOptions
from aoi_env.tables.units import SECONDS, time_unit

_WORDS = {
    "missing": ("loss", "skip"),
    "zero": ("loss", "time"),
    "clock_steps": ("keep", "join"),
    "same_stamp": ("one", "spread"),
    "repeated_hour": ("first", "second"),
    "overlap": ("merge", "apart"),
}
_ROLES = "source", "outcome", "clock", "date", "start", "end", "sequence"


@dataclass(frozen=True)
class LogOptions(TableOptions):
    """The options with which a log is read."""

    source_column: str | None = None
    time_column: Sequence[str] = ()
    outcome_column: str | None = None
    clock_column: str | None = None
    date_column: str | None = None
    sequence_column: str | None = None
    start_column: str | None = None
    end_column: str | None = None
    success: Sequence[str] = ()
    sorted: bool = False
    where: Mapping[str, Any] | None = None
    missing: str = "loss"
    zero: str | None = None
    unit: str | None = None
    input_unit: str | None = None
    clock_unit: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    repeated_hour: str | None = None
    clock_steps: str | None = None
    overlap: str | None = None
    same_stamp: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("sorted", self.sorted)
        for key, words in _WORDS.items():
            if getattr(self, key) not in (None, *words):
                raise unknown(key, getattr(self, key), words)
        if self.clock_unit is not None and time_unit(self.clock_unit) is None:
            raise unknown("clock_unit", self.clock_unit, SECONDS)
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"where must be values by column, not {brief(self.where)}", "where")
        if not isinstance(self.time_format, str | None):
            raise InputError(f"time_format must be a text, not {brief(self.time_format)}")
        tidied = {
            "time_column": _texts(self.time_column),
            "success": _texts(self.success),
            "where": {str(key): _texts(values) for key, values in (self.where or {}).items()},
            "clock_unit": time_unit(self.clock_unit or ""),
            "timezone": None if self.timezone is None else _zone_name(self.timezone),
        }
        for key, value in tidied.items():
            object.__setattr__(self, key, value)

    def spell(self, key: str, value: str) -> str:
        return f"--{key} {value}"

    @property
    def columns(self) -> dict[str, str]:
        """The columns that the user named, by role, apart from those of durations."""
        given = {role: getattr(self, f"{role}_column") for role in _ROLES}
        return {role: str(name) for role, name in given.items() if name is not None}


def _texts(given: Any) -> list[str]:
    if given is None:
        return []
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(each) for each in given] if is_many else [str(given)]


def _zone_name(given: Any) -> str:
    try:
        return zoneinfo.ZoneInfo(str(given)).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"unknown timezone {brief(given)}; give a name such as Europe/Berlin or UTC", "timezone"
        ) from None
