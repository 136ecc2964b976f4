"""Tells a user's own code from this project's and from installed libraries'."""

import site
import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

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


def place_of(function: Any = None) -> str:
    """` (file, line n)`: where a function is defined, or else the user's line that is running."""
    if function is not None:
        code = getattr(function, "py_func", function).__code__
        return f" ({code.co_filename}, line {code.co_firstlineno})"
    frames = traceback.extract_stack()
    return last_place([frame for frame in frames if frame.name != "__init__"])


def last_place(frames: list[traceback.FrameSummary]) -> str:
    theirs = [frame for frame in frames if is_users_file(frame.filename)]
    return f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
