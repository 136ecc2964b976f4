"""numba's cache of compiled code, made so that it is never stale and never fatal.

numba's own cache misses a change in another file, fails on a damaged entry, and has an index that
two processes may write at once. None of that can be mended from outside. So this file, alone in
the project, uses numba's private classes, and `pyproject.toml` gives numba a tested ceiling.
"""

import pickle
import sys
import types
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock

from aoi_env._util import temporaries
from aoi_env._util.digests import code_digest, name_of

_OUR_PACKAGES = "aoi_env", "policies", "evaluation"


class _CallsUsersCodeError(Exception):
    """A user's compiled function may read anything, so no caller of it is kept on disk."""


def stamp_of(function: Callable[..., Any], options: dict[str, Any]) -> str | None:
    """The digest under which a function is cached, or `None` if it calls a user's code.

    Its callees must be defined before it.
    """

    def with_options() -> Any:
        return function, options

    try:
        return code_digest(with_options, lambda value: _resolve(value, (with_options, function)))
    except _CallsUsersCodeError:
        return None


def _resolve(value: Any, wanted: tuple[Any, ...]) -> Any:
    if hasattr(value, "stamp") or hasattr(value, "py_func"):
        if getattr(value, "stamp", None) is None:
            raise _CallsUsersCodeError
        return value.stamp
    if isinstance(value, type):
        members = [getattr(member, "fget", member) for member in value.__dict__.values()]
        methods = [stamp_of(member, {}) for member in members if _is_ours(member)]
        return f"{value.__name__}{getattr(value, '_fields', '')}{methods}"
    if isinstance(value, numba.types.Type | llvmlite.ir.Type):
        return str(value)
    if isinstance(value, set):
        return str(sorted(value))
    function = getattr(value, "__wrapped__", value)  # an intrinsic's
    if _is_ours(function) or any(function is each for each in wanted):
        return function
    return name_of(function)


def _is_ours(value: Any) -> bool:
    is_function = isinstance(value, types.FunctionType)
    return is_function and value.__module__.partition(".")[0] in _OUR_PACKAGES


def compiler_and_processor() -> str:
    """What machine code depends on, besides its source."""
    processor = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    libraries = numba.__version__, llvmlite.__version__, np.__version__
    return f"{sys.version_info[:3]} {libraries} {processor}"


def keep_on_disk(compiled: Any) -> None:
    """Do what `cache=True` does, unless no folder is writable."""
    with suppress(RuntimeError):
        compiled._cache = _Cache(compiled.py_func)


def address_of_compiled(compiled: Any, signature: Any) -> int:
    """Compile a function or load it, and give the address of its machine code."""
    compiled.compile(signature)
    result = compiled.overloads[signature.args]
    with global_compiler_lock:
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba's folder and format, with a file for each signature in place of its shared index."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        if not _lasts(signature):
            return None
        stored = temporaries.read(*self._entry(signature))
        if stored is None:
            return None
        context.refresh()
        try:
            return self._impl.rebuild(context, pickle.loads(stored))
        except Exception:  # such as a class that has moved; the function is compiled again
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            if _lasts(signature) and self._impl.check_cachable(compiled):
                stored = serialize.dumps(self._impl.reduce(compiled))
                temporaries.write(*self._entry(signature), stored)

    def _entry(self, signature: Any) -> tuple[Path, str]:
        function = self._py_func
        arguments = _spell_type(tuple(getattr(signature, "args", signature)))
        key = f"{function.__qualname__} {arguments} {compiler_and_processor()}"
        return Path(self._cache_path, temporaries.file_name(function.__name__, key, ".nbc")), key


def _spell_type(kind: Any) -> str:
    """A numba type as text. Its own name leaves out the fields of named tuples."""
    if isinstance(kind, tuple | numba.types.BaseTuple):
        return f"{getattr(kind, 'fields', '')}({', '.join(map(_spell_type, kind))})"
    return str(kind)


def _lasts(kind: Any) -> bool:
    """Whether another process has the same types. A class made at run time would be a new one."""
    kind = getattr(kind, "args", kind)
    if isinstance(kind, numba.types.BaseNamedTuple):
        made = kind.instance_class
        if getattr(sys.modules.get(made.__module__), made.__name__, None) is not made:
            return False
    if isinstance(kind, tuple | numba.types.BaseTuple):
        return all(map(_lasts, kind))
    return True
