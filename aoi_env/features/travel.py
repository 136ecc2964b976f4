"""`position` with `speed`, or `switch_time`: a server takes time to get to the next source."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature, Field, InputError, Key
from aoi_env.features.numbers import Floats, array_of

if TYPE_CHECKING:
    from aoi_env import System

_LONGEST = 1e30
_FEW = 100  # sources


def _check(system: System) -> None:
    size = len(system)
    positions = [source.position for source in system.sources]
    if system.switch_time is not None:
        if system.speed or any(positions):
            other = "speed" if system.speed else "position"
            raise InputError(f"switch_time and {other} both set the travel; keep one", other)
        if (shape := (len(system.switch_time), len(system.switch_time[0]))) != (size, size):
            raise InputError(
                f"switch_time must be {size} by {size}, for its sources, not {shape[0]} by "
                f"{shape[1]}",
                "switch_time",
            )
    elif not system.speed:
        raise InputError("position needs the system's speed", "position")
    elif not all(positions):
        missing = system.names[positions.index(None)]
        raise InputError(f"speed needs a position for each source, and {missing} has none", "speed")
    elif len({len(position) for position in positions}) > 1:
        raise InputError("every position must have the same number of coordinates", "position")
    elif np.ptp(positions, axis=0).max() > _LONGEST * system.speed:
        raise InputError("speed is too low for these positions; use another time unit", "speed")


def _table(system: System) -> Floats:
    """The times themselves, or each source's coordinates as times."""
    if system.switch_time is not None:
        return np.array(system.switch_time)
    return np.asarray(np.array([source.position for source in system.sources]) / system.speed)


def travel_times(system: System) -> Callable[[Any, Any], Floats]:
    """A function of origins and targets, which broadcast."""
    table = _table(system)
    if system.switch_time is not None:
        return lambda origins, targets: table[origins, targets]
    return lambda origins, targets: np.linalg.norm(table[origins] - table[targets], axis=-1)


def _prepare(system: System) -> dict[str, Any]:
    """Among few sources it is quicker to look each distance up."""
    table = _table(system)
    by_distance = bool(system.speed) and len(system) > _FEW
    if system.speed and not by_distance:
        numbers = np.arange(len(system))
        table = travel_times(system)(numbers[:, None], numbers)
    return {"table": table.ravel(), "width": table.shape[1], "by_distance": by_distance}


def _travel(source: Any, step: Any) -> float:
    width = int(source.width)
    if not source.by_distance:
        return float(step.table[step.previous * width + step.n])
    square = 0.0
    for k in range(width):
        square += (step.table[step.previous * width + k] - step.table[step.n * width + k]) ** 2
    return math.sqrt(square)


def _approach(source: Any, step: Any, poll: Any) -> None:
    poll.poll_time += _travel(source, step)


TRAVEL = Feature(
    "travel",
    keys=[Key("position", parse=lambda given: array_of("position", given, 1, True))],
    system_keys=[
        Key("speed", may_be_zero=False),
        Key("switch_time", parse=lambda given: array_of("switch_time", given, 2)),
    ],
    check=_check,
    prepare=_prepare,
    approach=_approach,
    fields=[Field("travel", _travel, is_time=True)],
)
