"""`queue`: samples wait first in, first out, and one that finds no room is dropped.

Each queue is a ring of sampling times in the path's memory.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature, Field, InputError, Key
from aoi_env.features import sample_times

if TYPE_CHECKING:
    from aoi_env import System

LONGEST = 1_000_000
MOST_PLACES = 100_000_000  # of all a system's queues together; each takes 8 bytes in every path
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
    places = sum(source.queue or 0 for source in system.sources)
    if places > MOST_PLACES:
        raise InputError(
            f"the queues may have {MOST_PLACES:,} places in all, not {places:,}; make them "
            "shorter: one that never fills gives the same results as any longer one",
            "queue",
        )


def _prepare(system: System) -> dict[str, Any]:
    places = system.column("queue")
    ring = {"places": places, "ring": np.cumsum(places) - places, "memory": places.sum()}
    return sample_times.columns(system) | ring


def _place(source: Any, position: float) -> int:
    """Where in the memory the sample at this position of the queue lies."""
    place = source.head + position
    return int(source.ring + (place if place < source.places else place - source.places))


def _admit(source: Any, step: Any, until: float) -> None:
    """Up to `freed_at`, the sample that was delivered last still took a place."""
    source.looked_at = max(source.looked_at, until)
    while source.upcoming <= until:
        is_before_delivery = source.upcoming <= source.freed_at
        room = source.places - source.length - (1 if is_before_delivery else 0)
        if room > 0:
            step.memory[_place(source, source.length)] = source.upcoming
            source.length += 1
            done_until = source.upcoming
        else:
            done_until = min(source.freed_at, until) if is_before_delivery else until
        sample_times.seek(source, step, done_until)


def _waiting_at(source: Any, step: Any, length: float, time: float) -> float:
    """Of so many samples at the queue's head, those that have come by this time."""
    while 0 < length <= source.length and step.memory[_place(source, length - 1)] > time:
        length -= 1
    return length


def _start(source: Any, step: Any) -> None:
    sample_times.draw_phase(source, step)
    source.freed_at = -math.inf
    sample_times.seek(source, step, 0.0)


def _reseed(source: Any, step: Any) -> None:
    """A poll that is still on its way has let in samples that have not come yet."""
    now = step.now + step.rounding
    source.length = _waiting_at(source, step, source.length, now)
    source.looked_at = min(source.looked_at, now)
    if source.upcoming > source.looked_at:
        sample_times.forget(source)
        sample_times.seek(source, step, source.looked_at)


def _serve(source: Any, step: Any, poll: Any) -> None:
    """A poll under way that is drawn anew does not take a sample that came after it."""
    now = step.now + step.rounding
    _admit(source, step, now)
    oldest = step.memory[_place(source, 0)]
    source.is_sending = source.length > 0 and oldest <= now
    poll.sampled_at = min(oldest, step.now) if source.is_sending else -math.inf


def _finish(source: Any, step: Any, poll: Any) -> None:
    """A sample that comes as another leaves finds its place free."""
    if source.is_sending and poll.delivered:
        source.head = source.head + 1 if source.head + 1 < source.places else 0.0
        source.length -= 1
        source.freed_at = step.now - step.rounding
    source.is_sending = False


def _queued(source: Any, step: Any) -> float:
    """Another server may be on its way here, or about to free a place at this very instant."""
    now = step.now + step.rounding
    _admit(source, step, step.now - step.rounding if source.is_sending else now)
    source.looked_at = max(source.looked_at, now)
    length = min(source.length + (source.upcoming <= now), source.places)
    return float(_waiting_at(source, step, length, now))


def _gain(source: Any, step: Any) -> float:
    if not _queued(source, step):
        return 0.0
    return sample_times.gain_of(step, step.now - step.memory[_place(source, 0)])


QUEUE = Feature(
    "queue",
    keys=[Key("queue", parse=_parse)],
    state=["head", "length", "is_sending", "looked_at", "freed_at"],
    needs=["arrivals"],
    check=_check,
    prepare=_prepare,
    start=_start,
    serve=_serve,
    finish=_finish,
    reseed=_reseed,
    fields=[
        Field("gain", _gain, is_time=True, shown=sample_times.are_observed),
        Field("queued", _queued, shown=sample_times.are_observed),
    ],
)
