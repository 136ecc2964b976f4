"""The hard limits on when a poll may start: `min_interval`, `max_rate` and `retry_after`."""

import heapq
import math
from typing import Any

from aoi_env._support import checks
from policies.live.estimates import LEAST_TIME


def _after(now: float, seconds: float) -> float:
    """Their sum, which is never rounded down."""
    end = now + seconds
    return end if end - now >= seconds else math.nextafter(end, math.inf)


def _time_until(end: float, now: float) -> float:
    """A little is added, so that rounding does not wake a sleeper just too early."""
    return end - now + LEAST_TIME if end > now else 0.0


class Limits:
    """A source rests while a limit bars it. Rests go by name, so `remove` and `add` end none."""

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
