"""`channel`: a Markov chain that moves at each multiple of a period, and slows or fails polls.

The draws of its k-th change go by k, so under one seed every policy meets the same
channel, unless nothing looks at it for so long that it forgets its state and is drawn afresh.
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
_STICKY = 0.1  # a chance of leaving a state at one move
_LAST_MOVE = 2.0**52  # from here on a float cannot count the moves
_FORGOTTEN = 1e-12  # of the last state, when the next is drawn from the steady state


def _parse(given: Any) -> dict[str, Any]:
    check_parts("channel", given, ("transitions", "period"), ("loss", "slowdown"))
    moves = array_of("transitions", given["transitions"], 2)
    size = len(moves)
    if moves.shape[1] != size or size > _MOST_STATES:
        raise InputError(f"transitions must be a square table of up to {_MOST_STATES} states")
    is_off = np.abs(moves.sum(axis=1) - 1) > 1e-6
    if is_off.any():
        row = is_off.argmax()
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
    """The moves until only so much is left of its state; infinite if it goes round in a cycle."""
    power = transitions_of(channel)
    steady = steady_state(channel)
    for doublings in range(50):
        if np.abs(power - steady).sum(axis=1).max() <= 2 * left:
            return float(2**doublings)
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return math.inf


def _rows(channel: Mapping[str, Any]) -> Floats:
    """Each state's loss, slowdown, scale of stay and next state; and last, the steady state.

    A state that is seldom left has its stay drawn whole, and then changes to another. Any other has
    a scale of 0: it is quicker to let it change at every move, if only to itself.
    """
    moves = transitions_of(channel)
    away = moves - np.diag(moves.diagonal())
    leaving = np.maximum(away.sum(axis=1), 1e-300)
    is_sticky = leaving < _STICKY
    stays = np.zeros(len(moves))
    stays[is_sticky] = -1 / np.log1p(-leaving[is_sticky])
    moves[is_sticky] = away[is_sticky] / leaving[is_sticky, None]
    rows = np.column_stack([channel["loss"], channel["slowdown"], stays, np.cumsum(moves, axis=1)])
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
    peeks = system.servers > 1 and _shown(system)
    found["state"] = found["states"]  # so that its first change draws from the steady state
    return found | looks.NONE_YET | {"table": np.concatenate(table), "peeks": peeks}


def _shown(system: System) -> bool:
    return "channel" in system.observed


def _row(source: Any, state: int) -> int:
    return int(source.first) + state * (int(source.states) + 3)


def _next_state(source: Any, step: Any, last: int, change: int) -> int:
    """The state that this change brings. After the number of states, it is of the steady state."""
    drawn = step.random_at(2 * change)
    targets = _row(source, last) + 3
    state = 0
    for place in range(targets, targets + int(source.states) - 1):
        state += step.table[place] <= drawn
    return state


def _stay(source: Any, step: Any, state: int, change: int) -> Any:
    """For how many more moves the chain stays in the state that this change brought."""
    mean = step.table[_row(source, state) + 2]
    if mean == 0:
        return 1.0
    return 1 + np.floor(-mean * math.log(1 - step.random_at(2 * change + 1)))


def _move_now(source: Any, step: Any) -> float:
    return float(np.floor((step.now + step.rounding) / source.period))


def _state_at(source: Any, step: Any, move: float, keeps: bool) -> float:
    """Follow the chain up to a move. Unless it `keeps` that, it only looks ahead."""
    if move < source.left_at:
        return source.state  # type: ignore[no-any-return]
    state = int(source.state)
    left_at = source.left_at
    change = int(source.changes)
    if move - left_at > source.forgets:
        state = int(source.states)
        left_at = move
    while left_at <= move:
        change += 1
        state = _next_state(source, step, state, change)
        left_at += _stay(source, step, state, change)
        if move >= _LAST_MOVE:
            break
    if keeps:
        source.state = state
        source.left_at = left_at
        source.changes = change
    return float(state)


def _reseed(source: Any, step: Any) -> None:
    looks.settle(source, _move_now(source, step))
    source.changes += 1
    source.state = source.states
    source.left_at = 0.0
    if source.known_at >= 0:
        source.state = source.known
        stay = _stay(source, step, int(source.known), int(source.changes))
        source.left_at = source.known_at + stay


def _serve(source: Any, step: Any, poll: Any) -> None:
    move = _move_now(source, step)
    if move != source.met_at:  # a poll under way that is drawn anew has met its state already
        if source.peeks and source.met_at >= 0:  # the last poll's instant has passed, unobserved
            _state_at(source, step, source.met_at, True)
        looks.record_poll(source, _state_at(source, step, move, not source.peeks), move)
    row = _row(source, int(source.met))
    poll.service *= step.table[row + 1]
    poll.delivered *= step.random() >= step.table[row]


def _observed(source: Any, step: Any) -> float:
    move = _move_now(source, step)
    state = _state_at(source, step, move, True)
    looks.record_observation(source, state, move)
    return state


CHANNEL = Feature(
    "channel",
    keys=[Key("channel", parse=_parse)],
    state=["left_at", "changes"],
    prepare=_prepare,
    serve=_serve,
    reseed=_reseed,
    fields=[Field("channel", _observed, shown=_shown)],
)
