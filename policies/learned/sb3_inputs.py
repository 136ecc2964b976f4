"""The inputs that a Stable-Baselines3 model learned on: reproduced, or else refused."""

import logging
import re
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.wrappers import NormalizeObservation

from aoi_env._support.arrays import Observation
from aoi_env._support.copies import harmless_copy
from aoi_env._support.errors import InputError, NotApplicableError
from aoi_env.engine.observation import MAX_OBSERVATION
from aoi_env.envs.network import NetworkEnv, PaddedNetworkEnv
from aoi_env.envs.network_view import FIELDS, MASK, Layout
from aoi_env.envs.padding import PRESENT, padded_space
from aoi_env.envs.polling import PollingEnv
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.source_features import SourceFeatures
from aoi_env.envs.source_matrix import SOURCES, columns_of
from aoi_env.model.extended import Shown, known_fields
from aoi_env.model.system import System
from policies.learned.matrix_inputs import matrix_for, reads_padded_matrix

log = logging.getLogger(__name__)

Transform = Callable[[Any], Any]  # of either environment's observations

_PASS_THROUGH = {
    "RecordAoI",
    "RecordVecEnv",
    "SourceFeatures",  # these two leave their mark on the space
    "SourceVecEnv",
    "Monitor",
    "TimeLimit",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "VecMonitor",
}
_OUR_NAMES = "aoi_env", "PollingEnv", "NetworkEnv"
_ALTERING = gymnasium.ObservationWrapper, gymnasium.ActionWrapper
_TRIAL_STEPS = 12
_ENOUGH_VALUES = 40  # normalised values, of which about half are below 0
_GIVE = "give its VecNormalize, as in sb3:path=FILE,normalize=FILE or with model.set_env"
CURE = "pass evaluate a wrap that does the same to one environment"


class Inputs(NamedTuple):
    transforms: list[Transform]  # innermost first, with their statistics frozen
    doubts: list[str]
    trained_on: System | None = None

    def __call__(self, observations: Any) -> Any:
        for transform in self.transforms:
            observations = transform(observations)
        return observations


UNCHANGED = Inputs([], [])


def is_model(policy: Any) -> bool:
    base = sys.modules.get("stable_baselines3.common.base_class")
    return base is not None and isinstance(policy, base.BaseAlgorithm)


def inputs_of(model: Any, system: System) -> Inputs:
    doubts: list[str] = []
    transforms, base = _vector_transforms(model.get_env(), system, doubts)
    single = next(iter(getattr(base, "envs", [])), None)
    if single is not None:
        transforms = _single_transforms(single, system, doubts) + transforms
    elif hasattr(base, "remotes"):
        transforms = _remote_transforms(base, doubts) + transforms
    if misfit := misfit_of(model.observation_space, system):
        raise NotApplicableError(
            f"it takes {misfit}; use the system that it was trained on, or if a wrapper changed "
            f"the shape, {CURE}"
        )
    if columns_of(model.observation_space):
        doubts += [] if transforms else _lost_normaliser(model)
        transforms.insert(0, matrix_for(system, model.observation_space))
    doubts += [] if transforms else _traces_of_other_inputs(model)
    trained_on = getattr(base if single is None else single.unwrapped, "system", None)
    return Inputs(transforms, doubts, trained_on if isinstance(trained_on, System) else None)


def inputs_after_wrap(model: Any, wrappers: list[type]) -> Inputs:
    """The user's `wrappers` stand for all of the model's own, but for `VecNormalize`."""
    normaliser, transforms = model.get_vec_normalize_env(), []
    if normaliser is not None and normaliser.norm_obs:
        if shape_of(normaliser.observation_space) != shape_of(model.observation_space):
            raise _refusal("VecNormalize and then a wrapper that changes the shape")
        transforms.append(_normaliser(normaliser.obs_rms, normaliser.epsilon, normaliser.clip_obs))
    copies = getattr(getattr(model.get_env(), "unwrapped", None), "envs", [None])
    env, missing = copies[0], []
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, _ALTERING) and type(env) not in wrappers:
            missing.append(type(env).__name__)
        env = env.env
    doubts = [f"it was trained through {name}, which wrap lacks" for name in missing]
    return Inputs(transforms, doubts)


