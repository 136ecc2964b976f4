"""The action masks that a maskable model learned under, where a user's own code made them."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium

from aoi_env._support.copies import harmless_copy
from aoi_env._support.errors import InputError
from policies.learned.sb3_inputs import CURE, is_model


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
