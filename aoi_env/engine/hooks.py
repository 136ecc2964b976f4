"""A feature's hook as a `CFunction`: compiled alone, behind an entry that gives it arguments."""

import functools
import math
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload_method

from aoi_env._jit.addresses import array_at, flags_at, floats_at, record_at, singles_at, words_at
from aoi_env._jit.compiled import HELPER_OPTIONS, CFunction, helper, specialise
from aoi_env._jit.streams import fraction, uniform, word_at
from aoi_env._util.arrays import Floats, Records
from aoi_env.engine.layout import POLL_PLACE, hook_at, model_at, path_at, rounding_of, seen_poll_at

MAX_OBSERVATION = float(np.finfo(np.float32).max)
# The mistakes that a hook can make. `path.fault` is one of these, added to the hook's own number.
RAISED, BAD_VALUE, BAD_SAMPLE, OUT_OF_TURN = range(4)

# The arrays of a `Step`. Each is `None` for a hook that never names it, which then compiles sooner.
ARRAYS = frozenset(["sources", "table", "memory"])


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
    hook_address: int
    path_address: int

    def random(self) -> float:
        streams = words_at(self.path_address + hook_at(self.hook_address).streams)
        return uniform(streams, self.n)

    def random_at(self, place: int) -> float:
        streams = words_at(self.path_address + hook_at(self.hook_address).streams)
        size = model_at(path_at(self.path_address).model).size
        return fraction(word_at(np.uint64(streams[size + self.n]), place))


def _teach_numba_the_methods() -> None:
    """Numba knows a named tuple's fields, but none of its methods."""

    def compiled(method: Any, kind: Any) -> Any:
        # Without its annotations, which numba would compare with those of the lambdas below.
        unannotated = types.FunctionType(method.__code__, method.__globals__)
        return unannotated if getattr(kind, "instance_class", None) is Step else None

    options = HELPER_OPTIONS | {"forceinline": True}
    # On the wider type, so that a field of one of these names in any other tuple is found first.
    teach = functools.partial(overload_method, numba.types.BaseTuple, jit_options=options)
    teach("random")(lambda self: compiled(Step.random, self))
    teach("random_at")(lambda self, place: compiled(Step.random_at, self))


_teach_numba_the_methods()


@helper
def _nothing(address: int, size: int) -> Any:
    return None


@specialise
def _step_maker(record: np.dtype[Any] | None, arrays: frozenset[str]) -> Callable[..., Step]:
    """`record` is that of `step.sources`, if that is among the `arrays`."""
    sources_at = _nothing if record is None else array_at(record)
    table_at = array_at(np.dtype(float), is_writable=False) if "table" in arrays else _nothing
    memory_at = array_at(np.dtype(float)) if "memory" in arrays else _nothing

    @helper
    def step_of(hook: int, address: int, n: int) -> Step:
        row = hook_at(hook)
        path = path_at(address)
        model = model_at(path.model)
        time = path.clock + path.ahead
        return Step(
            n,
            path.origin + time,
            time - floats_at(address + model.born)[n],
            path.previous,
            rounding_of(address),
            sources_at(address + row.records, model.size),
            table_at(row.table, row.table_count),
            memory_at(address + row.own, row.own_count),
            hook,
            address,
        )

    return step_of


@helper
def _moved(step: Step, n: int, now: float, age: float) -> Step:
    """The same step for another source or time. A loop so works out the rest only once."""
    return Step(n, now, age, *step[3:])


@helper
def observed(value: float, least: float) -> float:
    """A value within the bounds of an observation. Rounding may have put a time below 0."""
    value = value if value > least else least
    return value if value < MAX_OBSERVATION else MAX_OBSERVATION


@specialise
def entry_of(stage: str, function: Any, record: np.dtype[Any], arrays: frozenset[str]) -> CFunction:
    """The function for a `HOOK`, which calls the compiled hook of this stage for each source.

    The stage of an observed field is `"read"`. `record` is the type of the hook's `source`, and
    `arrays` are those of its `step` that it names.
    """
    source_at = record_at(record)
    step_of = _step_maker(record if "sources" in arrays else None, arrays)

    def act(hook: int, address: int, first: int, stop: int, out: int) -> int:
        row = hook_at(hook)
        for n in range(first, stop):
            if flags_at(row.applies)[n]:
                function(source_at(address + row.records, n), step_of(hook, address, n))
        return 0

    def act_on_poll(hook: int, address: int, n: int, stop: int, out: int) -> int:
        row = hook_at(hook)
        if flags_at(row.applies)[n]:
            poll = seen_poll_at(address + POLL_PLACE)
            function(source_at(address + row.records, n), step_of(hook, address, n), poll)
        return 0

    closes = stage == "allows"

    def answer(hook: int, address: int, first: int, stop: int, out: int) -> int:
        """Write each source's field, or clear its flag if it may not be polled."""
        row = hook_at(hook)
        path = path_at(address)
        step = step_of(hook, address, first)
        time = path.clock + path.ahead
        born = floats_at(address + model_at(path.model).born)
        applies = flags_at(row.applies)
        records = address + row.records
        scale = floats_at(row.scale)
        least = row.least
        check = 0.0  # it becomes NaN if any value is not finite
        for n in range(first, stop):
            if applies[n]:
                value = function(source_at(records, n), _moved(step, n, step.now, time - born[n]))
                check += 0.0 * value
                if closes:
                    flags_at(out)[n - first] &= 1 if value else 0
                else:
                    singles_at(out)[n] = observed(value * scale[n], least)
        if check != 0:
            path.fault = row.fault + BAD_VALUE
        return 0

    def backdate(hook: int, address: int, first: int, stop: int, out: int) -> int:
        row = hook_at(hook)
        path = path_at(address)
        for n in range(first, stop):
            if flags_at(row.applies)[n]:
                age = function(source_at(address + row.records, n), step_of(hook, address, n))
                if 0 <= age < math.inf:
                    floats_at(address + model_at(path.model).born)[n] = path.clock - age
                else:
                    path.fault = row.fault + BAD_VALUE
        return 0

    def count_cost(hook: int, address: int, first: int, stop: int, out: int) -> int:
        """Add each source's cost since it was last counted."""
        row = hook_at(hook)
        path = path_at(address)
        model = model_at(path.model)
        step = step_of(hook, address, first)
        origin = path.origin
        until = path.clock + path.ahead
        applies = flags_at(row.applies)
        records = address + row.records
        counted_until = floats_at(address + row.instants)
        sums = floats_at(address + row.column)
        scored = floats_at(address + model.scored)
        weights = floats_at(model.weights)
        weighted = 0.0
        are_sound = True
        for n in range(first, stop):
            since = counted_until[n]
            if applies[n] and since < until:
                age = since - scored[n]
                then = _moved(step, n, origin + since, age if age > 0 else 0.0)
                cost = function(source_at(records, n), then, until - since)
                are_sound &= cost >= 0
                counted_until[n] = until
                sums[n] += cost
                weighted += weights[n] * cost
        if not are_sound:
            path.fault = row.fault + BAD_VALUE
        if row.weight:
            path.step_cost += weighted
        return 0

    entries = {
        **dict.fromkeys(["start", "reseed", "tick"], act),
        **dict.fromkeys(["approach", "serve", "finish"], act_on_poll),
        **dict.fromkeys(["allows", "read"], answer),
        "backdate": backdate,
        "cost": count_cost,
    }
    return CFunction(entries[stage])
