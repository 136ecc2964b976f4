"""What an agent observes: `Network-v0`'s fields, their padding, and what is declared."""

import functools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import gymnasium
import numpy as np

from aoi_env._util.arrays import Floats, Observation
from aoi_env._util.errors import InputError
from aoi_env.engine.hooks import MAX_OBSERVATION
from aoi_env.engine.observation import HIGHEST, KNEE, KNEE_WIDTH, STANDARD
from aoi_env.envs.scaling import age_scale
from aoi_env.features.cost import cost_key
from aoi_env.features.feature import network_keys
from aoi_env.features.keys import Key
from aoi_env.model.cost_curves import CostCurve
from aoi_env.model.links import idle_slot
from aoi_env.model.objectives import LATENESS
from aoi_env.model.shown import Shown, shown_fields
from aoi_env.model.system import System, features_of, objective_of

AGE = "age"
FIELDS = AGE, "since_poll", "failures"  # those that every system shows
MASK = "action_mask"
SERVER = "server"
CREDIT = "credit"
_COUNTS = "failures", "channel", "queued"

View = dict[str, Any]


class AgesLayout:
    """`Polling-v0`'s observation, which is an array of the ages. It answers as `Layout` does."""

    may_idle = False

    def __init__(self, sources: int) -> None:
        self.sources = sources
        self.actions = sources
        self.width = sources
        self.floats = sources

    def shown_by(self, system: System) -> dict[str, Shown | None]:
        return {AGE: STANDARD[AGE]}

    def parameters(self, system: System, scale: Floats) -> dict[str, Observation]:
        return {}

    def declared_space(self, system: System) -> gymnasium.Space[Any]:
        space = gymnasium.spaces.Box(0.0, MAX_OBSERVATION, (self.sources,), np.float32)
        return declare(space, {}, parameters_of(system.told, age_scale(system)))

    def view_of_one(self, values: Observation, mask: Any) -> Any:
        return values

    def view_of_many(self, values: Observation, mask: Any) -> Any:
        return values.reshape(-1, self.sources)


@dataclass(frozen=True)
class Layout:
    """The fields of `Network-v0`'s observation, and where the writer puts each."""

    sources: int
    servers: int
    names: Collection[str]  # of the standard fields
    further: Mapping[str, Shown] = field(default_factory=dict)  # those that features add

    may_idle = True

    @classmethod
    def of(cls, system: System) -> "Layout":
        names = list(FIELDS)
        if "credit" in system.told.features:
            names.append(CREDIT)
        if system.servers > 1:
            names.append(SERVER)
        return cls(len(system), system.servers, names, shown_fields(system))

    @functools.cached_property
    def fields(self) -> dict[str, Shown]:
        """In the order in which they are written, which is by name, as in a `Dict` space."""
        standard = {name: shown for name, shown in STANDARD.items() if name in self.names}
        return dict(sorted({**standard, **self.further}.items()))

    @functools.cached_property
    def actions(self) -> int:
        return self.sources + 1

    @functools.cached_property
    def width(self) -> int:
        """How many values the writer has room for in one observation."""
        return len(self.fields) * self.sources

    @property
    def floats(self) -> int:
        """About how many numbers one observation has in all."""
        return self.width

    @functools.cached_property
    def _parts(self) -> dict[str, slice]:
        """Each field's part of one path's values."""
        parts = {}
        for k, name in enumerate(self.fields):
            length = self.servers if name == SERVER else self.sources
            parts[name] = slice(k * self.sources, k * self.sources + length)
        return parts

    def shown_by(self, system: System) -> dict[str, Shown | None]:
        """The fields for the writer, with `None` for any that the system does not show."""
        return dict(self.fields)

    def parameters(self, system: System, scale: Floats) -> dict[str, Observation]:
        """The parts of the observation that never change. `scale` is the `age_scale`."""
        return {}

    def space(self) -> gymnasium.spaces.Dict:
        spaces: dict[str, Any] = {MASK: gymnasium.spaces.Box(0, 1, (self.actions,), np.int8)}
        for name, part in self._parts.items():
            low = -HIGHEST if self.fields[name].is_signed else 0.0
            high = 1.0 if name == SERVER else HIGHEST
            spaces[name] = gymnasium.spaces.Box(low, high, (part.stop - part.start,), np.float32)
        return gymnasium.spaces.Dict(spaces)

    def declared_space(self, system: System) -> gymnasium.Space[Any]:
        return declare(self.space(), self.further, parameters_of(system.told, age_scale(system)))

    def view_of_one(self, values: Observation, mask: Any) -> Any:
        view = {MASK: mask}
        for name, part in self._parts.items():
            view[name] = values[part]
        return view

    def view_of_many(self, values: Observation, mask: Any) -> Any:
        view = {MASK: mask.reshape(-1, self.actions)}
        fields = values.reshape(len(self.fields), -1, self.sources)
        for k, name in enumerate(self.fields):
            view[name] = fields[k, :, : self.servers].copy() if name == SERVER else fields[k]
        return view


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
    return _shown_parameters(system, age_scale(system))


