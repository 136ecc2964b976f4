"""Pickles a user's functions with their code, so that another process need not import them."""

import pickle
import sys
from collections.abc import Iterable
from typing import Any

from aoi_env._support.origins import is_users_module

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
