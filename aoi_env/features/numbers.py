"""Checks of the lists and tables of numbers that some keys hold."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_env import InputError

BELOW_ONE = math.nextafter(1.0, 0.0)

Floats = NDArray[np.float64]
_LARGEST = 1e30


def array_of(name: str, given: Any, dimensions: int, may_be_negative: bool = False) -> Floats:
    """One number may stand for a list of one, and one row for a table."""
    try:
        values = np.array(given, ndmin=dimensions)
    except ValueError:  # its rows differ in length
        values = np.array(None)
    if values.dtype.kind not in "iuf" or values.ndim != dimensions or not values.size:
        shape = "a list of numbers" if dimensions == 1 else "rows of numbers, all of one length"
        raise InputError(f"{name} must be {shape}, not {repr(given)[:60]}")
    least = -_LARGEST if may_be_negative else 0
    is_good = (values >= least) & (values <= _LARGEST)
    if not is_good.all():
        wanted = "finite numbers" if may_be_negative else "finite numbers of 0 or more"
        raise InputError(f"{name} must hold {wanted}, up to 1e30, not {values[~is_good][0]:g}")
    return values.astype(float)


def check_parts(name: str, given: Any, needed: Collection[str], others: Collection[str]) -> None:
    listed = ", ".join([*needed, *others])
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must have the keys {listed}, not {repr(given)[:60]}")
    for key in given:
        if key not in (*needed, *others):
            raise InputError(f"{name} has the unknown key {repr(key)[:60]}; its keys are {listed}")
    for key in needed:
        if key not in given:
            raise InputError(f"{name} lacks its {key}; add it")
