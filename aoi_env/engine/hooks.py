"""Compiles a `Feature`'s hook, behind an entry that `dispatch.py` can call by its address."""

import dis
import functools
import math
import random
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import address_of, helper, inlined
from aoi_env._support.errors import InputError
from aoi_env._support.foreign import foreign, helpers_of, reason_of
from aoi_env._support.intrinsics import IS_COMPILING
from aoi_env._support.origins import place_of
from aoi_env._support.streams import uniform_at
from aoi_env.engine.dispatch import (
    DELIVERED,
    DRAWS,
    HOOK_FIELDS,
    PER_RECORD,
    POLL_TIME,
    SAMPLED_AT,
    SEED,
    SERVICE,
    Call,
)
from aoi_env.extensions.feature import HOOKS, READ, Feature, is_built_in
from aoi_env.features.state import record_type, records

_POLL = record_type(
    tuple((name, "f8") for name in ("poll_time", "service", "sampled_at", "delivered"))
)
_OTHER_STREAM = np.uint64(1 << 60)
_BY_NUMBA = "run with NUMBA_DISABLE_JIT=1 for its line"


class Step(NamedTuple):
    """What a hook may read beside its source. docs/extending.md describes it."""

    n: int
    now: float
    age: float
    previous: int
    rounding: float
    sources: Records
    table: Floats
    memory: Floats
    stream: Floats

    def random(self) -> float:
        self.stream[DRAWS] += 1
        return uniform_at(np.uint64(self.stream[SEED]) + _OTHER_STREAM, int(self.stream[DRAWS]))

    def random_at(self, place: int) -> float:
        return uniform_at(np.uint64(self.stream[SEED]), place)


@numba.extending.overload_method(numba.types.BaseNamedTuple, "random", jit_options={"_nrt": False})
def _random(self):  # type: ignore[no-untyped-def]
    return _plain(Step.random) if self.instance_class is Step else None


@numba.extending.overload_method(
    numba.types.BaseNamedTuple, "random_at", jit_options={"_nrt": False}
)
def _random_at(self, place):  # type: ignore[no-untyped-def]
    return _plain(Step.random_at) if self.instance_class is Step else None


def _plain(method: Any) -> Any:
    """Without annotations, which numba would compare with those of the two functions above."""
    return types.FunctionType(method.__code__, method.__globals__)


def address_for(feature: Feature, name: str, hook: Any, record: np.dtype[Any]) -> int:
    """`name` is a stage, or that of a field."""
    what = f"{name if name in HOOKS else f'the field {name}'} of the feature {feature.name!r}"
    stage = name if name in HOOKS else "read"
    if is_built_in(feature):
        return _address(_ours(hook), stage, record, what)
    what += place_of(hook)
    for function in (hook, *helpers_of(hook)):
        if line := _draws_globally(getattr(function, "py_func", function)):
            raise InputError(
                f"{what} draws on a global generator in line {line}, so no seed would repeat a "
                "run; use step.random()"
            )
    return _address(
        _tried(foreign(hook, plain_helpers=True), stage, record, what), stage, record, what
    )


@functools.cache
def _ours(function: Any) -> Any:
    """The same function with its helpers, compiled as the step's own are, and so cached on disk."""

    def compiled(value: Any) -> Any:
        if not getattr(value, "__name__", "") or isinstance(value, type):
            return value
        if isinstance(value, types.FunctionType):
            return _ours(value)
        if isinstance(value, types.ModuleType) and value.__name__.startswith("aoi_env."):
            module = types.ModuleType(f"compiled {value.__name__}")
            vars(module).update(named(vars(value)))
            return module
        return value

    def named(scope: dict[str, Any]) -> dict[str, Any]:
        return {name: compiled(scope[name]) for name in function.__code__.co_names if name in scope}

    scope = named(function.__globals__) | {"__name__": function.__module__}
    return inlined(types.FunctionType(function.__code__, scope))


def _draws_globally(function: Any) -> int | None:
    """The line in which it names one of NumPy's or Python's."""
    value, line = None, None
    for instruction in dis.get_instructions(function):
        if instruction.opname == "LOAD_GLOBAL":
            value = function.__globals__.get(instruction.argval)
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(
            value, types.ModuleType
        ):
            value = getattr(value, instruction.argval, None)
        else:
            value = None
        line = instruction.positions and instruction.positions.lineno
        if isinstance(getattr(value, "__self__", None), np.random.RandomState | random.Random):
            return line
    return None


