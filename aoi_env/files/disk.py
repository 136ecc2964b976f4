"""Reads with clear errors, and writes that are all or nothing."""

import io
import json
import os
import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_env._util import checks
from aoi_env._util.errors import InputError, located
from aoi_env._util.temporaries import temporary_in
from aoi_env.tables.content import check_unpacked_size, opened

_DAMAGE = (TypeError, ValueError, EOFError, MemoryError, RuntimeError, OSError, tokenize.TokenError)


def read_bytes(path: Path) -> bytes:
    with opened(path) as file:
        return file.read()


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """A JSON file that this project wrote."""
    content = read_bytes(path)
    with located(str(path)):
        try:
            data = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise InputError(f"it is damaged ({error}); restore it, or remove it") from None
        if not isinstance(data, dict) or "format" not in data:
            raise InputError("it has no format number, so aoi-env did not write it")
        checks.file_format(data, newest_format)
    return data


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None


def move(path: Path, target: Path) -> None:
    make_folder(target.parent)
    try:
        path.replace(target)
    except OSError as error:
        raise InputError(f"cannot move {path} to {target}: {error.strerror}") from None


def check_writable(path: Path) -> None:
    """Fail before long work, if its result could not be saved."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder is read-only; choose another")
    if path.is_file() and not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: the file is read-only; choose another")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block ends well."""
    check_writable(path)
    if path.exists() and not path.is_file():  # a device or pipe must not be replaced
        try:
            yield path
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        return
    target = path.resolve()
    try:
        with temporary_in(target.parent) as temporary:
            yield temporary
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            with suppress(OSError):  # there is no such file yet, or the disk has no modes
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode())


def write(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write named arrays to one file."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read(path: Path) -> dict[str, NDArray[Any]]:
    """Read the arrays that `write` wrote. Nothing is ever unpickled."""
    content = read_bytes(path)
    try:
        check_unpacked_size(content)
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return {key: np.asarray(array) for key, array in arrays.items()}
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} does not hold plain arrays ({error}); make it again") from None
