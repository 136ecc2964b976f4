"""A copy of a user's object to try things on, which leaves what the object holds open alone."""

import collections
import copy
import itertools
import random
import sys
from typing import Any

import numpy as np

from aoi_env._support.origins import is_users_module

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_DATA = (np.ndarray, itertools.count, itertools.cycle, *GENERATORS)
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)
_OURS = ("aoi_env.", "policies.")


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


def _is_plain_object(value: Any) -> bool:
    kind = type(value)
    is_known = kind.__module__.startswith(_OURS) or is_users_module(
        sys.modules.get(kind.__module__)
    )
    is_known = is_known or kind.__name__ in ("SimpleNamespace", "RunningMeanStd")
    return is_known and hasattr(value, "__dict__") and not hasattr(kind, "__del__")
