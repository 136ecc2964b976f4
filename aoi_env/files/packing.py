"""Files that may be packed with gzip."""

import gzip
import io
import zlib
from pathlib import Path

from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_FILE_BYTES
from aoi_env.files import disk

_MARK, _SUFFIX = b"\x1f\x8b", ".gz"
_BEST_RATIO = 1032  # of deflate
_BLOCK = 1 << 18


def plain_name(path: Path) -> Path:
    """The path without a `.gz` suffix."""
    return path.with_suffix("") if path.suffix.lower() == _SUFFIX else path


def read_unpacked(path: Path) -> bytes:
    content = disk.read_bytes(path)
    if not content.startswith(_MARK):
        return content
    try:
        if not _is_too_large(content):
            return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: its gzip is damaged or cut short ({error})") from None
    except MemoryError:
        raise InputError(f"{path} unpacks to more than fits in memory; use a part of it") from None
    raise InputError(
        f"{path} unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes; use a part of it"
    )


def _is_too_large(content: bytes) -> bool:
    """Counts the unpacked bytes without keeping them, since the stated size may be false."""
    if len(content) * _BEST_RATIO <= MAX_FILE_BYTES:
        return False
    size = 0
    with gzip.open(io.BytesIO(content)) as stream:
        while size <= MAX_FILE_BYTES and (block := stream.read(_BLOCK)):
            size += len(block)
    return size > MAX_FILE_BYTES
