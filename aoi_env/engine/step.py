"""The one step. Both environments and the evaluator run it."""

import functools
from collections.abc import Callable

from aoi_env._support.compiled import in_turn, inlined, specialise, unsigned, usually
from aoi_env.engine.observers import Draws, Observer, Tally
from aoi_env.engine.sampling import draw_service
from aoi_env.features.arrivals import ARRIVALS
from aoi_env.features.credit import CREDIT
from aoi_env.features.feature import Feature, Gate, Hook
from aoi_env.features.history import HISTORY
from aoi_env.features.loss import LOSS
from aoi_env.features.outage import OUTAGE
from aoi_env.features.relay import RELAY
from aoi_env.features.replay import REPLAY
from aoi_env.features.servers import SERVERS
from aoi_env.features.state import Model, Outcome, State, served
from aoi_env.features.timeout import TIMEOUT
from aoi_env.model.system import System

# Within a stage, hooks run in this order. It fixes the order of the draws, and so seeded results.
FEATURES = [REPLAY, LOSS, OUTAGE, TIMEOUT, RELAY, ARRIVALS, SERVERS, CREDIT, HISTORY]
EVERY_DRAWN = tuple(feature for feature in FEATURES if feature is not REPLAY)

Step = Callable[[Model, State, Tally, int], Outcome]


def features_of(system: System, history: bool) -> tuple[Feature, ...]:
    wanted = system.features | {HISTORY.name} if history else system.features
    return tuple(feature for feature in FEATURES if feature.name in wanted)


@specialise
def step_with(
    features: tuple[Feature, ...], observers: tuple[Observer, ...], may_idle: bool
) -> Step:
    """The compiled `step(model, state, tally, source)`. Its caller has checked the source.

    If it `may_idle`, source N is a wait. So is an attempt on a source that is closed.
    """
    revise = _hooks(features, "serve", "deliver", "settle")
    finish, score = _hooks(features, "finish"), _hooks(features, "score")
    is_open, is_relayed = gate_of(features), RELAY in features
    record = in_turn([observer.record for observer in observers if observer.record])
    record_draws = in_turn([own.record_draws for own in observers if own.record_draws])
    shift = in_turn([feature.shift for feature in features if feature.shift])

    @inlined
    def step(model: Model, state: State, tally: Tally, source: int) -> Outcome:
        if not usually(state.path.clock <= model.horizon):
            for n in range(len(state.born)):
                state.born[n] -= state.path.clock
                shift(model, state, n)
            state.path.clock = 0.0
        start = state.path.clock
        idle = unsigned(len(state.born))
        if (may_idle and source == idle) or not is_open(model, state, source):
            outcome = Outcome(idle, 0.0, model.idle_time, 0.0, False)
        else:
            service = draw_service(model.sources[source], model.numbers, state.streams, source)
            outcome = revise(model, state, served(model, source, service))
        started = outcome
        outcome = finish(model, state, started)
        scored = score(model, state, outcome)
        record_draws(model, state, tally, Draws(started, outcome, scored))
        record(model, state, tally, scored)
        if outcome.delivered:
            state.born[outcome.source] = start + outcome.sampled
        if is_relayed and scored.delivered:
            state.scored[outcome.source] = start + scored.sampled
        state.path.clock = start + outcome.duration
        return outcome

    return step


def _hooks(features: tuple[Feature, ...], *stages: str) -> Hook:
    hooks = [hook for stage in stages for feature in features if (hook := getattr(feature, stage))]
    return functools.reduce(_chained, hooks) if hooks else _as_it_is


def gate_of(features: tuple[Feature, ...]) -> Gate:
    """The compiled test of whether a source may be polled now."""
    gates = [feature.allows for feature in features if feature.allows]
    return functools.reduce(_both_allow, gates) if gates else _always


@inlined
def _always(model: Model, state: State, n: int) -> bool:
    return True


@specialise
def _both_allow(first: Gate, second: Gate) -> Gate:
    @inlined
    def both(model: Model, state: State, n: int) -> bool:
        return first(model, state, n) and second(model, state, n)

    return both


@inlined
def _as_it_is(model: Model, state: State, outcome: Outcome) -> Outcome:
    return outcome


@specialise
def _chained(first: Hook, second: Hook) -> Hook:
    @inlined
    def both(model: Model, state: State, outcome: Outcome) -> Outcome:
        return second(model, state, first(model, state, outcome))

    return both
