"""Digests of what a policy may read besides its own files: folders, and values set at run time."""

import hashlib
import inspect
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from aoi_env._support.errors import InputError
from aoi_env._support.references import references, spell

_MOST_FILES = 100_000


def content_digests(path: Path, left_out: Collection[str] = ()) -> dict[str, str]:
    """Of a file, or of each file in a folder but for hidden ones, caches and sweeps' own."""
    if not path.is_dir():
        return {path.name: _file_digest(path)}
    found = {}
    for top, folders, files in os.walk(path):
        if "cells" in folders and ("manifest.json" in files or ".lock" in files):
            folders[:], files = [], []
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        for file in (Path(top, name) for name in files if not name.startswith(".")):
            name = file.relative_to(path).as_posix()
            if name not in left_out and file.is_file():
                found[name] = _file_digest(file)
        if len(found) > _MOST_FILES:
            raise InputError(f"{path} holds more than {_MOST_FILES:,} files; give a smaller folder")
    return found


def constants_of(policy: Any) -> list[str]:
    """The numbers, texts and arrays that a function or an object's methods find in their module."""
    kind = policy if inspect.isclass(policy) else type(policy)
    members = [policy, *vars(kind).values()]
    read = (
        value for member in members if inspect.isfunction(member) for value in references(member)
    )
    return [spell(value, lambda other: "") for value in read]


def _file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
