"""Polls run side by side. A step starts one, and ends when the next server is free.

There are no more servers than sources, so server k keeps its poll in the record of source k.
"""

from aoi_env._support.compiled import inlined, unsigned
from aoi_env.features.core import CoreFeature, CoreField
from aoi_env.features.state import Model, Outcome, State, is_source

_TIE = 1e-13  # of the horizon: ends that differ by rounding alone go in order of number


@inlined
def _start(model: Model, state: State, n: int) -> None:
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


SERVERS = CoreFeature(
    "servers",
    state=(
        *((name, "f8") for name in ("free_at", "reaches_at", "sampled_at", "service")),
        ("serving", "i8"),
        ("delivers", "?"),
        ("busy", "?"),
    ),
    observed=(CoreField("server", _is_free_server),),
    start=_start,
    instants=("free_at", "reaches_at", "sampled_at"),
    allows=_is_free,
    finish=_hand_over,
)
