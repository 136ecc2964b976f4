"""A user's Stable-Baselines3 model: the inputs and masks that it learned on, and loading one.

A model is scored on the inputs that it learned on, or it is refused. Its wrappers are judged by
their classes, and are never run in order to find out what they do.
"""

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
from gymnasium.wrappers import FlattenObservation, NormalizeObservation

from aoi_env._util.errors import InputError, NotApplicableError, blamed, require_extra, unknown
from aoi_env._util.text import some
from aoi_env._util.user_code import global_generators_restored, harmless_copy
from aoi_env.engine.hooks import MAX_OBSERVATION
from aoi_env.envs.source_features import SOURCES, SourceFeatures, SourceMatrix, columns_of
from aoi_env.envs.spaces import FIELDS, MASK, PRESENT, AgesLayout, Layout, PaddedLayout
from aoi_env.files import disk
from aoi_env.model.shown import Shown, known_fields
from aoi_env.model.system import System

log = logging.getLogger(__name__)

Transform = Callable[[Any], Any]  # of either environment's observations

# The wrappers of these packages that are known to leave observations and actions alone.
# `SourceFeatures` does not, but it leaves its mark on the space, from which it is made again.
_KNOWN_PACKAGES = ("aoi_env", "gymnasium", "stable_baselines3", "minari")
_HARMLESS = {
    *("RecordAoI", "RecordVecEnv", "SourceFeatures", "SourceVecEnv"),
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordEpisodeStatistics"),
    *("ClipReward", "NormalizeReward", "TransformReward"),
    *("HumanRendering", "RecordVideo", "RenderCollection"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "DataCollector"),
}
_OUR_ENVIRONMENTS = {"PollingEnv", "NetworkEnv", "PaddedNetworkEnv"}
_ENOUGH_VALUES = 40  # normalised values, of which about half are below 0
_GIVE = "give its VecNormalize, as in sb3:path=FILE,normalize=FILE or with model.set_env"
_CURE = "pass evaluate a wrap that does the same to one environment"


def is_model(policy: Any) -> bool:
    """Whether it is a Stable-Baselines3 algorithm. That library is not imported to find out."""
    base = sys.modules.get("stable_baselines3.common.base_class")
    return base is not None and isinstance(policy, base.BaseAlgorithm)


def trained_on(policy: Any) -> System | None:
    """The system of a model's environment, if it still has one."""
    env = _first_copy(policy) or _base_vector(policy)
    found = getattr(getattr(env, "unwrapped", None), "system", None)
    return found if isinstance(found, System) else None


def layers_of(env: Any) -> Iterator[Any]:
    """The wrappers round a single environment, outermost first."""
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def _base_vector(policy: Any) -> Any:
    """A model's `VecEnv` without its wrappers, or `None`."""
    envs = policy.get_env() if is_model(policy) else None
    return None if envs is None else envs.unwrapped


def _first_copy(policy: Any) -> Any:
    """The first single environment of a model's `DummyVecEnv`, in its wrappers, or `None`."""
    return next(iter(getattr(_base_vector(policy), "envs", [])), None)


def shape_of(space: Any) -> Any:
    """The shape of a Box, or those of a Dict's parts by name."""
    is_dict = isinstance(space, gymnasium.spaces.Dict)
    return {key: part.shape for key, part in space.items()} if is_dict else space.shape


def is_padded(space: Any) -> bool:
    """Whether it is the observation space of `Network-v0` with `max_sources`."""
    return isinstance(space, gymnasium.spaces.Dict) and PRESENT in space.spaces


def reads_padded_matrix(space: Any) -> bool:
    """Whether it is the space of `SourceFeatures` round such an environment."""
    return PRESENT in (columns_of(space) or ())


def matrix_for(system: System, space: Any, on_network: bool) -> SourceMatrix:
    """What `SourceFeatures` makes of a system's observations.

    An agent's `space`, if it is that of a matrix, decides the environment, and must fit.
    """
    if columns_of(space):
        on_network = space[MASK].shape[0] > space[SOURCES].shape[0]
    matrix = SourceMatrix(
        Layout.of(system).declared_space(system)
        if on_network
        else AgesLayout(len(system)).declared_space(system)
    )
    check_matrix(space, matrix.space)
    return matrix


def check_matrix(wanted: Any, found: Any) -> None:
    """Refuse a matrix of another size, or of the same shape with columns that mean other things."""
    ours = columns_of(wanted)
    theirs = columns_of(found)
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


