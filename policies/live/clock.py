"""A live scheduler's time, and the hard limits on when a poll may start."""

import heapq
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from aoi_env._util import checks
from aoi_env._util.errors import InputError, brief
from policies.live.estimates import LEAST_TIME

log = logging.getLogger(__name__)


_OTHER_CLOCK = 30 * 86400.0  # seconds by which a stamp is off, if it is from another clock
_LEAST_STEP = 0.1  # seconds; less may be the time between the readings of two clocks


class Clock:
    """A scheduler's time. It follows the given clock's steps forward, and no step back."""

    def __init__(self, read: Callable[[], float]) -> None:
        if not callable(read):
            raise InputError(f"clock must be a function, such as time.time, not {brief(read)}")
        self._read = read
        self.counts_from_boot = read in (time.monotonic, time.perf_counter)
        self.reading = checks.finite("clock()", read())
        self._stepped_back = 0.0
        self._has_doubted_stamps = False
        self.now = 0.0  # since the start; it is put forward so that every poll takes some time
        self._epoch = self._present_epoch()

    @property
    def steady(self) -> float:
        """The time that limits go by. Unlike `now`, it never gains on the clock."""
        return self.reading + self._stepped_back

    def tick(self) -> float:
        """Reads the clock, and returns `now`."""
        reading = float(self._read())
        if reading > self.reading:
            self.now += reading - self.reading
        elif reading < self.reading:
            self._stepped_back += self.reading - reading
        self.reading = reading
        return self.now

    def instant(self, stamp: float, most_ahead: float) -> float:
        """A reading of the clock, on the scale of `now`."""
        age = self.reading - stamp
        is_off = abs(age) > _OTHER_CLOCK or -age > most_ahead
        if is_off and not self._has_doubted_stamps:
            self._has_doubted_stamps = True
            log.warning(
                f"sampled_at is {abs(age):,.1f} s {'behind' if age > 0 else 'ahead of'} the "
                "scheduler's clock, so ages will be wrong; for Unix times, give clock=time.time"
            )
        return self.now - max(age, 0.0)

    def epoch(self) -> float:
        """The stamp in a log of the time 0. It moves when the wall clock is set."""
        epoch = self._present_epoch()
        if abs(epoch - self._epoch) > _LEAST_STEP:
            self._epoch = epoch
        return self._epoch

    def _present_epoch(self) -> float:
        if not self.counts_from_boot:
            return self.reading - self.now
        since_tick = self._read() - self.reading
        return time.time() - since_tick - self.now


class Limits:
    """The hard limits on when a poll may start: `min_interval`, `max_rate` and `retry_after`.

    A source rests while a limit bars it. Rests go by name, so `remove` and `add` end none.
    """

    def __init__(self, max_rate: float | None) -> None:
        self.gap = 0.0 if max_rate is None else 1 / checks.duration("max_rate", max_rate)
        self.are_in_use = max_rate is not None
        self.resting: dict[Any, float] = {}  # until when
        self._ends: list[tuple[float, int, Any]] = []  # a heap of the rests
        self._rests = 0  # breaks ties in the heap, as names may have no order
        self._next_start = -math.inf

    def note_start(self, name: Any, min_interval: float, now: float) -> None:
        if self.gap:
            self._next_start = _after(now, self.gap)
        self.rest(name, min_interval, now)

    def rest(self, name: Any, seconds: float, now: float) -> None:
        """Bars a source for so long, unless it is barred for longer already."""
        if seconds and (end := _after(now, seconds)) > self.resting.get(name, now):
            self.are_in_use = True
            self.resting[name] = end
            self._rests += 1
            heapq.heappush(self._ends, (end, self._rests, name))

    def release(self, now: float) -> list[Any]:
        """Ends the rests that are over, and returns their names."""
        names = []
        while self._ends and self._ends[0][0] <= now:
            end, _, name = heapq.heappop(self._ends)
            if self.resting[name] == end:  # else the rest was made longer
                del self.resting[name]
                names.append(name)
        return names

    def wait_for_rate(self, now: float) -> float:
        """The seconds until `max_rate` allows a start."""
        return _time_until(self._next_start, now)

    def wait_for(self, name: Any, now: float) -> float:
        """The seconds until a source's rest is over."""
        return _time_until(self.resting.get(name, now), now)


def _after(now: float, seconds: float) -> float:
    """Their sum, which is never rounded down."""
    end = now + seconds
    return end if end - now >= seconds else math.nextafter(end, math.inf)


def _time_until(end: float, now: float) -> float:
    """A little is added, so that rounding does not wake a sleeper just too early."""
    return end - now + LEAST_TIME if end > now else 0.0
