"""`load_system`: the one entry point for every way of giving a system."""

import os
import re
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_env._util import specs
from aoi_env._util.errors import InputError, blamed, brief, located, needing_full_install, unknown
from aoi_env.model.catalogue import NAMED_SYSTEMS
from aoi_env.model.system import System

_DRIVE = re.compile(r"[A-Za-z]:[\\/]")

# Set while an assumed system loads, so that a file that names itself cannot recurse forever.
_is_assumed = ContextVar("is_assumed", default=False)

SystemLike = System | str | os.PathLike[str] | Mapping[str, Any]


def load_system(system: SystemLike) -> System:
    """Get a system, however it is given.

    Args:
        system: A name such as `"mcs-b:n=10"`, a file's path, a dict with a file's keys, or a
            `System`. Options may follow a path too, as in `"plant.csv:decimal=comma"`.
            `"file.py:name"` runs that file, and takes its system, or calls its function.

    Returns:
        The system.

    Raises:
        InputError: With the cause, and for a file the place in it.

    Example:
        >>> aoi_env.load_system("mcs-b:n=3").means.tolist()
        [1.0, 2.0, 4.0]
        >>> aoi_env.load_system({"sources": [{"mean": 2, "scov": 0, "count": 4}]})
        <System 'custom': 4 sources, poll_time=0>
    """
    if isinstance(system, System):
        return system
    if isinstance(system, str):
        name, _, options = system.partition(":")
        if name in NAMED_SYSTEMS:
            return _build_named(name, options)
        if not (set(name) & set("./\\") or _DRIVE.match(system) or os.path.lexists(system)):
            error = unknown("system", name, NAMED_SYSTEMS)
            raise InputError(f"{error} Or give the path of a system file.")
    # Imported here because the file readers are slow to load, and named systems need none.
    with needing_full_install():
        from aoi_env.files import schema, system_files, user_files

    if isinstance(system, Mapping):
        return schema.system_from_dict(system, find_assumed)
    if isinstance(system, str) and (reference := user_files.parse_reference(system, "system")):
        if _is_assumed.get():  # or opening a system file could run code
            raise InputError("a system file cannot name a Python file; set assumed in Python")
        with user_files.neighbours_of(reference.path).importable():
            return _made(user_files.load(reference), reference.name, reference.options)
    if isinstance(system, str | os.PathLike):
        path, written = split_path(system)
        given = specs.parse_values(written, "sheet", "assumed")
        return specs.call_with_options(system_files.read_system, path, find_assumed, options=given)
    raise InputError(f"system must be a System, a name, a path or a dict, not {brief(system)}")


def _made(found: Any, name: str, options: dict[str, Any]) -> System:
    """The system from what a user's Python file holds."""
    with located(name):
        if callable(found):
            with blamed("it"):
                found = specs.call_with_options(found, options=options)
        elif options:
            raise InputError("it takes no options, as it is no function")
        if not isinstance(found, System | Mapping):
            raise InputError(
                f"it must be a System, or a function that gives one; not {brief(found)}"
            )
        system = load_system(found)
    return replace(system, name=name) if system.name == "custom" else system


def find_assumed(given: Any, folder: Path) -> System:
    """The system that another one names as assumed."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"give a system's keys, its name or its file, not {brief(given)}")
    if _is_assumed.get():
        raise InputError("an assumed system can have no assumed system of its own")
    text = os.fspath(given)
    token = _is_assumed.set(True)
    try:
        is_named = text.partition(":")[0] in NAMED_SYSTEMS
        return load_system(text if is_named or folder == Path() else str(folder / text))
    finally:
        _is_assumed.reset(token)


def split_path(system: str | os.PathLike[str]) -> tuple[Path, dict[str, str]]:
    """A path and the options after it, as in `plant.csv:decimal=comma`."""
    path, _, options = os.fspath(system).rpartition(":")
    has_options = path and "=" in options and not (len(path) == 1 and _DRIVE.match(str(system)))
    if isinstance(system, str) and has_options and not os.path.lexists(system):
        return Path(path), specs.parse_options(options)
    return Path(system), {}


def _build_named(name: str, text: str) -> System:
    with located(name):
        options = specs.parse_values(specs.parse_options(text))
        system = specs.call_with_options(NAMED_SYSTEMS[name].build, options=options)
    return replace(system, name=specs.format_spec(name, options))
