"""The one writer of observations. It serves the environments, compiled rules and the evaluator."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
from llvmlite import ir

from aoi_env._jit.addresses import (
    IS_COMPILING,
    call,
    flags_at,
    floats_at,
    intrinsic,
    ints_at,
    record_at,
    singles_at,
    struct,
)
from aoi_env._jit.compiled import CFunction, helper, kernel, signed
from aoi_env._util.arrays import Floats, Ints, Observation
from aoi_env.engine.hooks import MAX_OBSERVATION, observed
from aoi_env.engine.layout import hook_at, model_at, path_at, run
from aoi_env.engine.model import Hook, Model
from aoi_env.engine.paths import Paths
from aoi_env.model.shown import Shown

# The fields of a base station. Of these, only `credit` is a feature's.
STANDARD = {
    "age": Shown(is_time=True),
    "server": Shown(),
    "credit": Shown(is_time=True, is_signed=True),
    "since_poll": Shown(is_time=True),
    "failures": Shown(),
}

# Compressed values are linear up to the knee, and logarithmic from there. So the bound is low
# enough for wrappers that rescale by it, and yet a value of 300,000 is told from a smaller one.
KNEE = 16.0
KNEE_WIDTH = 2.0
HIGHEST = 40.0
_LANES = 8
_BLOCK = 16  # values that are checked against the knee at once

_WRITER = struct(chains=np.int64, count=np.int64)  # a chain of hooks for each field
_writer_at = record_at(_WRITER)


def writer_of(model: Model, fields: Mapping[str, Shown | None], age_scale: Floats) -> int:
    """The address of what `write_fields` needs to write these fields, in their order.

    Times are divided by `age_scale`. A field that is `None` is not shown, and is passed over.
    """
    chains = []
    for name, shown in fields.items():
        hooks = _readers_of(model, name) if shown else []
        chains.append(_scaled_chain(model, hooks, shown or Shown(), age_scale))
    return _writer(model, chains)


def _writer(model: Model, chains: list[int]) -> int:
    return model.keep(np.array([(model.keep(np.array(chains, np.int64)), len(chains))], _WRITER))


def _scaled_chain(model: Model, hooks: list[Hook], shown: Shown, age_scale: Floats) -> int:
    scaling = {
        "scale": model.keep(1 / age_scale if shown.is_time else np.ones(len(age_scale))),
        "least": -MAX_OBSERVATION if shown.is_signed else 0.0,
    }
    return model.link([Hook(hook.function, {**hook.fields, **scaling}) for hook in hooks])


def _readers_of(model: Model, name: str) -> list[Hook]:
    if name == "server":
        return [Hook(_read_server, {})]
    if name in _OF_THE_STEP:
        function, array = _OF_THE_STEP[name]
        return [Hook(function, {"records": model.arrays[array].place})]
    hooks = []
    for part in model.parts:
        for field in part.feature.fields:
            if field.name == name:
                hooks += model.hooks_to_run(part, "read", field.read, f"the field {name}")
    return hooks


def _write_eight_times(typing: Any, out: Any, clock: Any, instants: Any, scale: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        doubles = ir.VectorType(ir.DoubleType(), _LANES)
        singles = ir.VectorType(ir.FloatType(), _LANES)
        instants, scale = (
            builder.load(builder.inttoptr(address, doubles.as_pointer()), align=8)
            for address in given[2:]
        )
        first = builder.insert_element(doubles(None), given[1], ir.IntType(32)(0))
        clock = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))
        values = builder.fmul(builder.fsub(clock, instants), scale)
        for relation, bound in ((">", 0.0), ("<", MAX_OBSERVATION)):
            bounds = doubles([bound] * _LANES)
            values = builder.select(builder.fcmp_ordered(relation, values, bounds), values, bounds)
        target = builder.inttoptr(given[0], singles.as_pointer())
        builder.store(builder.fptrunc(values, singles), target, align=4)

    return numba.void(numba.int64, numba.float64, numba.int64, numba.int64), generate


# Most decisions wait on the ages, and numba's own SIMD loops are made for far longer arrays.
_write_eight = intrinsic(_write_eight_times, plain=None)


@CFunction
def _read_time_since(hook: int, address: int, first: int, stop: int, out: int) -> int:
    clock = path_at(address).clock
    instants = address + hook_at(hook).records
    scale = hook_at(hook).scale
    n = 0
    while n < stop:
        if IS_COMPILING and stop >= _LANES:
            n = n if n < stop - _LANES else stop - _LANES  # the last eight may overlap
            _write_eight(out + 4 * n, clock, instants + 8 * n, scale + 8 * n)
            n += _LANES
        else:
            time = clock - floats_at(instants)[n]
            singles_at(out)[n] = observed(time * floats_at(scale)[n], 0.0)
            n += 1
    return 0


@CFunction
def _read_count(hook: int, address: int, first: int, stop: int, out: int) -> int:
    counts = floats_at(address + hook_at(hook).records)
    for n in range(stop):
        singles_at(out)[n] = counts[n]
    return 0


@CFunction
def _read_server(hook: int, address: int, first: int, stop: int, out: int) -> int:
    singles_at(out)[path_at(address).server] = 1.0
    return 0


_OF_THE_STEP = {
    "age": (_read_time_since, "born at"),
    "since_poll": (_read_time_since, "polled at"),
    "failures": (_read_count, "failed polls"),
}


@helper
def write_fields(writer: int, address: int, values: int, stride: int) -> None:
    """Write a path's fields as float32, each `stride` bytes after the last.

    What a field has nothing to say of is left as it is, so the values must begin as zeros.
    """
    size = model_at(path_at(address).model).size
    chains = ints_at(_writer_at(writer).chains)
    for k in range(_writer_at(writer).count):
        run(chains[k], address, signed(0), size, values + k * stride)


@helper
def write_mask(address: int, mask: int) -> None:
    """Write a byte for each source of a path, which is 1 if it may be polled now."""
    model = model_at(path_at(address).model)
    for n in range(model.size):
        flags_at(mask)[n] = 1
    run(model.allows, address, signed(0), model.size, mask)


@helper
def write_row(
    writer: int, address: int, values: Observation, mask: Any, row: int, rows: int, size: int
) -> None:
    """Write one of so many paths. An array that is empty is left out.

    The flat `values` go by field, path and source, with room for `size` sources. The flat `mask`
    goes by path and action, of which the last is to wait.
    """
    if len(values):
        write_fields(writer, address, signed(values.ctypes.data) + 4 * row * size, 4 * rows * size)
    if len(mask):
        write_mask(address, signed(mask.ctypes.data) + row * (size + 1))
        mask[row * (size + 1) + size] = 1


def observe(
    paths: Paths, writers: Ints, size: int, width: int, as_network: bool
) -> tuple[Observation, Any]:
    """The values and the mask of all paths, in new arrays that are laid out as `write_row` says.

    Each path has `width` values. Only `as_network` is there a mask, and are they compressed.
    """
    values = np.zeros(len(paths) * width, np.float32)
    mask = np.zeros(len(paths) * (size + 1) if as_network else 0, np.int8)
    if _write_rows(
        writers, paths.addresses, values, mask, size, compress.address if as_network else 0
    ):
        raise paths.mistake()
    return values, mask


def read_hidden(path: Paths, feature: str, read: Callable[..., Any], ahead: float) -> Observation:
    """What a hook like a field's reads of one path, so long from now. It is 0 without the feature.

    Reading may move the feature's state on, so give it a copy.
    """
    model = path.models[0]
    path.header["ahead"] = ahead
    writers = np.array([_hidden_writer(model, feature, read)])
    return observe(path, writers, len(model.system), len(model.system), as_network=False)[0]


@functools.lru_cache(maxsize=64)
def _hidden_writer(model: Model, feature: str, read: Callable[..., Any]) -> int:
    parts = [part for part in model.parts if part.name == feature]
    hooks = [hook for part in parts for hook in model.hooks_to_run(part, "read", read)]
    return _writer(model, [_scaled_chain(model, hooks, Shown(), np.ones(len(model.system)))])


@kernel
def _write_rows(
    writers: Ints, addresses: Ints, values: Observation, mask: Any, size: int, compress: int
) -> int:
    faults = 0
    for row in range(len(addresses)):
        write_row(writers[row], addresses[row], values, mask, row, len(addresses), size)
        faults |= path_at(addresses[row]).fault
    if compress:
        call(compress, values.ctypes.data, len(values))
    return faults


@helper(inline=False)
def _compressed(value: float) -> float:
    size = KNEE + KNEE_WIDTH * math.log1p((abs(value) - KNEE) / KNEE_WIDTH)
    return math.copysign(size if size < HIGHEST else HIGHEST, value)


@CFunction
def compress(address: int, count: int) -> int:
    """Compress so many float32 values in place. High ones are rare, so it skips whole blocks."""
    values = singles_at(address)
    start = 0
    while start < count:
        if start + _BLOCK <= count:
            is_high = False
            for k in range(_BLOCK):
                is_high |= abs(values[start + k]) > np.float32(KNEE)
            if not is_high:
                start += _BLOCK
                continue
        stop = start + _BLOCK if start + _BLOCK < count else count
        while start < stop:
            if abs(values[start]) > np.float32(KNEE):
                values[start] = _compressed(np.float64(values[start]))
            start += 1
    return 0
