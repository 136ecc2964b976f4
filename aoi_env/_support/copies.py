"""A copy of a user's object to try things on, which leaves what the object holds open alone."""

import collections
import copy
import itertools
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from aoi_env._support.origins import is_users_module

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_DATA = (np.ndarray, itertools.count, itertools.cycle, *GENERATORS)
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)
_OURS = ("aoi_env.", "policies.")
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
    is_known = kind.__module__.startswith(_OURS) or kind.__name__ in _PLAIN_CLASSES
    is_known = is_known or is_users_module(sys.modules.get(kind.__module__))
    return is_known and hasattr(value, "__dict__") and not hasattr(kind, "__del__")
