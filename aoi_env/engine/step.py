"""The one step. Both environments and the evaluator run it."""

import functools
from collections.abc import Callable

from aoi_env._support.compiled import in_turn, inlined, specialise, unsigned, usually
from aoi_env.engine.observers import Observer, Tally
from aoi_env.engine.sampling import draw_service
from aoi_env.features.feature import Feature, Hook
from aoi_env.features.history import HISTORY
from aoi_env.features.loss import LOSS
from aoi_env.features.outage import OUTAGE
from aoi_env.features.replay import REPLAY
from aoi_env.features.state import Model, Outcome, State, served
from aoi_env.features.timeout import TIMEOUT
from aoi_env.model.system import System

# Within a stage, hooks run in this order. It fixes the order of the draws, and so seeded results.
FEATURES = [REPLAY, LOSS, OUTAGE, TIMEOUT, HISTORY]

Step = Callable[[Model, State, Tally, int], Outcome]


def features_of(system: System, history: bool) -> tuple[Feature, ...]:
    wanted = system.features | {HISTORY.name} if history else system.features
    return tuple(feature for feature in FEATURES if feature.name in wanted)


@specialise
def step_with(
    features: tuple[Feature, ...], observers: tuple[Observer, ...], may_idle: bool
) -> Step:
    """The compiled `step(model, state, tally, source)`. Its caller has checked the source.

    If it `may_idle`, source N is a wait, which observers see and features do not.
    """
    stages = [
        [f.serve for f in features],
        [f.deliver for f in features],
        [f.settle for f in features],
    ]
    hooks = [hook for stage in stages for hook in stage if hook]
    revise = functools.reduce(_chained, hooks) if hooks else _as_it_is
    record = in_turn([observer.record for observer in observers])

    shift = in_turn([feature.shift for feature in features if feature.shift])

    @inlined
    def step(model: Model, state: State, tally: Tally, source: int) -> Outcome:
        if not usually(state.path.clock <= model.horizon):
            for n in range(len(state.born)):
                state.born[n] -= state.path.clock
                shift(model, state, n)
            state.path.clock = 0.0
        start = state.path.clock
        if may_idle and source == unsigned(len(state.born)):
            outcome = Outcome(source, 0.0, model.idle_time, 0.0, False)
        else:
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
