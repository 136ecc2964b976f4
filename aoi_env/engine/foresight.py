"""Whether a reseed can replace all that a user's `Feature`s have drawn ahead."""

import functools
from collections.abc import Callable
from typing import Any

from aoi_env._support.errors import InputError
from aoi_env._support.foreign import helpers_of
from aoi_env.extensions.feature import hooks_of, is_built_in
from aoi_env.model.system import System

_DRAWS = frozenset(["random", "random_at"])


def check_polls_can_be_redrawn(system: System) -> None:
    """The built-in `serve` hooks may run twice for one poll. A user's might count it twice."""
    if system.servers == 1:
        return
    for feature in system.extensions:
        if is_built_in(feature):
            continue
        if feature.serve or _DRAWS & _names_in(feature.approach):
            hook = "serve" if feature.serve else "approach"
            raise InputError(
                f"the polls that other servers have under way cannot be drawn anew, since the "
                f"feature {feature.name!r} has had its say in them, in {hook}; use one server, or "
                "begin another episode with reset(seed=...)"
            )


def check_nothing_is_foreseen(system: System) -> None:
    """A feature that draws as an episode begins, or by place, may hold a part of the future."""
    for feature in system.extensions:
        if is_built_in(feature) or feature.reseed:
            continue
        hooks = [*hooks_of(feature).values(), *(field.read for field in feature.fields)]
        draws_by_place = any("random_at" in _names_in(hook) for hook in hooks)
        if draws_by_place or _DRAWS & _names_in(feature.start):
            raise InputError(
                f"the feature {feature.name!r} may have drawn a part of the future already, which "
                "a planner would foresee; give it a hook reseed(source, step) that draws that "
                "part anew, or that does nothing if there is none"
            )


@functools.lru_cache(maxsize=256)  # a planner reseeds at every step
def _names_in(hook: Callable[..., Any] | None) -> set[str]:
    """The attributes and globals that a hook and its helpers mention."""
    names: set[str] = set()
    if hook is not None:
        for each in (hook, *helpers_of(hook)):
            names.update(getattr(each, "py_func", each).__code__.co_names)
    return names
