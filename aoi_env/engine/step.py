"""The one step. Both environments and the evaluator run it."""

import functools
from collections.abc import Callable

from aoi_env._support.compiled import in_turn, inlined, specialise, usually
from aoi_env.engine.observers import Observer, Tally
from aoi_env.engine.sampling import draw_service
from aoi_env.features.feature import Feature, Hook
from aoi_env.features.loss import LOSS
from aoi_env.features.replay import REPLAY
from aoi_env.features.state import Model, Outcome, State, served
from aoi_env.model.system import System

# Within a stage, hooks run in this order. It fixes the order of the draws, and so seeded results.
FEATURES = [REPLAY, LOSS]

Step = Callable[[Model, State, Tally, int], Outcome]


def features_of(system: System) -> tuple[Feature, ...]:
    return tuple(feature for feature in FEATURES if feature.name in system.features)


@specialise
def step_with(features: tuple[Feature, ...], observers: tuple[Observer, ...]) -> Step:
    """The compiled `step(model, state, tally, source)`. Its caller has checked the source."""
    stages = [
        [f.serve for f in features],
        [f.deliver for f in features],
        [f.settle for f in features],
    ]
    hooks = [hook for stage in stages for hook in stage if hook]
    revise = functools.reduce(_chained, hooks) if hooks else _as_it_is
    record = in_turn([observer.record for observer in observers])

    @inlined
    def step(model: Model, state: State, tally: Tally, source: int) -> Outcome:
        if not usually(state.path.clock <= model.horizon):
            for n in range(len(state.born)):
                state.born[n] -= state.path.clock
            state.path.clock = 0.0
        start = state.path.clock
        service = draw_service(model.sources[source], model.numbers, state.streams, source)
        outcome = revise(model, state, served(model, source, service))
        record(model, state, tally, outcome)
        if outcome.delivered:
            state.born[source] = start + outcome.sampled
        state.path.clock = start + outcome.duration
        return outcome

    return step


@inlined
def _as_it_is(model: Model, state: State, outcome: Outcome) -> Outcome:
    return outcome


@specialise
def _chained(first: Hook, second: Hook) -> Hook:
    @inlined
    def both(model: Model, state: State, outcome: Outcome) -> Outcome:
        return second(model, state, first(model, state, outcome))

    return both
