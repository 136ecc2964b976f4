"""`SourceFeatures`: an observation as a matrix with a row for each source."""

from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from aoi_env._util.arrays import Observation
from aoi_env._util.errors import InputError, brief
from aoi_env.engine.observation import HIGHEST
from aoi_env.envs.spaces import (
    AGE,
    MASK,
    OF_THE_SYSTEM,
    PARAMETERS,
    PRESENT,
    SERVER,
    TIMES,
    bounded,
    declaration_of,
    linear,
)

SOURCES = "sources"
_COLUMNS = "aoi_env_columns"  # the attribute of the matrix's space that names them
_LEAST = 1e-3  # under a logarithm

Columns = list[tuple[str, Observation]]  # not a dict, as a user's field may have any name
Parameters = Mapping[str, Observation]


class SourceMatrix:
    """The function from an observation of this space, or a batch of them, to the matrix.

    `SourceFeatures` describes the columns.
    """

    def __init__(self, space: Any) -> None:
        if (declared := declaration_of(space)) is None:
            raise InputError(
                "the observation space is not Network-v0's or Polling-v0's own; put "
                "SourceFeatures inside any wrapper that changes the observation"
            )
        self._times = declared["times"]
        self.is_network = isinstance(space, gymnasium.spaces.Dict)
        names = [*space] if self.is_network else [AGE]
        self._is_padded = PRESENT in names
        fixed = {*PARAMETERS, *OF_THE_SYSTEM, PRESENT} if self._is_padded else set()
        self._fields = [name for name in names if name not in {MASK, SERVER, *fixed}]
        self._parameters = {
            name: np.clip(column, -1e30, 1e30).astype(np.float32)
            for name, column in declared["parameters"].items()
        }
        self._size = (space[AGE] if self.is_network else space).shape[0]
        if not self._is_padded:
            self._stretch = self._parameters["age_scale"] * self._size
            self._fixed = _of_parameters(self._parameters, self._stretch)
        blank = {AGE: np.ones(self._size)}
        if self.is_network:
            blank = {name: np.ones(space[name].shape) for name in names}
        self.columns = tuple(name for name, _ in self._columns(blank))

    @classmethod
    def of_copies(cls, space: Any, own_spaces: Iterable[Any]) -> "SourceMatrix":
        """The matrix of a vector, whose copies must have the same parameters or show their own."""
        matrix = cls(space)
        first = declaration_of(space)
        for other in filter(None, map(declaration_of, own_spaces)):
            if first is not other and not data_equivalence(first, other, exact=True):
                raise InputError("the copies have other systems; put SourceFeatures round each one")
        return matrix

    @property
    def space(self) -> gymnasium.spaces.Dict:
        """The space of the matrix and the mask. It carries the names of the columns."""
        box = gymnasium.spaces.Box
        matrix = box(-HIGHEST, HIGHEST, (self._size, len(self.columns)), np.float32)
        actions = self._size + 1 if self.is_network else self._size
        mask = box(0, 1, (actions,), np.bool_)  # type: ignore[arg-type]
        space = gymnasium.spaces.Dict({SOURCES: matrix, MASK: mask})
        setattr(space, _COLUMNS, self.columns)
        return space

    def __call__(self, observation: Any) -> dict[str, Any]:
        view = observation if self.is_network else {AGE: bounded(observation)}
        shape = np.shape(view[AGE])
        matrix = np.empty((*shape, len(self.columns)), np.float32)
        for place, (_, column) in enumerate(self._columns(view)):
            matrix[..., place] = column
        if self._is_padded:
            matrix *= view[PRESENT][..., None]
        mask = np.array(view[MASK], bool) if self.is_network else np.ones(shape, bool)
        return {MASK: mask, SOURCES: matrix.clip(-HIGHEST, HIGHEST, out=matrix)}

    def _columns(self, view: Mapping[str, Any]) -> Columns:
        """Each column's name and values, in the order of the matrix."""
        if self._is_padded:
            parameters = {name: linear(view[name]) for name in PARAMETERS}
            stretch = parameters["age_scale"] * view[PRESENT].sum(axis=-1, keepdims=True)
            fixed = _of_parameters(parameters, stretch)
            fixed += [(name, view[name]) for name in (*OF_THE_SYSTEM, PRESENT)]
        else:
            parameters = self._parameters
            stretch = self._stretch
            fixed = self._fixed
        columns = [
            (name, view[name] if name in self._times else np.arcsinh(view[name]))
            for name in self._fields
        ]
        times = {name: linear(view[name]) for name in self._fields if name in self._times}
        timed = [*times.items(), *_timers(times[AGE], parameters)]
        columns += [_in_polls(name, time, stretch) for name, time in timed]
        if self.is_network:
            columns.append(("is_open", view[MASK][..., :-1]))
        return columns + fixed


