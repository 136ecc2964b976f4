"""The step: the only copy of the dynamics. Both environments and the evaluator run it."""

from collections.abc import Callable
from typing import NamedTuple

from aoi_env._support.compiled import each_enabled, inlined, specialise, unsigned
from aoi_env._support.intrinsics import Pointer, pointee, pointer_to, usually
from aoi_env.engine.observers import Observer, Outcomes, Tally, one_tally
from aoi_env.engine.sampling import draw_service
from aoi_env.features.feature import Allows, Feature, Hook
from aoi_env.features.relay import RELAY
from aoi_env.features.state import Model, Outcome, State, one_path, served


class World(NamedTuple):
    """A system and its paths."""

    model: Model
    paths: State
    tallies: Tally


Step = Callable[[Pointer[World], int, int], Outcome]


@specialise
def step_with(features: tuple[Feature, ...], observers: tuple[Observer, ...]) -> Step:
    """The compiled `step(world, row, action)`. Its caller has checked the action.

    Where a feature can close a source, action N waits, and so does an attempt on a closed source.
    """
    revise = _in_order(features, "serve", "deliver", "settle")
    finish, score = _in_order(features, "finish"), _in_order(features, "score")
    allows, is_relayed = _allowed_by(features), RELAY in features
    may_wait = any(feature.allows for feature in features)
    record = each_enabled(tuple(observer.record for observer in observers))
    shift = each_enabled(tuple(feature.shift for feature in features))

    @inlined
    def step(world: Pointer[World], row: int, action: int) -> Outcome:
        model, paths, tallies = pointee(world)
        state, tally = one_path(paths, unsigned(row)), one_tally(tallies, unsigned(row))
        source, idle = unsigned(action), unsigned(len(model.weights))
        if not usually(state.path.clock <= model.horizon):
            for n in range(idle):
                state.born[n] -= state.path.clock
                shift(model.features, model, state, n)
            state.path.clock = 0.0
        start = state.path.clock
        if may_wait and (source == idle or not allows(model, state, source)):
            started = Outcome(idle, 0.0, model.idle_time, 0.0, False)
        else:
            service = draw_service(model.sources[source], model.numbers, state.streams, source)
            started = revise(model, state, served(model, source, service))
        ended = finish(model, state, started)
        scored = score(model, state, ended)
        outcomes = Outcomes(started, ended, scored)
        record(tallies.enabled, model, state, tally, outcomes)
        if ended.delivered:
            state.born[ended.source] = start + ended.sampled
        if is_relayed and scored.delivered:
            state.scored[ended.source] = start + scored.sampled
        state.path.clock = start + ended.duration
        return ended

    return step


@specialise
def with_constant_flags(step: Step, features: int, observers: int) -> Step:
    """The same step, for these flags alone. A loop that inlines it has no branch on them."""

    @inlined
    def constant(world: Pointer[World], row: int, action: int) -> Outcome:
        model, paths, tallies = pointee(world)
        model, tallies = Model(*model[:-1], features), Tally(*tallies[:-1], observers)
        return step(pointer_to(World(model, paths, tallies)), row, action)

    return constant


def _in_order(features: tuple[Feature, ...], *stages: str) -> Hook:
    revise = _unrevised
    for stage in stages:
        for place, feature in enumerate(features):
            if hook := getattr(feature, stage):
                revise = _followed_by(revise, hook, 1 << place)
    return revise


@inlined
def _unrevised(model: Model, state: State, outcome: Outcome) -> Outcome:
    return outcome


@specialise
def _followed_by(earlier: Hook, hook: Hook, bit: int) -> Hook:
    @inlined
    def revise(model: Model, state: State, outcome: Outcome) -> Outcome:
        revised = earlier(model, state, outcome)
        return hook(model, state, revised) if model.features & bit else revised

    return revise


@specialise
def _allowed_by(features: tuple[Feature, ...]) -> Allows:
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
