"""The one writer of observations. It serves the environments, compiled rules and the evaluator."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import inlined, specialise, unsigned
from aoi_env._support.intrinsics import Pointer, pointee
from aoi_env.engine.step import World, allowed_by
from aoi_env.features.feature import Feature, Field
from aoi_env.features.state import Model, State, one_path

MAX_OBSERVATION = float(np.finfo(np.float32).max)


class Observed(NamedTuple):
    """What to write, and where. The arrays are flat, so that one type serves one path and many."""

    values: Observation  # by shown field, path and source
    mask: NDArray[np.int8]  # by path and action; empty if it is not wanted
    per_age: Floats  # one over each source's `age_scale`
    shown: int  # a bit for each of the writer's fields

    @classmethod
    def blank(cls, shown: int, rows: int, per_age: Floats, mask: bool) -> "Observed":
        values = np.zeros(shown.bit_count() * rows * len(per_age), np.float32)
        return cls(values, np.ones(mask * rows * (len(per_age) + 1), np.int8), per_age, shown)


Observe = Callable[[Pointer[World], Pointer[Observed]], None]
_WriteFields = Callable[[World, Observed], int]


@inlined
def _age(model: Model, state: State, n: int) -> float:
    return float(state.path.clock - state.born[n])


AGE = Field("age", _age, is_time=True)


def fields_of(features: tuple[Feature, ...]) -> tuple[Field, ...]:
    """In the order in which they are written."""
    return AGE, *(field for feature in features for field in feature.observed)


@specialise
def writer_with(features: tuple[Feature, ...]) -> Observe:
    """The compiled `observe(world, observed)`, which writes every path."""
    write_fields, allows = _fields_writer(fields_of(features)), allowed_by(features)
    may_wait = any(feature.allows for feature in features)

    @inlined
    def observe(world: Pointer[World], observed: Pointer[Observed]) -> None:
        write_fields(pointee(world), pointee(observed))
        (model, paths, _), mask = pointee(world), pointee(observed).mask
        rows, size = paths.born.shape
        for row in range(rows if may_wait and len(mask) else 0):
            state, first = one_path(paths, row), row * (size + 1)
            for n in range(size):
                mask[unsigned(first + n)] = allows(model, state, unsigned(n))
            mask[unsigned(first + size)] = 1

    return observe


@specialise
def _fields_writer(fields: tuple[Field, ...]) -> _WriteFields:
    """The compiled function returns how many values it wrote."""
    if not fields:
        return _write_nothing
    earlier, bit = _fields_writer(fields[:-1]), 1 << len(fields) - 1
    _, read, is_time, is_signed = fields[-1]
    lowest = -MAX_OBSERVATION if is_signed else 0.0

    @inlined
    def write(world: World, observed: Observed) -> int:
        written, (rows, size) = earlier(world, observed), world.paths.born.shape
        for row in range(rows if observed.shown & bit else 0):
            state = one_path(world.paths, row)
            for n in range(size):
                value = read(world.model, state, unsigned(n))
                value *= observed.per_age[n] if is_time else 1.0
                observed.values[unsigned(written + n)] = min(max(value, lowest), MAX_OBSERVATION)
            written += size
        return written

    return write


@inlined
def _write_nothing(world: World, observed: Observed) -> int:
    return 0
