"""What a base station remembers of its polls. It is kept for a scheduler that asks for it."""

from aoi_env._support.compiled import inlined
from aoi_env.features.feature import Feature
from aoi_env.features.state import Model, Outcome, State


@inlined
def _start(model: Model, state: State, n: int) -> None:
    state.sources[n].polled_at = state.born[n]


@inlined
def _remember(model: Model, state: State, outcome: Outcome) -> Outcome:
    state.sources[outcome.source].polled_at = state.path.clock + model.poll_time
    return outcome


@inlined
def _count_failures(model: Model, state: State, outcome: Outcome) -> Outcome:
    if outcome.source < len(state.born):
        own = state.sources[outcome.source]
        own.failures = 0 if outcome.delivered else own.failures + 1
    return outcome


@inlined
def _shift(model: Model, state: State, n: int) -> None:
    state.sources[n].polled_at -= state.path.clock


HISTORY = Feature(
    "history",
    parameters=(),
    pack=lambda system, numbers: {},
    state=(("polled_at", "f8"), ("failures", "i8")),
    start=_start,
    shift=_shift,
    settle=_remember,
    finish=_count_failures,
)
