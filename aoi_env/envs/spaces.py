"""What an agent observes: `Network-v0`'s fields, their padding, and what is declared."""

import functools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import gymnasium
import numpy as np

from aoi_env._util.arrays import Floats, Observation
from aoi_env._util.errors import InputError
from aoi_env.engine.observation import AGE, HIGHEST, KNEE, KNEE_WIDTH
from aoi_env.engine.paths import Paths
from aoi_env.engine.station import HISTORY
from aoi_env.engine.variants import FEATURES, observable, shown_bits
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.simulator import SOURCE_INFO
from aoi_env.features.cost import cost_key
from aoi_env.features.feature import network_keys
from aoi_env.features.keys import Key
from aoi_env.model.cost_curves import CostCurve
from aoi_env.model.links import idle_slot
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import Shown, System, features_of, objective_of, shown_fields

# `Network-v0`'s observation: its space, its views, and how it is read back.

FIELDS = AGE.name, *(each.name for each in HISTORY.observed)  # those that every system shows
MASK, SERVER = "action_mask", "server"
_COUNTS = "failures", "channel", "queued"

View = dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """The fields of an observation, and where the writer puts each."""

    sources: int
    servers: int
    names: Collection[str]  # of the step's own fields
    further: Mapping[str, Shown] = field(default_factory=dict)  # those of `Feature`s

    @classmethod
    def of(cls, system: System) -> "Layout":
        assumed = (feature for feature in FEATURES if feature.name in system.told.features)
        names = *FIELDS, *(each.name for feature in assumed for each in feature.observed)
        return cls(len(system), system.servers, names, shown_fields(system))

    @functools.cached_property
    def shown(self) -> int:
        return shown_bits([*self.names, *self.further], self.further)

    @functools.cached_property
    def _places(self) -> list[tuple[str, int, slice]]:
        """By name, as a `Dict` space is: each field's number, and its part of one path's values."""
        written = [name for name in observable() if name in self.names] + [*self.further]
        lengths = {name: self.servers if name == SERVER else self.sources for name in written}
        return sorted(
            (name, k, slice(k * self.sources, k * self.sources + lengths[name]))
            for k, name in enumerate(written)
        )

    def space(self) -> gymnasium.spaces.Dict:
        box, fields = gymnasium.spaces.Box, dict[str, Any](observable(), **self.further)
        spaces: dict[str, Any] = {MASK: box(0, 1, (self.sources + 1,), np.int8)}
        for name, _, part in self._places:
            low, high = -HIGHEST * fields[name].is_signed + 0.0, 1.0 if name == SERVER else HIGHEST
            spaces[name] = box(low, high, (part.stop - part.start,), np.float32)
        return gymnasium.spaces.Dict(spaces)

    def view_of_one(self, values: Observation, mask: Any) -> View:
        view = {MASK: mask}
        for name, _, part in self._places:
            view[name] = values[part]
        return view

    def view_of_many(self, values: Observation, mask: Any) -> View:
        fields = values.reshape(len(self._places), -1, self.sources)
        view = {MASK: mask.reshape(-1, self.sources + 1)}
        for name, k, _ in self._places:
            view[name] = fields[k, :, : self.servers].copy() if name == SERVER else fields[k]
        return view

    def observe(self, paths: Paths, per_age: Floats) -> View:
        """Of every row."""
        values, mask, *_ = paths.observe(self.shown, per_age, as_network=True)
        return self.view_of_many(values, mask)


def bounded(values: Floats) -> Observation:
    """The writer's compression, for parameters of 0 or more."""
    beyond = KNEE_WIDTH * np.log1p(np.maximum(values - KNEE, 0) / KNEE_WIDTH)
    return np.minimum(np.minimum(values, KNEE) + beyond, HIGHEST).astype(np.float32)


def read_view(view: Mapping[str, Any], keys: tuple[str, ...] = FIELDS) -> list[Observation]:
    """Each of these fields, linear again."""
    if missing := [key for key in keys if key not in view]:
        raise InputError(f"observation lacks {missing[0]!r}; give one from aoi_env/Network-v0")
    fields = [np.array(view[key], np.float32, order="C") for key in keys]
    if len({values.shape for values in fields}) > 1:
        raise InputError(f"the observation's {', '.join(keys)} must have one shape")
    return [linear(values, key in _COUNTS) for key, values in zip(keys, fields, strict=True)]


def linear(values: Observation, are_counts: bool = False) -> Observation:
    """Undoes the compression. If there is none to undo, it gives the same array."""
    size = np.abs(values)
    if not size.max(initial=0) <= KNEE and (high := (size > KNEE) & (size < np.inf)).any():
        expanded = KNEE + KNEE_WIDTH * np.expm1(
            (np.minimum(size[high], HIGHEST) - KNEE) / KNEE_WIDTH
        )
        values = values.copy()
        values[high] = np.copysign(expanded.round() if are_counts else expanded, values[high])
    return values


# `Network-v0`'s observation for any system of up to `max_sources` sources.

