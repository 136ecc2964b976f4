"""From an observation to a matrix with a row for each source."""

from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from aoi_env._support.arrays import Observation
from aoi_env._support.errors import InputError
from aoi_env.engine.observation import AGE, HIGHEST
from aoi_env.envs.declaration import declaration_of
from aoi_env.envs.network_view import MASK, SERVER, bounded, linear
from aoi_env.envs.padding import OF_THE_SYSTEM, PARAMETERS, PRESENT, TIMES

SOURCES = "sources"
_COLUMNS = "aoi_env_columns"  # the attribute of the matrix's space that names them
_LEAST = 1e-3  # under a logarithm

Columns = list[tuple[str, Observation]]  # not a dict, as a user's field may have any name
Parameters = Mapping[str, Observation]


class SourceMatrix:
    """A function of one observation of this space, or of many. `SourceFeatures` describes it."""

    def __init__(self, space: Any) -> None:
        if (declared := declaration_of(space)) is None:
            raise InputError(
                "the observation space is not Network-v0's or Polling-v0's own; put "
                "SourceFeatures inside any wrapper that changes the observation"
            )
        self._times, self.is_network = declared["times"], isinstance(space, gymnasium.spaces.Dict)
        names = [*space] if self.is_network else [AGE.name]
        self._is_padded = PRESENT in names
        fixed = {*PARAMETERS, *OF_THE_SYSTEM, PRESENT} if self._is_padded else set()
        self._fields = [name for name in names if name not in {MASK, SERVER, *fixed}]
        self._parameters = {
            name: np.clip(column, -1e30, 1e30).astype(np.float32)
            for name, column in declared["parameters"].items()
        }
        self._size = (space[AGE.name] if self.is_network else space).shape[0]
        if not self._is_padded:
            self._stretch = self._parameters["age_scale"] * self._size
            self._fixed = _of_parameters(self._parameters, self._stretch)
        blank = {name: np.ones(space[name].shape) for name in names if self.is_network}
        found = self._columns(blank or {AGE.name: np.ones(self._size)})
        self.columns = tuple(name for name, _ in found)

    @classmethod
    def of_copies(cls, space: Any, own_spaces: Iterable[Any]) -> "SourceMatrix":
        """For a vector, whose copies must have the same parameters or show their own."""
        matrix, first = cls(space), declaration_of(space)
        for other in filter(None, map(declaration_of, own_spaces)):
            if first is not other and not data_equivalence(first, other, exact=True):
                raise InputError("the copies have other systems; put SourceFeatures round each one")
        return matrix

    @property
    def space(self) -> gymnasium.spaces.Dict:
        box = gymnasium.spaces.Box
        matrix = box(-HIGHEST, HIGHEST, (self._size, len(self.columns)), np.float32)
        mask = box(0, 1, (self._size + self.is_network,), np.bool_)  # type: ignore[arg-type]
        space = gymnasium.spaces.Dict({SOURCES: matrix, MASK: mask})
        setattr(space, _COLUMNS, self.columns)
        return space

    def __call__(self, observation: Any) -> dict[str, Any]:
        view = observation if self.is_network else {AGE.name: bounded(observation)}
        shape = np.shape(view[AGE.name])
        matrix = np.empty((*shape, len(self.columns)), np.float32)
        for place, (_, column) in enumerate(self._columns(view)):
            matrix[..., place] = column
        if self._is_padded:
            matrix *= view[PRESENT][..., None]
        mask = np.array(view[MASK], bool) if self.is_network else np.ones(shape, bool)
        return {MASK: mask, SOURCES: matrix.clip(-HIGHEST, HIGHEST, out=matrix)}

    def _columns(self, view: Mapping[str, Any]) -> Columns:
        if self._is_padded:
            parameters = {name: linear(view[name]) for name in PARAMETERS}
            stretch = parameters["age_scale"] * view[PRESENT].sum(axis=-1, keepdims=True)
            fixed = _of_parameters(parameters, stretch)
            fixed += [(name, view[name]) for name in (*OF_THE_SYSTEM, PRESENT)]
        else:
            parameters, stretch, fixed = self._parameters, self._stretch, self._fixed
        columns = [
            (name, view[name] if name in self._times else np.arcsinh(view[name]))
            for name in self._fields
        ]
        times = {name: linear(view[name]) for name in self._fields if name in self._times}
        timed = [*times.items(), *_timers(times[AGE.name], parameters)]
        columns += [_in_polls(name, time, stretch) for name, time in timed]
        return columns + ([("is_open", view[MASK][..., :-1])] if self.is_network else []) + fixed


def _in_polls(name: str, time: Observation, stretch: Observation) -> tuple[str, Observation]:
    """`stretch` is each source's `age_scale` in mean polls."""
    return f"{name}_in_polls", np.arcsinh(time * stretch)


def _of_parameters(parameters: Parameters, stretch: Observation) -> Columns:
    positive = {name: parameters[name] for name in ("weight", "age_scale")}
    positive["mean"] = parameters["mean"] * stretch
    return [(f"log_{name}", np.log(value + _LEAST)) for name, value in positive.items()] + [
        _in_polls(name, value, stretch) if name in TIMES else (name, np.arcsinh(value))
        for name, value in parameters.items()
        if name not in positive
    ]


def _timers(age: Observation, parameters: Parameters) -> Columns:
    """The times that follow from a source's age and its keys. Without the key they are 0."""
    timers = []
    if (deadline := parameters.get("deadline")) is not None:
        timers.append(("slack", (deadline - age) * (deadline > 0)))
    if (is_periodic := parameters.get("periodic")) is not None:
        period = np.where(is_periodic, parameters["arrival_interval"], 1)
        unseen = np.floor(age / period) * period
        timers.append(("unseen_samples", unseen * is_periodic))
        timers.append(("next_sample", (unseen + period - age) * is_periodic))
    return timers


def columns_of(space: Any) -> tuple[str, ...] | None:
    """If it is the space of a matrix."""
    return getattr(space, _COLUMNS, None)
