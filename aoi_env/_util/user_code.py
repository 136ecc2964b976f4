"""Users' own code: importing, pickling and copying it."""

import collections
import copy
import importlib
import itertools
import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from aoi_env._util.errors import is_users_file, is_users_module

_OURS = ("aoi_env", "policies", "evaluation")

loads = pickle.loads

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_DATA = (np.ndarray, itertools.count, itertools.cycle, *GENERATORS)
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)
_OUR_MODULES = ("aoi_env.", "policies.")
_PLAIN_CLASSES = ("SimpleNamespace", "RunningMeanStd")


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
        outer_path = list(sys.path)
        outer_bytecode_flag = sys.dont_write_bytecode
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
            sys.path[:] = outer_path
            sys.dont_write_bytecode = outer_bytecode_flag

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


def dumps(value: Any, functions: Iterable[Any]) -> bytes:
    """Pickle a value with the code of its `functions`, so that a process need not import them."""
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


def harmless_copy(value: Any, replacing: dict[int, Any] | None = None) -> Any:
    """A copy of a user's object to try things on, which leaves what it holds open alone.

    Its data is copied. A library's objects are shared, as a copy of a pipe would close it.
    """
    memo = dict(replacing or {})
    waiting = [value]
    seen = set()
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
            waiting += part.__dict__.values()
        else:
            memo[id(part)] = part
    return copy.deepcopy(value, memo)


@contextmanager
def global_generators_restored() -> Iterator[None]:
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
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
