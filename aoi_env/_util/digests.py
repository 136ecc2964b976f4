"""Digests of code: one of a function with all that it reads, and one of the project's source."""

import dis
import functools
import hashlib
import itertools
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env._util import IMPORTED_AT
from aoi_env._util.errors import is_users_file

# Takes a value that is not data. It returns a function to look into, or text that stands for it.
Resolve = Callable[[Any], Any]


def names_in(code: types.CodeType) -> list[str]:
    """The globals and attributes that the code names, in its inner functions too."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names.update(names_in(constant))
    return sorted(names)


def attributes_in(code: types.CodeType) -> list[str]:
    """The attributes that the code reads from its arguments and its other local names."""
    pairs = itertools.pairwise(dis.get_instructions(code))
    return [b.argval for a, b in pairs if b.opname == "LOAD_ATTR" and a.opname != "LOAD_GLOBAL"]


def references(function: Callable[..., Any]) -> Iterator[Any]:
    """What a function reads besides its arguments, all of which numba freezes into its code.

    These are its globals, its closure and its defaults, with `module.attribute` for each module.
    """
    names = names_in(function.__code__)
    waiting = [function.__globals__[name] for name in names if name in function.__globals__]
    waiting += function.__defaults__ or ()
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            waiting.append(cell.cell_contents)
    modules = set()
    while waiting:
        value = waiting.pop()
        if not isinstance(value, types.ModuleType):
            yield value
        elif value not in modules:
            modules.add(value)
            waiting += [value.__dict__[name] for name in names if name in value.__dict__]


def spell(value: Any, other: Callable[[Any], str]) -> str:
    """Text that changes when a constant does. `other` spells whatever is not data."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return f"{getattr(value, '_fields', '')}({','.join(spell(v, other) for v in value)})"
    if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | None):
        return repr(value)
    return other(value)


def name_of(value: Any) -> str:
    return str(getattr(value, "__name__", type(value).__name__))


def _users_function(value: Any) -> Any:
    function = getattr(value, "py_func", value)
    if hasattr(function, "__code__") and is_users_file(function.__code__.co_filename):
        return function
    return name_of(function)


def code_digest(
    value: Any, resolve: Resolve = _users_function, within: tuple[Any, ...] = ()
) -> str:
    """A digest of a function, its helpers and their constants, which is the same in every process.

    By default it looks into the user's own functions, and takes any other by its name.
    """
    function = resolve(value)
    if isinstance(function, str):
        return function
    if function in within:
        return name_of(function)

    def other(read: Any) -> str:
        if isinstance(read, dict):
            return spell(tuple(read.items()), other)
        if isinstance(read, list):
            return spell(tuple(read), other)
        return code_digest(read, resolve, (*within, function))

    parts = [_spell_code(function.__code__)]
    parts += [spell(read, other) for read in references(function)]
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:16]


def _spell_code(value: Any) -> str:
    if isinstance(value, frozenset):
        return repr(sorted(map(repr, value)))
    if not isinstance(value, types.CodeType):
        return repr(value)
    return f"{value.co_code.hex()} {value.co_names} {spell(value.co_consts, _spell_code)}"


@functools.cache
def source_digest(*packages: Path) -> str | None:
    """A digest of these packages' source, or `None` if a file changed since it was imported."""
    files = sorted(file for package in packages for file in package.rglob("*.py"))
    digest = hashlib.sha256()
    try:
        for file in files:
            digest.update(file.read_bytes())
            if file.stat().st_mtime > IMPORTED_AT:
                return None
    except OSError:
        return None
    return digest.hexdigest() if files else None
