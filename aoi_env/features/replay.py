"""A measured trace is taken in its order, from a place that the seed picks.

Without a clock, each poll takes the next attempt. With one, the log runs on in time, polled or not,
and a poll meets the first attempt from its own instant on. The attempt under way would not do:
the long ones would be met too often.
"""

from typing import Any, cast

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import helper, inlined
from aoi_env._support.streams import next_word, upcoming_count
from aoi_env.features.feature import Feature, Numbers
from aoi_env.features.state import Model, Outcome, State, failed, served
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source
from aoi_env.model.system import System

_ON_TIME = 0.05  # a poll this share of the usual gap late still meets the attempt
_PARAMETERS = (
    ("script_start", "i8"),
    ("script_length", "i8"),
    ("words_per_poll", "i8"),
    ("clock_start", "i8"),
    ("period", "f8"),  # 0 without a clock
)


def _pack(system: System, numbers: Numbers) -> dict[str, Any]:
    rows = np.zeros(len(system), list(_PARAMETERS))
    placed: dict[Any, tuple[int, int, int, float]] = {}
    for n, source in enumerate(system.sources):
        if source.replays:
            key = id(source.service), source.replays_losses, source.timeout
            if key not in placed:
                placed[key] = _place(source, key, numbers)
            words = 2 if source.loss > 0 and not source.replays_losses else 1
            rows[n] = (*placed[key][:2], words, *placed[key][2:])
    return {name: rows[name] for name, _ in _PARAMETERS}


def _place(source: Source, key: Any, numbers: Numbers) -> tuple[int, int, int, float]:
    service = cast(Measured, source.service)
    start, stop = numbers.place(key, _script(source, service))
    if service.instants is None:
        return start, stop - start, 0, 0.0
    instants = service.instants[:-1]
    last_chances = instants + _ON_TIME * np.median(np.diff(service.instants))
    kept = last_chances if source.replays_losses else last_chances[service.trace >= 0]
    return start, stop - start, numbers.place((key, "clock"), kept)[0], service.instants[-1]


def _script(source: Source, service: Measured) -> Floats:
    """A time for each attempt. A loss is negative."""
    if not source.replays_losses:
        return service.values
    script, usual = service.trace.copy(), source.timeout or service.mean
    waits = np.zeros(1) if service.waits is None or not source.replays_waits else service.waits
    script[service.trace < 0] = -np.where(waits > 0, waits, usual)
    return script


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
    source, own = model.sources[n], state.sources[n]
    if not source.script_length:
        return outcome
    if source.period:
        instants = model.numbers[source.clock_start : source.clock_start + source.script_length]
        now = state.path.clock + model.poll_time - own.lap_start
        own.place = _first_from(instants, now % source.period)
    time = model.numbers[source.script_start + own.place]
    own.place = (own.place + 1) % source.script_length
    next_word(state.streams, n)
    replayed = served(model, n, abs(time))
    return failed(replayed) if time < 0 else replayed


@inlined
def _shift(model: Model, state: State, n: int) -> None:
    period, own = model.sources[n].period, state.sources[n]
    if period > 0:
        own.lap_start = -((state.path.clock - own.lap_start) % period)


REPLAY = Feature(
    "replay",
    parameters=_PARAMETERS,
    pack=_pack,
    state=(("place", "i8"), ("lap_start", "f8")),
    start=_pick_place,
    shift=_shift,
    serve=_follow_script,
)