def masking_of(policy: Any) -> Callable[[Any], Any] | None:
    """A function that puts a copy of a model's masking wrapper round another environment."""
    if (layer := _trained_under(policy)) is None:
        return None
    is_bound = any(inspect.ismethod(value) for value in layer.__dict__.values())
    if is_bound or not isinstance(layer, gymnasium.Wrapper):
        raise InputError(f"it was trained with the masks of {type(layer).__name__}; {_CURE}")

    def wrap(env: Any) -> Any:
        twin = object.__new__(type(layer))
        twin.__dict__.update(harmless_copy(layer.__dict__, {id(layer.env): env}))
        return twin

    return wrap


def masks_left_out(policy: Any, env: Any) -> list[str]:
    """A warning if a model learned under a user's masks, and this wrapped environment has none."""
    layer = _trained_under(policy)
    if layer is None or _masking_layer(env) is not None:
        return []
    return [f"it was trained with the masks of {type(layer).__name__}, which wrap lacks"]


def unknown_masks(policy: Any) -> list[str]:
    """A warning for a maskable model on `Polling-v0`, which had its masks from somewhere else."""
    if not _is_maskable(policy) or isinstance(policy.observation_space, gymnasium.spaces.Dict):
        return []
    return [f"it was trained with masks that are not known, and runs without them; {_CURE}"]


def _is_maskable(policy: Any) -> bool:
    return is_model(policy) and "action_masks" in inspect.signature(policy.predict).parameters


def _trained_under(policy: Any) -> Any:
    """The user's wrapper or environment whose masks a model learned under, or `None`."""
    return _masking_layer(_first_copy(policy)) if _is_maskable(policy) else None


def _masking_layer(env: Any) -> Any:
    """The outermost layer that gives masks, unless that is one of the project's own."""
    for layer in (*layers_of(env), getattr(env, "unwrapped", None)):
        if masks := getattr(layer, "action_masks", None):
            return None if masks.__module__.startswith("aoi_env.") else layer
    return None


class Inputs(NamedTuple):
    """The function from a batch of observations to what a policy learned on."""

    transforms: list[Transform]  # innermost first, with their statistics frozen
    doubts: list[str]  # warnings that these may not be all

    def __call__(self, observations: Any) -> Any:
        for transform in self.transforms:
            observations = transform(observations)
        return observations


def inputs_of(policy: Any, system: System, given: list[type] | None) -> Inputs:
    """The normalisation that a policy learned on, which is none unless it is a model.

    `given` has the classes of the wrappers in the user's `wrap`, if there is one. Otherwise a
    model is refused if it learned through a wrapper that is not known.
    """
    if not is_model(policy):
        return Inputs([], [])
    if given is not None:
        return _inputs_after_wrap(policy, given)
    transforms = _single_transforms(policy) + _vector_transforms(policy.get_env())
    if misfit := _misfit(policy.observation_space, system):
        raise NotApplicableError(
            f"it takes {misfit}; use the system that it was trained on, or if a wrapper changed "
            f"the shape, {_CURE}"
        )
    if transforms:
        return Inputs(transforms, [])
    if columns_of(policy.observation_space):  # a matrix has values below 0 anyway
        return Inputs([], _lost_normaliser(policy))
    return Inputs([], _traces_of_other_inputs(policy))


def _inputs_after_wrap(model: Any, given: list[type]) -> Inputs:
    """The user's wrappers stand for all of the model's own, but for `VecNormalize`."""
    transforms = []
    normaliser = model.get_vec_normalize_env()
    if normaliser is not None and normaliser.norm_obs:
        if shape_of(normaliser.observation_space) != shape_of(model.observation_space):
            raise InputError(
                f"it was trained through VecNormalize and then a change of shape; {_CURE}"
            )
        transforms.append(_normaliser(normaliser.obs_rms, normaliser.epsilon, normaliser.clip_obs))
    altering = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper)
    doubts = [
        f"it was trained through {type(layer).__name__}, which wrap lacks"
        for layer in layers_of(_first_copy(model))
        if isinstance(layer, altering) and type(layer) not in given
    ]
    return Inputs(transforms, doubts)


