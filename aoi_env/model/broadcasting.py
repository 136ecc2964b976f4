"""Columns of values for the sources, of which each is a list or one value for all."""

from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_SOURCES


def _column(given: Any) -> Any:
    """A value for a source may be a list itself, as a position is."""
    if callable(given):  # such as a NumPy polynomial, which looks like a list too
        return np.fromiter([given], object).reshape(())
    if not isinstance(given, list | tuple):
        return np.asarray(given, dtype=object)
    return np.fromiter(given, object, len(given))


def broadcast(**columns: Any) -> list[list[Any]]:
    arrays = {key: _column(checks.listable(key, value)) for key, value in columns.items()}
    lengths = {key: len(array) for key, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise InputError(f"give one value per source, or one for all: {found}")
    size = checks.whole("the number of sources", max(lengths.values(), default=1), 1, MAX_SOURCES)
    return [array.tolist() if array.ndim else [array.item()] * size for array in arrays.values()]
