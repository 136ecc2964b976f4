"""From a file to its text, however it was packed and encoded."""

import gzip
import io
import json
import logging
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from aoi_env._support.errors import InputError, brief
from aoi_env._support.limits import MAX_FILE_BYTES
from aoi_env._support.reading import opened

log = logging.getLogger(__name__)

_MARK, _SUFFIX = b"\x1f\x8b", ".gz"
_BEST_RATIO = 1032  # of deflate
_BLOCK = 1 << 18


def plain_name(path: Path) -> Path:
    """The path without a `.gz` suffix."""
    return path.with_suffix("") if path.suffix.lower() == _SUFFIX else path


def read_unpacked(path: Path) -> bytes:
    with opened(path) as file:
        content = file.read()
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


_COLOUR = re.compile(rb"\x1b\[[\d;]*[mK]")  # left by a terminal


@dataclass(frozen=True)
class Text:
    """Kept as UTF-8, which for a large file is up to four times smaller than a `StringIO`."""

    utf8: bytes

    def open(self) -> TextIO:
        """Every kind of line ending reads as a newline."""
        return io.TextIOWrapper(io.BytesIO(self.utf8), "utf-8")


def decode(content: bytes, name: str, encoding: str | None, option: str) -> Text:
    """`option` is how the user would name another encoding."""
    chosen = encoding or json.detect_encoding(content)  # UTF-8, 16 or 32, with a BOM or without
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"unknown encoding {brief(encoding)}; try utf-8 or cp1252") from None
    except ValueError as error:
        if encoding or chosen != "utf-8":
            raise InputError(f"it is not {chosen} ({error}); name it, as in {option}") from None
        if "\0" not in (text := content.decode("cp1252", "replace")):  # as Excel saves a CSV
            log.warning(f"{name} is not UTF-8: reading it as Windows-1252; else give {option}")
    if "\0" in text:
        raise InputError("it is not text; save it as CSV, TOML, JSON or xlsx")
    return Text(_COLOUR.sub(b"", text.lstrip("\ufeff").rstrip("\x1a").encode()))


def check_unpacked_size(archive: bytes) -> None:
    parts = zipfile.ZipFile(io.BytesIO(archive)).infolist()
    if sum(part.file_size for part in parts) > MAX_FILE_BYTES:
        raise InputError(f"it unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes")
