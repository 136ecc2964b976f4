"""What the step and its hooks read and write."""

import functools
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Records, Streams
from aoi_env._support.compiled import inlined, spliced, unsigned
from aoi_env._support.intrinsics import IS_COMPILING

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
