"""The base station's part of the step: its history, its servers and its relay."""

from aoi_env._jit.compiled import inlined, unsigned
from aoi_env._jit.streams import uniform
from aoi_env._util.arrays import Floats
from aoi_env.engine.state import (
    CoreFeature,
    CoreField,
    Model,
    Numbers,
    Outcome,
    State,
    failed,
    is_source,
    sampled_at,
)
from aoi_env.model import station
from aoi_env.model.system import System

# What a base station remembers of its polls. It is kept for a scheduler that asks for it.

_record_poll, _record_reply = inlined(station.record_poll), inlined(station.record_reply)


@inlined
def _start_history(model: Model, state: State, n: int) -> None:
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


HISTORY: CoreFeature = CoreFeature(
    "history",
    station=(("polled_at", "f8"), ("failures", "i8")),
    observed=(CoreField("since_poll", _since_poll, is_time=True), CoreField("failures", _failures)),
    start=_start_history,
    instants=("polled_at",),
    settle=_remember,
    finish=_count_failures,
)


# Polls run side by side. A step starts one, and ends when the next server is free.
#
# There are no more servers than sources, so server k keeps its poll in the record of source k.

_TIE = 1e-13  # of the horizon: ends that differ by rounding alone go in order of number


@inlined
def _start_servers(model: Model, state: State, n: int) -> None:
    state.path.server = 0
    state.sources[n].serving = len(state.born)


@inlined
def _is_free(model: Model, state: State, n: int) -> bool:
    return not state.sources[n].busy


@inlined
def _hand_over(model: Model, state: State, outcome: Outcome) -> Outcome:
    """Puts the poll that starts aside, and gives the one that ends next."""
    now, server = state.path.clock, state.sources[state.path.server]
    server.serving, server.service, _, _, server.delivers = outcome
    server.free_at, server.sampled_at = now + outcome.duration, now + outcome.sampled
    server.reaches_at = now + state.path.poll_time
    if is_source(state, outcome.source):
        state.sources[outcome.source].busy = True
    first = 0
    for k in range(1, model.servers):
        if state.sources[k].free_at < state.sources[first].free_at - _TIE * model.horizon:
            first = k
    state.path.server, ending = first, state.sources[first]
    if is_source(state, ending.serving):
        state.sources[ending.serving].busy = False
    duration, sampled = max(ending.free_at - now, 0.0), ending.sampled_at - now
    return Outcome(unsigned(ending.serving), ending.service, duration, sampled, ending.delivers)


@inlined
def is_under_way(model: Model, state: State, k: int, time_left: float) -> bool:
    """Whether a poll of server k with so much time left would end after the free server's did."""
    tie = _TIE * model.horizon
    return time_left > (tie if k < state.path.server else -tie)


@inlined
def _is_free_server(model: Model, state: State, k: int) -> float:
    return 1.0 if k == unsigned(state.path.server) else 0.0


SERVERS: CoreFeature = CoreFeature(
    "servers",
    state=(
        *((name, "f8") for name in ("free_at", "reaches_at", "sampled_at", "service")),
        ("serving", "i8"),
        ("delivers", "?"),
        ("busy", "?"),
    ),
    observed=(CoreField("server", _is_free_server),),
    start=_start_servers,
    instants=("free_at", "reaches_at", "sampled_at"),
    allows=_is_free,
    finish=_hand_over,
)


# Each update is forwarded to a remote monitor, and the ages are scored there.
#
# A fixed delay only shifts a source's curve in time and raises it. So an update is scored as it is
# forwarded, with the delay added to its age: every time average is the monitor's, with no queue.


def _pack(system: System, numbers: Numbers) -> dict[str, Floats]:
    return {key: system.column(key) for key in ("relay_loss", "relay_delay")}


@inlined
def _start_relay(model: Model, state: State, n: int) -> None:
    state.scored[n] = state.born[n] - model.sources[n].relay_delay


@inlined
def _forward(model: Model, state: State, outcome: Outcome) -> Outcome:
    if not is_source(state, outcome.source):
        return outcome
    source = model.sources[outcome.source]
    # Drawn for a failed poll too, so that a source's k-th poll is the same under any policy.
    if source.relay_loss > 0 and uniform(state.streams, outcome.source) < source.relay_loss:
        return failed(outcome)
    return sampled_at(outcome, outcome.sampled - source.relay_delay)


@inlined
def _shift(model: Model, state: State, n: int) -> None:
    state.scored[n] -= state.path.clock


RELAY: CoreFeature = CoreFeature(
    "relay",
    parameters=(("relay_loss", "f8"), ("relay_delay", "f8")),
    pack=_pack,
    start=_start_relay,
    backdate=_start_relay,
    shift=_shift,
    score=_forward,
)
