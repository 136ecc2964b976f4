"""A cache entry: one file, named by its key, with a checksum of the key and the content.

There is no index, so processes that write at the same time need no lock. A damaged or misplaced
file fails its checksum and counts as missing.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

from aoi_env._support.temporaries import temporary_in

_CHECKSUM_BYTES = 32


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
    """What cannot be written is not kept."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary_in(path.parent) as temporary:
            temporary.write_bytes(_checksum(key, content) + content)
            temporary.replace(path)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(hashlib.sha256(key.encode()).digest() + content).digest()
