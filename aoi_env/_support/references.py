"""What a function reads besides its arguments. numba freezes all of it into the compiled code."""

import hashlib
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np


def names_in(code: types.CodeType) -> list[str]:
    """The globals and attributes that the code names, in its inner functions too."""
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return sorted({*code.co_names, *(name for each in inner for name in names_in(each))})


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
