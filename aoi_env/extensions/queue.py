"""`queue`: samples wait first in, first out, and one that finds no room is dropped.

Each queue is a ring of sampling times in the path's memory.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature, Field, InputError, Key
from aoi_env.extensions import sample_times

if TYPE_CHECKING:
    from aoi_env import System

LONGEST = 1_000_000
_PLACES = Key("queue", may_be_zero=False, most=LONGEST, range=f"from 1 to {LONGEST:,}")


def _parse(given: Any) -> int:
    if not (places := _PLACES.check(given)).is_integer():
        raise InputError(f"queue must be a whole number, not {places:g}")
    return int(places)


def _check(system: System) -> None:
    for source in system.sources:
        if source.queue and not source.arrival_interval:
            raise InputError(
                f"the queue of {source.name} needs arrival_interval, the mean time between samples",
                "queue",
            )


def _prepare(system: System) -> dict[str, Any]:
    places = system.column("queue")
    ring = {"places": places, "ring": np.cumsum(places) - places, "memory": places.sum()}
    return sample_times.columns(system) | ring


def _place(source: Any, position: float) -> int:
    return int(source.ring) + int(source.head + position) % int(source.places)


def _admit(source: Any, step: Any, until: float) -> None:
    while source.upcoming <= until:
        has_room = source.length < source.places
        if has_room:
            step.memory[_place(source, source.length)] = source.upcoming
            source.length += 1
        source.upcoming = sample_times.beside(
            source, step, source.upcoming if has_room else until, 1
        )


def _start(source: Any, step: Any) -> None:
    source.upcoming = sample_times.beside(source, step, 0.0, 1)


def _serve(source: Any, step: Any, poll: Any) -> None:
    _admit(source, step, step.now + step.rounding)
    source.is_sending = source.length > 0
    poll.sampled_at = min(step.memory[_place(source, 0)], step.now) if source.length else -math.inf


def _finish(source: Any, step: Any, poll: Any) -> None:
    """A sample that comes as another leaves finds its place free."""
    _admit(source, step, step.now - step.rounding)
    if source.is_sending and poll.delivered:
        source.head, source.length = (source.head + 1) % source.places, source.length - 1
    source.is_sending = False


def _queued(source: Any, step: Any) -> float:
    """Another server may be on its way here, or about to free a place at this very instant."""
    now = step.now + step.rounding
    _admit(source, step, step.now - step.rounding if source.is_sending else now)
    length = min(source.length + (source.upcoming <= now), source.places)
    while 0 < length <= source.length and step.memory[_place(source, length - 1)] > now:
        length -= 1
    return float(length)


def _gain(source: Any, step: Any) -> float:
    if not _queued(source, step):
        return 0.0
    return sample_times.gain_of(step, step.memory[_place(source, 0)])


QUEUE = Feature(
    "queue",
    keys=[Key("queue", parse=_parse)],
    state=["head", "length", "upcoming", "is_sending"],
    needs=["arrivals"],
    check=_check,
    prepare=_prepare,
    start=_start,
    serve=_serve,
    finish=_finish,
    fields=[
        Field("gain", _gain, is_time=True, shown=sample_times.are_observed),
        Field("queued", _queued, shown=sample_times.are_observed),
    ],
)
