"""A policy or a system in a user's Python file, as `file.py:name` or `file.py:name:key=value`."""

import hashlib
import re
import sys
import types
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any, NamedTuple

from aoi_env._util import specs
from aoi_env._util.errors import InputError, blamed, located, unknown
from aoi_env._util.user_code import Neighbours
from aoi_env.files import disk

_ZOO_WITH_OPTIONS = re.compile(r"[\w-]+:\w+=")  # whose value may end in .py
_REFERENCE = re.compile(r"(?P<path>.+?\.py)(?::(?P<name>[^:]*)(?::(?P<options>.*))?)?", re.DOTALL)


class FileReference(NamedTuple):
    """A name in a user's Python file, with the options to call it with."""

    path: Path
    name: str
    options: dict[str, Any]


def parse_reference(text: str, what: str = "policy") -> FileReference | None:
    match = _REFERENCE.fullmatch(text)
    if match is None or _ZOO_WITH_OPTIONS.match(text):
        return None
    if not match["name"]:
        raise InputError(f"say which {what} in the file to use, as in {match['path']}:my_{what}")
    options = specs.parse_values(specs.parse_options(match["options"] or ""))
    return FileReference(Path(match["path"]), match["name"], options)


def neighbours_of(path: Path) -> Neighbours:
    """The modules beside a user's file.

    A file is loaded, and its policy made and run, within their `importable()`.
    """
    return Neighbours(path.resolve().parent)


def load(reference: FileReference) -> Any:
    """Run the file, and return what it calls `reference.name`. See `neighbours_of`."""
    source = disk.read_bytes(reference.path)
    path = reference.path.resolve()
    # Under a name of its own, a user's policies.py does not displace this package.
    name = f"aoi_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    module = module_from_spec(ModuleSpec(name, SourceFileLoader(name, str(path))))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    with blamed(str(reference.path)):
        exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
    if not hasattr(module, reference.name):
        offered = [
            key
            for key, value in module.__dict__.items()
            if not key.startswith("_") and not isinstance(value, types.ModuleType)
        ]
        with located(str(reference.path)):
            raise unknown("name", reference.name, offered)
    return getattr(module, reference.name)
