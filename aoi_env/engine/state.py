"""What the step reads and writes, and what a feature of real networks adds to it."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._jit.compiled import inlined, spliced, unsigned
from aoi_env._jit.intrinsics import IS_COMPILING
from aoi_env._util.arrays import Floats, Records, Streams
from aoi_env.model.system import System

# What the step and its hooks read and write.

Fields = tuple[tuple[str, str], ...]  # a name and a NumPy type for each


class _PlainRecord(np.void):  # type: ignore[misc]
    """Without the compiler too, a field is an attribute, even if NumPy has a method of its name."""

    def __getattribute__(self, name: str) -> Any:
        is_field = name in super().__getattribute__("dtype").fields
        return self[name] if is_field else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


@functools.cache
def record_type(fields: Fields | np.dtype[Any]) -> np.dtype[Any]:
    """Cached, because numba recognises a type that it has seen by its identity."""
    plain = fields if isinstance(fields, np.dtype) else np.dtype(list(fields), align=True)
    return plain if IS_COMPILING else np.dtype((_PlainRecord, plain))


def records(shape: int | tuple[int, ...], fields: Fields) -> Records:
    return np.zeros(shape, record_type(fields))


class State(NamedTuple):
    """One path, or with a leading axis on every field, many.

    An age is the clock less `born`, so a step costs O(1).
    """

    path: Any  # a record: its `row`, the `clock`, the free `server` and this poll's `poll_time`
    born: Floats  # when each source's newest delivered sample was taken
    scored: Floats  # the same where the ages are scored; without a relay, the same array
    streams: Streams  # each source's own random numbers
    sources: Records  # the features' hidden state; empty in the paper's world
    station: Records  # likewise what the base station keeps, which every observation reads
    extension: Floats  # all that `Feature`s keep; see `dispatch.py`


class Model(NamedTuple):
    """A system, in the form that compiled code reads."""

    sources: Records  # how each one's service is drawn, and the features' parameters
    numbers: Floats  # the tables that those records point into
    weights: Floats
    cost_parameters: Floats  # a row for each objective
    hooks: Records  # those of the system's `Feature`s; see `dispatch.py`
    paths: State  # for those hooks, which find their own row of it
    poll_time: float
    idle_time: float
    servers: int
    horizon: float  # the clock returns to 0 past this, so that long runs lose no precision
    features: int  # a bit for each of the step's features, set if the system has it


class Outcome(NamedTuple):
    """What comes of one step. Times count from its start."""

    source: int  # N for an idle step
    service: float
    duration: float
    sampled: float  # when the sample that it carries was taken
    delivered: bool


@spliced
def one_path(paths: State, row: int) -> State:
    born, scored, streams = paths.born[row], paths.scored[row], paths.streams[row]
    sources, station, extension = paths.sources[row], paths.station[row], paths.extension[row]
    return State(paths.path[row], born, scored, streams, sources, station, extension)


@inlined
def is_source(state: State, n: int) -> bool:
    """False for N, which stands for an idle step. numba compares mixed signs as floats."""
    return unsigned(n) < unsigned(len(state.born))


@inlined
def failed(outcome: Outcome) -> Outcome:
    return Outcome(outcome.source, outcome.service, outcome.duration, outcome.sampled, False)


@inlined
def lasting(outcome: Outcome, duration: float) -> Outcome:
    return Outcome(outcome.source, outcome.service, duration, outcome.sampled, outcome.delivered)


@inlined
def sampled_at(outcome: Outcome, sampled: float) -> Outcome:
    return Outcome(outcome.source, outcome.service, outcome.duration, sampled, outcome.delivered)


@inlined
def served(poll_time: float, source: int, service: float) -> Outcome:
    """The paper's poll: a fresh sample after the polling time, delivered after the service."""
    return Outcome(source, service, poll_time + service, poll_time, True)


# What a feature of real networks adds to the step. These are compiled into it.

Hook = Callable[[Model, State, Outcome], Outcome]
Allows = Callable[[Model, State, int], bool]
Pack = Callable[[System, "Numbers"], Mapping[str, ArrayLike]]
Upkeep = Callable[[Model, State, int], None]  # called for each source


class Numbers:
    """Builds `Model.numbers`. Sources that share a large table share its place."""

    def __init__(self) -> None:
        self._places: dict[Hashable, tuple[int, int]] = {}
        self._tables: list[Sequence[float] | Floats] = []
        self._size = 0

    def place(self, key: Hashable, table: Sequence[float] | Floats) -> tuple[int, int]:
        """Where the table starts and stops."""
        if key not in self._places:
            self._places[key] = self._size, self._size + len(table)
            self._tables.append(table)
            self._size += len(table)
        return self._places[key]

    def joined(self) -> Floats:
        return np.concatenate(self._tables, dtype=float)


class CoreField(NamedTuple):
    """A value for each source that a scheduler may observe."""

    name: str
    read: Callable[[Model, State, int], float]
    is_time: bool = False  # if so, it is observed over the source's `age_scale`
    is_signed: bool = False


@dataclass(frozen=True, eq=False)
class CoreFeature:
    """Its hooks run where `name` is in `system.features`, and then for every source.

    Each hook returns the outcome, revised or not. Every feature's `serve` runs before any
    `deliver`, and so on. The first four see a poll that starts. The last two see what ends the
    step, which may be a wait, or with several servers another poll.
    """

    name: str
    parameters: Fields = ()  # of `model.sources[n]`
    pack: Pack = lambda system, numbers: {}  # a column for each parameter
    state: Fields = ()  # of `state.sources[n]`, zero at the start of an episode
    station: Fields = ()  # likewise of `state.station[n]`
    instants: tuple[str, ...] = ()  # those of its fields that move back with the clock
    observed: tuple[CoreField, ...] = ()  # shown where the assumed system has the feature
    write: Callable[..., None] | None = None  # in place of `observed`: writes fields and the mask
    start: Upkeep | None = None  # at the start of an episode
    backdate: Upkeep | None = None  # after that, if the episode is to start in mid-run
    reseed: Upkeep | None = None  # draws anew all that follows the last look at a source
    shift: Upkeep | None = None  # anything else to do before the clock returns to 0
    allows: Allows | None = None  # whether a source may be polled now
    approach: Upkeep | None = None  # adds to `state.path.poll_time`, for the source to be polled
    serve: Hook | None = None  # how long the service takes
    deliver: Hook | None = None  # whether the update arrives
    settle: Hook | None = None  # what follows from those
    finish: Hook | None = None  # what its end brings
    score: Hook | None = None  # what it does to the ages that are scored; only observers see this
