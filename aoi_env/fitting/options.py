"""What a user can say about how to read a log. `fit_system` describes each option."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, brief, unknown
from aoi_env.tables.cells import TableOptions
from aoi_env.tables.units import SECONDS, time_unit


@dataclass(frozen=True)
class LogOptions(TableOptions):
    source_column: str | None = None
    time_column: Sequence[str] = ()
    outcome_column: str | None = None
    clock_column: str | None = None
    sequence_column: str | None = None
    start_column: str | None = None
    end_column: str | None = None
    success: Sequence[str] = ()
    sorted: bool = False
    where: Mapping[str, Any] | None = None
    missing: str = "loss"
    unit: str | None = None
    input_unit: str | None = None
    clock_unit: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("sorted", self.sorted)
        if self.missing not in ("loss", "skip"):
            raise unknown("missing", self.missing, ["loss", "skip"])
        if self.clock_unit is not None and time_unit(self.clock_unit) is None:
            raise unknown("clock_unit", self.clock_unit, SECONDS)
        vars(self).update(time_column=_list(self.time_column), success=_list(self.success))
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"where must be values by column, not {brief(self.where)}", "where")
        where = {str(key): _list(values) for key, values in (self.where or {}).items()}
        vars(self).update(where=where, clock_unit=time_unit(self.clock_unit or ""))

    def spell(self, key: str, value: str) -> str:
        return f"--{key} {value}"

    @property
    def columns(self) -> dict[str, str]:
        """Those that are given, by role, but for the times."""
        named = (
            (key.removesuffix("_column"), name)
            for key, name in vars(self).items()
            if "_column" in key
        )
        return {role: name for role, name in named if isinstance(name, str)}


def _list(given: Any) -> list[str]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    return list(map(str, given if is_many else [given]))
