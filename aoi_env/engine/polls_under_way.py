"""Draws anew the polls that other servers have under way, for a reseed.

The step draws all of a poll as it starts. Here the same hooks run again until they give a poll that
has not ended yet, which is the law of the poll given how long it has lasted.
"""

from collections.abc import Callable

from aoi_env._support.arrays import Flags
from aoi_env._support.compiled import inlined, kernel, specialise, unsigned
from aoi_env._support.intrinsics import pointer_to
from aoi_env.engine.sampling import draw_service
from aoi_env.engine.step import World, poll_reviser
from aoi_env.features.core import CoreFeature
from aoi_env.features.replay import step_back
from aoi_env.features.servers import is_under_way
from aoi_env.features.state import Model, State, is_source, one_path, served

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
