"""Digests of what a policy may read besides its own files: folders, and values set at run time."""

import functools
import hashlib
import inspect
import io
import os
import sys
import types
from argparse import Namespace
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from numba.extending import is_jitted

from aoi_env._support.errors import InputError
from aoi_env._support.origins import is_users_file, is_users_module
from aoi_env._support.references import references, spell
from aoi_env.model.identity import users_features
from aoi_env.model.system import System

_MOST_FILES = 100_000


def content_digests(path: Path, left_out: Collection[str] = ()) -> dict[str, str]:
    """The digest of a file, or of each in a folder except hidden files, caches and sweeps."""
    if not path.is_dir():
        return {path.name: file_digest(path)}
    found = {}
    for top, folders, files in os.walk(path):
        if "cells" in folders and ("manifest.json" in files or ".lock" in files):
            folders[:], files = [], []
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        for file in (Path(top, name) for name in files if not name.startswith(".")):
            name = file.relative_to(path).as_posix()
            if name not in left_out and file.is_file():
                found[name] = file_digest(file)
        if len(found) > _MOST_FILES:
            raise InputError(f"{path} holds more than {_MOST_FILES:,} files; give a smaller folder")
    return found


def constants_of(policy: Any) -> str:
    """The data that a function, an object's methods and their helpers find in a user's modules."""
    seen: dict[int, Any] = {}

    def other(value: Any) -> str:
        if id(value) in seen:
            return ""
        seen[id(value)] = value
        return ",".join(filter(None, (spell(part, other) for part in _parts(value))))

    return other(policy)


def _parts(value: Any) -> Iterable[Any]:
    value = getattr(value, "py_func", value) if is_jitted(value) else value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, list):
        return value
    if isinstance(value, set | frozenset):
        return sorted(spell(item, lambda other: "") for item in value)
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType | staticmethod | classmethod):
        return value.__func__, getattr(value, "__self__", None)
    if isinstance(value, types.FunctionType):
        if is_users_file(value.__code__.co_filename):
            return references(value)
        held = (cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType())
        return [each for each in held if callable(each)]  # as behind a decorator
    if inspect.isclass(value):
        kinds = [kind for kind in value.__mro__ if _is_users_kind(kind)]
        members = (item for kind in kinds for item in sorted(vars(kind).items()))
        return [v for key, v in members if not key.startswith("__") or inspect.isfunction(v)]
    if (numbers := _numbers_in(value)) is not None:
        return [numbers]
    if _is_users_kind(type(value)) or isinstance(value, types.SimpleNamespace | Namespace):
        return type(value), getattr(value, "__dict__", None)
    return ()


def _numbers_in(value: Any) -> Any:
    """Of a table, a tensor or a network, such as a module loads from a file when it is imported."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    if ("pandas", "NDFrame") in kinds:
        return value.to_csv()
    if ("torch", "Tensor") in kinds:
        return value.detach().cpu().double().numpy()
    if ("torch", "Module") in kinds and not _is_users_kind(type(value)):
        return value.state_dict()
    if ("stable_baselines3", "BaseAlgorithm") in kinds:
        return value.policy
    return None


def prepared_for(system: System) -> list[str]:
    """What the `prepare` of each of the user's features gives, whichever files it reads."""
    spelled = []
    for feature in users_features(system):
        for owner in (system, system.assumed):
            if feature.prepare and owner and feature in owner.extensions:
                with suppress(Exception):  # each cell reports the fault
                    columns = sorted(feature.prepare(owner).items())
                    spelled += [spell((key, np.asarray(v, float)), repr) for key, v in columns]
    return spelled


def _is_users_kind(kind: type) -> bool:
    return is_users_module(sys.modules.get(kind.__module__))


def steady_pickle(policy: Any) -> bytes:
    """For a digest: without numba's random id for each function, or a set's random order."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: Any) -> Any:
            is_words = isinstance(value, set | frozenset) and all(isinstance(v, str) for v in value)
            return sorted(value) if is_words else None

        def reducer_override(self, value: Any) -> Any:
            if is_jitted(value):
                return tuple, ([getattr(value, "stamp", None) or value.py_func],)
            return super().reducer_override(value)

    content = io.BytesIO()
    Pickler(content).dump(policy)
    return content.getvalue()


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
