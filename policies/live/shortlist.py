"""Finds the highest index among many sources, without working out all of them each time."""

import heapq
import math
from collections.abc import Callable, Collection, Container
from typing import Any

from policies.indices.adaptive.tables import Constants
from policies.live.device import Device

_FEW = 24  # sources, which are simply all tried


class Shortlist:
    """An index rises while its source waits, so its value at a later time bounds it until then.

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
        self._devices, self._constants = devices, constants
        self._heap: list[tuple[float, int, Device]] = []
        self._until = self._filled_at = -math.inf
        self._decisions = self._entries = 0

    def best(self, now: float, is_free: Callable[[Device], bool], least: float) -> Device | None:
        """The free source of the highest index, if that is above `least`."""
        best, highest, constants = None, least, self._constants
        if len(self._devices) <= _FEW:
            for device in filter(is_free, self._devices):
                if (index := device.index(constants, now)) > highest:
                    best, highest = device, index
            return best
        self._decisions += 1
        if now >= self._until:
            self._fill(now)
        tried = []
        while self._heap and -self._heap[0][0] > highest:
            tried.append(heapq.heappop(self._heap))
            device = tried[-1][2]
            if is_free(device) and (index := device.index(constants, now)) > highest:
                best, highest = device, index
        for entry in tried:
            if entry[2] is not best and entry[2].name not in self._resting:
                heapq.heappush(self._heap, entry)
        return best

    def put_back(self, device: Device, now: float) -> None:
        """After its poll, or its rest."""
        if now < self._until and device.name not in self._resting:
            heapq.heappush(self._heap, self._entry(device))

    def _fill(self, now: float) -> None:
        """A pass over all N sources lasts for about √N decisions, at their recent pace."""
        is_first = self._filled_at == -math.inf
        pace = self._first_pace if is_first else (now - self._filled_at) / self._decisions
        self._until = now + math.sqrt(2 * len(self._devices)) * pace
        self._filled_at, self._decisions = now, 0
        self._heap = [
            self._entry(device) for device in self._devices if device.name not in self._resting
        ]
        heapq.heapify(self._heap)

    def _entry(self, device: Device) -> tuple[float, int, Device]:
        self._entries += 1
        return -device.index(self._constants, self._until), self._entries, device
