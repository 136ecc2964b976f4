"""numba's cache of compiled code, made so that it is never stale and never fatal."""

import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize

from aoi_env._jit.intrinsics import PointerType
from aoi_env._util import temporaries
from aoi_env._util.user_code import references, spell

_UNSTAMPED = "unstamped"


def stamp_of(function: Callable[..., Any], options: dict[str, Any]) -> str | None:
    """A digest of a function's file, constants and callees. `None` if it calls a user's code.

    numba notices a change only in a function's own file, so the stamp goes into the name under
    which it is filed. Callees must be defined first.
    """
    read = [spell(value, _spell_code) for value in references(function)]
    if any(_UNSTAMPED in text for text in read):
        return None
    parts = [_spell_code(function), repr(sorted(map(_spell_option, options.items()))), *read]
    return digest(" ".join(parts))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def spell_type(kind: Any) -> str:
    """A numba type's own name leaves out the fields of named tuples."""
    if isinstance(kind, tuple | numba.types.BaseTuple):
        return f"{getattr(kind, 'fields', '')}({', '.join(map(spell_type, kind))})"
    if isinstance(kind, PointerType):
        return f"{spell_type(kind.target)}*"
    return str(kind)


def enable(dispatcher: Any) -> None:
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(dispatcher.py_func)


def compiler_and_processor() -> str:
    """What machine code depends on, besides its source."""
    processor = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    return f"{sys.version_info[:3]} {numba.__version__} {llvmlite.__version__} {processor}"


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba's folder and format, with a file for each signature in place of its shared index."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        stored = temporaries.read(*self._entry(signature)) if _lasts(signature) else None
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
        types = spell_type(tuple(getattr(signature, "args", signature)))
        key = f"{function.__qualname__} {types} {compiler_and_processor()}"
        return Path(self._cache_path, temporaries.file_name(function.__name__, key, ".nbc")), key


def _lasts(kind: Any) -> bool:
    """Whether another process has the same types. A class made at run time would be a new one."""
    kind = getattr(kind, "target", getattr(kind, "args", kind))
    if isinstance(kind, numba.types.BaseNamedTuple):
        made = kind.instance_class
        if getattr(sys.modules.get(made.__module__), made.__name__, None) is not made:
            return False
    return all(map(_lasts, kind)) if isinstance(kind, tuple | numba.types.BaseTuple) else True


def _spell_option(option: tuple[str, Any]) -> str:
    key, value = option
    if inspect.isclass(value):
        return f"{key}={_file_digest(inspect.getfile(value))}"
    return f"{key}={sorted(value) if isinstance(value, set) else value}"


def _spell_code(value: Any) -> str:
    if hasattr(value, "stamp") or hasattr(value, "py_func"):
        return getattr(value, "stamp", None) or _UNSTAMPED
    if inspect.isclass(value):
        return f"{value.__name__}{getattr(value, '_fields', '')}"
    if code := getattr(inspect.unwrap(value), "__code__", None):
        return f"{_file_digest(code.co_filename)} {code.co_name}"
    return str(getattr(value, "__name__", type(value).__name__))


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return _UNSTAMPED
