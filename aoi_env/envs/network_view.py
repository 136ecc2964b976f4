"""`Network-v0`'s observation: its space, its views, and how it is read back."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.errors import InputError
from aoi_env.engine.observation import AGE, HIGHEST, KNEE, KNEE_WIDTH
from aoi_env.engine.paths import Paths
from aoi_env.engine.variants import FEATURES, observable, shown_bits
from aoi_env.features.history import HISTORY
from aoi_env.model.extended import Shown, shown_fields
from aoi_env.model.system import System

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
