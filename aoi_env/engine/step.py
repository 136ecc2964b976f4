"""The step: the only copy of the dynamics. Both environments and the evaluator run it."""

from collections.abc import Callable
from typing import NamedTuple

from aoi_env._support.compiled import each_enabled, in_turn, inlined, specialise, unsigned
from aoi_env._support.intrinsics import pointer_to, usually
from aoi_env.engine.observers import Observer, Outcomes, Tally, one_tally
from aoi_env.engine.sampling import draw_service
from aoi_env.features.core import Allows, CoreFeature, Upkeep
from aoi_env.features.relay import RELAY
from aoi_env.features.state import Model, Outcome, State, one_path, served


class World(NamedTuple):
    """A system and its paths."""

    model: Model
    paths: State
    tallies: Tally


Step = Callable[[World, int, int], Outcome]
FixedFlags = tuple[int, int] | None  # the bits of the features and of the observers


@specialise
def step_with(features: tuple[CoreFeature, ...], observers: tuple[Observer, ...]) -> Step:
    """The compiled `step(world, row, action)`. Its caller has checked the action.

    In the full step, action N waits, and so does an attempt on a closed source.
    """
    revise = poll_reviser(features)
    finish, score = _in_order(features, "finish"), _in_order(features, "score")
    allows, is_relayed = _allowed_by(features), RELAY in features
    approach = each_enabled([feature.approach for feature in features])
    is_full = any(feature.allows for feature in features)
    record = each_enabled(tuple(observer.record for observer in observers))
    shift = in_turn([(1 << k, move) for k, each in enumerate(features) for move in _shifts(each)])

    @inlined
    def step(world: World, row: int, action: int) -> Outcome:
        model, state = world.model, pointer_to(one_path(world.paths, unsigned(row)))
        tally = pointer_to(one_tally(world.tallies, unsigned(row)))
        source, idle = unsigned(action), unsigned(len(model.weights))
        if not usually(state.path.clock <= model.horizon):
            for n in range(idle):
                state.born[n] -= state.path.clock
                shift(model.features, model, state, n)
            state.path.clock = 0.0
        start = state.path.clock
        if is_full and (source == idle or not allows(model, state, source)):
            started = Outcome(idle, 0.0, model.idle_time, 0.0, False)
        else:
            service = draw_service(model.sources[source], model.numbers, state.streams, source)
            poll_time = model.poll_time
            if is_full:
                state.path.poll_time = poll_time
                approach(model.features, model, state, source)
                poll_time = state.path.poll_time
            started = revise(model.features, model, state, served(poll_time, source, service))
        ended = finish(model.features, model, state, started)
        scored = score(model.features, model, state, ended)
        outcomes = Outcomes(started, ended, scored)
        record(tally.enabled, model, state, tally, outcomes)
        if ended.delivered:
            born = start + ended.sampled
            state.born[ended.source] = max(born, state.born[ended.source]) if is_full else born
        if is_relayed and scored.delivered:
            state.scored[ended.source] = start + scored.sampled
        state.path.clock = start + ended.duration
        return ended

    return step


@specialise
def flag_setter(flags: FixedFlags) -> Callable[[World], World]:
    """Makes a world's flags constants, so that a loop which inlines the step has no such branch."""
    is_constant, (features, observers) = flags is not None, flags or (0, 0)

    @inlined
    def with_flags(world: World) -> World:
        model, paths, tallies = world
        if is_constant:
            return World(Model(*model[:-1], features), paths, Tally(*tallies[:-1], observers))
        return world

    return with_flags


def poll_reviser(features: tuple[CoreFeature, ...]) -> Callable[..., Outcome]:
    """The compiled `revise(enabled, model, state, outcome)`, for a poll that starts."""
    return _in_order(features, "serve", "deliver", "settle")


def _shifts(feature: CoreFeature) -> list[Upkeep]:
    def moving_back(name: str) -> Upkeep:
        @inlined
        def of_station(model: Model, state: State, n: int) -> None:
            state.station[n][name] -= state.path.clock

        @inlined
        def of_source(model: Model, state: State, n: int) -> None:
            state.sources[n][name] -= state.path.clock

        return of_station if name in dict(feature.station) else of_source

    return [*map(moving_back, feature.instants), *filter(None, [feature.shift])]


def _in_order(features: tuple[CoreFeature, ...], *stages: str) -> Callable[..., Outcome]:
    hooks = [(1 << k, getattr(each, stage)) for stage in stages for k, each in enumerate(features)]
    return in_turn([(bit, hook) for bit, hook in hooks if hook], revises=True)


@specialise
def _allowed_by(features: tuple[CoreFeature, ...]) -> Allows:
    """The compiled test of whether a source may be polled now."""
    if not features:
        return always
    earlier, last, bit = _allowed_by(features[:-1]), features[-1].allows, 1 << len(features) - 1
    if last is None:
        return earlier

    @inlined
    def allows(model: Model, state: State, n: int) -> bool:
        return earlier(model, state, n) and (model.features & bit == 0 or last(model, state, n))

    return allows


@inlined
def always(model: Model, state: State, n: int) -> bool:
    return True
