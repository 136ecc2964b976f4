"""The three ways in which the project compiles a function.

A `kernel` is called by Python, and a `helper` is copied into the compiled code that calls it. A
`CFunction` is compiled alone, and called by its address. Kernels and C functions are cached on
disk. With `NUMBA_DISABLE_JIT=1` all of them run as plain Python.
"""

import dis
import functools
import types
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, TypeVar, cast, overload

import numba
import numpy as np
from numba.core import event

from aoi_env._jit import cache
from aoi_env._jit.addresses import IS_COMPILING, PLAIN_FUNCTIONS
from aoi_env._util import progress

F = TypeVar("F", bound=Callable[..., Any])

# Without numba's runtime, passing an array to a helper costs no reference counting. The price is
# that such code cannot allocate arrays. A function would inherit `fastmath` from its first caller.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": False}
HELPER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_REORDERING = {"reassoc", "contract", "nnan", "nsz"}


@overload
def kernel(function: F) -> F: ...
@overload
def kernel(*, nogil: bool) -> Callable[[F], F]: ...
def kernel(function: Any = None, *, nogil: bool = False) -> Any:
    """Compile a function that Python calls. With `nogil`, other threads may run meanwhile."""
    if function is None:
        return functools.partial(kernel, nogil=nogil)
    if not IS_COMPILING:
        return _as_plain_python(function)
    return _cached(function, _OPTIONS | {"no_cfunc_wrapper": True, "nogil": nogil})


@overload
def helper(function: F) -> F: ...
@overload
def helper(*, inline: bool = True, simd: bool = False) -> Callable[[F], F]: ...
def helper(function: Any = None, *, inline: bool = True, simd: bool = False) -> Any:
    """Compile a function that only compiled code calls.

    One that is large or rarely runs should not be `inline`. With `simd`, its sums and maxima may
    be reordered, so that they can use vector instructions.
    """
    if function is None:
        return functools.partial(helper, inline=inline, simd=simd)
    fastmath = _REORDERING if simd else False
    return _jit(function, HELPER_OPTIONS | {"forceinline": inline, "fastmath": fastmath})


def merged(function: F) -> F:
    """A helper that becomes part of its caller before either is compiled.

    LLVM optimises any other helper alone, and again in its caller. Merging is quicker for a large
    function with one call, such as a rule's `decide`. For many small ones it is much slower.
    """
    return cast(F, _jit(function, HELPER_OPTIONS | {"inline": "always"}))


class CFunction:
    """A function from whole numbers, such as addresses, to a whole number.

    It is compiled at its first use, and called by its address with `addresses.call`. It cannot
    raise, so it reports a fault through what it returns or writes.
    """

    def __init__(self, function: Callable[..., int]) -> None:
        self._function = function
        self.__module__ = function.__module__

    def __reduce__(self) -> str:
        """It is pickled by its name, since an address means nothing to another process."""
        return self._function.__name__

    @functools.cached_property
    def address(self) -> int:
        if not IS_COMPILING:
            PLAIN_FUNCTIONS.append(_as_plain_python(self._function))
            return len(PLAIN_FUNCTIONS) - 1
        # Not `numba.cfunc`, whose wrapper doubles the cost of a call and takes time to compile.
        compiled = _cached(self._function, HELPER_OPTIONS)
        words = (numba.int64,) * self._function.__code__.co_argcount
        _in_use.append(compiled)
        return cache.address_of_compiled(compiled, numba.int64(*words))


_in_use: list[Any] = []  # the code at an address lasts as long as its dispatcher


def linked(tables: Any) -> Any:
    """Nested tuples as compiled code takes them, with an address in place of each `CFunction`."""
    if isinstance(tables, CFunction):
        return tables.address
    if isinstance(tables, tuple):
        return getattr(tables, "_make", tuple)([linked(table) for table in tables])
    return tables


def unchecked(function: F, *examples: Any) -> F:
    """A kernel for arguments of exactly these types. Not checking them halves a call's cost."""
    if not IS_COMPILING:
        return function
    return cast(F, _compiled_for(function, tuple(map(numba.typeof, examples))))


@functools.cache
def _compiled_for(dispatcher: Any, argument_types: tuple[Any, ...]) -> Any:
    return dispatcher.compile(argument_types)


def specialise(factory: F) -> F:
    """Mark a function that builds compiled code round its arguments, once for each set of them.

    Passing functions to compiled code would do the same, but numba cannot cache the result.
    """
    return cast(F, functools.cache(factory))


@functools.cache
def twin(function: Any, *replacing: tuple[str, Any]) -> Any:
    """One of the project's plain functions as a helper, with the plain functions that it calls.

    So the modules that hold them need not import numba. `replacing` pairs global names with
    compiled functions that stand in for them.
    """
    code = function.__code__

    def compiled(value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            return twin(value, *replacing)
        if isinstance(value, types.ModuleType) and value.__name__.startswith("aoi_env."):
            module = types.ModuleType(f"compiled {value.__name__}")
            module.__dict__.update(named_in(value.__dict__, code.co_names))
            return module
        return value

    def named_in(scope: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
        stand_ins = dict(replacing)
        return {
            name: stand_ins.get(name) or compiled(scope[name]) for name in names if name in scope
        }

    read = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    scope = named_in(function.__globals__, read) | {"__name__": function.__module__}
    return helper(types.FunctionType(code, scope))


# An index of this type is not checked for wrapping around.
unsigned = cast(Callable[[Any], int], np.uint64 if IS_COMPILING else int)
# numba would compile a helper anew for each constant that it is given as it stands.
signed = cast(Callable[[Any], int], np.int64 if IS_COMPILING else int)


def _as_plain_python(function: F) -> F:
    return np.errstate(all="ignore")(function)  # random streams overflow by design


def _jit(function: Any, options: dict[str, Any]) -> Any:
    """Numba names a function's files and symbols after it, so its name gets its digest."""
    stamp = cache.stamp_of(function, options)
    function.__qualname__ = f"{function.__name__}_{stamp}"
    compiled = numba.njit(**options)(function)
    compiled.stamp = stamp
    return compiled


def _cached(function: Any, options: dict[str, Any]) -> Any:
    compiled = _jit(function, options)
    if compiled.stamp:
        cache.keep_on_disk(compiled)
    return compiled


class _Compiling(event.Listener):  # type: ignore[misc]
    """Shows the outermost of nested compilations as a task. numba makes them take turns."""

    def __init__(self) -> None:
        self._depth = 0
        self._task = ExitStack()

    def on_start(self, started: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._task.enter_context(progress.task(progress.COMPILING))

    def on_end(self, ended: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._task.close()


event.register("numba:compile", _Compiling())
