"""Policies in a user's own Python file, written `file.py:name` or `file.py:name:key=value`."""

import hashlib
import re
import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from aoi_env._support import specs
from aoi_env._support.errors import InputError, located, unknown
from aoi_env.files import disk

_REFERENCE = re.compile(r"(?P<path>.+?\.py)(?::(?P<name>[^:]*)(?::(?P<options>.*))?)?", re.DOTALL)
_OUR_FOLDERS = [Path(__file__).parents[1] / name for name in ("aoi_env", "policies", "evaluation")]


class FileReference(NamedTuple):
    path: Path
    name: str
    options: dict[str, Any]


def parse_reference(text: str) -> FileReference | None:
    match = _REFERENCE.fullmatch(text)
    if match is None:
        return None
    if not match["name"]:
        raise InputError(f"say which policy in the file to use, as in {match['path']}:my_policy")
    written = specs.parse_options(match["options"] or "")
    options = {key: specs.parse_value(value) for key, value in written.items()}
    return FileReference(Path(match["path"]), match["name"], options)


def load(reference: FileReference) -> Any:
    """Run the file, and return what it calls `reference.name`."""
    source = disk.read_bytes(reference.path)
    path = reference.path.resolve()
    # Under a name of its own, a user's policies.py does not displace this package.
    module = types.ModuleType(f"aoi_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # the file may import its neighbours
    with blamed(str(reference.path)):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    if not hasattr(module, reference.name):
        public = (key for key in vars(module) if not key.startswith("_"))
        offered = [key for key in public if not isinstance(vars(module)[key], types.ModuleType)]
        with located(str(reference.path)):
            raise unknown("name", reference.name, offered)
    return getattr(module, reference.name)


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Turn a failure in a user's code into an `InputError` that gives its line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if _is_users(Path(frame.filename))]
        place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
        raise InputError(f"{what} raised {type(error).__name__}: {error}{place}") from error


def _is_users(path: Path) -> bool:
    folders = [*_OUR_FOLDERS, Path(sys.prefix) / "lib", Path(sys.base_prefix) / "lib"]
    return not any(path.is_relative_to(folder) for folder in folders)
