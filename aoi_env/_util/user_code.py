"""Users' own code: importing, pickling and copying it, and finding what it reads."""

import collections
import copy
import dis
import hashlib
import importlib
import itertools
import pickle
import random
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from aoi_env._util.errors import is_users_file, is_users_module

# Keeps the modules beside one user's file apart from those beside another's.

_OURS = ("aoi_env", "policies", "evaluation")


class Neighbours:
    """The modules beside a user's file. They are in `sys.modules` only while that file runs.

    So two folders may each have a module of the same name. In the search path the folder comes
    after installed libraries, and before any other folder of the user's.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[str, ModuleType] = {}
        self._search_path = [entry for entry in sys.path if not is_users_file(entry)]
        self._search_path = list(dict.fromkeys([*self._search_path, str(folder), *sys.path]))

    @contextmanager
    def importable(self) -> Iterator[None]:
        outer_path, outer_bytecode_flag = list(sys.path), sys.dont_write_bytecode
        importlib.invalidate_caches()
        hidden = {name: sys.modules.pop(name) for name in self._name_clashes()}
        before = set(sys.modules)
        sys.modules.update(self._loaded)
        sys.path[:] = self._search_path
        sys.dont_write_bytecode = True  # a cached copy can outlive an edit made within the second
        try:
            yield
        finally:
            self._search_path = list(sys.path)  # the file may have added to it
            added = [name for name in set(sys.modules) - before if self._owns(name, outer_path)]
            self._loaded = {name: sys.modules.pop(name) for name in added}
            sys.modules.update(hidden)
            sys.path[:], sys.dont_write_bytecode = outer_path, outer_bytecode_flag

    def _owns(self, name: str, outer_path: list[str]) -> bool:
        """Whether the module was found in the folder, or in one that the file put on the path."""
        top = name.partition(".")[0]
        scope = getattr(sys.modules.get(top), "__dict__", {})
        place = next(iter(scope.get("__path__", [])), None) or scope.get("__file__")
        if top in _OURS or not place:
            return False
        folders = {self._folder, *(Path(e).resolve() for e in sys.path if e not in outer_path)}
        return Path(place).resolve().parent in folders and is_users_file(place)

    def _name_clashes(self) -> list[str]:
        """The user's modules, imported from elsewhere, that have the name of one in the folder."""
        tops = {
            name
            for name, module in list(sys.modules.items())
            if "." not in name
            and name not in (*_OURS, "__main__")
            and (file := getattr(module, "__dict__", {}).get("__file__"))
            and is_users_file(file)
            and (spec := PathFinder.find_spec(name, [str(self._folder)]))
            and spec.origin
            and Path(spec.origin) != Path(file).resolve()
        }
        tops |= self._loaded.keys()
        return [name for name in list(sys.modules) if name.partition(".")[0] in tops]


# Pickles a user's functions with their code, so that another process need not import them.

loads = pickle.loads


def dumps(value: Any, functions: Iterable[Any]) -> bytes:
    """`functions` are those within `value`."""
    import cloudpickle

    names = {getattr(function, "__module__", "") for function in functions}
    names -= cloudpickle.list_registry_pickle_by_value()
    modules = [m for name in names if (m := sys.modules.get(name)) and is_users_module(m)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(value))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


# A copy of a user's object to try things on, which leaves what the object holds open alone.

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_DATA = (np.ndarray, itertools.count, itertools.cycle, *GENERATORS)
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)
_OUR_MODULES = ("aoi_env.", "policies.")
_PLAIN_CLASSES = ("SimpleNamespace", "RunningMeanStd")


def harmless_copy(value: Any, replacing: dict[int, Any] | None = None) -> Any:
    """Its data is copied. A library's objects are shared, as a copy of a pipe would close it."""
    memo, waiting, seen = dict(replacing or {}), [value], set()
    while waiting:
        part = waiting.pop()
        if id(part) in seen or id(part) in memo or isinstance(part, _DATA):
            continue
        seen.add(id(part))
        if isinstance(part, dict):
            waiting += [*part.keys(), *part.values()]
        elif isinstance(part, _COLLECTIONS):
            waiting += part
        elif _is_plain_object(part):
            waiting += vars(part).values()
        else:
            memo[id(part)] = part
    return copy.deepcopy(value, memo)


@contextmanager
def global_generators_restored() -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _is_plain_object(value: Any) -> bool:
    kind = type(value)
    is_known = kind.__module__.startswith(_OUR_MODULES) or kind.__name__ in _PLAIN_CLASSES
    is_known = is_known or is_users_module(sys.modules.get(kind.__module__))
    return is_known and hasattr(value, "__dict__") and not hasattr(kind, "__del__")


# What a function reads besides its arguments. numba freezes all of it into the compiled code.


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
