"""From a file to its text, however it was packed and encoded. A long text is never held whole."""

import gzip
import io
import itertools
import json
import logging
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from aoi_env._util.errors import MAX_FILE_BYTES, InputError, brief

log = logging.getLogger(__name__)

_GZIP_MARK = b"\x1f\x8b"
_BLOCK = 1 << 18
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")  # left by a terminal


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """The file for reading. A failure to read it, within the block too, is an `InputError`."""
    try:
        with _open(path) as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def _open(path: Path) -> BinaryIO:
    try:
        size = path.stat().st_size
    except ValueError as error:  # such as a null byte
        raise InputError(f"cannot read {brief(str(path))}: {error}") from None
    if path.is_char_device():
        raise InputError(f"{path} is a device; give a file")
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}; use a part of it"
        )
    return path.open("rb")


def plain_name(path: Path) -> Path:
    """The path without a `.gz` suffix."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


class Content:
    """A file's bytes, unpacked if they are gzip. They can be read any number of times."""

    def __init__(self, stored: Path | bytes) -> None:
        self._stored = stored

    @classmethod
    def at(cls, path: Path) -> "Content":
        """The content of a file. A long one stays on the disk, but a pipe cannot be read twice."""
        with opened(path) as file:
            is_long = path.is_file() and path.stat().st_size > _BLOCK
            return cls(path if is_long else file.read())

    @contextmanager
    def open(self) -> Iterator[Any]:
        with self._open_stored() as file:
            if not self._is_packed():
                yield file
                return
            try:
                with gzip.open(file) as unpacked:
                    yield unpacked
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(f"its gzip is damaged or cut short ({error})") from None

    def read(self, size: int = -1) -> bytes:
        """The first `size` bytes, or all of them."""
        if size < 0 and self._is_packed():
            with self.open() as file:  # its stated size may be false, and a seek keeps nothing
                _check_unpacked(file.seek(MAX_FILE_BYTES + 1))
        try:
            with self.open() as file:
                return bytes(file.read(size))
        except MemoryError:
            raise InputError("it is more than fits in memory; use a part of it") from None

    def _open_stored(self) -> Any:
        return opened(self._stored) if isinstance(self._stored, Path) else io.BytesIO(self._stored)

    def _is_packed(self) -> bool:
        with self._open_stored() as file:
            return bool(file.read(len(_GZIP_MARK)) == _GZIP_MARK)


def check_unpacked_size(archive: bytes) -> None:
    """Refuse a zip archive that holds too much."""
    parts = zipfile.ZipFile(io.BytesIO(archive)).infolist()
    _check_unpacked(sum(part.file_size for part in parts))


def _check_unpacked(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes; use a part of it"
        )


def count_lines(text: str) -> int:
    """The newlines in a text. On a long one this is three times as quick as `str.count`."""
    codes = np.frombuffer(text.encode(), np.uint8)
    return int(np.count_nonzero(codes == ord("\n")))


class Text:
    """A file's text, in which every kind of line ending reads as a newline.

    Making one checks all of the file against the encoding, and counts its lines. What is appended
    to the file after that is not read.

    Attributes:
        line_count: How many newlines it has.
        last_filled_line: The last line that holds more than spaces and delimiters.
    """

    def __init__(self, content: Content, encoding: str, errors: str = "strict") -> None:
        self._content = content
        self._encoding = encoding
        self._errors = errors
        self._length = 0
        self.line_count = 0
        self.last_filled_line = 0
        with self._stream() as stream:
            while block := stream.read(_BLOCK):
                if "\0" in block:
                    raise InputError("it is not text; save it as CSV, TOML, JSON or xlsx")
                self._length += len(block)
                self.line_count += count_lines(block)
                if filled := block.rstrip("\n\t ,;|"):
                    self.last_filled_line = 1 + self.line_count - block.count("\n", len(filled))
                _check_unpacked(stream.buffer.tell())

    def blocks(self) -> Iterator[str]:
        """The text in parts of whole lines."""
        left = self._length
        with self._stream() as stream:
            while left:
                block = stream.read(min(left, _BLOCK))
                if not block:
                    raise InputError("it became shorter while it was read; use a copy of it")
                block += stream.readline(left - len(block))
                left -= len(block)
                if "\x1b" in block:
                    block = _COLOUR.sub("", block)
                # Files that were joined each bring a byte-order mark, and DOS ends one with ^Z.
                yield block.replace("\ufeff", "").rstrip("\x1a")

    def open(self) -> Iterator[str]:
        """The lines, from the first."""
        return itertools.chain.from_iterable(map(io.StringIO, self.blocks()))

    def read(self) -> str:
        return "".join(self.blocks())

    @contextmanager
    def _stream(self) -> Iterator["io.TextIOWrapper[Any]"]:
        with (
            self._content.open() as file,
            io.TextIOWrapper(file, self._encoding, self._errors) as stream,
        ):
            yield stream


def decode(content: Content | bytes, name: str, encoding: str | None, option: str) -> Text:
    """The text of some content. `option` is how the user would name another encoding."""
    if isinstance(content, bytes):
        content = Content(content)
    detected = json.detect_encoding(content.read(4))  # UTF-8, 16 or 32, with a BOM or without
    # With no BOM, the name "utf-16" leaves the order of the bytes open.
    chosen = encoding if encoding and not detected.startswith(encoding.lower()) else detected
    try:
        return Text(content, chosen)
    except LookupError:
        raise InputError(f"unknown encoding {brief(encoding)}; try utf-8 or cp1252") from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            reason = getattr(error, "reason", error)
            raise InputError(f"it is not {chosen} ({reason}); name it, as in {option}") from None
    text = Text(content, "cp1252", "replace")  # as Excel saves a CSV
    log.warning(f"{name} is not UTF-8: reading it as Windows-1252; else give {option}")
    return text
