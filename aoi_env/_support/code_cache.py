"""numba's cache of compiled code, made so that it is never stale and never fatal."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

from aoi_env._support.references import references, spell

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
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


def enable(dispatcher: Any) -> None:
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(dispatcher.py_func)


class _Cache(FunctionCache):  # type: ignore[misc]
    """What cannot be read is compiled again, and what cannot be written is not kept."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a cut pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # numba would add a pickle of the closure, which differs in each process. The stamp has it.
        return signature, codegen.magic_tuple()


def _spell_option(option: tuple[str, Any]) -> str:
    key, value = option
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
