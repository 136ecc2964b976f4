"""What a reseed must draw anew, and whether it can."""

import functools
from collections.abc import Callable
from typing import Any

from aoi_env._jit.compiled import inlined, kernel, specialise, unsigned
from aoi_env._jit.foreign import helpers_of
from aoi_env._jit.intrinsics import pointer_to
from aoi_env._util.arrays import Flags
from aoi_env._util.errors import InputError
from aoi_env.engine.replay import step_back
from aoi_env.engine.state import CoreFeature, Model, State, is_source, one_path, served
from aoi_env.engine.station import is_under_way
from aoi_env.engine.step import World, draw_service, poll_reviser
from aoi_env.features.feature import hooks_of, is_built_in
from aoi_env.model.system import System, features_of

# Whether a reseed can replace all that a user's `Feature`s have drawn ahead.

_DRAWS = frozenset(["random", "random_at"])


def check_polls_can_be_redrawn(system: System) -> None:
    """The built-in `serve` hooks may run twice for one poll. A user's might count it twice."""
    if system.servers == 1:
        return
    for feature in features_of(system):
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
    for feature in features_of(system):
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


# Draws anew the polls that other servers have under way, for a reseed.
#
# The step draws all of a poll as it starts. Here the same hooks run again until they give a poll
# that
# has not ended yet, which is the law of the poll given how long it has lasted.

# A poll that has outlasted all of these stays as it is, which is a draw from the same law.
_MOST_TRIALS = 1_000_000


@specialise
def poll_redrawer(features: tuple[CoreFeature, ...]) -> Callable[[World, Flags], None]:
    """The compiled `redraw(world, chosen)`, to be called after the features' `reseed` hooks."""
    revise = poll_reviser(features)

    @inlined
    def redraw_poll(model: Model, state: State, k: int) -> None:
        server = state.sources[k]
        n = unsigned(server.serving)
        now = state.path.clock
        state.path.poll_time = server.reaches_at - now  # below 0 once the sample is taken
        for _ in range(_MOST_TRIALS):
            step_back(model, state, n)
            service = draw_service(model.sources[n], model.numbers, state.streams, n)
            poll = revise(model.features, model, state, served(state.path.poll_time, n, service))
            if is_under_way(model, state, k, poll.duration):
                server.service = poll.service
                server.delivers = poll.delivered
                server.free_at = now + poll.duration
                if server.reaches_at > now:
                    server.sampled_at = now + poll.sampled
                return

    @kernel
    def redraw(world: World, chosen: Flags) -> None:
        for row in range(len(chosen)):
            if chosen[row]:
                state = pointer_to(one_path(world.paths, row))
                for k in range(world.model.servers):
                    if k != state.path.server and is_source(state, state.sources[k].serving):
                        redraw_poll(world.model, state, k)

    return redraw
