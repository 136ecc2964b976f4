"""Compiles a user's function with the values that its globals have now.

numba keeps the values that it first saw, in the function and in each helper that it calls. So what
gets compiled is a private copy of them all, made anew whenever any value differs.
"""

import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from aoi_env._jit.addresses import IS_COMPILING
from aoi_env._jit.compiled import kernel
from aoi_env._util.digests import code_digest, names_in, references
from aoi_env._util.errors import is_users_file, is_users_module

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"forceinline": True, "error_model": "numpy", "boundscheck": True}
# The code and values are kept beside each copy, so that no other object can take their ids.
_made: dict[str, tuple[Any, list[Any]]] = {}


def foreign(function: F, plain_helpers: bool = False) -> F:
    """A user's function in compiled form, with every index checked. It is never cached on disk.

    The project's own compiled functions pass through. With `plain_helpers`, the user's functions
    that it calls need no decorator.
    """
    if hasattr(function, "stamp"):
        return function
    source = getattr(function, "py_func", function)
    held: list[Any] = []

    def resolve(value: Any) -> Any:
        found = source if value is source else _source_of(value, plain_helpers)
        held.append(found.__code__ if found else value)
        return found or "an object"

    digest = code_digest(source, resolve)
    key = f"{digest} {plain_helpers} {[id(each) for each in held]}"
    if key not in _made:
        compiled = _Copier(plain_helpers).function(source, numba.njit(**_OPTIONS))
        compiled.stamp = None
        _made[key] = compiled, held
    return cast(F, _made[key][0])


def all_names(function: Any, names: Any = names_in) -> set[str]:
    """The globals and attributes that a function and its helpers name."""
    functions = [getattr(function, "py_func", function), *helpers_of(function)]
    return {name for each in functions for name in names(each.__code__)}


def helpers_of(function: Any) -> list[Any]:
    """The compiled functions that it calls, and the user's plain ones, at any depth."""
    found: list[Any] = []
    waiting = [getattr(function, "py_func", function)]
    while waiting:
        for value in references(waiting.pop()):
            is_ours = hasattr(value, "stamp")
            source = getattr(value, "py_func", value) if is_ours else _source_of(value, plain=True)
            if source and source not in found:
                found.append(source)
                waiting.append(source)
    return found


def is_foreign(function: Callable[..., Any]) -> bool:
    return getattr(function, "stamp", None) is None


def reason_of(error: Exception) -> str:
    """The gist of one of numba's long messages, and the place that it names."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    lines = [line for line in lines if not line.startswith("Failed in ")]
    places = [line.rstrip(":") for line in lines if line.startswith("File ")]
    gist = lines[:2] if lines and lines[0].endswith(":") else lines[:1]
    return " ".join(gist)[:400] + (f" ({places[0]})" if places else "")


def seed_foreign(seed: int) -> None:
    """`np.random` in compiled code has a generator of its own, which Python cannot seed."""
    if IS_COMPILING:
        _seed(np.random.SeedSequence(seed).generate_state(1)[0])


@kernel
def _seed(seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002


def _source_of(value: Any, plain: bool = False) -> Any:
    """The Python function behind a user's helper, in any of the forms that numba can call."""
    if numba.extending.is_jitted(value):
        return None if hasattr(value, "stamp") else value.py_func
    if isinstance(value, numba.np.ufunc.dufunc.DUFunc):
        return value._dispatcher.py_func
    if isinstance(value, types.FunctionType) and is_users_file(value.__code__.co_filename):
        return value if plain or not IS_COMPILING or _is_jitable(value) else None
    return None


def _is_jitable(function: Any) -> bool:
    """Whether it was marked with `register_jitable`, and so is its own implementation."""
    context = numba.core.registry.cpu_target.typing_context
    context.refresh()
    try:
        templates = context.resolve_value_type(function).templates
    except (ValueError, AttributeError, numba.core.errors.NumbaError):
        return False
    return any(getattr(t, "_overload_func", t).__name__ == "ov_wrap" for t in templates)


class _Copier:
    def __init__(self, plain_helpers: bool) -> None:
        self._plain = plain_helpers
        self._copies: dict[Any, Any] = {}  # so that a recursive helper calls its own copy

    def function(self, source: Any, compile_lazily: Callable[[Any], Any]) -> Any:
        scope = {"__name__": source.__module__, "__builtins__": source.__builtins__}
        cells = tuple(types.CellType() for _ in source.__closure__ or ())
        copy = types.FunctionType(source.__code__, scope, source.__name__, None, cells)
        self._copies[source] = compiled = compile_lazily(copy)
        names = names_in(source.__code__)
        scope |= self._named(source.__globals__, names, ())
        copy.__defaults__ = self._value(source.__defaults__, names, ())
        for cell, original in zip(cells, source.__closure__ or (), strict=True):
            cell.cell_contents = self._value(original.cell_contents, names, ())
        return compiled

    def _named(self, scope: dict[str, Any], names: list[str], within: tuple[Any, ...]) -> Any:
        return {name: self._value(scope[name], names, within) for name in names if name in scope}

    def _value(self, value: Any, names: list[str], within: tuple[Any, ...]) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, tuple):
            items = [self._value(item, names, within) for item in value]
            return getattr(value, "_make", tuple)(items)
        if isinstance(value, types.ModuleType) and is_users_module(value) and value not in within:
            module = types.ModuleType(f"copy of {value.__name__}")
            module.__dict__.update(self._named(value.__dict__, names, (*within, value)))
            return module
        if not (source := _source_of(value, self._plain)):
            return value
        return self._copies.get(source) or self._helper(value, source)

    def _helper(self, helper: Any, source: Any) -> Any:
        if not numba.extending.is_jitted(helper):
            if helper is not source and IS_COMPILING:
                return self.function(source, numba.vectorize)
            options = _OPTIONS if self._plain else {"boundscheck": True}
            return self.function(source, numba.njit(**options))
        options = helper.targetoptions | {"boundscheck": True}
        copy = self.function(helper.py_func, numba.jit(locals=helper.locals, **options))
        if not helper._can_compile:  # it was given its signatures
            for signature in helper.nopython_signatures:
                copy.compile(signature)
            copy.disable_compile()
        return copy
