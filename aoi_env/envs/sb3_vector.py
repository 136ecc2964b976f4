"""A native Stable-Baselines3 `VecEnv`. Needs the extra `rl`."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from gymnasium import Space
from gymnasium.utils.env_checker import data_equivalence

from aoi_env._util.arrays import Flags, Floats
from aoi_env._util.checks import Fixed
from aoi_env._util.errors import InputError, require_extra
from aoi_env.envs import env
from aoi_env.envs.recording import SUMMED, EpisodeSums
from aoi_env.envs.simulator import one_row
from aoi_env.envs.source_features import SourceMatrix
from aoi_env.envs.vector import NativeVectorEnv
from aoi_env.files.load import SystemLike

require_extra("rl", "stable_baselines3")

from stable_baselines3.common.vec_env import (  # noqa: E402
    VecEnv,
    VecEnvWrapper,
    unwrap_vec_normalize,
)
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn  # noqa: E402

_ON_ALL_COPIES = ("reset", "seed", "set_options", "set_state")


class NativeVecEnv(VecEnv):
    """A `VecEnv` with no environments inside: its paths share their settings, and end together."""

    per_copy: tuple[str, ...] = ()  # the methods that give a row for each copy
    spec = None  # as for a single environment that `gymnasium.make` did not make
    num_envs = Fixed[int]()
    render_mode = Fixed[None]()
    actions: np.ndarray

    def __init__(self, num_envs: int, observation_space: Space[Any], action_space: Space[Any]):
        self.render_mode = None
        self._per_copy_values: dict[str, dict[int, Any]] = {}
        super().__init__(num_envs, observation_space, action_space)

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def finish_step(
        self, observations: Any, rewards: Floats, ended: bool, infos: list[dict[str, Any]]
    ) -> VecEnvStepReturn:
        """Reset in the same step, and mark the end as a truncation, so that learners bootstrap."""
        for info in infos:
            info["TimeLimit.truncated"] = ended
        if not ended:
            return observations, rewards.astype(np.float32), np.zeros(self.num_envs, bool), infos
        for row, info in enumerate(infos):
            info["terminal_observation"] = one_row(observations, row)
        return self.reset(), rewards.astype(np.float32), np.ones(self.num_envs, bool), infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_images(self) -> list[None]:
        """It does not render, so there is no image for any copy."""
        return [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        rows = self._rows(indices)
        if attr_name in self.per_copy:
            method = getattr(self, attr_name)
            return [functools.partial(_row_of_answer, method, row) for row in rows]
        overrides = self._per_copy_values.get(attr_name, {})
        return [overrides[row] if row in overrides else getattr(self, attr_name) for row in rows]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        rows = self._rows(indices)
        overrides = self._per_copy_values
        if len(set(rows)) == self.num_envs:
            setattr(self, attr_name, value)
            overrides.pop(attr_name, None)
        elif hasattr(type(self), attr_name) or attr_name.endswith("_space"):
            raise InputError(f"the copies share {attr_name}, so it cannot be set for some alone")
        else:
            overrides.setdefault(attr_name, {}).update(dict.fromkeys(rows, value))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        rows = self._rows(indices)
        if method_name in _ON_ALL_COPIES and len(set(rows)) < self.num_envs:
            raise InputError(f"{method_name} acts on all the copies at once; leave out indices")
        if method_name == "step":
            raise InputError("step acts on all the copies at once; call it directly")
        if method_name == "reset":
            answers = self._reset_each(*args, **kwargs)
            return [answers[row] for row in rows]
        if method_name == "get_wrapper_attr":
            return [self._get_wrapper_attr(row, *args, **kwargs) for row in rows]
        if method_name == "has_wrapper_attr":
            return [self._has_wrapper_attr(row, *args, **kwargs) for row in rows]
        if method_name == "set_wrapper_attr":
            return self._set_wrapper_attr(rows, *args, **kwargs)
        if not hasattr(type(self), method_name):  # each copy has its own
            return [method(*args, **kwargs) for method in self.get_attr(method_name, rows)]
        answer = getattr(self, method_name)(*args, **kwargs)
        return list(answer[rows]) if method_name in self.per_copy else [answer] * len(rows)

    def _set_wrapper_attr(
        self, rows: list[int], name: str, value: Any, *, force: bool = True
    ) -> list[bool]:
        chosen = [row for row in rows if force or self._has_wrapper_attr(row, name)]
        if chosen:
            self.set_attr(name, value, chosen)
        return [row in chosen for row in rows]

    def _get_wrapper_attr(self, row: int, name: str) -> Any:
        return self.get_attr(name, row)[0]

    def _has_wrapper_attr(self, row: int, name: str) -> bool:
        try:
            self.get_attr(name, row)
        except AttributeError:
            return False
        return True

    def _reset_each(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> list[tuple[Any, dict[str, Any]]]:
        """What each copy's own `reset` would return."""
        self.seed(seed)
        self.set_options(options)
        observations = self.reset()
        return [(one_row(observations, row), info) for row, info in enumerate(self.reset_infos)]

    def _rows(self, indices: VecEnvIndices) -> list[int]:
        chosen = [int(indices)] if isinstance(indices, np.integer) else self._get_indices(indices)
        return [range(self.num_envs)[index] for index in chosen]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._rows(indices)]


