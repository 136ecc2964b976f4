"""Costly designs, kept in the user's cache folder. A result never depends on what is there.

An entry's key has the system's content, the arguments, all of the project's source and whatever
else could move a last bit. Its checksum covers that key. Entries hold plain arrays, and no pickles.
"""

import io
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
import scipy
from numpy.typing import ArrayLike, NDArray

import aoi_env
from aoi_env._jit.addresses import IS_COMPILING
from aoi_env._jit.cache import compiler_and_processor
from aoi_env._util import temporaries
from aoi_env._util.digests import source_digest, spell
from aoi_env._util.errors import InputError
from aoi_env.model.identity import cache_key
from aoi_env.model.system import System

_FORMAT = 1
_WORTH_KEEPING = 0.02  # seconds
_MOST_BYTES = 256 * 2**20
_MOST_ENTRIES = 4096
_SUFFIX = ".design"


def cached(
    label: str,
    system: System,
    arguments: tuple[Any, ...],
    design: Callable[[], Sequence[ArrayLike]],
) -> list[NDArray[Any]]:
    """What `design` gives, which may depend on nothing but the system and these arguments."""
    folder = os.environ.get("AOI_CACHE_DIR", platformdirs.user_cache_dir("aoi-env"))
    if not folder or (key := _key(label, system, arguments)) is None:
        return [np.asarray(part) for part in design()]
    path = Path(folder, temporaries.file_name(label, key, _SUFFIX))
    if (stored := temporaries.read(path, key)) is not None:
        with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
            return list(arrays.values())
    started = time.perf_counter()
    parts = [np.asarray(part) for part in design()]
    is_costly = time.perf_counter() - started > _WORTH_KEEPING
    if is_costly and sum(part.nbytes for part in parts) < _MOST_BYTES / 2:
        np.savez(content := io.BytesIO(), *parts)
        temporaries.write(path, key, content.getvalue())
        _drop_oldest(path.parent)
    return parts


def _key(label: str, system: System, arguments: tuple[Any, ...]) -> str | None:
    if (content := cache_key(system)) is None or not _code():
        return None
    try:
        return f"{_FORMAT} {label} {content} {spell(arguments, repr)} {_code()}"
    except InputError:
        return None


def _code() -> str | None:
    """`None` if a file changed after this process may have imported it."""
    source = source_digest(Path(aoi_env.__file__).parent, Path(__file__).parent)
    return source and f"{source} {scipy.__version__} {compiler_and_processor()} {IS_COMPILING}"


def _drop_oldest(folder: Path) -> None:
    with suppress(OSError):  # another process may be doing the same
        entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
        entries.sort(key=lambda entry: -entry[0].st_mtime)
        sizes = np.cumsum([status.st_size for status, _ in entries])
        for _, path in entries[min(int(np.searchsorted(sizes, _MOST_BYTES)), _MOST_ENTRIES) :]:
            path.unlink()