def misfit_of(space: Any, system: System) -> str | None:
    """How a model's observation space differs in shape from both environments'."""
    if columns_of(space):
        return None  # `check_matrix` tells more
    shape, size, is_dict = shape_of(space), len(system), isinstance(space, gymnasium.spaces.Dict)
    if is_dict and PRESENT in shape:
        most = shape[PRESENT][0]
        return f"up to {most} sources, and the system has {size}" if most < size else None
    if shape == (shape_of(Layout.of(system).space()) if is_dict else (size,)):
        return None
    return f"observations of shape {shape}, and the system has {size} sources"


def shape_of(space: Any) -> Any:
    is_dict = isinstance(space, gymnasium.spaces.Dict)
    return {key: part.shape for key, part in space.items()} if is_dict else space.shape


def _vector_transforms(envs: Any, system: System, doubts: list[str]) -> tuple[list[Transform], Any]:
    """Those of the `VecEnv` wrappers, and what they wrap."""
    from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

    transforms: list[Transform] = []
    while isinstance(envs, VecEnvWrapper):
        if isinstance(envs, VecNormalize):
            if envs.norm_obs:
                transforms.insert(0, _normaliser(envs.obs_rms, envs.epsilon, envs.clip_obs))
        elif _alters(envs, "venv", system, doubts):
            raise _refusal(type(envs).__name__)
        envs = envs.venv
    return transforms, envs


def _single_transforms(env: Any, system: System, doubts: list[str]) -> list[Transform]:
    """Of several copies, each with statistics of its own, the first one's are taken."""
    transforms: list[Transform] = []
    while isinstance(env, gymnasium.Wrapper):
        if type(env) is NormalizeObservation:
            transforms.insert(0, _normaliser(env.obs_rms, env.epsilon))
        elif _alters(env, "env", system, doubts):
            raise _refusal(type(env).__name__)
        env = env.env
    if isinstance(env, SingleEnv) and _shows_something_else(env, doubts):
        raise _refusal(type(env).__name__)
    return transforms


def _shows_something_else(env: SingleEnv, doubts: list[str]) -> bool:
    """Whether a user's subclass changes the observation."""
    if type(env) in (PollingEnv, NetworkEnv, PaddedNetworkEnv):
        return False
    try:
        twin = harmless_copy(env)
        last = _trial(twin, len(env.system), is_vector=False)[-1]
        return _differ(last, _flat(twin._simulator.observe_all()))
    except Exception:  # it cannot be run, so only its space and last observation are checked
        doubts.append(_untried(f"{type(env).__name__}, which could not be tried"))
        return False


def _remote_transforms(envs: Any, doubts: list[str]) -> list[Transform]:
    """Wrappers in another process cannot be tried, only asked for their kind."""
    if envs.closed:
        log.warning("the model's SubprocVecEnv is closed, so its wrappers are taken to do nothing")
        return []
    names = re.findall(r"<(\w+)", envs.env_method("__str__", indices=0)[0])
    others = [name for name in names[:-1] if name not in {*_PASS_THROUGH, *_OUR_NAMES}]
    others = [name for name in others if "Reward" not in name and "Record" not in name]
    if others == ["NormalizeObservation"]:
        return [_normaliser(*(envs.get_attr(key, 0)[0] for key in ("obs_rms", "epsilon")))]
    if any(envs.env_is_wrapped(kind, 0)[0] for kind in _ALTERING):
        raise _refusal(" and ".join(others))
    if others:
        doubts.append(_untried(f"{' and '.join(others)} in another process"))
    return []


def _normaliser(statistics: Any, epsilon: float, limit: float = np.inf) -> Transform:
    if isinstance(statistics, dict):
        each = {key: _normaliser(part, epsilon, limit) for key, part in statistics.items()}
        return lambda seen: seen | {key: apply(seen[key]) for key, apply in each.items()}
    mean, deviation = statistics.mean.copy(), np.sqrt(statistics.var + epsilon)
    return lambda seen: np.clip((seen - mean) / deviation, -limit, limit).astype(np.float32)


def _alters(wrapper: Any, inner: str, system: System, doubts: list[str]) -> bool:
    """Whether a copy of the wrapper, round a fresh environment, changes what is seen or done."""
    if type(wrapper).__name__ in _PASS_THROUGH:
        return False
    is_vector, wrapped = inner == "venv", getattr(wrapper, inner)
    system = getattr(wrapped.unwrapped, "system", system)
    space, copies = wrapped.unwrapped.observation_space, wrapped.num_envs if is_vector else None
    space = wrapped.observation_space if columns_of(wrapped.observation_space) else space
    if shape_of(wrapper.observation_space) != shape_of(wrapped.observation_space):
        return True
    try:
        plain, fresh = (fresh_env(system, space, copies) for _ in range(2))
        twin = object.__new__(type(wrapper))
        state = {key: value for key, value in vars(wrapper).items() if key != "class_attributes"}
        vars(twin).update(harmless_copy(state, {id(wrapped): fresh}), class_attributes={})
        return _differ(*(_trial(env, len(system), is_vector) for env in (plain, twin)))
    except Exception:  # it cannot be run, so its class decides
        doubts.append(_untried(f"{type(wrapper).__name__}, which could not be tried"))
        return isinstance(wrapper, _ALTERING)


