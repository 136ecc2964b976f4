"""A user's saved Stable-Baselines3 model, and the inputs and masks that it learned on."""

import importlib.util
import inspect
import io
import json
import logging
import os
import pickle
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.wrappers import NormalizeObservation

from aoi_env._util.arrays import Observation
from aoi_env._util.errors import InputError, NotApplicableError, blamed, require_extra, unknown
from aoi_env._util.text import some
from aoi_env._util.user_code import global_generators_restored, harmless_copy
from aoi_env.engine.observation import MAX_OBSERVATION
from aoi_env.envs.env import NetworkEnv, PaddedNetworkEnv, PollingEnv
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.source_features import SOURCES, SourceFeatures, SourceMatrix, columns_of
from aoi_env.envs.spaces import FIELDS, MASK, PRESENT, Layout, padded_space
from aoi_env.envs.tasks import ages_space, network_space
from aoi_env.files import disk
from aoi_env.model.system import Shown, System, known_fields

# The inputs of an agent that was trained through `SourceFeatures`.


def reads_padded_matrix(space: Any) -> bool:
    return PRESENT in (columns_of(space) or ())


def matrix_for(system: System, space: Any, on_network: bool = True) -> SourceMatrix:
    """An agent's `space`, if it is that of a matrix, decides the environment, and must fit."""
    if columns_of(space):
        on_network = space[MASK].shape[0] > space[SOURCES].shape[0]
    matrix = SourceMatrix(network_space(system) if on_network else ages_space(system))
    check_matrix(space, matrix.space)
    return matrix


def check_matrix(wanted: Any, found: Any) -> None:
    """Two systems can have matrices of one shape, whose columns mean other things."""
    ours, theirs = columns_of(wanted), columns_of(found)
    if not (ours and theirs):
        return
    if ours != theirs:
        differing = some(sorted({*ours} ^ {*theirs}))
        raise NotApplicableError(f"it was trained on other features; only one side has {differing}")
    if (size := wanted[SOURCES].shape[0]) != found[SOURCES].shape[0]:
        raise NotApplicableError(
            f"it takes {size} sources, and the system has {found[SOURCES].shape[0]}; load its "
            "weights into an agent that was made for this system"
        )


# The action masks that a maskable model learned under, where a user's own code made them.


def _is_maskable(model: Any) -> bool:
    return is_model(model) and "action_masks" in inspect.signature(model.predict).parameters


def _masking_layer(env: Any) -> Any:
    """The outermost that gives masks, unless that is one of the project's own."""
    while env is not None:
        if masks := vars(env).get("action_masks") or getattr(type(env), "action_masks", None):
            return None if masks.__module__.startswith("aoi_env.") else env
        env = env.env if isinstance(env, gymnasium.Wrapper) else None
    return None


def _trained_under(model: Any) -> Any:
    base = getattr(model.get_env(), "unwrapped", None) if _is_maskable(model) else None
    return _masking_layer(next(iter(getattr(base, "envs", [])), None))


def masking_of(model: Any) -> Callable[[Any], Any] | None:
    """A function that puts a copy of the model's masking wrapper round another environment."""
    if (layer := _trained_under(model)) is None:
        return None
    is_bound = any(inspect.ismethod(value) for value in vars(layer).values())
    if is_bound or not isinstance(layer, gymnasium.Wrapper):
        raise InputError(f"it was trained with the masks of {type(layer).__name__}; {CURE}")

    def wrap(env: Any) -> Any:
        twin = object.__new__(type(layer))
        vars(twin).update(harmless_copy(vars(layer), {id(layer.env): env}))
        return twin

    return wrap


def masks_left_out(model: Any, env: Any) -> list[str]:
    layer = _trained_under(model)
    if layer is None or _masking_layer(env) is not None:
        return []
    return [f"it was trained with the masks of {type(layer).__name__}, which wrap lacks"]


def unknown_masks(model: Any) -> list[str]:
    """`Polling-v0` gives none, so a maskable model for it had them from somewhere else."""
    if not _is_maskable(model) or isinstance(model.observation_space, gymnasium.spaces.Dict):
        return []
    return [f"it was trained with masks that are not known, and runs without them; {CURE}"]


# The inputs that a Stable-Baselines3 model learned on: reproduced, or else refused.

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


# A user's saved Stable-Baselines3 model. Loading one runs code, so it happens only by name.

# Each algorithm's package and class, and settings or modules that tell it apart. A policy class of
# the user's own has no such module.
_ALGORITHMS = {
    "maskable-ppo": ("sb3_contrib", "MaskablePPO", {"sb3_contrib.common.maskable"}),
    "recurrent-ppo": (
        "sb3_contrib",
        "RecurrentPPO",
        {"sb3_contrib.common.recurrent", "_last_lstm_states"},
    ),
    "qrdqn": ("sb3_contrib", "QRDQN", {"sb3_contrib.qrdqn", "n_quantiles"}),
    "trpo": ("sb3_contrib", "TRPO", {"cg_max_steps"}),
    "ars": ("sb3_contrib", "ARS", {"n_delta"}),
    "ppo": ("stable_baselines3", "PPO", {"clip_range"}),
    "dqn": ("stable_baselines3", "DQN", {"exploration_fraction"}),
    "a2c": ("stable_baselines3", "A2C", {"vf_coef"}),
}


def sb3(
    system: System,
    path: str | os.PathLike[str],
    algo: str | None = None,
    normalize: str | os.PathLike[str] | None = None,
) -> Any:
    """`normalize` is the file of the `VecNormalize` that the model was trained under."""
    content = io.BytesIO(disk.read_bytes(Path(path)))
    try:
        settings = json.loads(zipfile.ZipFile(content).read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(f"{path} is not a model saved by Stable-Baselines3") from None
    algo = algo or _algorithm_of(settings)
    if algo not in _ALGORITHMS:
        raise unknown("algo", algo, _ALGORITHMS)
    package, kind, _ = _ALGORITHMS[algo]
    require_extra("rl", "stable_baselines3")
    if importlib.util.find_spec(package) is None:
        raise InputError(f"{path} is a {kind} model; run: pip install sb3-contrib")
    content.seek(0)
    with torch_borrowed(), blamed(f"loading {path}"):
        model = getattr(importlib.import_module(package), kind).load(content, device="cpu")
    if misfit := misfit_of(model.observation_space, system):
        raise NotApplicableError(
            f"{path} takes {misfit}; compare it on the system that it was trained on"
        )
    if normalize is not None:
        model.set_env(_normalised_env(Path(str(normalize)), system, model))
    return model


def _algorithm_of(settings: dict[str, Any]) -> str:
    classes = str([settings.get(key) for key in ("policy_class", "rollout_buffer_class")])
    found = {*settings, *re.findall(r"(sb3_contrib[\w.]*)\.(?:policies|buffers)", classes)}
    return next((name for name, (*_, marks) in _ALGORITHMS.items() if marks & found), "")


def _normalised_env(path: Path, system: System, model: Any) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    content = disk.read_bytes(path)
    with blamed(f"loading {path}"):
        envs = pickle.loads(content)
        if not isinstance(envs, VecNormalize):
            raise InputError(f"{path} is not a saved VecNormalize")
        envs.set_venv(fresh_env(system, model.observation_space, model.n_envs))
    return envs


@contextmanager
def torch_borrowed() -> Iterator[None]:
    """Stable-Baselines3 reseeds the global generators, which belong to the caller.

    Meanwhile torch has one thread, so that results do not depend on the number of cores.
    """
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), global_generators_restored():
            yield
    finally:
        torch.set_num_threads(threads)