def _misfit(space: Any, system: System) -> str | None:
    """How a model's observation space differs in shape from both environments'."""
    if columns_of(space):
        return None  # `check_matrix` tells more
    shape = shape_of(space)
    size = len(system)
    if is_padded(space):
        most = shape[PRESENT][0]
        return f"up to {most} sources, and the system has {size}" if most < size else None
    is_dict = isinstance(space, gymnasium.spaces.Dict)
    if shape == (shape_of(Layout.of(system).space()) if is_dict else (size,)):
        return None
    return f"observations of shape {shape}, and the system has {size} sources"


def _vector_transforms(envs: Any) -> list[Transform]:
    """The transforms of the wrappers round a `VecEnv`."""
    from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

    transforms: list[Transform] = []
    while isinstance(envs, VecEnvWrapper):
        if not (isinstance(envs, VecNormalize) or _is_listed(type(envs))):
            raise _unknown_wrapper(type(envs).__name__)
        if isinstance(envs, VecNormalize) and envs.norm_obs:
            transforms.insert(0, _normaliser(envs.obs_rms, envs.epsilon, envs.clip_obs))
        envs = envs.venv
    return transforms


def _single_transforms(model: Any) -> list[Transform]:
    """The transforms of the wrappers round each copy. The first copy's statistics are taken."""
    envs = _base_vector(model)
    if hasattr(envs, "remotes"):
        return _remote_transforms(envs)
    env = _first_copy(model) or envs
    if env is None:
        return []
    if _changes_our_environment(env.unwrapped):
        raise _unknown_wrapper(type(env.unwrapped).__name__)
    transforms: list[Transform] = []
    for layer in reversed(list(layers_of(env))):
        # Each path gets a copy of the masking wrapper, which comes before any transform.
        is_copied = layer is _trained_under(model) and not transforms
        if type(layer) is NormalizeObservation:
            transforms.append(_normaliser(layer.obs_rms, layer.epsilon))
        elif not (is_copied or _is_harmless(layer)):
            raise _unknown_wrapper(type(layer).__name__)
    return transforms


def _remote_transforms(envs: Any) -> list[Transform]:
    """The same for a `SubprocVecEnv`, whose wrappers can only be asked for their names."""
    if envs.closed:
        log.warning("the model's SubprocVecEnv is closed, so its wrappers are taken to do nothing")
        return []
    # As in <TimeLimit<PollingEnv<aoi_env/Polling-v0>>>, or <TimeLimit<PollingEnv instance>>.
    names = re.findall(r"<(\w+)(?=[< ])", envs.env_method("__str__", indices=0)[0])
    others = [name for name in names if name not in _HARMLESS | _OUR_ENVIRONMENTS]
    if others == ["NormalizeObservation"]:
        return [_normaliser(envs.get_attr("obs_rms", 0)[0], envs.get_attr("epsilon", 0)[0])]
    if others:
        raise _unknown_wrapper(" and ".join(others))
    return []


def _is_listed(kind: type) -> bool:
    return kind.__name__ in _HARMLESS and kind.__module__.partition(".")[0] in _KNOWN_PACKAGES


def _is_harmless(wrapper: Any) -> bool:
    """Whether a wrapper's class shows that it leaves observations and actions alone."""
    kind = type(wrapper)
    if kind is FlattenObservation:
        return bool(wrapper.observation_space == wrapper.env.observation_space)
    only_passes_on = kind.step in (gymnasium.Wrapper.step, gymnasium.RewardWrapper.step)
    return _is_listed(kind) or (only_passes_on and kind.reset is gymnasium.Wrapper.reset)


def _changes_our_environment(env: Any) -> bool:
    """Whether it is of a user's subclass that replaces a method which may touch observations."""
    kinds = type(env).__mro__
    ours = next((kind for kind in kinds if kind.__module__.startswith("aoi_env.")), None)
    if ours is None:
        return False
    defined = {name for kind in kinds[: kinds.index(ours)] for name in kind.__dict__}
    return any(
        inspect.isfunction(getattr(ours, name, None))
        for name in defined - {"__init__", "action_masks", "render", "close"}
    )


def _unknown_wrapper(name: str) -> InputError:
    return InputError(
        f"it was trained through {name}, which may change what it sees or does; pass evaluate a "
        "wrap that puts one environment in each wrapper that does, or wrap=lambda env: env if none"
    )


