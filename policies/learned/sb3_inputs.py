"""The inputs that a Stable-Baselines3 model learned on: reproduced, or else refused."""

import copy
import re
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.wrappers import NormalizeObservation

from aoi_env._support.arrays import Observation
from aoi_env._support.errors import InputError
from aoi_env.envs.scaling import MAX_OBSERVATION
from aoi_env.envs.single import PollingEnv
from aoi_env.model.system import System

Transform = Callable[[Observation], Observation]

_PASS_THROUGH = {"Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "VecMonitor"}
_TRIAL_STEPS = 12
_ENOUGH_TO_TELL = 40  # normalised values, of which about half are below 0
_CURE = "evaluate an object of your own whose predict applies that, and then asks the model"


class Inputs(NamedTuple):
    transforms: list[Transform]  # innermost first, with their statistics frozen
    doubts: list[str]
    trained_on: System | None = None

    def __call__(self, observations: Observation) -> Observation:
        for transform in self.transforms:
            observations = transform(observations)
        return observations


def is_model(policy: Any) -> bool:
    base = sys.modules.get("stable_baselines3.common.base_class")
    return base is not None and isinstance(policy, base.BaseAlgorithm)


def inputs_of(model: Any, system: System) -> Inputs:
    transforms, base = _vector_transforms(model.get_env(), system)
    single = next(iter(getattr(base, "envs", [])), None)
    if single is not None:
        transforms = _single_transforms(single, system) + transforms
    elif hasattr(base, "remotes"):
        transforms = _remote_transforms(base) + transforms
    space = model.observation_space
    if space.shape != (len(system),):
        raise InputError(
            f"it takes observations of shape {space.shape}, and the system has {len(system)} "
            "sources; use the system that it was trained on, or if a wrapper changed the shape, "
            + _CURE
        )
    doubts = [] if transforms else _traces_of_other_inputs(model)
    trained_on = getattr(base if single is None else single.unwrapped, "system", None)
    return Inputs(transforms, doubts, trained_on if isinstance(trained_on, System) else None)


def _vector_transforms(envs: Any, system: System) -> tuple[list[Transform], Any]:
    """Those of the `VecEnv` wrappers, and what they wrap."""
    from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

    transforms: list[Transform] = []
    while isinstance(envs, VecEnvWrapper):
        if isinstance(envs, VecNormalize):
            if envs.norm_obs:
                transforms.insert(0, _normaliser(envs.obs_rms, envs.epsilon, envs.clip_obs))
        elif _alters(envs, "venv", system):
            raise _refusal(type(envs).__name__)
        envs = envs.venv
    return transforms, envs


def _single_transforms(env: Any, system: System) -> list[Transform]:
    """Of several copies, each with statistics of its own, the first one's are taken."""
    transforms: list[Transform] = []
    while isinstance(env, gymnasium.Wrapper):
        if type(env) is NormalizeObservation:
            transforms.insert(0, _normaliser(env.obs_rms, env.epsilon))
        elif _alters(env, "env", system):
            raise _refusal(type(env).__name__)
        env = env.env
    return transforms


def _remote_transforms(envs: Any) -> list[Transform]:
    """Wrappers in another process cannot be tried, only asked for their kind."""
    if envs.closed:
        return []
    names = re.findall(r"<(\w+)", envs.env_method("__str__", indices=0)[0])
    others = [name for name in names[:-1] if name not in {*_PASS_THROUGH, "aoi_env", "PollingEnv"}]
    others = [name for name in others if "Reward" not in name and "Record" not in name]
    if others == ["NormalizeObservation"]:
        return [_normaliser(*(envs.get_attr(key, 0)[0] for key in ("obs_rms", "epsilon")))]
    kinds = gymnasium.ObservationWrapper, gymnasium.ActionWrapper
    if any(envs.env_is_wrapped(kind, 0)[0] for kind in kinds):
        raise _refusal(" and ".join(others))
    return []


def _normaliser(statistics: Any, epsilon: float, limit: float = np.inf) -> Transform:
    mean, deviation = statistics.mean.copy(), np.sqrt(statistics.var + epsilon)
    return lambda seen: np.clip((seen - mean) / deviation, -limit, limit).astype(np.float32)


def _alters(wrapper: Any, inner: str, system: System) -> bool:
    """Whether a copy of the wrapper, round a fresh environment, changes what is seen or done."""
    if type(wrapper).__name__ in _PASS_THROUGH:
        return False
    is_vector, wrapped = inner == "venv", getattr(wrapper, inner)
    size = wrapped.observation_space.shape
    system = getattr(wrapped.unwrapped, "system", system)
    try:
        plain, fresh = (_fresh(system, wrapped.num_envs if is_vector else None) for _ in range(2))
        twin = object.__new__(type(wrapper))
        own = {key: value for key, value in vars(wrapper).items() if key != "class_attributes"}
        vars(twin).update(copy.deepcopy(own, {id(wrapped): fresh}), class_attributes={})
        seen = [_trial(env, len(system), is_vector) for env in (plain, twin)]
        return np.shape(seen[0]) != np.shape(seen[1]) or not np.allclose(seen[0], seen[1], 1e-6, 0)
    except Exception:  # it cannot be tried, so its kind must tell
        kinds = gymnasium.ObservationWrapper, gymnasium.ActionWrapper
        return isinstance(wrapper, kinds) or wrapper.observation_space.shape != size


def _fresh(system: System, copies: int | None) -> Any:
    from aoi_env.envs.sb3_vector import PollingVecEnv

    if copies is None:
        return PollingEnv(system)
    envs = PollingVecEnv(copies, system)
    envs.seed(0)
    return envs


def _trial(env: Any, sources: int, is_vector: bool) -> list[Observation]:
    """Each source is polled twice over, and then one alone, so that the other ages grow large."""
    actions = [*range(min(sources, _TRIAL_STEPS))] * 2 + [0] * _TRIAL_STEPS
    if is_vector:
        return [env.reset(), *(env.step(np.full(env.num_envs, a))[0] for a in actions)]
    return [env.reset(seed=0)[0], *(env.step(action)[0] for action in actions)]


def _traces_of_other_inputs(model: Any) -> list[str]:
    """A saved model has no environment, but keeps its space and its last observation."""
    space, last = (
        model.observation_space,
        np.ravel(model._last_obs if model._last_obs is not None else []),
    )
    cure = "give its VecNormalize, as in sb3:path=FILE,normalize=FILE or with model.set_env"
    if (last < 0).any():
        raise InputError(f"it learned on normalised observations; {cure}, or {_CURE}")
    if model.get_env() is None and ((space.low != 0).any() or (space.high < MAX_OBSERVATION).any()):
        raise InputError(f"it learned on other observations, in {space}; {_CURE}")
    # Only an on-policy model keeps this apart from its last observation for VecNormalize alone.
    had_normaliser = model._last_original_obs is not None and hasattr(model, "rollout_buffer")
    if had_normaliser and model.get_vec_normalize_env() is None and last.size < _ENOUGH_TO_TELL:
        return [f"it was trained under VecNormalize; if that normalised the observations, {cure}"]
    return []


def _refusal(wrapper: str) -> InputError:
    return InputError(
        f"it was trained through {wrapper}, which changes what it sees or does; {_CURE}"
    )
