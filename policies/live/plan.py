"""`adaptive-index`'s tables for what a live scheduler believes, and the search for the highest."""

import heapq
import math
from collections.abc import Callable, Collection, Container, Sequence
from types import SimpleNamespace
from typing import Any

from aoi_env.model.system import System
from aoi_env.model.time_scales import periods
from policies.indices import formulas
from policies.indices.tables import Columns, Constants, tables_of
from policies.live.device import CLOSED, Device

_FEW = 24  # sources, which are simply all tried

MAX_BACKOFF = 300.0  # seconds, by default
_LEAST_POLLS = 4  # for each source, from one plan to the next
_MOST_POLLS = 40
PROBE_SPACING = 30.0  # so that sources which stay dead cost the others 3%
MOST_PROBING = 0.5  # of the link's time, beyond which it has no room for `max_backoff`
_AS_IF = 10  # the least number of sources in that reckoning


class Plan:
    """`adaptive-index`'s tables for what a scheduler believes, and when to make them anew."""

    def __init__(
        self,
        devices: Sequence[Device],
        system: System,
        max_backoff: float,
        polls_so_far: int,
        resting: Container[Any],
    ) -> None:
        tables = tables_of(system)
        chosen = _constants_for(system, devices, max_backoff)
        # Here the polling time passes before a decision, and not between it and the sampling.
        self.constants = tables.constants._replace(poll_time=0.0, **chosen)
        self._poll_time = system.poll_time
        self._rows = [
            SimpleNamespace(**dict(zip(Columns._fields, row, strict=True)))
            for row in tables.sources.tolist()
        ]
        self._kept = [device.kept for device in devices]
        self._places = {device: n for n, device in enumerate(devices)}
        for device, row in zip(devices, self._rows, strict=True):
            device.follow(row)
        self.shortlist = Shortlist(devices, self.constants, system.servers, resting)
        # Young estimates move fast, so plans follow each other at doubling intervals at first.
        size = max(len(devices), _AS_IF)
        self._earliest = min(polls_so_far // 2, _LEAST_POLLS * size)
        self._latest = min(polls_so_far, _MOST_POLLS * size)
        self._polls = 0
        self._has_news = False

    @property
    def is_due(self) -> bool:
        return self._polls >= (self._earliest if self._has_news else self._latest)

    def least_index(self, has_limits: bool) -> float:
        """The index below which waiting is better than polling.

        An early probe would hold up a source that is resting.
        """
        constants = self.constants
        probe = formulas.BACKED_OFF / 2 if constants.has_budgets or has_limits else CLOSED
        return max(constants.idle_below * constants.level, probe)

    def note(self, device: Device, took: float, has_news: bool, now: float) -> None:
        """Take a finished poll into account. `has_news` says that an estimate has jumped."""
        self._polls += 1
        self._has_news = self._has_news or has_news
        if device.failures:
            place = self._places[device]
            slot = self._poll_time + took
            formulas.price_failures(
                self._rows, self.constants, self._kept, place, slot, device.failures
            )
        elif has_news or device.reply.count < _MOST_POLLS:
            device.row.airtime = device.reply.mean
            device.row.served = self._poll_time + device.reply.mean
        self.shortlist.put_back(device, now)


def _constants_for(
    system: System, devices: Sequence[Device], max_backoff: float
) -> dict[str, float]:
    """`adaptive-index` tunes these by simulation. These did best over random systems."""
    failing = [device for device in devices if device.failures > 1]
    round_of_probes = sum(device.failure.mean for device in failing) / system.servers
    chosen = {
        "probe_spacing": PROBE_SPACING * max(1, len(failing) / system.servers),
        "max_backoff": max(max_backoff, round_of_probes / MOST_PROBING),
    }
    if system.objective == "deadline":
        return chosen | {"lead": 0.0, "ramp": 1.5 if periods(system).any() else 1.0}
    return chosen | {"idle_below": 0.3} if "credit" in system.features else chosen


class Shortlist:
    """Finds the highest index among many sources, without working out all of them each time.

    An index rises while its source waits, so its value at a later time bounds it until then.

    A periodic sample loses a little worth as it ages. Its place is then off by as little.
    A source whose name is `resting` is left out, until it is put back.
    """

    def __init__(
        self,
        devices: Collection[Device],
        constants: Constants,
        servers: int,
        resting: Container[Any],
    ) -> None:
        self._first_pace = constants.slot / servers  # from one decision to the next
        self._resting = resting
        self._devices = devices
        self._constants = constants
        self._heap: list[tuple[float, int, Device]] = []
        self._until = self._filled_at = -math.inf
        self._decisions = self._entries = 0

    def best(self, now: float, is_free: Callable[[Device], bool], least: float) -> Device | None:
        """The free source of the highest index, if that is above `least`."""
        best = None
        highest = least
        constants = self._constants
        if len(self._devices) <= _FEW:
            for device in filter(is_free, self._devices):
                if (index := device.index(constants, now)) > highest:
                    best = device
                    highest = index
            return best
        self._decisions += 1
        if now >= self._until:
            self._fill(now)
        tried = []
        while self._heap and -self._heap[0][0] > highest:
            tried.append(heapq.heappop(self._heap))
            device = tried[-1][2]
            if is_free(device) and (index := device.index(constants, now)) > highest:
                best = device
                highest = index
        for entry in tried:
            if entry[2] is not best and entry[2].name not in self._resting:
                heapq.heappush(self._heap, entry)
        return best

    def put_back(self, device: Device, now: float) -> None:
        """Make a source a candidate again, after its poll or its rest."""
        if now < self._until and device.name not in self._resting:
            heapq.heappush(self._heap, self._entry(device))

    def _fill(self, now: float) -> None:
        """A pass over all N sources lasts for about √N decisions, at their recent pace."""
        is_first = self._filled_at == -math.inf
        pace = self._first_pace if is_first else (now - self._filled_at) / self._decisions
        self._until = now + math.sqrt(2 * len(self._devices)) * pace
        self._filled_at = now
        self._decisions = 0
        self._heap = [
            self._entry(device) for device in self._devices if device.name not in self._resting
        ]
        heapq.heapify(self._heap)

    def _entry(self, device: Device) -> tuple[float, int, Device]:
        self._entries += 1
        return -device.index(self._constants, self._until), self._entries, device
