"""Checks of the two kinds of fixed schedule: patterns and probabilities."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoi_env._support import checks
from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import InputError, brief, unknown
from aoi_env._support.limits import MAX_PATTERN_LENGTH
from aoi_env.model.system import System

IDLE = "idle"
_GOLDEN = (math.sqrt(5) - 1) / 2


def check_pattern(system: System, pattern: Any) -> Ints:
    """Positions, names or `"idle"`. In the result an idle slot is N."""
    pattern, idle = _by_position(system, pattern)
    values = _numbers("pattern", pattern, "source numbers, names or idle, such as 2,0,1")
    checks.whole("the pattern's length", len(values), 1, MAX_PATTERN_LENGTH)
    valid = (values >= 0) & (values < len(system)) & (values == np.floor(values))
    if not valid.all():
        raise InputError(
            f"pattern holds {values[~valid][0]:g}, which is not a source; "
            f"sources are numbered 0 to {len(system) - 1}"
        )
    order = values.astype(np.int64)
    order[idle] = len(system)
    missing = np.flatnonzero(np.bincount(order, minlength=len(system))[: len(system)] == 0)
    if missing.size:
        raise InputError(
            f"pattern omits {name_sources(missing.tolist())}, whose age would grow for ever; "
            "poll every source at least once"
        )
    return order


def _by_position(system: System, pattern: Any) -> tuple[Any, list[int]]:
    """The pattern in numbers, and the places of its idle slots. A number is always a position."""
    if isinstance(pattern, str):
        words = [word.strip() for word in pattern.strip("[]").split(",")]
        pattern = [int(word) if re.fullmatch(r"-?[0-9]{1,18}", word) else word for word in words]
    if isinstance(pattern, np.ndarray) and pattern.dtype.kind in "UO":
        pattern = pattern.tolist()
    if not (isinstance(pattern, list | tuple) and str in set(map(type, pattern))):
        return pattern, []
    if IDLE in pattern and IDLE in system.names:
        raise InputError(
            f"pattern holds {IDLE!r}, which is also a source's name; rename that source"
        )
    places = {name: n for n, name in enumerate(system.names)} | {IDLE: 0}
    for word in pattern:
        if isinstance(word, str) and word not in places:
            error = unknown("source", word, [*system.names[:20], IDLE])
            raise InputError(f"pattern must be a list of source numbers, names or idle: {error}")
    numbers = [places[entry] if isinstance(entry, str) else entry for entry in pattern]
    return numbers, [k for k, entry in enumerate(pattern) if entry == IDLE]


def check_probabilities(system: System, probabilities: ArrayLike) -> Floats:
    values = _numbers("probabilities", probabilities, "numbers, such as 0.5,0.3,0.2")
    if len(values) != len(system):
        raise InputError(
            f"probabilities has {len(values)} values for {len(system)} sources; give one each"
        )
    valid = (values >= 0) & (values <= 1)
    if not valid.all():
        raise InputError(f"probabilities must lie between 0 and 1, not {values[~valid][0]:g}")
    total = values.sum(dtype=float)
    if abs(total - 1) > 2e-6:
        raise InputError(f"probabilities must sum to 1, not {total:.7g}; divide each by the sum")
    chances: Floats = values.astype(float) / total
    return chances


def spread(system: System, polls: Ints) -> Ints:
    """Space each source evenly, at a phase of its own, so that the load is even too."""
    phases = np.empty(len(polls))
    phases[np.lexsort((system.slots, polls))] = np.arange(len(polls)) * _GOLDEN % 1
    sources = np.repeat(np.arange(len(polls)), polls)
    turns = np.arange(len(sources)) - (np.cumsum(polls) - polls - phases)[sources]
    return sources[np.argsort(turns / polls[sources], kind="stable")]


def name_sources(numbers: list[int]) -> str:
    """`source 3`, or `sources 1, 2, 5`, cut short after a few."""
    more = f" and {len(numbers) - 5} more" if len(numbers) > 5 else ""
    return f"source{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers[:5]))}{more}"


def _numbers(field: str, given: ArrayLike, expected: str) -> NDArray[Any]:
    checks.listable(field, given, MAX_PATTERN_LENGTH)
    try:
        values = np.atleast_1d(given)
    except ValueError:  # ragged
        values = np.array([None])
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError(f"{field} must be a list of {expected}, not {brief(given)}")
    return values
