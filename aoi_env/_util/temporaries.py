"""Files that are replaced all at once: the temporaries behind them, and cache entries."""

import hashlib
import os
import re
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NAME = re.compile(r"\.[0-9a-f]{32}(?:-(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9}))?\.tmp")
_HOST = f"{zlib.crc32(socket.gethostname().encode(errors='replace')):08x}"
_ABANDONED_AFTER = 3600  # seconds, for a file whose writer cannot be asked after
_CROWDED = 500  # a folder with more files is cleared once, not at every write

_open: set[Path] = set()
_cleared: set[Path] = set()

_CHECKSUM_BYTES = 32


@contextmanager
def temporary_in(folder: Path) -> Iterator[Path]:
    if folder not in _cleared:
        clear_abandoned(folder)
    path = folder / f".{uuid.uuid4().hex}-{_HOST}-{os.getpid()}.tmp"
    _open.add(path)
    try:
        yield path
    finally:
        with suppress(OSError):
            path.unlink()
        _open.discard(path)


def remove_open() -> None:
    """Remove the temporary files of a process that is about to end without unwinding."""
    for path in list(_open):
        with suppress(OSError):
            path.unlink()


def clear_abandoned(folder: Path) -> None:
    with suppress(OSError):
        names = os.listdir(folder)  # noqa: PTH208
        if len(names) > _CROWDED:
            _cleared.add(folder)
        for match in filter(None, map(_NAME.fullmatch, names)):
            with suppress(OSError):
                path = folder / match[0]
                is_old = time.time() - path.stat().st_mtime > _ABANDONED_AFTER
                if is_old or (match["host"] == _HOST and _is_unused(path, int(match["process"]))):
                    path.unlink()


def _is_unused(path: Path, process: int) -> bool:
    if process == os.getpid():  # as that of a service often is, from one start to the next
        return all(path.name != each.name for each in list(_open))
    try:
        if os.name == "posix":  # on Windows this call would end the process
            os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False


# A cache entry is one file, named by its key, with a checksum of the key and the content.
#
# There is no index, so processes that write at the same time need no lock. A damaged or misplaced
# file fails its checksum and counts as missing.


def file_name(label: str, key: str, suffix: str) -> str:
    return f"{label}-{hashlib.sha256(key.encode()).hexdigest()[:24]}{suffix}"


def read(path: Path, key: str) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    return content if stored[:_CHECKSUM_BYTES] == _checksum(key, content) else None


def write(path: Path, key: str, content: bytes) -> None:
    """Store a cache entry. One that cannot be written is not kept."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary_in(path.parent) as temporary:
            temporary.write_bytes(_checksum(key, content) + content)
            temporary.replace(path)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(hashlib.sha256(key.encode()).digest() + content).digest()
