"""`Network-v0`'s observation: its space, how it is written, and how it is read back."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import inlined
from aoi_env._support.errors import InputError
from aoi_env.features.state import State

FIELDS = ("age", "since_poll", "failures")

# Values are linear up to the knee, and logarithmic from there. So the bound is low enough for
# wrappers that rescale by it, and yet a value of 300,000 is told from a smaller one.
_KNEE, _WIDTH, _HIGHEST = 16.0, 2.0, 40.0

View = dict[str, Any]


def network_space(sources: int) -> gymnasium.spaces.Dict:
    spaces: dict[str, gymnasium.Space[Any]] = {
        key: gymnasium.spaces.Box(0.0, _HIGHEST, (sources,), np.float32) for key in FIELDS
    }
    mask = gymnasium.spaces.Box(0, 1, (sources + 1,), np.int8)
    return gymnasium.spaces.Dict(spaces | {"action_mask": mask})


@inlined
def _bounded(value: float) -> float:
    if value <= _KNEE:
        return value
    return min(_KNEE + _WIDTH * math.log1p((value - _KNEE) / _WIDTH), _HIGHEST)


@inlined
def observe_network(state: State, per_age: Floats, row: Observation) -> None:
    """`row` holds the fields one after another."""
    clock, size = state.path.clock, len(per_age)
    for n in range(size):
        row[n] = _bounded((clock - state.born[n]) * per_age[n])
        row[size + n] = _bounded((clock - state.sources[n].polled_at) * per_age[n])
        row[2 * size + n] = _bounded(float(state.sources[n].failures))


def as_view(rows: Observation) -> View:
    """Of one row or of many. With one server and no budgets, every action is open."""
    size = rows.shape[-1] // len(FIELDS)
    return {
        "action_mask": np.ones((*rows.shape[:-1], size + 1), np.int8),
        "age": rows[..., :size],
        "failures": rows[..., 2 * size :],
        "since_poll": rows[..., size : 2 * size],
    }


def read_view(view: Mapping[str, Any]) -> list[Observation]:
    """Each of `FIELDS`, linear again."""
    if missing := [key for key in FIELDS if key not in view]:
        raise InputError(f"observation lacks {missing[0]!r}; give one from aoi_env/Network-v0")
    fields = [np.array(view[key], np.float32, order="C") for key in FIELDS]
    if len({field.shape for field in fields}) > 1:
        raise InputError(f"the observation's {', '.join(FIELDS)} must have one shape")
    for field in fields:
        high = (field > _KNEE) & (field < np.inf)
        field[high] = _KNEE + _WIDTH * np.expm1(
            (np.minimum(field[high], _HIGHEST) - _KNEE) / _WIDTH
        )
    return [*fields[:2], np.round(fields[2])]
