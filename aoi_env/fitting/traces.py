"""Each source's attempts, in the order of the file."""

from dataclasses import dataclass, field
from typing import NamedTuple

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_SOURCES


class Attempts(NamedTuple):
    """Parallel arrays, with an entry for each attempt."""

    times: Floats  # the service time, or `measured.LOST_MARK`
    waits: Floats  # how long it took to fail, or 0
    stamps: Floats  # the clock's reading, or NaN
    places: Floats  # rises through the recording, over all its sources
    lags: Floats  # how long before the stamp its sample was taken, or NaN if the log does not say

    def take(self, chosen: object) -> "Attempts":
        return Attempts._make(column[chosen] for column in self)  # type: ignore[call-overload]


@dataclass
class Recording:
    """One table, or one run of ping: attempts that share a clock, or else an order."""

    file: str
    clock: str | None = None  # what to call its clock, if it has one
    clock_unit: str | None = None
    is_ping: bool = False  # then the order is certain, and a stamp marks the end of its attempt
    is_dated: bool = False  # whether other recordings can share its clock
    has_durations: bool = True  # otherwise its stamps are arrivals, and its times 0
    knows_the_day: bool = True  # 03/04 may be either of two
    may_be_shuffled: bool = False  # its clock is known for one, whatever the order of its rows
    clock_ratio: float = 0.0  # of the times' unit in one of the clock's, where the file proves it
    origin: float = 0.0  # the clock's first reading, in the times' unit, once that is worked out
    position: float = 0.0  # of that reading on the axis of all recordings, likewise
    tick: float = 0.0  # of a clock whose readings repeat within a source, likewise
    attempts: dict[str, Attempts] = field(default_factory=dict)  # by source


def check_source_count(count: int) -> None:
    if count > MAX_SOURCES:
        raise InputError(
            f"it names more than the limit of {MAX_SOURCES:,} sources; check --source-column"
        )
