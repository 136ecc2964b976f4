"""Tells a user's own code from this project's and from installed libraries'."""

import site
import sys
import sysconfig
from pathlib import Path

_LIBRARIES = [
    *(Path(__file__).parents[2] / name for name in ("aoi_env", "policies", "evaluation")),
    *map(Path, [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]),
    Path(sys.prefix, "lib"),
    Path(sys.base_prefix, "lib"),
    Path(sys.base_prefix, "DLLs"),
]


def is_users_file(path: str) -> bool:
    is_built_in = path.startswith("<frozen")
    return not (is_built_in or any(Path(path).is_relative_to(folder) for folder in _LIBRARIES))


def is_users_module(module: object) -> bool:
    scope = getattr(module, "__dict__", {})
    if scope.get("__name__") in sys.builtin_module_names:
        return False
    return is_users_file(scope.get("__file__") or next(iter(scope.get("__path__", [])), ""))
