"""What stands between a user's hook and the engine, so that a mistake gets a clear message."""

import dis
import functools
import math
import random
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from aoi_env._jit.addresses import IS_COMPILING
from aoi_env._jit.compiled import CFunction
from aoi_env._jit.foreign import all_names, helpers_of, reason_of
from aoi_env._util.arrays import read_only
from aoi_env._util.errors import InputError
from aoi_env.engine.hooks import BAD_SAMPLE, BAD_VALUE, OUT_OF_TURN, RAISED, Step
from aoi_env.engine.layout import SEEN_POLL, hook_at, path_at, rounding_of, run
from aoi_env.features.feature import HOOKS, READ, Feature, hooks_of, is_built_in
from aoi_env.model.system import System, features_of

_ANSWERING = "allows", "cost", "read", "backdate"  # the stages whose hooks return a number
_BAD_TIME = "left poll.service, poll.poll_time or poll.timeout below 0, or not finite"
_BAD_VALUES = {
    **dict.fromkeys(["approach", "serve", "finish"], _BAD_TIME),
    "cost": "gave a cost below 0, or NaN",
    "backdate": "gave an age below 0, or not finite",
}
_MESSAGES = {
    RAISED: "raised an error, as with an index out of range; run with NUMBA_DISABLE_JIT=1 for its "
    "line",
    BAD_SAMPLE: "left poll.sampled_at after step.now, or NaN",
    OUT_OF_TURN: "changed what it cannot: approach sets poll_time, and serve the rest of poll",
}
MISTAKE_COUNT = 1 + max(BAD_VALUE, *_MESSAGES)
_DRAWS = frozenset(["random", "random_at"])


def all_hooks(feature: Feature) -> list[Callable[..., Any]]:
    """A feature's hooks, with the functions that read its fields."""
    return [*hooks_of(feature).values(), *(field.read for field in feature.fields)]


def message_of(stage: str, mistake: int) -> str:
    """What a hook of this stage has done, if it has made this mistake."""
    if mistake == BAD_VALUE:
        return _BAD_VALUES.get(stage, "is not finite")
    return _MESSAGES[mistake]


@functools.cache
def guarded(hook: Any, stage: str, record: np.dtype[Any], arrays: frozenset[str], what: str) -> Any:
    """The compiled hook, tried alone, within a function that turns its errors into a fault."""
    for function in (hook, *helpers_of(hook)):
        if line := _draws_globally(getattr(function, "py_func", function)):
            raise InputError(
                f"{what} draws on a global generator in line {line}, so no seed would repeat a "
                "run; use step.random()"
            )
    if not IS_COMPILING:  # its errors are then raised as they are, with their lines
        return hook
    _check_compiles(hook, stage, record, arrays, what)

    def answer(*arguments: Any) -> Any:
        try:
            return np.float64(hook(*arguments))
        except Exception:
            step = arguments[1]
            path_at(step.path_address).fault = hook_at(step.hook_address).fault + RAISED
        return 0.0

    def act(*arguments: Any) -> None:
        try:
            hook(*arguments)
        except Exception:
            step = arguments[1]
            path_at(step.path_address).fault = hook_at(step.hook_address).fault + RAISED

    compiled = numba.njit(forceinline=True)(answer if stage in _ANSWERING else act)
    compiled.stamp = None
    return compiled


def _check_compiles(
    hook: Any, stage: str, record: np.dtype[Any], arrays: frozenset[str], what: str
) -> None:
    sources = np.zeros(1, record)
    given = {"sources": sources, "table": read_only(np.zeros(1)), "memory": np.zeros(1)}
    named: Any = {name: given[name] if name in arrays else None for name in given}
    examples = {
        "source": sources[0],
        "step": Step(0, 0.0, 0.0, 0, 0.0, **named, hook_address=0, path_address=0),
        "poll": np.zeros(1, SEEN_POLL)[0],
        "duration": 0.0,
    }
    kinds = tuple(numba.typeof(examples[name]) for name in HOOKS.get(stage, READ))
    try:
        hook.compile(kinds)
    except Exception as error:  # numba lets plain errors through too
        raise InputError(
            f"numba cannot compile {what}, whose source has {', '.join(record.names or ())}: "
            f"{reason_of(error)}"
        ) from None
    returned = hook.overloads[kinds].signature.return_type
    is_number = isinstance(returned, numba.types.Integer | numba.types.Float | numba.types.Boolean)
    if stage in _ANSWERING and not is_number:
        raise InputError(f"{what} must always return a number, not {returned}")
    if stage not in _ANSWERING and returned != numba.types.none:
        raise InputError(f"{what} must return nothing; it changes source and poll in place")


