"""What a function reads besides its arguments. numba freezes all of it into the compiled code."""

import dis
import hashlib
import itertools
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from aoi_env._support.origins import is_users_file


def names_in(code: types.CodeType) -> list[str]:
    """The globals and attributes that the code names, in its inner functions too."""
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return sorted({*code.co_names, *(name for each in inner for name in names_in(each))})


def attributes_in(code: types.CodeType) -> list[str]:
    """Those that it reads from its arguments and its other local names."""
    pairs = itertools.pairwise(dis.get_instructions(code))
    return [b.argval for a, b in pairs if b.opname == "LOAD_ATTR" and a.opname != "LOAD_GLOBAL"]


def references(function: Callable[..., Any]) -> Iterator[Any]:
    """Its globals, closure and defaults, with `module.attribute` for each module among them."""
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
            waiting += [vars(value)[name] for name in names if name in vars(value)]


def spell(value: Any, other: Callable[[Any], str]) -> str:
    """Text that changes when a constant does. `other` spells whatever is not data."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return f"{getattr(value, '_fields', '')}({','.join(spell(v, other) for v in value)})"
    if isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | None):
        return repr(value)
    return other(value)


def code_digest(function: Any, within: tuple[Any, ...] = ()) -> str:
    """Of a user's function, its helpers and their constants. It is the same in every process."""
    function = getattr(function, "py_func", function)
    code = getattr(function, "__code__", None)
    if code is None or function in within or not is_users_file(code.co_filename):
        return str(getattr(function, "__name__", type(function).__name__))

    def other(value: Any) -> str:
        if isinstance(value, list | dict):
            return spell(tuple(value.items() if isinstance(value, dict) else value), other)
        return code_digest(value, (*within, function))

    parts = _spell_code(code), *(spell(value, other) for value in references(function))
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:16]


def _spell_code(value: Any) -> str:
    if not isinstance(value, types.CodeType):
        return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)
    return f"{value.co_code.hex()} {value.co_names} {spell(value.co_consts, _spell_code)}"