PRESENT = "present"
# An agent is shown a cutoff as the loss and the timeout that it makes.
MODEL_KEYS = {name: key for name, key in network_keys().items() if name != "cutoff"}
TIMES = [name for name, key in MODEL_KEYS.items() if key.is_time]
_RATIOS = ["loss", *(name for name, key in MODEL_KEYS.items() if not (key.is_time or key.words))]
PARAMETERS = "weight", "mean", "scov", "age_scale", "periodic", *TIMES, *_RATIOS
OF_THE_SYSTEM = "poll_time", "idle_time", "by_deadline"


def source_parameters(system: System) -> dict[str, Observation]:
    """Each source's assumed parameters, free of the time unit, as an agent is shown them.

    `weight` is over the mean weight, and `age_scale` over one round of polls. `mean` and the other
    times are over the source's `age_scale`, as its age is. A key that is not set has its default,
    or 0. Above 16 they are compressed, as the observation is.

    Args:
        system: From `load_system`.

    Returns:
        For each parameter by name, a value for each source.
    """
    values = linear_parameters(system.told, age_scale(system), MODEL_KEYS)
    return dict(zip(values, bounded(np.array([*values.values()])), strict=True))


def linear_parameters(assumed: System, scale: Floats, keys: Collection[str]) -> dict[str, Floats]:
    """The paper's parameters, and those of the network's `keys`."""
    values = {
        "weight": assumed.weights * len(assumed),
        "mean": assumed.means / scale,
        "scov": assumed.scov,
        "age_scale": scale / assumed.slots.sum(),
    }
    if "arrivals" in keys:
        values["periodic"] = np.array([s.arrivals == "periodic" for s in assumed.sources], float)
    values |= {key: assumed.column(key) / scale for key in TIMES if key in keys}
    return values | {key: assumed.column(key) for key in _RATIOS if key in ("loss", *keys)}


def padded_space(size: int, further: Mapping[str, Shown]) -> gymnasium.spaces.Dict:
    def box(high: float, length: int) -> Any:
        return gymnasium.spaces.Box(0, high, (length,), np.float32)

    spaces = dict(Layout(size, size, tuple(observable()), further).space().spaces)
    spaces |= {key: box(HIGHEST, size) for key in PARAMETERS}
    spaces |= {key: box(HIGHEST, 1) for key in OF_THE_SYSTEM}
    return gymnasium.spaces.Dict(spaces | {PRESENT: box(1, size)})


class Padding:
    """The sources come first, and zeros follow. The last action still idles."""

    def __init__(self, system: System, size: int, further: Mapping[str, Shown]) -> None:
        for name in shown_fields(system).keys() - further.keys():
            raise InputError(
                f"{system.name} shows {name}, which the sampler's first system does not; the "
                "spaces come from that one"
            )
        if len(system) > size:
            raise InputError(
                f"{system.name} has {len(system)} sources, and max_sources is {size}; raise it"
            )
        self._size, self.fields, assumed = size, (*observable(), *further), system.told
        parameters = source_parameters(system) | {PRESENT: np.ones(len(system))}
        self.fixed = {key: self._padded(column) for key, column in parameters.items()}
        slot = assumed.slots.mean()
        times = assumed.poll_time / slot, idle_slot(system) / slot
        values = *times, objective_of(assumed) is LATENESS
        self.fixed |= dict(zip(OF_THE_SYSTEM, bounded(np.array(values)[:, None]), strict=True))

    def __call__(self, view: View) -> View:
        mask = np.ones(self._size + 1, np.int8)
        mask[:-1] = self._padded(view[MASK][:-1])
        parts = {SERVER: [1]} | view
        shown = {key: self._padded(parts.get(key, [])) for key in self.fields}
        shown |= {key: column.copy() for key, column in self.fixed.items()}
        return dict(sorted((shown | {MASK: mask}).items()))

    def of_info(self, info: dict[str, Any]) -> dict[str, Any]:
        for key in SOURCE_INFO if SOURCE_INFO[0] in info else ():
            info[key] = np.pad(info[key], (0, self._size - len(info[key])))
        return info

    def _padded(self, values: Any) -> Observation:
        row = np.zeros(self._size, np.float32)
        row[: len(values)] = values
        return row


def unpadded(view: Mapping[str, Any], sources: int) -> View:
    """Of one padded observation or of many, for a policy that was made for the system."""
    if (np.sum(view[PRESENT], axis=-1) != sources).any():
        raise InputError(
            f"the observation is of a system with other than {sources} sources; make the policy "
            "for each episode's env.unwrapped.system"
        )
    parts = {key: np.asarray(part)[..., :sources] for key, part in view.items() if key != PRESENT}
    return parts | {MASK: np.asarray(view[MASK])[..., [*range(sources), -1]]}


# What an environment declares of its sources, beside its observation.
#
# It is an attribute of the observation space, since Stable-Baselines3 gives a policy nothing else.
# It is plain data, so a saved model that holds the space needs none of this package's classes.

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
    keys = [key for feature in features_of(assumed) for key in feature.keys]
    values = linear_parameters(assumed, scale, [key.name for key in keys])
    for key in keys:
        if key.name == "cost":
            values |= _cost_levels(assumed, scale)
        elif key.name not in MODEL_KEYS:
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
