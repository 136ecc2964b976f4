"""A measured trace is taken in its order, from a place that the seed picks.

Without a clock, each poll takes the next attempt. With one, the log runs on in time, polled or not,
and a poll meets the first attempt from its own instant on. The attempt under way would not do: the
long ones would be met too often. Nor may quick polls meet one success again and again, while a
failure takes them past itself. So outside an outage, they go on to the next few attempts.
"""

from typing import Any, cast

import numpy as np

from aoi_env._jit.compiled import helper, inlined
from aoi_env._jit.streams import next_word, upcoming_count
from aoi_env._util.arrays import Flags, Floats
from aoi_env.engine.state import (
    CoreFeature,
    Model,
    Numbers,
    Outcome,
    State,
    failed,
    lasting,
    served,
)
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source
from aoi_env.model.system import System

_ON_TIME = 0.05  # a poll this share of the usual gap late still meets the attempt
_MOST_AHEAD = 32  # attempts by which quick polls may run ahead of the clock
_BY_CHANCE = 0.1  # runs of losses of which fewer than this are expected are outages
_PARAMETERS = (
    ("script_start", "i8"),
    ("script_length", "i8"),
    ("words_per_poll", "i8"),
    ("clock_start", "i8"),  # of each attempt's instant, and then whether it is in an outage
    ("period", "f8"),  # 0 without a clock
    ("lost_service", "f8"),  # what a failure counts towards the duty
)


def _pack(system: System, numbers: Numbers) -> dict[str, Any]:
    rows = np.zeros(len(system), list(_PARAMETERS))
    placed: dict[Any, tuple[int, int, int, float]] = {}
    for n, source in enumerate(system.sources):
        if source.replays:
            key = id(source.service), source.replays_losses, source.timeout, source.cutoff
            if key not in placed:
                placed[key] = _place(source, key, numbers)
            words = 2 if source.loss > 0 and not source.replays_losses else 1
            rows[n] = (*placed[key][:2], words, *placed[key][2:], system.means[n])
    return {name: rows[name] for name, _ in _PARAMETERS}


def _place(source: Source, key: Any, numbers: Numbers) -> tuple[int, int, int, float]:
    service = cast(Measured, source.service)
    start, stop = numbers.place(key, _cut_off(_script(source, service), source.cutoff))
    if service.instants is None:
        return start, stop - start, 0, 0.0
    instants = service.instants[:-1]
    last_chances = instants + _ON_TIME * np.median(np.diff(service.instants))
    kept = last_chances if source.replays_losses else last_chances[service.trace >= 0]
    kept = np.append(kept, _in_outages(_script(source, service) < 0))
    return start, stop - start, numbers.place((key, "clock"), kept)[0], service.instants[-1]


def _script(source: Source, service: Measured) -> Floats:
    """A time for each attempt. A loss is negative."""
    if not source.replays_losses:
        return service.values
    script, usual = service.trace.copy(), source.timeout or service.mean
    waits = np.zeros(1) if service.waits is None or not source.replays_waits else service.waits
    script[service.trace < 0] = -np.where(waits > 0, waits, usual)
    return script


def _cut_off(script: Floats, cutoff: float | None) -> Floats:
    return np.where((script < 0) | (script > cutoff), -cutoff, script) if cutoff else script


def _in_outages(lost: Flags) -> Flags:
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
    lengths = np.diff(edges)[::2]
    entering = len(lengths) / (len(lost) - lengths.sum() + 1)
    flags = np.zeros(len(lost), bool)
    flags[lost] = np.repeat(len(lengths) * entering ** (lengths - 1.0) < _BY_CHANCE, lengths)
    return flags


@inlined
def _pick_place(model: Model, state: State, n: int) -> None:
    source = model.sources[n]
    if source.period:  # one share for all sources, so that those of one log stay in step
        share = float(np.int64(state.streams[0] >> np.uint64(11))) * 2.0**-53
        state.sources[n].lap_start = -share * source.period
    elif source.script_length:
        # The script keeps pace with the source's stream, of which a drawn loss takes a word too.
        polls = upcoming_count(state.streams, n) // np.uint64(source.words_per_poll)
        state.sources[n].place = polls % np.uint64(source.script_length)


@helper
def _first_from(instants: Floats, now: float) -> int:
    low, high = 0, len(instants)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if instants[middle] >= now else (middle + 1, high)
    return low % len(instants)


@inlined
def _follow_script(model: Model, state: State, outcome: Outcome) -> Outcome:
    n = outcome.source
    source, cursor = model.sources[n], state.sources[n]
    if not source.script_length:
        return outcome
    if source.period:
        length, now = (
            source.script_length,
            state.path.clock + state.path.poll_time - cursor.lap_start,
        )
        clock = model.numbers[source.clock_start : source.clock_start + 2 * length]
        due, is_outage = _first_from(clock[:length], now % source.period), clock[length:]
        is_near = (cursor.place - due) % length < min(_MOST_AHEAD, length // 20)
        if not is_near or is_outage[due] or is_outage[cursor.place]:
            cursor.place = due
    time = model.numbers[source.script_start + cursor.place]
    cursor.place = (cursor.place + 1) % source.script_length
    next_word(state.streams, n)
    if time >= 0:
        return served(state.path.poll_time, n, time)
    return failed(
        lasting(served(state.path.poll_time, n, source.lost_service), state.path.poll_time - time)
    )


@inlined
def step_back(model: Model, state: State, n: int) -> None:
    """So that a poll which is drawn anew meets the same attempt."""
    length = model.sources[n].script_length
    if length:
        state.sources[n].place = (state.sources[n].place + length - 1) % length


@inlined
def _shift(model: Model, state: State, n: int) -> None:
    period, cursor = model.sources[n].period, state.sources[n]
    if period > 0:
        cursor.lap_start = -((state.path.clock - cursor.lap_start) % period)


REPLAY: CoreFeature = CoreFeature(
    "replay",
    parameters=_PARAMETERS,
    pack=_pack,
    state=(("place", "i8"), ("lap_start", "f8")),
    start=_pick_place,
    shift=_shift,
    serve=_follow_script,
)