def _draws_globally(function: Any) -> int | None:
    """The line in which a function names one of NumPy's or Python's own generators, if any."""
    value = None
    for instruction in dis.get_instructions(function):
        reads_attribute = instruction.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if instruction.opname == "LOAD_GLOBAL":
            value = function.__globals__.get(instruction.argval)
        elif reads_attribute and isinstance(value, types.ModuleType):
            value = getattr(value, instruction.argval, None)
        else:
            value = None
        if isinstance(getattr(value, "__self__", None), np.random.RandomState | random.Random):
            return instruction.positions and instruction.positions.lineno
    return None


def _poll_checker(stage: str) -> CFunction:
    is_approach = stage == "approach"
    is_serve = stage == "serve"

    def check_poll(hook: int, address: int, n: int, stop: int, out: int) -> int:
        """Run the inner hook. If it spoils the poll, that is put back, so the step stays sound."""
        row = hook_at(hook)
        path = path_at(address)
        poll = path.poll
        poll_time = poll.poll_time
        rest = poll.service, poll.sampled_at, poll.delivered, poll.timeout
        run(row.inner, address, n, stop, out)

        now = path.origin + path.clock + path.ahead
        has_changed = rest != (poll.service, poll.sampled_at, poll.delivered, poll.timeout)
        are_positive = poll.poll_time >= 0 and poll.service >= 0 and poll.timeout >= 0
        if not (are_positive and poll.poll_time + poll.service + poll.timeout < math.inf):
            mistake = BAD_VALUE
        elif is_serve and not poll.sampled_at <= now + rounding_of(address):
            mistake = BAD_SAMPLE
        elif (has_changed and not is_serve) or (poll.poll_time != poll_time and not is_approach):
            mistake = OUT_OF_TURN
        else:
            return 0
        path.fault = row.fault + mistake
        poll.poll_time = poll_time
        poll.service, poll.sampled_at, poll.delivered, poll.timeout = rest
        return 0

    return CFunction(check_poll)


POLL_CHECKERS = {stage: _poll_checker(stage) for stage in ("approach", "serve", "finish")}


def check_polls_can_be_redrawn(system: System) -> None:
    """The built-in `serve` hooks may run twice for one poll. A user's might count it twice."""
    if system.servers == 1:
        return
    for feature in features_of(system):
        if not is_built_in(feature) and (feature.serve or _DRAWS & _names_in(feature.approach)):
            hook = "serve" if feature.serve else "approach"
            raise InputError(
                f"the polls that other servers have under way cannot be drawn anew, since the "
                f"feature {feature.name!r} has had its say in them, in {hook}; use one server, or "
                "begin another episode with reset(seed=...)"
            )


def check_nothing_is_foreseen(system: System) -> None:
    """A feature that draws as an episode begins, or by place, may hold a part of the future."""
    for feature in features_of(system):
        if is_built_in(feature) or feature.reseed:
            continue
        draws_by_place = any("random_at" in _names_in(hook) for hook in all_hooks(feature))
        if draws_by_place or _DRAWS & _names_in(feature.start):
            raise InputError(
                f"the feature {feature.name!r} may have drawn a part of the future already, which "
                "a planner would foresee; give it a hook reseed(source, step) that draws that "
                "part anew, or that does nothing if there is none"
            )


@functools.lru_cache(maxsize=256)  # a planner reseeds at every step
def _names_in(hook: Callable[..., Any] | None) -> set[str]:
    """The attributes and globals that a hook and its helpers mention."""
    return set() if hook is None else all_names(hook)
