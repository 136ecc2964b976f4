"""A measured trace is taken in its order, from a place that the seed picks.

Without a clock, each poll takes the next attempt. With one, the log runs on in time, polled or not,
and a poll meets the first attempt from its own instant on. The attempt under way would not do: the
long ones would be met too often. Nor may quick polls meet one success again and again, while a
failure takes them past itself. So outside an outage, they go on to the next few attempts.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature
from aoi_env.features.numbers import Floats

if TYPE_CHECKING:
    from aoi_env import Source, System

_ON_TIME = 0.05  # a poll this share of the usual gap late still meets the attempt
_MOST_AHEAD = 32  # attempts by which quick polls may run ahead of the clock
_BY_CHANCE = 0.1  # runs of losses of which fewer than this are expected are outages


def _prepare(system: System) -> dict[str, Any]:
    """Sources that replay one trace in one way share its part of the table."""
    columns = {name: np.zeros(len(system)) for name in ("first", "length", "period")}
    tables = []
    size = 0
    placed: dict[Any, tuple[float, ...]] = {}
    for n, source in enumerate(system.sources):
        if not source.replays:
            continue
        key = id(source.service), source.replays_losses, source.timeout, source.cutoff
        if key not in placed:
            table, length, period = _table(source)
            placed[key] = size, length, period
            tables.append(table)
            size += len(table)
        for column, value in zip(columns.values(), placed[key], strict=True):
            column[n] = value
    return columns | {
        "table": np.concatenate(tables),
        "leader": np.argmax(columns["period"] > 0),  # the first source with a clock
        "lost_service": system.means,  # what a failure counts towards the duty
    }


def _table(source: Source) -> tuple[Floats, int, float]:
    """A source's part of the table, its number of attempts, and its clock's period or 0.

    The table has each attempt's time. With a clock it goes on with the last instant at which each
    attempt is met, and then with whether each is in an outage.
    """
    service: Any = source.service
    script = _script(source)
    times = script
    if source.cutoff:
        times = np.where((script < 0) | (script > source.cutoff), -source.cutoff, script)
    if service.instants is None:
        return times, len(times), 0.0
    last_chances = service.instants[:-1] + _ON_TIME * np.median(np.diff(service.instants))
    if not source.replays_losses:
        last_chances = last_chances[service.trace >= 0]
    table = np.concatenate([times, last_chances, _in_outages(script < 0)])
    return table, len(times), service.instants[-1]


def _script(source: Source) -> Floats:
    """A time for each attempt. A loss is negative."""
    service: Any = source.service
    if not source.replays_losses:
        return np.asarray(service.values)
    script: Floats = service.trace.copy()
    usual = source.timeout or service.mean
    waits = np.zeros(1) if service.waits is None or not source.replays_waits else service.waits
    script[service.trace < 0] = -np.where(waits > 0, waits, usual)
    return script


def _in_outages(lost: Any) -> Any:
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
    lengths = np.diff(edges)[::2]
    entering = len(lengths) / (len(lost) - lengths.sum() + 1)
    flags = np.zeros(len(lost), bool)
    flags[lost] = np.repeat(len(lengths) * entering ** (lengths - 1.0) < _BY_CHANCE, lengths)
    return flags


def _pick_place(source: Any, step: Any) -> None:
    """All sources with a clock start at one share of it, so that those of one log stay in step."""
    source.share = step.random()
    if source.period:
        source.share = step.sources[int(source.leader)].share
    else:
        source.place = np.floor(source.share * source.length)


def _keep_up_with_clock(source: Any, step: Any) -> None:
    length = int(source.length)
    last_chances = step.table[int(source.first) + length :]
    now = (step.now + source.share * source.period) % source.period
    due = 0
    high = length
    while due < high:
        middle = (due + high) // 2
        if last_chances[middle] >= now:
            high = middle
        else:
            due = middle + 1
    due %= length

    place = int(source.place)
    is_outage = last_chances[length:]
    is_near = (place - due) % length < min(_MOST_AHEAD, length // 20)
    if not is_near or is_outage[due] or is_outage[place]:
        source.place = due


def _serve(source: Any, step: Any, poll: Any) -> None:
    if source.period:
        _keep_up_with_clock(source, step)
    time = step.table[int(source.first + source.place)]
    if time >= 0:
        poll.service = time
    else:
        poll.service = source.lost_service
        poll.delivered = False
        poll.timeout = -time


def _finish(source: Any, step: Any, poll: Any) -> None:
    """It moves on only now, so that a poll which is drawn anew meets the same attempt."""
    source.place = source.place + 1 if source.place + 1 < source.length else 0.0


# It has no key. A source has it if its service is `Measured` with `replay=True`.
REPLAY = Feature(
    "replay",
    state=["place", "share"],
    prepare=_prepare,
    start=_pick_place,
    serve=_serve,
    finish=_finish,
)