def _row_of_answer(method: Any, row: int) -> Any:
    return method()[row]


class _WrappedVecEnv(NativeVecEnv):
    """A native vector environment, in Stable-Baselines3's interface."""

    system = Fixed[Any]()
    reward = Fixed[str](str)
    max_episode_steps = Fixed[int | None]()

    def __init__(self, envs: NativeVectorEnv) -> None:
        self._envs = envs
        self.__dict__.update(
            system=envs.system, reward=envs.reward, max_episode_steps=envs.max_episode_steps
        )
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name not in ("system", "ages", "age_scale"):
            return super().get_attr(attr_name, indices)
        values = self._envs.get_attr(attr_name)
        return [values[row] for row in self._rows(indices)]

    @property
    def ages(self) -> Floats:
        """As for Gymnasium's vector environment."""
        return self._envs.ages

    @property
    def age_scale(self) -> Floats:
        """As for Gymnasium's vector environment."""
        return self._envs.age_scale

    @property
    def np_random(self) -> np.random.Generator:
        """Assigning another gives every copy another future at once."""
        return self._envs.np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._envs.np_random = generator

    @property
    def np_random_seed(self) -> int:
        """The one seed from which every copy's streams are derived."""
        return self._envs.np_random_seed  # type: ignore[return-value]

    def get_state(self) -> Any:
        """As for Gymnasium's vector environment."""
        return self._envs.get_state()

    def set_state(self, state: Any, reseed: bool = False) -> None:
        """As for Gymnasium's vector environment."""
        self._envs.set_state(state, reseed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Takes effect at the next reset. Every copy's streams are derived from this one seed."""
        self._seeds = [seed] * self.num_envs
        return self._seeds

    def reset(self) -> Any:
        """A copy's options are for its own start alone."""
        seed = self._seeds[0]
        is_shared = all(data_equivalence(each, self._options[0]) for each in self._options)
        options = self._options[0] if is_shared else None
        observations, info = self._envs.reset(seed=seed, options=options)
        self.reset_infos[:] = _by_copy(info)
        for row, own in enumerate(self._options):
            if own and not is_shared:
                alone = {"reset_mask": np.arange(self.num_envs) == row}
                observations, _ = self._envs.reset(seed=seed, options=own | alone)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self._envs.step(self.actions)
        return self.finish_step(observations, rewards, bool(truncated[0]), _by_copy(info))


def _by_copy(info: dict[str, Any]) -> list[dict[str, Any]]:
    keys = [key for key in info if not key.startswith("_")]
    columns = (info[key].tolist() if info[key].ndim == 1 else info[key] for key in keys)
    return [dict(zip(keys, row, strict=False)) for row in zip(*columns, strict=True)]


class PollingVecEnv(_WrappedVecEnv):
    """Copies of `aoi_env/Polling-v0` for Stable-Baselines3, stepped in one compiled call.

    Wrap it in `VecMonitor` for episode statistics. It does not render.

    Args:
        num_envs: The number of copies.
        system: As for `PollingEnv`.
        reward: As for `PollingEnv`.
        max_episode_steps: `None` or −1 never truncates.
    """

    def __init__(
        self,
        num_envs: int = 16,
        system: SystemLike = env.POLLING_DEFAULT_SYSTEM,
        reward: str = "expected",
        max_episode_steps: int | None = 1000,
    ) -> None:
        super().__init__(env.PollingVectorEnv(num_envs, system, reward, max_episode_steps))


class NetworkVecEnv(_WrappedVecEnv):
    """The same for `aoi_env/Network-v0`, and so for a `MultiInputPolicy`.

    With a sampler each copy has a system of its own, which `get_attr("system")` gives.

    Args:
        num_envs: The number of copies.
        system: As for `NetworkEnv`.
        reward: As for `NetworkEnv`.
        max_episode_steps: `None` or −1 never truncates.
        max_sources: As for `NetworkEnv`.
        source_info: As for `NetworkEnv`.
    """

    per_copy = ("action_masks",)

    def __init__(
        self,
        num_envs: int = 16,
        system: Any = env.NETWORK_DEFAULT_SYSTEM,
        reward: str = "sampled",
        max_episode_steps: int | None = 1000,
        *,
        max_sources: int | None = None,
        source_info: bool = False,
    ) -> None:
        arguments = num_envs, system, reward, max_episode_steps
        envs = env.NetworkVectorEnv(*arguments, max_sources=max_sources, source_info=source_info)
        super().__init__(envs)

    def action_masks(self) -> Flags:
        """Which actions are open, with a row per copy."""
        return cast(env.NetworkVectorEnv, self._envs).action_masks()


def as_vec_env(envs: env.NetworkVectorEnv) -> NetworkVecEnv:
    wrapped = object.__new__(NetworkVecEnv)
    _WrappedVecEnv.__init__(wrapped, envs)
    return wrapped


class SourceVecEnv(VecEnvWrapper):
    """`SourceFeatures` for a `VecEnv`."""

    def __init__(self, venv: VecEnv) -> None:
        normaliser = unwrap_vec_normalize(venv)
        if normaliser and normaliser.norm_obs:
            raise InputError(
                "SourceFeatures needs the environment's own observations, so give VecNormalize "
                "norm_obs=False. SetPolicy standardises its inputs itself; for another policy, "
                "use VecNormalize(SourceFeatures(envs), norm_obs_keys=['sources'])"
            )
        self._matrix = SourceMatrix.of_copies(
            venv.observation_space, venv.get_attr("observation_space")
        )
        self.columns = self._matrix.columns
        super().__init__(venv, self._matrix.space)
        self.reset_infos = venv.reset_infos

    def reset(self) -> Any:
        return self._matrix(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for info in (infos[copy] for copy in np.flatnonzero(dones)):
            info["terminal_observation"] = self._matrix(info["terminal_observation"])
        return self._matrix(observations), rewards, dones, infos


class RecordVecEnv(VecEnvWrapper):
    """`RecordAoI` for a `VecEnv`."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self.reset_infos = venv.reset_infos
        self._sums = EpisodeSums(getattr(venv.unwrapped, "envs", [venv])[0], venv.num_envs)

    def reset(self) -> Any:
        self._sums.take(np.ones(self.num_envs, bool))
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._sums.add({key: [info[key] for info in infos] for key in SUMMED if key in infos[0]})
        for key, values in self._sums.take(dones).items():
            for copy in np.flatnonzero(dones):
                infos[copy][key] = float(values[copy])
        return observations, rewards, dones, infos