def _in_polls(name: str, time: Observation, stretch: Observation) -> tuple[str, Observation]:
    """The column of a time in mean polls. `stretch` is each source's `age_scale` in those."""
    return f"{name}_in_polls", np.arcsinh(time * stretch)


def _of_parameters(parameters: Parameters, stretch: Observation) -> Columns:
    """The columns of the assumed parameters."""
    positive = {name: parameters[name] for name in ("weight", "age_scale")}
    positive["mean"] = parameters["mean"] * stretch
    columns = [(f"log_{name}", np.log(value + _LEAST)) for name, value in positive.items()]
    for name, value in parameters.items():
        if name in positive:
            continue
        is_time = name in TIMES
        columns.append(_in_polls(name, value, stretch) if is_time else (name, np.arcsinh(value)))
    return columns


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
    """The names of a matrix's columns, or `None` if this is not the space of one."""
    return getattr(space, _COLUMNS, None)


class SourceFeatures(
    gymnasium.ObservationWrapper[Any, Any, Any], gymnasium.utils.RecordConstructorArgs
):
    """Shows `sources`, a matrix with a row for each source, and a boolean `action_mask`.

    The attribute `columns` names the matrix's columns. They are free of the time unit, and the same
    for all systems with the same features, and positions of as many dimensions:

    - Each field that the environment has for a source, those of your own `Feature` too. Times stand
      as they are observed, and other values go through asinh.
    - `NAME_in_polls`: the asinh of a time in mean polls. Each observed time has one, and so have
      the `slack` to a deadline, the wait for the `next_sample` of a periodic source, and what its
      `unseen_samples` would take off its age.
    - `is_open`: the source's entry in the mask.
    - The assumed parameters: the logarithms of the weight, mean and `age_scale`, the other keys
      of the system's features, a cost at three ages, and `key_NAME` for a `Feature`'s keys.

    In a padded environment the rows of absent sources are 0, and so is their column `present`.
    `evaluate` makes the matrix for an agent that has this `observation_space`, or has
    `wrap = SourceFeatures`.

    Args:
        env: `Network-v0` or `Polling-v0`: a single environment, a Gymnasium vector environment, or
            a Stable-Baselines3 `VecEnv`. No wrapper inside it may change the observation.

    Example:
        >>> env = aoi_env.SourceFeatures(gym.make("aoi_env/Network-v0", system="deadlines"))
        >>> obs, info = env.reset(seed=0)
        >>> obs["sources"].shape, obs["action_mask"].dtype, env.columns[:3]
        ((10, 14), dtype('bool'), ('age', 'failures', 'since_poll'))
    """

    def __new__(cls, env: Any = None) -> Any:
        if isinstance(env, VectorEnv):
            return _FeaturesOfCopies(env)
        if hasattr(env, "step_wait"):
            from aoi_env.envs.sb3_vector import SourceVecEnv

            return SourceVecEnv(env)
        return super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"SourceFeatures takes an environment, not {brief(env)}")
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._matrix = SourceMatrix(env.observation_space)
        self.observation_space = self._matrix.space
        self.columns = self._matrix.columns

    def observation(self, observation: Any) -> Any:
        """The matrix and the mask, for one of the environment's own observations."""
        return self._matrix(observation)


class _FeaturesOfCopies(VectorWrapper):
    """`SourceFeatures` for a Gymnasium vector environment."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self.autoreset_mode = env.metadata.get("autoreset_mode")  # TorchRL reads it here
        base: Any = env.unwrapped
        own = base.get_attr("observation_space") if hasattr(base, "get_attr") else []
        self.observation = matrix = SourceMatrix.of_copies(env.single_observation_space, own)
        self.single_observation_space = matrix.space
        self.columns = matrix.columns
        self.observation_space = batch_space(matrix.space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, info = super().reset(seed=seed, options=options)
        return self.observation(observations), info

    def step(self, actions: Any) -> Any:
        observations, *rest, info = super().step(actions)
        if "final_obs" in info:
            for copy in np.flatnonzero(info["_final_obs"]):
                info["final_obs"][copy] = self.observation(info["final_obs"][copy])
        return self.observation(observations), *rest, info
