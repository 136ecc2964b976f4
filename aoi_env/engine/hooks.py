"""Compiles a `Feature`'s hooks, and lays them out for `dispatch.py`."""

import dis
import functools
import math
import random
import types
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numba
import numpy as np

from aoi_env._jit.compiled import address_of, helper, inlined, unsigned
from aoi_env._jit.foreign import foreign, helpers_of, reason_of
from aoi_env._jit.intrinsics import IS_COMPILING
from aoi_env._jit.streams import uniform_at
from aoi_env._util.arrays import Floats, Records
from aoi_env._util.errors import InputError, blamed, brief, place_of
from aoi_env.engine import dispatch, forwarding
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
from aoi_env.engine.observation import Observed
from aoi_env.engine.state import Numbers, Outcome, record_type, records
from aoi_env.engine.step import World
from aoi_env.engine.variants import observable
from aoi_env.features.feature import HOOKS, READ, Feature, hooks_of, is_built_in
from aoi_env.model.objectives import FEATURE_COST
from aoi_env.model.system import System, applies_to, further_features, objective_of, shown_fields

# Compiles a `Feature`'s hook, behind an entry that `dispatch.py` can call by its address.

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


# Lays out a system's `Feature`s as `dispatch.py` reads them.

_MOST_FIELDS = 48  # each has a bit of one word


