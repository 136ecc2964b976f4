"""What an environment declares of its sources, beside its observation.

It is an attribute of the observation space, since Stable-Baselines3 gives a policy nothing else.
It is plain data, so a saved model that holds the space needs none of this package's classes.
"""

from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

import gymnasium
import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.engine.variants import observable
from aoi_env.envs.padding import linear_parameters
from aoi_env.extensions.cost_tables import cost_key
from aoi_env.extensions.key import Key
from aoi_env.extensions.network_keys import KEYS, KEYS_BY_FEATURE
from aoi_env.model.cost_curves import CostCurve
from aoi_env.model.extended import Shown
from aoi_env.model.system import System

_ATTRIBUTE = "aoi_env_declaration"
_COSTED_AGES = 0.5, 1, 2  # over `age_scale`
_MOST_COORDINATES = 3


class Declaration(TypedDict):
    times: list[str]  # the fields that are over `age_scale`
    parameters: dict[str, Floats]  # none for a padded observation, which holds them itself


def declare(
    space: gymnasium.Space[Any], further: Mapping[str, Shown], parameters: dict[str, Floats]
) -> gymnasium.Space[Any]:
    """Returns the space."""
    fields: dict[str, Any] = {**observable(), **further}
    times = [name for name, field in fields.items() if field.is_time]
    setattr(space, _ATTRIBUTE, Declaration(times=times, parameters=parameters))
    return space


def declaration_of(space: Any) -> Declaration | None:
    return getattr(space, _ATTRIBUTE, None)


def parameters_of(assumed: System, scale: Floats) -> dict[str, Floats]:
    """Those of its own features alone, so systems with the same features have the same names."""
    keys = [key.name for name in assumed.features for key in KEYS_BY_FEATURE.get(name, [])]
    values = linear_parameters(assumed, scale, keys)
    for key in (key for feature in assumed.extensions for key in feature.keys):
        if key.name == "cost":
            values |= _cost_levels(assumed, scale)
        elif key.name not in KEYS:
            values |= {f"key_{name}": column for name, column in _as_numbers(assumed, key)}
    return values


def _cost_levels(assumed: System, scale: Floats) -> dict[str, Floats]:
    """Each cost at a few ages, over the weighted mean of the costs at the middle one."""
    alike = {cost_key(source): source for source in assumed.sources}
    curves = {key: CostCurve.of(assumed, source) for key, source in alike.items()}
    pairs = zip(assumed.sources, np.outer(scale, _COSTED_AGES), strict=True)
    levels = np.array([curves[cost_key(source)].at(ages) for source, ages in pairs]).T
    levels /= assumed.weighted(levels[1]) or 1.0
    return {f"cost_at_{age}": row for age, row in zip(_COSTED_AGES, levels, strict=True)}


def _as_numbers(assumed: System, key: Key) -> Iterator[tuple[str, Floats]]:
    """A number stands as it is, and a point as coordinates. Other values are numbered as met."""
    values = [source.extra_keys.get(key.name, key.default) for source in assumed.sources]
    if all(isinstance(value, float | int | None) for value in values):
        unit = assumed.slots.mean() if key.is_time else 1.0
        yield key.name, np.array([value or 0.0 for value in values]) / unit
    elif all(_is_point(value) and len(value) == len(values[0]) for value in values):
        points = np.array(values) - np.mean(values, axis=0)
        for axis, column in enumerate(points.T / (points.std() or 1.0)):
            yield f"{key.name}_{axis}", column
    else:
        numbers = {repr(key.default): 0}
        yield key.name, np.array([numbers.setdefault(repr(v), len(numbers)) for v in values], float)


def _is_point(value: Any) -> bool:
    is_short = isinstance(value, tuple) and 0 < len(value) <= _MOST_COORDINATES
    return is_short and all(isinstance(each, float | int) for each in value)
