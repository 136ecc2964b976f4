"""`channel`: a Markov chain that moves at each multiple of a period, and slows or fails polls.

Each move's draws go by its number, so under one seed every policy meets the same channel.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature, Field, InputError, Key
from aoi_env.features import looks
from aoi_env.features.numbers import Floats, array_of, check_parts

if TYPE_CHECKING:
    from aoi_env import System

_MOST_STATES = 64
_PERIOD = Key("period", is_time=True, may_be_zero=False)
_FORGOTTEN = 1e-12  # of the last state, when the next is drawn from the steady state


def _parse(given: Any) -> dict[str, Any]:
    check_parts("channel", given, ("transitions", "period"), ("loss", "slowdown"))
    moves = array_of("transitions", given["transitions"], 2)
    size = len(moves)
    if moves.shape[1] != size or size > _MOST_STATES:
        raise InputError(f"transitions must be a square table of up to {_MOST_STATES} states")
    for row in np.flatnonzero(np.abs(moves.sum(axis=1) - 1) > 1e-6):
        raise InputError(f"row {row} of transitions sums to {moves[row].sum():.7g}, not to 1")
    import scipy

    if scipy.sparse.csgraph.connected_components(moves > 0, connection="strong")[0] > 1:
        raise InputError("transitions must lead from every state to every other, in some moves")
    channel = {"transitions": moves, "period": _PERIOD.check(given["period"])}
    for name, default in (("loss", 0.0), ("slowdown", 1.0)):
        channel[name] = array_of(name, given.get(name, [default] * size), 1)
        if len(channel[name]) != size:
            raise InputError(f"{name} must have a value for each of the {size} states")
    if channel["loss"].max() > 1 or channel["loss"].min() == 1:
        raise InputError("loss must hold probabilities up to 1, and not all of 1")
    if not 1e-6 <= channel["slowdown"].min() <= channel["slowdown"].max() <= 1e6:
        raise InputError("slowdown must hold factors from 1e-6 to 1e6")
    return channel


def transitions_of(channel: Mapping[str, Any]) -> Floats:
    moves = np.array(channel["transitions"])
    return np.asarray(moves / moves.sum(axis=1, keepdims=True))


@functools.lru_cache(maxsize=4096)
def steady_state(channel: Mapping[str, Any]) -> Floats:
    moves = transitions_of(channel)
    np.fill_diagonal(moves, 0.0)
    balance = moves.T - np.diag(moves.sum(axis=1))
    balance[-1] = 1.0
    return np.maximum(np.linalg.solve(balance, np.eye(len(moves))[-1]), 0.0)


@functools.lru_cache(maxsize=4096)
def moves_to_forget(channel: Mapping[str, Any], left: float) -> float:
    """Until so much is left of its state. Infinite for a chain that goes round in a cycle."""
    power, steady = transitions_of(channel), steady_state(channel)
    for doublings in range(50):
        if np.abs(power - steady).sum(axis=1).max() <= 2 * left:
            return float(2**doublings)
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return math.inf


def _rows(channel: Mapping[str, Any]) -> Floats:
    """For each state its loss, slowdown, rate of leaving and where to; last, the steady state."""
    moves = transitions_of(channel)
    np.fill_diagonal(moves, 0.0)
    leaving = np.minimum(moves.sum(axis=1), 1.0)
    with np.errstate(divide="ignore"):
        rates = np.maximum(-np.log1p(-leaving), 1e-300)
    targets = np.cumsum(moves, axis=1) / np.maximum(leaving, 1e-300)[:, None]
    rows = np.column_stack([channel["loss"], channel["slowdown"], rates, targets])
    return np.append(rows, [0, 0, 0, *np.cumsum(steady_state(channel))])


def _prepare(system: System) -> dict[str, Any]:
    columns: dict[Any, tuple[float, ...]] = {None: (0, 0, 0, 0)}
    table = [np.empty(0)]
    for channel in dict.fromkeys(source.channel for source in system.sources if source.channel):
        forgets = moves_to_forget(channel, _FORGOTTEN)
        columns[channel] = sum(map(len, table)), len(channel["loss"]), channel["period"], forgets
        table.append(_rows(channel))
    listed = zip(*(columns[source.channel] for source in system.sources), strict=True)
    found = dict(zip(("first", "states", "period", "forgets"), listed, strict=True))
    # With several servers, the channel may be observed before an instant that a poll has met.
    return found | {"table": np.concatenate(table), "peeks": system.servers > 1 and _shown(system)}


def _shown(system: System) -> bool:
    return "channel" in system.observed


def _row(source: Any, state: float) -> int:
    return int(source.first + state * (source.states + 3))


def _entered(source: Any, step: Any, last: float, move: float) -> tuple[float, float]:
    """The state that follows `last` at this move, and the move at which it is left."""
    row, drawn, state = _row(source, last), step.random_at(2 * int(move)), 0
    while state < source.states - 1 and step.table[row + 3 + state] <= drawn:
        state += 1
    return float(state), _left_at(source, step, state, move)


def _left_at(source: Any, step: Any, state: float, move: float) -> float:
    """The move at which a state is left, given that the chain is in it at this one."""
    stay = -math.log1p(-step.random_at(2 * int(move) + 1)) / step.table[_row(source, state) + 2]
    return float(move + 1 + np.floor(stay))


def _move_now(source: Any, step: Any) -> float:
    return float(np.floor((step.now + step.rounding) / source.period))


def _state_at(source: Any, step: Any, move: float, keeps: bool) -> float:
    state, left_at = source.state, source.left_at
    if move - left_at > source.forgets:
        state, left_at = _entered(source, step, source.states, move)
    while left_at <= move < 2.0**52:
        state, left_at = _entered(source, step, state, left_at)
    if keeps:
        source.state, source.left_at = state, left_at
    return float(state)


def _start(source: Any, step: Any) -> None:
    source.state, source.left_at = _entered(source, step, source.states, 0.0)
    looks.clear(source)


def _reseed(source: Any, step: Any) -> None:
    looks.settle(source, _move_now(source, step))
    if source.known_at < 0:
        _start(source, step)
    else:
        source.state = source.known
        source.left_at = _left_at(source, step, source.known, source.known_at)


def _serve(source: Any, step: Any, poll: Any) -> None:
    move = _move_now(source, step)
    if move != source.met_at:  # a poll under way that is drawn anew has met its state already
        if source.peeks:  # the last poll's instant has passed, though nothing may have observed it
            _state_at(source, step, source.met_at, True)
        looks.record_poll(source, _state_at(source, step, move, not source.peeks), move)
    row = _row(source, source.met)
    poll.service *= step.table[row + 1]
    if step.random() < step.table[row]:
        poll.delivered = False


def _observed(source: Any, step: Any) -> float:
    move = _move_now(source, step)
    state = _state_at(source, step, move, True)
    looks.record_observation(source, state, move)
    return state


CHANNEL = Feature(
    "channel",
    keys=[Key("channel", parse=_parse)],
    state=["state", "left_at", *looks.STATE],
    prepare=_prepare,
    start=_start,
    serve=_serve,
    reseed=_reseed,
    fields=[Field("channel", _observed, shown=_shown)],
)
