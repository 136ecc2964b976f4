"""How the project compiles its hot loops. With `NUMBA_DISABLE_JIT=1` they run as plain Python."""

import functools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event

from aoi_env._support import code_cache, progress

F = TypeVar("F", bound=Callable[..., Any])

IS_COMPILING = not numba.config.DISABLE_JIT
_CACHE_LINE = 64  # bytes

# Without numba's runtime, passing an array to a helper costs no reference counting. The price is
# that such code cannot allocate arrays.
_LEAN: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_HELPER = {**_LEAN, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It gets its arrays from the caller."""
    if not IS_COMPILING:  # random streams overflow by design
        return np.errstate(all="ignore")(function)
    return _compile(function, {**_LEAN, "no_cfunc_wrapper": True})


def long_kernel(function: F) -> F:
    """A kernel during which other threads may run. Letting them costs as much as a few steps."""
    if not IS_COMPILING:
        return kernel(function)
    return _compile(function, {**_LEAN, "no_cfunc_wrapper": True, "nogil": True})


def helper(function: F) -> F:
    """Compile a function that only compiled code calls."""
    return _compile(function, _HELPER)


def inlined(function: F) -> F:
    """Compile a helper into the body of each of its callers."""
    return _compile(function, {**_HELPER, "forceinline": True})


def spliced(function: F) -> F:
    """Inline a helper before its types are known.

    One that returns a record must be, and so must one that `vectorised` code shares with other
    code, or it would round as whichever was compiled first.
    """
    return _compile(function, {**_HELPER, "inline": "always"})


def vectorised(function: F) -> F:
    """An inlined helper whose sums and maxima may be reordered, so that they use SIMD."""
    flags = {"reassoc", "contract", "nnan", "nsz"}
    return _compile(function, {**_HELPER, "forceinline": True, "fastmath": flags})


def specialise(factory: F) -> F:
    """Mark a function that builds compiled code round its arguments, once for each set of them.

    Passing functions to compiled code would do the same, but numba cannot cache the result.
    """
    return cast(F, functools.cache(factory))


def in_turn(functions: Sequence[Callable[..., None]]) -> Callable[..., None]:
    """One compiled function that passes its arguments to each of these."""
    return functools.reduce(_one_then_other, functions) if functions else _nothing


def unchecked(compiled: F, *arguments: Any) -> F:
    """A kernel without the check of its arguments' types, which can cost more than a step.

    Every call must pass exactly the types of `arguments`.
    """
    if not IS_COMPILING:
        return compiled
    return cast(F, cast(Any, compiled).compile(tuple(map(numba.typeof, arguments))))


# An index of this type is not checked for wrapping around.
unsigned = cast(Callable[[Any], int], np.uint64 if IS_COMPILING else int)


def _expect_true(typing: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag = ir.IntType(1)
        kind = ir.FunctionType(flag, [flag, flag])
        expect = builder.module.declare_intrinsic("llvm.expect", [flag], kind)
        return builder.call(expect, [arguments[0], flag(1)])

    return numba.boolean(numba.boolean), generate


# Marks a condition in compiled code, so that the rare branch pays for saving registers.
usually: Callable[[Any], bool] = numba.extending.intrinsic(_expect_true) if IS_COMPILING else bool


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        start = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word, size = cgutils.int32_t, context.get_abi_sizeof(data.type.pointee)
        kind = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in (*range(0, size, _CACHE_LINE), size - 1):
            builder.call(fetch, [builder.gep(start, [word(offset)]), word(0), word(3), word(1)])

    return numba.void(array, index), generate


# `prefetch(array, index)` starts to load an item of a contiguous array. Any index is safe.
prefetch: Callable[[Any, int], None] = (
    numba.extending.intrinsic(_prefetch) if IS_COMPILING else lambda array, index: None
)


class _Waiting(event.Listener):  # type: ignore[misc]
    """Shows the outermost of nested compilations as a task. numba makes them take turns."""

    def __init__(self) -> None:
        self._depth, self._task = 0, ExitStack()

    def on_start(self, started: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._task.enter_context(progress.task(progress.COMPILING))

    def on_end(self, ended: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._task.close()


event.register("numba:compile", _Waiting())


def _compile(function: F, options: dict[str, Any]) -> F:
    stamp = code_cache.stamp_of(function, options)
    function.__qualname__ = f"{function.__name__}_{stamp}"
    compiled = numba.njit(**options)(function)
    compiled.stamp = stamp
    if stamp and IS_COMPILING:
        code_cache.enable(compiled)
    return cast(F, compiled)


@inlined
def _nothing(*arguments: Any) -> None:
    pass


@specialise
def _one_then_other(one: Callable[..., None], other: Callable[..., None]) -> Callable[..., None]:
    @inlined
    def both(*arguments: Any) -> None:
        one(*arguments)
        other(*arguments)

    return both
