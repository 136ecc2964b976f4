"""Checks of the two kinds of fixed schedule: patterns and probabilities."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoi_env._util import checks
from aoi_env._util.arrays import Floats, Ints
from aoi_env._util.errors import MAX_PATTERN_LENGTH, InputError, brief, unknown
from aoi_env.model.system import System

IDLE = "idle"
_GOLDEN = (math.sqrt(5) - 1) / 2


class Patterns(NamedTuple):
    """Each server's pattern, one after another, for compiled code."""

    polls: Ints
    starts: Ints  # ends with their total length

    @classmethod
    def of(cls, orders: list[Ints]) -> "Patterns":
        return cls(np.concatenate(orders), np.cumsum([0, *map(len, orders)]))


def in_turns(system: System) -> list[Ints]:
    """Round robin: of K servers, server k has the sources k, k + K, and so on."""
    return [np.arange(server, len(system), system.servers) for server in range(system.servers)]


def check_patterns(system: System, given: Any) -> list[Ints]:
    """A pattern for each server: a list of them, or text in which a slash parts them."""
    orders = [_check_slots(system, pattern) for pattern in _by_server(system, given)]
    if len(orders) != system.servers:
        raise InputError(
            f"pattern is for {len(orders)} of the servers, and the system has {system.servers}; "
            "give one for each, as in 0,2/1"
        )
    size = len(system)
    if len(orders) == 1 and np.bincount(orders[0], minlength=size)[:size].all():
        return orders
    served = np.concatenate([np.flatnonzero(np.bincount(order)[:size]) for order in orders])
    servers = np.bincount(served, minlength=size)
    if missing := np.flatnonzero(servers == 0).tolist():
        raise InputError(
            f"pattern omits {name_sources(missing)}, whose age would grow for ever; "
            "poll every source at least once"
        )
    if shared := np.flatnonzero(servers > 1).tolist():
        raise InputError(f"pattern gives {name_sources(shared)} to several servers; keep one")
    return orders


def _by_server(system: System, given: Any) -> list[Any]:
    if isinstance(given, str):
        parts: list[list[str]] = [[]]
        for word in given.strip("[]").split(","):
            first, *rest = [word] if word.strip() in system.names else word.split("/")
            parts[-1].append(first)
            parts += [[piece] for piece in rest]
        return [",".join(part) for part in parts]
    is_listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    is_nested = is_listed and len(given) and isinstance(given[0], list | tuple | range | np.ndarray)
    return list(given) if is_nested else [given]


def _check_slots(system: System, pattern: Any) -> Ints:
    """Positions, names or `"idle"`. In the result an idle slot is N."""
    pattern, idle = _by_position(system, pattern)
    values = _numbers("pattern", pattern, "source numbers, names or idle, such as 2,0,1")
    checks.whole("the pattern's length", len(values), 1, MAX_PATTERN_LENGTH)
    valid = (values >= 0) & (values < len(system))
    if values.dtype.kind == "f":
        valid &= values == np.floor(values)
    if not valid.all():
        raise InputError(
            f"pattern holds {values[~valid][0]:g}, which is not a source; "
            f"sources are numbered 0 to {len(system) - 1}"
        )
    order = values.astype(np.int64)
    if idle:
        order[idle] = len(system)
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
