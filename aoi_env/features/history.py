"""What a base station remembers of its polls. It is kept for a scheduler that asks for it."""

from aoi_env._support.compiled import inlined
from aoi_env.features.core import CoreFeature, CoreField
from aoi_env.features.state import Model, Outcome, State, is_source
from aoi_env.model import station

_record_poll, _record_reply = inlined(station.record_poll), inlined(station.record_reply)


@inlined
def _start(model: Model, state: State, n: int) -> None:
    state.station[n].polled_at = state.born[n]


@inlined
def _remember(model: Model, state: State, outcome: Outcome) -> Outcome:
    _record_poll(state.station[outcome.source], state.path.clock + state.path.poll_time)
    return outcome


@inlined
def _count_failures(model: Model, state: State, outcome: Outcome) -> Outcome:
    if is_source(state, outcome.source):
        _record_reply(state.station[outcome.source], outcome.delivered)
    return outcome


@inlined
def _since_poll(model: Model, state: State, n: int) -> float:
    return float(state.path.clock - state.station[n].polled_at)


@inlined
def _failures(model: Model, state: State, n: int) -> float:
    return float(state.station[n].failures)


HISTORY = CoreFeature(
    "history",
    station=(("polled_at", "f8"), ("failures", "i8")),
    observed=(CoreField("since_poll", _since_poll, is_time=True), CoreField("failures", _failures)),
    start=_start,
    instants=("polled_at",),
    settle=_remember,
    finish=_count_failures,
)
