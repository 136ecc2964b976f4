"""The table of polls, from which `aoi fit` and `aoi audit` both start."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util.arrays import Flags, Floats, Ints
from aoi_env._util.errors import MAX_SOURCES, InputError
from aoi_env.logs.dates import Stamps
from aoi_env.theory.sawtooth import Sawtooth

DATED = "Unix time"


class Polls(NamedTuple):
    """Parallel arrays, with an entry for each poll."""

    source: Ints  # an index into a list of names
    start: Floats
    duration: Floats  # 0 where the log does not say
    delivered: Flags
    lag: Floats | None = None  # how long before its start the sample was taken, where that is said

    @classmethod
    def joined(cls, parts: Sequence["Polls"]) -> "Polls":
        if len(parts) == 1:
            return parts[0]
        columns = [np.concatenate([part[n] for part in parts]) for n in range(4)]
        if all(part.lag is None for part in parts):
            return cls(*columns)
        lags = [np.zeros(len(part.start)) if part.lag is None else part.lag for part in parts]
        return cls(*columns)._replace(lag=np.concatenate(lags))

    def take(self, rows: Any) -> "Polls":
        return Polls._make(None if column is None else column[rows] for column in self)

    def grouped(self) -> "Polls":
        """The same polls with each source's together, in their present order."""
        return self.take(source_order(self.source))

    def per_source(self) -> list["Polls"]:
        """Views of a grouped table, one for each source that has polls."""
        cuts = np.flatnonzero(self.source[1:] != self.source[:-1]) + 1
        edges = [0, *cuts.tolist(), len(self.source)]
        return [self.take(slice(*pair)) for pair in itertools.pairwise(edges) if pair[1]]

    @property
    def end(self) -> Floats:
        return self.start + self.duration

    def sawtooth(self, end: float, since: float = -np.inf) -> Sawtooth:
        """The age of a source with these polls."""
        born = self.start[self.delivered]
        arrived = born + self.duration[self.delivered]
        if self.lag is not None:
            born = np.minimum(born - self.lag[self.delivered], arrived)
        return Sawtooth.of(born, arrived, end, since)


@dataclass
class Recording:
    """The polls of one table or one run of ping, in the order in which they were written.

    Their starts and lags are still readings of its clock, in seconds from its origin, or NaN.
    """

    file: str
    names: list[str]
    polls: Polls
    stamps: Stamps | None = None  # what is known of its clock, without the readings
    marks: str | None = None  # "start" or "end", if it is known which of them a stamp marks
    tick: float = 0.0  # the clock's resolution in seconds, where polls may share a reading
    has_durations: bool = True
    keys: dict[str, dict[str, float]] = field(default_factory=dict)  # as a scheduler logged them
    is_named_after_file: bool = False  # its one source, as no column names any
    counts: dict[str, tuple[int, int]] = field(default_factory=dict)  # first and last number

    def __post_init__(self) -> None:
        if self.stamps:
            self.stamps = replace(self.stamps, seconds=np.zeros(0))

    @property
    def clock(self) -> str | None:
        """`DATED`, or else a name for a clock that may be this file's alone."""
        if self.stamps is None:
            return None
        return DATED if self.stamps.is_dated else self.file

    @property
    def origin(self) -> float:
        return self.stamps.origin if self.stamps else 0.0


def source_order(sources: Ints) -> Ints:
    """The rows by source, with each one's in their order."""
    narrow = sources.astype(np.min_scalar_type(sources.max(initial=0)))  # which sorts far quicker
    return np.argsort(narrow, kind="stable")


def mostly_fall(steps: Floats) -> bool:
    """Whether the steps are those of a log whose latest row comes first."""
    return bool(np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0))


def steps_within(values: Floats, sources: Ints) -> Floats:
    """The steps from each value to the next of the same source."""
    order = source_order(sources)
    steps: Floats = np.diff(values[order])[np.diff(sources[order]) == 0]
    return steps


def check_source_count(count: int) -> None:
    if count > MAX_SOURCES:
        raise InputError(
            f"it names more than the limit of {MAX_SOURCES:,} sources; check --source-column"
        )