def _normaliser(statistics: Any, epsilon: float, limit: float = np.inf) -> Transform:
    """Standardises by a copy of a `RunningMeanStd`, or by one for each key of a dict."""
    if isinstance(statistics, dict):
        each = {key: _normaliser(part, epsilon, limit) for key, part in statistics.items()}
        return lambda seen: seen | {key: apply(seen[key]) for key, apply in each.items()}
    mean = statistics.mean.copy()
    deviation = np.sqrt(statistics.var + epsilon)
    return lambda seen: np.clip((seen - mean) / deviation, -limit, limit).astype(np.float32)


def _traces_of_other_inputs(model: Any) -> list[str]:
    """A saved model has no environment, but keeps its space and its last observation."""
    last = [] if model._last_obs is None else model._last_obs
    if isinstance(last, dict):  # a debt of credit is below 0 without any normalising
        last = np.concatenate([np.ravel(last[key]) for key in last if key != "credit"])
    if (np.asarray(last) < 0).any():
        raise InputError(f"it learned on normalised observations; {_GIVE}, or {_CURE}")
    space = model.observation_space
    if model.get_env() is None and not _has_our_bounds(space):
        raise InputError(f"it learned on other observations, in {space}; {_CURE}")
    return _lost_normaliser(model) if np.size(last) < _ENOUGH_VALUES else []


def _lost_normaliser(model: Any) -> list[str]:
    """Only an on-policy model keeps an original observation for `VecNormalize` alone."""
    had_normaliser = model._last_original_obs is not None and hasattr(model, "rollout_buffer")
    if had_normaliser and model.get_vec_normalize_env() is None:
        return [f"it was trained under VecNormalize; if that normalised the observations, {_GIVE}"]
    return []


def _has_our_bounds(space: Any) -> bool:
    """Whether a space has the bounds that one of our environments gives it."""
    if isinstance(space, gymnasium.spaces.Dict):
        shapes = shape_of(space)
        known = ((name, fields) for name, fields in known_fields().items() if name in shapes)
        further = {name: Shown(is_signed=fields[0].is_signed) for name, fields in known}
        if PRESENT in shapes:
            return bool(space == PaddedLayout.for_up_to(shapes[PRESENT][0], further).space())
        servers = shapes.get("server", [1])[0]
        layout = Layout(shapes["age"][0], servers, {*FIELDS, *shapes}, further)
        return bool(space == layout.space())
    return bool((space.low == 0).all() and (space.high >= MAX_OBSERVATION).all())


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
    """Load a saved model. That runs code from the file, so it happens only when asked by name.

    `normalize` is the file of the `VecNormalize` that the model was trained under.
    """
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
    if misfit := _misfit(model.observation_space, system):
        raise NotApplicableError(
            f"{path} takes {misfit}; compare it on the system that it was trained on"
        )
    if normalize is not None:
        model.set_env(_normalised_env(Path(str(normalize)), system, model))
    return model


def _algorithm_of(settings: dict[str, Any]) -> str:
    """The algorithm that wrote these settings, or `""`."""
    classes = str([settings.get(key) for key in ("policy_class", "rollout_buffer_class")])
    found = {*settings, *re.findall(r"(sb3_contrib[\w.]*)\.(?:policies|buffers)", classes)}
    return next((name for name, (*_, marks) in _ALGORITHMS.items() if marks & found), "")


def _normalised_env(path: Path, system: System, model: Any) -> Any:
    """A saved `VecNormalize`, round environments that fit the model."""
    from stable_baselines3.common.vec_env import VecNormalize

    content = disk.read_bytes(path)
    with blamed(f"loading {path}"):
        envs = pickle.loads(content)
        if not isinstance(envs, VecNormalize):
            raise InputError(f"{path} is not a saved VecNormalize")
        envs.set_venv(_fresh_envs(system, model.observation_space, model.n_envs))
    return envs


def _fresh_envs(system: System, space: Any, copies: int) -> Any:
    """A `VecEnv` whose observation space is of this kind."""
    from aoi_env.envs.sb3_vector import NetworkVecEnv, PollingVecEnv

    if columns_of(space):
        size = space[SOURCES].shape[0]
        if reads_padded_matrix(space):
            return SourceFeatures(NetworkVecEnv(copies, system, max_sources=size))
        may_idle = space[MASK].shape[0] > size
        return SourceFeatures((NetworkVecEnv if may_idle else PollingVecEnv)(copies, system))
    if is_padded(space):
        return NetworkVecEnv(copies, system, max_sources=shape_of(space)[PRESENT][0])
    is_network = isinstance(space, gymnasium.spaces.Dict)
    return (NetworkVecEnv if is_network else PollingVecEnv)(copies, system)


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
