"""A live scheduler's time, from a clock that may step or stand still."""

import logging
import time
from collections.abc import Callable

from aoi_env._support import checks
from aoi_env._support.errors import InputError, brief

log = logging.getLogger(__name__)

_OTHER_CLOCK = 30 * 86400.0  # seconds by which a stamp is off, if it is from another clock
_LEAST_STEP = 0.1  # seconds; less may be the time between the readings of two clocks


class Clock:
    """It follows the steps forward of the clock that it is given, and no step back."""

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
