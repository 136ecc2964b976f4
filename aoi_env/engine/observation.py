"""The one writer of observations. It serves the environments, compiled rules and the evaluator."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_env._jit.compiled import each_enabled, helper, inlined, specialise, unsigned
from aoi_env._jit.intrinsics import count_ones, pointer_to, trailing_zeros
from aoi_env._util.arrays import Floats, Observation
from aoi_env.engine.state import Allows, CoreFeature, CoreField, Model, State, one_path
from aoi_env.engine.step import World, always

MAX_OBSERVATION = float(np.finfo(np.float32).max)
# Compressed values are linear up to the knee, and logarithmic from there. So the bound is low
# enough for wrappers that rescale by it, and yet a value of 300,000 is told from a smaller one.
KNEE, KNEE_WIDTH, HIGHEST = 16.0, 2.0, 40.0
_BLOCK = 64  # values, one for each bit of a word


class Observed(NamedTuple):
    """What to write, and where. The arrays are flat, so that one type serves one path and many."""

    values: Observation  # by shown field, path and source
    mask: NDArray[np.int8]  # by path and action; empty if it is not wanted
    per_age: Floats  # one over each source's `age_scale`
    shown: int  # a bit for each of the writer's fields; those of one feature are shown together
    compresses: bool

    @classmethod
    def blank(
        cls, shown: int, rows: int, per_age: Floats, mask: bool, compresses: bool = False
    ) -> "Observed":
        values = np.zeros(shown.bit_count() * rows * len(per_age), np.float32)
        is_open = np.ones(mask * rows * (len(per_age) + 1), np.int8)
        return cls(values, is_open, per_age, shown, compresses)


Observe = Callable[[World, Observed], None]


@inlined
def _age(model: Model, state: State, n: int) -> float:
    return float(state.path.clock - state.born[n])


AGE: CoreField = CoreField("age", _age, is_time=True)


def fields_of(features: tuple[CoreFeature, ...]) -> tuple[CoreField, ...]:
    """In the order in which they are written."""
    return AGE, *(field for feature in features for field in feature.observed)


@specialise
def writer_with(features: tuple[CoreFeature, ...]) -> Observe:
    """The compiled `observe(world, observed)`, which writes every path, a feature at a time."""
    is_full = any(feature.allows for feature in features)
    passes, first = [_pass((AGE,), 0, None, 0, not is_full)], 1
    for place, feature in enumerate(features):
        if feature.write:
            passes.append(feature.write)
        elif feature.observed or feature.allows:
            passes.append(_pass(feature.observed, first, feature.allows, 1 << place, not is_full))
            first += len(feature.observed)
    write = each_enabled(passes)

    @inlined
    def observe(world: World, observed: Observed) -> None:
        mask = observed.mask
        for place in range(len(mask) if is_full else 0):
            mask[place] = 1
        write(-1, world, observed)
        if is_full:
            written = count_ones(observed.shown) * world.paths.born.size
            _bound(observed.values, written, observed.compresses)

    return observe


def _pass(
    fields: tuple[CoreField, ...], first: int, allows: Allows | None, bit: int, caps: bool
) -> Callable[[World, Observed], None]:
    """Writes one feature's fields, from number `first`, and closes the sources that it bars.

    With `caps` it keeps each value finite itself. Otherwise `_bound` does so afterwards.
    """
    write_source = _source_writer(fields, caps)
    may_close, is_open = bool(allows), allows or always
    field_bits = (1 << len(fields)) - 1 << first

    @inlined
    def write_rows(world: World, target: Observed, shows: bool, closes: bool) -> None:
        # Copies on the stack, which no store into the arrays can change, stay in registers.
        model, paths = pointer_to(world.model), pointer_to(world.paths)
        observed, (rows, size) = pointer_to(target), paths.born.shape
        stride = unsigned(rows * size)
        place = stride * unsigned(count_ones(observed.shown & (1 << first) - 1))
        for row in range(unsigned(rows)):
            state = pointer_to(one_path(paths, row))
            for n in range(unsigned(size)):
                is_allowed = is_open(model, state, n)
                if shows:
                    write_source(model, state, n, observed, place + n, stride)
                if closes:
                    observed.mask[row * unsigned(size + 1) + n] &= is_allowed
            place += unsigned(size)

    @inlined
    def write(world: World, observed: Observed) -> None:
        shows = field_bits != 0 and observed.shown & field_bits == field_bits
        closes = may_close and world.model.features & bit != 0 and len(observed.mask) > 0
        if shows and closes:  # apart, so that this copy of the loop tests neither
            write_rows(world, observed, shows, closes)
        elif shows or closes:
            write_rows(world, observed, shows, not shows)

    return write


@inlined
def _write_nothing(*arguments: object) -> None:
    pass


def _source_writer(fields: tuple[CoreField, ...], caps: bool) -> Callable[..., None]:
    if not fields:
        return _write_nothing
    (_, read, is_time, is_signed), write_rest = fields[0], _source_writer(fields[1:], caps)
    may_round_below_zero = is_time and not is_signed

    @inlined
    def write(
        model: Model, state: State, n: int, observed: Observed, place: int, stride: int
    ) -> None:
        value = read(model, state, n) * (observed.per_age[n] if is_time else 1.0)
        write_rest(model, state, n, observed, place + stride, stride)
        value = value if not may_round_below_zero or value > 0 else 0.0
        observed.values[place] = min(value, MAX_OBSERVATION) if caps else value

    return write


@inlined
def _compressed(size: float) -> float:
    return min(KNEE + KNEE_WIDTH * math.log(1 + (size - KNEE) / KNEE_WIDTH), HIGHEST)


@helper
def _bound(values: Observation, count: int, compresses: bool) -> None:
    """High values are rare and come at random, so a branch on each would often be mispredicted."""
    limit = np.float32(KNEE if compresses else MAX_OBSERVATION)
    for start in range(0, count, _BLOCK):
        are_high = unsigned(0)
        for k in range(unsigned(min(_BLOCK, count - start))):
            are_high |= unsigned(abs(values[unsigned(start) + k]) > limit) << k
        while are_high:
            place = unsigned(start) + trailing_zeros(are_high)
            size = _compressed(abs(float(values[place]))) if compresses else MAX_OBSERVATION
            values[place] = math.copysign(size, values[place])
            are_high &= are_high - unsigned(1)