def fresh_env(system: System, space: Any, copies: int | None) -> Any:
    """The environment that has this kind of space; with `copies`, as a `VecEnv`."""
    from aoi_env.envs.sb3_vector import NetworkVecEnv, PollingVecEnv

    if columns_of(space):
        size, actions = space[SOURCES].shape[0], space[MASK].shape[0]
        inner = Layout.of(system).space() if actions > size else None
        inner = padded_space(size, {}) if reads_padded_matrix(space) else inner
        return SourceFeatures(fresh_env(system, inner, copies))
    is_network = isinstance(space, gymnasium.spaces.Dict)
    if is_network and PRESENT in space.spaces:
        padded = {"system": system, "max_sources": shape_of(space)[PRESENT][0]}
        return NetworkVecEnv(copies, **padded) if copies else NetworkEnv(**padded)
    if copies is None:
        return NetworkEnv(system) if is_network else PollingEnv(system)
    envs = NetworkVecEnv(copies, system) if is_network else PollingVecEnv(copies, system)
    envs.seed(0)
    return envs


def _trial(env: Any, sources: int, is_vector: bool) -> list[Observation]:
    """Each source is polled twice over, and then one alone, so that the other ages grow large."""
    actions = [*range(min(sources, _TRIAL_STEPS))] * 2 + [0] * _TRIAL_STEPS
    if is_vector:
        seen = [env.reset(), *(env.step(np.full(env.num_envs, a))[0] for a in actions)]
    else:
        seen = [env.reset(seed=0)[0], *(env.step(action)[0] for action in actions)]
    return [_flat(observation) for observation in seen]


def _flat(seen: Any) -> Observation:
    parts = [seen[key] for key in sorted(seen)] if isinstance(seen, dict) else [seen]
    return np.concatenate([np.ravel(part) for part in parts])


def _differ(first: Any, second: Any) -> bool:
    return np.shape(first) != np.shape(second) or not np.allclose(first, second, 1e-6, 0)


def _traces_of_other_inputs(model: Any) -> list[str]:
    """A saved model has no environment, but keeps its space and its last observation."""
    space, seen = model.observation_space, [] if model._last_obs is None else model._last_obs
    last = _flat(seen | {"credit": []} if isinstance(seen, dict) else seen)  # debt is below 0 too
    if (last < 0).any():
        raise InputError(f"it learned on normalised observations; {_GIVE}, or {CURE}")
    if model.get_env() is None and not _has_our_bounds(space):
        raise InputError(f"it learned on other observations, in {space}; {CURE}")
    return _lost_normaliser(model) if last.size < _ENOUGH_VALUES else []


def _lost_normaliser(model: Any) -> list[str]:
    """Only an on-policy model keeps an original observation for `VecNormalize` alone."""
    had_normaliser = model._last_original_obs is not None and hasattr(model, "rollout_buffer")
    if had_normaliser and model.get_vec_normalize_env() is None:
        return [f"it was trained under VecNormalize; if that normalised the observations, {_GIVE}"]
    return []


def _has_our_bounds(space: Any) -> bool:
    if isinstance(space, gymnasium.spaces.Dict):
        shapes = shape_of(space)
        known = ((name, fields) for name, fields in known_fields().items() if name in shapes)
        further = {name: Shown(is_signed=fields[0].is_signed) for name, fields in known}
        if PRESENT in shapes:
            return bool(space == padded_space(shapes[PRESENT][0], further))
        servers = shapes.get("server", [1])[0]
        layout = Layout(shapes["age"][0], servers, {*FIELDS, *shapes}, further)
        return bool(space == layout.space())
    return bool((space.low == 0).all() and (space.high >= MAX_OBSERVATION).all())


def _untried(what: str) -> str:
    return f"it was trained through {what}; if that changes what it sees or does, {CURE}"


def _refusal(wrapper: str) -> InputError:
    return InputError(
        f"it was trained through {wrapper}, which changes what it sees or does; {CURE}"
    )
