"""The data that a user's code reads in a cell, so that an edit to it makes the cell stale.

Python reports each file that is opened, and each folder that is listed, to an audit hook. A file
that compiled code or another process opens by itself is not reported.
"""

import functools
import importlib.util
import inspect
import os
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from aoi_env._util.errors import InputError, is_users_file
from evaluation.sweeps.digests import NOT_DATA, content_digest
from evaluation.sweeps.inputs import PolicyInput
from evaluation.sweeps.records import Record

_LISTINGS = "os.listdir", "os.scandir"
_EVENTS = frozenset(["open", "sqlite3.connect", *_LISTINGS])
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
_OF_THE_MACHINE = "/dev", "/proc", "/sys"
_IMPORTER = "importlib._bootstrap_external"
# What these read on the way is no input: source lines for messages, caches, a library's own files.
_HOUSEKEEPERS = (
    "importlib._bootstrap",
    "importlib.metadata",
    "linecache",
    "numba",
    "aoi_env._jit.cache",
    "aoi_env._util.temporaries",
    "policies.design_cache",
)


class _Read(NamedTuple):
    """A file or folder as a cell found it."""

    digest: str | None
    is_relative: bool  # whether it was named from the working folder
    is_listing: bool


_watches: list["_Watch"] = []
_in_the_hook = threading.local()
# A module that outlives a cell may keep what it has read, so that counts in later cells too.
_kept_by_modules: dict[str, dict[Path, _Read]] = defaultdict(dict)


@contextmanager
def recorded(policy: PolicyInput, reads: list[Record]) -> Iterator[None]:
    """Adds to `reads` what the block reads, besides the files that the policy's digest covers."""
    _install_hook()
    watch = _Watch(policy)
    _watches.append(watch)
    try:
        yield
    finally:
        _watches.remove(watch)
        reads += watch.records()


class Contents:
    """The present state of the files that cells have read. Each is hashed once."""

    def __init__(self) -> None:
        self._digest = functools.cache(_digest)

    def are_those_of(self, policy: PolicyInput, cell: Record) -> bool:
        """Whether every file that the cell read still has the content that it had then."""
        reads = cell["reads"]
        starts = {"policy": policy.home, "working folder": Path.cwd()}
        places = (_absolute(starts[read["from"]] / read["path"]) for read in reads)
        return [self._digest(place) for place in places] == [read["digest"] for read in reads]


class _Watch:
    """Collects what the user's code reads while one cell runs."""

    def __init__(self, policy: PolicyInput) -> None:
        self._policy = policy
        self._started = time.time()
        self._reads: dict[Path, _Read] = {}
        self._kept = _kept_by_modules[policy.family if policy.pickled else str(policy.home)]
        self._left_out = {b.folder / name for b in policy.bundles.values() for name in b.files}

    def notice(self, event: str, arguments: tuple[Any, ...], frame: FrameType) -> None:
        """Take in one audit event, which the code in `frame` has raised."""
        if isinstance(arguments[0], int):  # a descriptor, which was opened by name before
            return
        name = os.fsdecode(arguments[0] or ".")
        if _module_of(frame) == _IMPORTER and name.endswith(".pyc"):
            name = importlib.util.source_from_cache(name)
        path = _absolute(name)
        if path in self._left_out:
            return
        if event == "open" and arguments[2] & _WRITING:
            self._left_out.add(path)  # an output, such as a log or a checkpoint
            return
        if path in self._reads:
            return
        if not _may_be_data(path) or self._is_new(path):
            self._left_out.add(path)
            return
        is_import = event == "open" and _module_of(frame) == _IMPORTER
        is_listing = event in _LISTINGS
        if not is_import and not _is_asked_for(frame, is_listing):
            return
        if path.is_dir() and not is_listing:
            return
        self._reads[path] = _Read(_digest(path), not Path(name).is_absolute(), is_listing)
        if self._may_be_kept([name] if is_import else [], frame):
            self._kept[path] = self._reads[path]

    def records(self) -> list[Record]:
        """The reads as a cell stores them, with relative paths so that a study can be moved."""
        found = []
        for path, read in sorted((self._kept | self._reads).items()):
            if path in self._left_out or _was_scratch(path, read):
                self._kept.pop(path, None)
                continue
            start = Path.cwd() if read.is_relative else self._policy.home
            origin = "working folder" if read.is_relative else "policy"
            found.append({"path": _relative(path, start), "from": origin, "digest": read.digest})
        return found

    def _is_new(self, path: Path) -> bool:
        """Whether the cell itself has written it, as torch does without telling the hook."""
        return path.exists() and self._started < path.stat().st_mtime <= time.time()

    def _may_be_kept(self, imported: list[str], frame: FrameType) -> bool:
        """Whether a module that outlives the cell may have made this read.

        Only a policy's file and the modules beside it are loaded anew in each cell.
        """
        if self._policy.pickled:
            return True
        files = imported + [caller.f_code.co_filename for caller in _callers(frame)]
        theirs = (Path(file) for file in files if is_users_file(file))
        return not all(file.is_relative_to(self._policy.home) for file in theirs)


@functools.cache
def _install_hook() -> None:
    """A hook cannot be removed, so there is one for the life of the process."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not _watches or getattr(_in_the_hook, "is_set", False):
        return
    _in_the_hook.is_set = True  # the watch opens files too
    try:
        here = inspect.currentframe()
        if here and here.f_back:
            # A name that is no path must fail in the user's own call, with its usual error.
            with suppress(OSError, ValueError, TypeError, IndexError):
                _watches[-1].notice(event, arguments, here.f_back)
    finally:
        _in_the_hook.is_set = False


def _callers(frame: FrameType | None) -> Iterator[FrameType]:
    """The frames from the innermost to the start of the cell."""
    while frame and _module_of(frame) != "evaluation.sweeps.tasks":
        yield frame
        frame = frame.f_back


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _is_asked_for(frame: FrameType, is_listing: bool) -> bool:
    """Whether it is opened on the user's behalf.

    A listing counts only if no library comes between, as libraries list folders to name new logs.
    """
    for caller in _callers(frame):
        module = _module_of(caller)
        if module.startswith(_HOUSEKEEPERS):
            return False
        is_standard = module.partition(".")[0] in sys.stdlib_module_names
        if not is_standard and is_users_file(caller.f_code.co_filename):
            return True
        if is_listing and not is_standard:
            return False
    return True


def _may_be_data(path: Path) -> bool:
    if any(path.is_relative_to(folder) for folder in _OF_THE_MACHINE):
        return path.is_relative_to("/dev/shm")
    return is_users_file(str(path))


def _was_scratch(path: Path, read: _Read) -> bool:
    """Whether the cell made or removed it, or added to it if it is a folder."""
    if read.is_listing:
        return _digest(path) != read.digest
    return os.path.isfile(path) == (read.digest is None)  # noqa: PTH113


def _digest(path: Path) -> str | None:
    """The digest of a file's bytes or of the names in a folder, or `None` if there is neither."""
    with suppress(OSError, InputError):
        if path.is_file():
            return content_digest(path)
        names = (entry.name for entry in path.iterdir() if not entry.name.startswith(NOT_DATA))
        return content_digest(b"/".join(sorted(map(os.fsencode, names))))
    return None


def _absolute(name: str | Path) -> Path:
    """The absolute path with its links, since a link may be pointed at another file later."""
    return Path(os.path.abspath(name))  # noqa: PTH100


def _relative(path: Path, start: Path) -> str:
    with suppress(ValueError):  # on Windows, it may be on another drive
        path = Path(os.path.relpath(path, start))
    return path.as_posix()