def _shown_parameters(system: System, scale: Floats) -> dict[str, Observation]:
    values = linear_parameters(system.told, scale, MODEL_KEYS)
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


class PaddedLayout(Layout):
    """The same for any system of up to so many sources, with the assumed system's parameters.

    The sources come first, and zeros follow. The last action still idles.
    """

    @classmethod
    def for_up_to(cls, size: int, further: Mapping[str, Shown]) -> "PaddedLayout":
        return cls(size, size, tuple(STANDARD), further)

    @property
    def floats(self) -> int:
        return self.width + len(PARAMETERS) * self.sources

    def check_holds(self, system: System) -> None:
        for name in shown_fields(system):
            if name not in self.further:
                raise InputError(
                    f"{system.name} shows {name}, which the sampler's first system does not; the "
                    "spaces come from that one"
                )
        if len(system) > self.sources:
            raise InputError(
                f"{system.name} has {len(system)} sources, and max_sources is {self.sources}; "
                "raise it"
            )

    def shown_by(self, system: System) -> dict[str, Shown | None]:
        own = Layout.of(system).fields | {SERVER: STANDARD[SERVER]}
        return {name: own.get(name) for name in self.fields}

    def parameters(self, system: System, scale: Floats) -> dict[str, Observation]:
        columns = _shown_parameters(system, scale) | {PRESENT: np.ones(len(system))}
        padded = np.zeros((len(columns), self.sources), np.float32)
        padded[:, : len(system)] = list(columns.values())
        assumed = system.told
        slot = assumed.slots.mean()
        by_deadline = objective_of(assumed) is LATENESS
        overall = bounded(
            np.array([[assumed.poll_time / slot], [idle_slot(system) / slot], [by_deadline]])
        )
        return dict(zip([*columns, *OF_THE_SYSTEM], [*padded, *overall], strict=True))

    def space(self) -> gymnasium.spaces.Dict:
        def box(high: float, length: int) -> Any:
            return gymnasium.spaces.Box(0, high, (length,), np.float32)

        spaces = dict(super().space().spaces)
        spaces |= {key: box(HIGHEST, self.sources) for key in PARAMETERS}
        spaces |= {key: box(HIGHEST, 1) for key in OF_THE_SYSTEM}
        return gymnasium.spaces.Dict(spaces | {PRESENT: box(1, self.sources)})

    def declared_space(self, system: System) -> gymnasium.Space[Any]:
        return declare(self.space(), self.further, {})


def unpadded(view: Mapping[str, Any], sources: int) -> View:
    """Of one padded observation or of many, for a policy that was made for the system."""
    if (np.sum(view[PRESENT], axis=-1) != sources).any():
        raise InputError(
            f"the observation is of a system with other than {sources} sources; make the policy "
            "for each episode's env.unwrapped.system"
        )
    parts = {key: np.asarray(part)[..., :sources] for key, part in view.items() if key != PRESENT}
    return parts | {MASK: np.asarray(view[MASK])[..., [*range(sources), -1]]}


_ATTRIBUTE = "aoi_env_declaration"
_COSTED_AGES = 0.5, 1, 2  # over `age_scale`
_MOST_COORDINATES = 3


class Declaration(TypedDict):
    """What an environment declares of its sources, beside its observation.

    It is an attribute of the observation space, since Stable-Baselines3 gives a policy nothing
    else. It is plain data, so a saved model that holds the space needs none of our classes.
    """

    times: list[str]  # the fields that are over `age_scale`
    parameters: dict[str, Floats]  # none for a padded observation, which holds them itself


def declare(
    space: gymnasium.Space[Any], further: Mapping[str, Shown], parameters: dict[str, Floats]
) -> gymnasium.Space[Any]:
    """Give a space its `Declaration`, and return it."""
    fields: dict[str, Any] = {**STANDARD, **further}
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