class Extension:
    """A path's block starts as `first`, and has `size` floats with the features' memory."""

    def __init__(self, system: System, numbers: Numbers) -> None:
        self.counts_cost, self._sources = objective_of(system) is FEATURE_COST, len(system)
        own = np.zeros((len(system), dispatch.PER_SOURCE))
        own[:, dispatch.PREVIOUS] = np.arange(len(system))
        own[:, dispatch.COST_HOOK] = -1 if self.counts_cost else dispatch.NO_COST
        parts, self._fields = [np.zeros(dispatch.HEADER), own], list(shown_fields(system))
        if len(self._fields) > _MOST_FIELDS:
            raise InputError(f"features may show {_MOST_FIELDS} fields, not {len(self._fields)}")
        self._rows: list[dict[str, Any]] = []
        self._hooks: list[tuple[Feature, str, Any, tuple[str, ...]]] = []
        memory = 0
        for feature in further_features(system):
            columns, applies, table, size = _prepared(system, feature)
            kept = np.zeros((len(system), dispatch.PER_RECORD))
            kept[:, dispatch.APPLIES], start = applies, sum(part.size for part in parts)
            places = {"own": start, "records": start + kept.size, "width": len(columns)}
            places["table"], places["table_end"] = numbers.place(feature, table)
            places |= {"memory": memory, "memory_end": (memory := memory + size)}
            parts += [kept, np.column_stack(list(columns.values()))]
            self._add(feature, places, tuple(columns))
            if feature.cost and self.counts_cost:
                stages = [row["stage"] for row in self._rows]
                own[applies, dispatch.COST_HOOK] = np.flatnonzero(
                    np.equal(stages, forwarding.COST)
                )[-1]
        if unread := {*self._fields} - {name for _, name, *_ in self._hooks}:
            # Only the assumed system has these fields. Their hook applies nowhere, and gives 0.
            nowhere = {
                "own": sum(part.size for part in parts),
                "stage": forwarding.READ,
                "is_first": 1,
            }
            self._rows += [
                nowhere | {"field_bit": self._fields.index(name)} for name in sorted(unread)
            ]
            parts.append(np.zeros(len(system) * dispatch.PER_RECORD))
        self.first = np.concatenate([part.ravel() for part in parts])
        self.size = len(self.first) + memory
        self.hooks = records(len(self._rows), dispatch.HOOK_FIELDS)
        for number, row in enumerate(self._rows):
            for name, value in row.items():
                self.hooks[name][number] = value + len(self.first) * name.startswith("memory")

    def link(self, world: World) -> None:
        """Addresses hold in one process only."""
        for row, (feature, name, hook, names) in enumerate(self._hooks):
            record = record_type(tuple((each, "f8") for each in names))
            self.hooks["address"][row] = address_for(feature, name, hook, record)
        self.hooks["dispatch"], self.hooks["write"] = _entries(world)

    def run_costs(self, block: Floats) -> Floats:
        """A view of each source's cost since it was last set to 0."""
        start = dispatch.HEADER + dispatch.RUN_COST
        return block[start :: dispatch.PER_SOURCE][: self._sources]

    def __getstate__(self) -> dict[str, Any]:
        """Each feature pickles its own hooks."""
        return vars(self) | {"_hooks": [(f, name, names) for f, name, _, names in self._hooks]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._hooks = [(f, name, _all_hooks(f)[name], names) for f, name, names in state["_hooks"]]

    def _add(self, feature: Feature, places: dict[str, int], names: tuple[str, ...]) -> None:
        fields = {field.name: field for field in feature.fields}
        for name, hook in _all_hooks(feature).items():
            row = places | {"salt": zlib.crc32(feature.name.encode())}
            if name in HOOKS:
                row["stage"] = getattr(forwarding, name.upper())
            elif name in self._fields:
                row |= {"stage": forwarding.READ, "field_bit": self._fields.index(name)}
                row |= {"is_time": fields[name].is_time, "is_signed": fields[name].is_signed}
                row["is_first"] = all(name != earlier for _, earlier, *_ in self._hooks)
            else:
                continue
            self._rows.append(row)
            self._hooks.append((feature, name, hook, names))


def _all_hooks(feature: Feature) -> dict[str, Any]:
    return hooks_of(feature) | {field.name: field.read for field in feature.fields}


def _prepared(system: System, feature: Feature) -> tuple[dict[str, Any], Any, Floats, int]:
    """The columns of its records, the sources that it applies to, its table and its memory."""
    given: Any = {}
    what = f"prepare of the feature {feature.name!r}"
    if feature.prepare:
        with blamed(what):
            given = feature.prepare(system)
        what += place_of(feature.prepare) if hasattr(feature.prepare, "__code__") else ""
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must return a dict, not {brief(given)}")
    columns = _key_columns(system, feature) | dict.fromkeys(feature.state, 0.0) | dict(given)
    if "applies" not in columns:
        columns["applies"] = applies_to(feature, system)
    table, memory = columns.pop("table", ()), columns.pop("memory", 0)
    name = "table"
    try:
        table, name = np.array(table, float).ravel(), "memory"
        size = len(range(int(memory)))
        for name, column in columns.items():
            columns[name] = np.broadcast_to(np.asarray(column, float), len(system))
    except (TypeError, ValueError, OverflowError):
        wanted = {"table": "an array", "memory": "a size"}.get(name, "a number for each source")
        raise InputError(f"{what} must give {wanted} as {name!r}") from None
    return columns, columns["applies"] != 0, table, size


def _key_columns(system: System, feature: Feature) -> dict[str, Any]:
    """A word is its place among the key's words. A key that is not set and has no default is 0."""
    columns = {}
    for keys, owners in ((feature.keys, system.sources), (feature.system_keys, [system])):
        for key in keys:
            values = [owner.extra_keys.get(key.name, key.default) for owner in owners]
            if key.words:
                values = [key.words.index(v) if v in key.words else 0 for v in values]
            if all(isinstance(value, float | int | None) for value in values):
                columns[key.name] = [value or 0.0 for value in values]
    return columns


_addresses: list[int] = []


def _entries(world: World) -> list[int]:
    if not _addresses:
        outcome = Outcome(unsigned(0), 0.0, 0.0, 0.0, True)
        observed = Observed.blank(0, 0, np.empty(0), False)
        _addresses[:] = [
            address_of(dispatch.dispatch, world.model, 0, 0, outcome),
            address_of(dispatch.writer_after(len(observable())), world, observed, 0.0),
        ]
    return _addresses
