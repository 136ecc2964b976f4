"""Collects each source's attempts, in order, as files are read."""

from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_SOURCES


class Attempts(NamedTuple):
    """A column for each thing known of some attempts."""

    times: Floats  # the service time, or `measured.LOST_MARK`
    waits: Floats  # how long it took to fail, or 0
    stamps: Floats  # the clock's reading, or NaN
    places: Floats  # rises through the recording, over all its sources

    def take(self, chosen: object) -> "Attempts":
        return Attempts._make(column[chosen] for column in self)  # type: ignore[call-overload]


@dataclass
class Recording:
    """One table, or one run of ping: attempts that share a clock, or else an order."""

    file: str
    clock: str | None = None  # what to call its clock, if it has one
    clock_unit: str | None = None
    is_ping: bool = False  # then the order is certain, and a stamp marks the end of its attempt
    _columns: dict[str, list["array[float]"]] = field(default_factory=dict)

    def add(self, source: str, attempts: Attempts) -> None:
        if source not in self._columns:
            check_source_count(len(self._columns) + 1)
            self._columns[source] = [array("d") for _ in attempts]
        for kept, column in zip(self._columns[source], attempts, strict=True):
            kept.frombytes(column.tobytes())

    @property
    def attempts(self) -> dict[str, Attempts]:
        return {name: Attempts._make(map(np.frombuffer, c)) for name, c in self._columns.items()}


def check_source_count(count: int) -> None:
    if count > MAX_SOURCES:
        raise InputError(
            f"it names more than the limit of {MAX_SOURCES:,} sources; check --source-column"
        )
