"""Opens a file that a user named, with clear errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from aoi_env._support.errors import InputError, brief
from aoi_env._support.limits import MAX_FILE_BYTES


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