@functools.cache
def _tried(hook: Any, stage: str, record: np.dtype[Any], what: str) -> Any:
    """A user's hook is compiled alone, so that its faults are told apart from ours."""
    if not IS_COMPILING:
        return hook
    sources, floats = np.zeros(1, record), np.zeros(1)
    step = Step(0, 0.0, 0.0, 0, 0.0, sources, floats, floats, floats)
    examples = {"source": sources[0], "step": step, "poll": np.zeros(1, _POLL)[0], "duration": 0.0}
    kinds = tuple(numba.typeof(examples[name]) for name in HOOKS.get(stage, READ))
    try:
        hook.compile(kinds)
    except Exception as error:  # numba lets plain errors through too
        raise InputError(
            f"numba cannot compile {what}, whose source has {', '.join(record.names or ())}: "
            f"{reason_of(error)}"
        ) from None
    returned = hook.overloads[kinds].signature.return_type
    is_number = isinstance(returned, numba.types.Number | numba.types.Boolean)
    if stage in ("allows", "cost", "read") and not is_number:
        raise InputError(f"{what} must always return a number, not {returned}")
    if stage not in ("allows", "cost", "read") and returned != numba.types.none:
        raise InputError(f"{what} must return nothing; it changes source and poll in place")
    failure = f"{what} raised an error, as with an index out of range; {_BY_NUMBA}"

    def guarded(*arguments: Any) -> Any:
        try:
            return hook(*arguments)
        except Exception:  # numba cannot raise from within this block
            pass
        raise InputError(failure)

    compiled = numba.njit(guarded)
    compiled.stamp = None
    return compiled


def _caller(hook: Any, stage: str, what: str) -> Callable[..., float]:
    """`call(source, step, block, duration)` gives the hook its arguments, and checks its work."""
    bad_cost, bad_field = f"{what} gave a cost below 0, or NaN", f"{what} is not finite"
    bad_time = f"{what} left poll.service or poll.poll_time below 0, or not finite"
    bad_sample = f"{what} left poll.sampled_at after step.now, or NaN"
    is_late = f"{what} changed what it cannot: approach sets poll_time, and serve the rest of poll"

    def start(source: Any, step: Step, block: Floats, duration: float) -> float:
        hook(source, step)
        return 1.0

    def read(source: Any, step: Step, block: Floats, duration: float) -> float:
        value = np.float64(hook(source, step))
        if not math.isfinite(value):
            raise InputError(bad_field)
        return value

    def cost(source: Any, step: Step, block: Floats, duration: float) -> float:
        value = np.float64(hook(source, step, duration))
        if not value >= 0:
            raise InputError(bad_cost)
        return value

    is_approach, is_serve = stage == "approach", stage == "serve"

    def with_poll(source: Any, step: Step, block: Floats, duration: float) -> float:
        poll_time, rest = block[POLL_TIME], (block[SERVICE], block[SAMPLED_AT], block[DELIVERED])
        hook(source, step, block[: DELIVERED + 1].view(_POLL)[0])
        if not (0 <= block[POLL_TIME] < math.inf and 0 <= block[SERVICE] < math.inf):
            raise InputError(bad_time)
        if is_serve and not block[SAMPLED_AT] <= step.now + step.rounding:
            raise InputError(bad_sample)
        is_same = rest == (block[SERVICE], block[SAMPLED_AT], block[DELIVERED])
        if not ((is_serve or is_same) and (is_approach or poll_time == block[POLL_TIME])):
            raise InputError(is_late)
        return 1.0

    callers = {"start": start, "reseed": start, "allows": read, "read": read, "cost": cost}
    return inlined(callers.get(stage, with_poll))


@functools.cache
def _address(hook: Any, stage: str, record: np.dtype[Any], what: str) -> int:
    call = _caller(hook, stage, what)

    @helper
    def entry(given: Call, duration: float) -> float:
        row, block, n = given.hook, given.block, given.n
        sources = block[row.records : row.records + row.width * given.size].view(record)
        table, memory = given.numbers[row.table : row.table_end], block[row.memory : row.memory_end]
        stream = block[row.own + PER_RECORD * n : row.own + PER_RECORD * (n + 1)]
        now, age, previous, rounding = given.now, given.age, given.previous, given.rounding
        step = Step(n, now, age, previous, rounding, sources, table, memory, stream)
        return call(sources[n], step, block, duration)

    example = Call(records(1, HOOK_FIELDS)[0], np.zeros(1), np.zeros(1), 0, 0, 0.0, 0.0, 0, 0.0)
    return address_of(entry, example, 0.0)
