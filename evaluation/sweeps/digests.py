"""The digests by which a sweep knows its inputs: of bytes, files, data and a policy's values.

They name the cells in users' folders. A change to any of them would make those cells run again.
"""

import functools
import hashlib
import inspect
import io
import json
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

from aoi_env._util.digests import references, spell
from aoi_env._util.errors import InputError, is_users_file, is_users_module
from aoi_env.model.identity import users_features
from aoi_env.model.system import System, features_of

NOT_DATA = ".", "__pycache__"  # how the names begin that do not count among a folder's contents
_MOST_FILES = 100_000


def content_digest(content: bytes | Path) -> str:
    """The SHA-256 of these bytes, or of this file's. Every other digest here is made with it."""
    try:
        with io.BytesIO(content) if isinstance(content, bytes) else content.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {content!s}: {error.strerror}") from None


def digest_of(data: Any) -> str:
    """A digest of plain data, short enough to name a file."""
    return content_digest(json.dumps(data, sort_keys=True, default=str).encode())[:24]


def file_digests(path: Path, left_out: Collection[str] = ()) -> dict[str, str]:
    """By name, the digest of a file, or of each in a folder but hidden files, caches and sweeps."""
    if not path.is_dir():
        return {path.name: content_digest(path)}
    found = {}
    for top, folders, files in os.walk(path):
        is_a_sweep = "cells" in folders and ("manifest.json" in files or ".lock" in files)
        if is_a_sweep:
            folders.clear()
            continue
        folders[:] = [name for name in folders if not name.startswith(NOT_DATA)]
        for file in (Path(top, name) for name in files if not name.startswith(".")):
            name = file.relative_to(path).as_posix()
            if name not in left_out and file.is_file():
                found[name] = content_digest(file)
        if len(found) > _MOST_FILES:
            raise InputError(f"{path} holds more than {_MOST_FILES:,} files; give a smaller folder")
    return found


def pickle_digest(policy: Any) -> str:
    """A digest of a policy given in Python, which is the same in every process."""
    content = io.BytesIO()
    _SteadyPickler(content).dump(policy)
    return content_digest(content.getvalue())


class _SteadyPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out numba's random id for each function, and the random order of a set of strings."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, set | frozenset) and all(isinstance(item, str) for item in value):
            return sorted(value)
        return None

    def reducer_override(self, value: Any) -> Any:
        if is_jitted(value):
            return tuple, ([getattr(value, "stamp", None) or value.py_func],)
        return super().reducer_override(value)


def prepared_digest(system: System) -> str | None:
    """A digest of what the `prepare` of each of the user's features gives, if any gives values."""
    spelled = []
    for feature in users_features(system):
        for owner in (system, system.assumed):
            if feature.prepare and owner and feature in features_of(owner):
                with suppress(Exception):  # each cell reports the fault
                    columns = sorted(feature.prepare(owner).items())
                    spelled += [spell((key, np.asarray(v, float)), repr) for key, v in columns]
    return digest_of(spelled) if spelled else None


def constants_digest(policy: Any) -> str:
    """A digest of the data that a function or an object finds in the user's modules."""
    seen: dict[int, Any] = {}  # it holds the values too, so that no id is used twice

    def spell_parts(value: Any) -> str:
        if id(value) in seen:
            return ""
        seen[id(value)] = value
        return ",".join(filter(None, (spell(part, spell_parts) for part in _parts(value))))

    return digest_of(spell_parts(policy))


def _parts(value: Any) -> Iterable[Any]:
    """The values that this one holds or refers to, as far as they may be the user's data."""
    if is_jitted(value):
        value = getattr(value, "py_func", value)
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
        members = (item for kind in kinds for item in sorted(kind.__dict__.items()))
        return [v for key, v in members if not key.startswith("__") or inspect.isfunction(v)]
    if (numbers := _numbers_in(value)) is not None:
        return [numbers]
    if _is_users_kind(type(value)) or isinstance(value, types.SimpleNamespace | Namespace):
        return type(value), getattr(value, "__dict__", None)
    return ()


def _numbers_in(value: Any) -> Any:
    """The numbers in a table, a tensor or a network, such as a module may load when imported."""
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


def _is_users_kind(kind: type) -> bool:
    return is_users_module(sys.modules.get(kind.__module__))
