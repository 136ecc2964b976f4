"""Named arrays in one file. Reading never unpickles."""

import io
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_env._support.errors import InputError
from aoi_env.files import disk
from aoi_env.tables.content import check_unpacked_size

_DAMAGE = (TypeError, ValueError, EOFError, MemoryError, RuntimeError, OSError, tokenize.TokenError)


def write(path: Path, arrays: Mapping[str, Any]) -> None:
    with disk.replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read(path: Path) -> dict[str, NDArray[Any]]:
    content = disk.read_bytes(path)
    try:
        check_unpacked_size(content)
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return {key: np.asarray(array) for key, array in arrays.items()}
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} does not hold plain arrays ({error}); make it again") from None
