"""How the project compiles its hot loops: serial, cached where possible, and never stale."""

import functools
import hashlib
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir

F = TypeVar("F", bound=Callable[..., Any])

# Without numba's runtime, passing an array to a helper costs no reference counting. The price is
# that such code cannot allocate arrays.
_LEAN: dict[str, Any] = {"_nrt": False}
_HELPER = {**_LEAN, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It gets its arrays from the caller."""
    return _compile(function, _LEAN)


def helper(function: F) -> F:
    """Compile a function that only compiled code calls."""
    return _compile(function, _HELPER)


def inlined(function: F) -> F:
    """Compile a helper into the body of each of its callers."""
    return _compile(function, {**_HELPER, "forceinline": True})


def vectorised(function: F) -> F:
    """An inlined helper whose sums and maxima may be reordered, so that they use SIMD."""
    flags = {"reassoc", "contract", "nnan", "nsz"}
    return _compile(function, {**_HELPER, "forceinline": True, "fastmath": flags})


def foreign(function: F) -> F:
    """Inline a user's function. What it refers to may change unseen, so it is never cached."""
    if hasattr(function, "stamp"):
        return function
    compiled = numba.njit(forceinline=True, error_model="numpy")(
        getattr(function, "py_func", function)
    )
    compiled.stamp = None
    return cast(F, compiled)


# An index of this type is not checked for wrapping around.
unsigned = cast(Callable[[Any], int], np.uint64)


def _expect_true(typing: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag = ir.IntType(1)
        kind = ir.FunctionType(flag, [flag, flag])
        expect = builder.module.declare_intrinsic("llvm.expect", [flag], kind)
        return builder.call(expect, [arguments[0], flag(1)])

    return numba.boolean(numba.boolean), generate


# Marks a condition in compiled code, so that the rare branch pays for saving registers.
usually: Callable[[Any], bool] = numba.extending.intrinsic(_expect_true)


@functools.cache
def specialise(template: F, **parts: Callable[..., Any]) -> F:
    """A copy of a compiled function, in which each named global is another compiled function.

    Passing functions as arguments would do the same, but numba cannot cache the result.
    """
    source = cast(Any, template).py_func
    function = types.FunctionType(source.__code__, {**source.__globals__, **parts})
    function.__qualname__ = source.__name__
    return cast(F, _compile(function, cast(Any, template).options))


def _compile(function: F, options: dict[str, Any]) -> F:
    # numba rebuilds a cached function only when its own file changes. Its cache is filed under
    # the function's name, so a stamp in the name that covers its callees keeps it fresh.
    stamp = _stamp(function)
    function.__qualname__ += f"_{stamp}"
    settings = {"error_model": "numpy", **options}
    try:
        compiled = numba.njit(cache=stamp is not None, **settings)(function)
    except RuntimeError:  # no folder is writable
        compiled = numba.njit(**settings)(function)
    compiled.stamp, compiled.options = stamp, options
    return cast(F, compiled)


def _stamp(function: Callable[..., Any]) -> str | None:
    """A digest of a function's file and its callees' stamps. Callees must be defined first."""
    code = function.__code__
    referred: list[Any] = [function.__globals__.get(name) for name in code.co_names]
    stamps = [callee.stamp for callee in referred if hasattr(callee, "py_func")]
    if None in stamps:
        return None
    parts = [_file_digest(__file__), _file_digest(code.co_filename), code.co_name, *stamps]
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
