"""Which sources went down together, as they do behind one cable."""

from collections.abc import Iterable
from typing import NamedTuple

from policies.indices.adaptive.formulas import UNLIKELY
from policies.live.device import Device

LEAST_RUN = 3  # failures


class Fall(NamedTuple):
    """Something went down between the starts of two polls."""

    last_reply: float
    first_failure: float

    def shared_by(self, devices: Iterable[Device]) -> list[Device]:
        """The failing sources that may have gone down at the same moment."""
        return [
            device
            for device in devices
            if device.failures
            and device.heard_at <= self.first_failure
            and self.last_reply <= device.first_failure
        ]


class Cable:
    """It counts as cut while healthy sources fail in a run that their loss would hardly give."""

    def __init__(self) -> None:
        self._fall = Fall(0.0, 0.0)
        self._failures = 0
        self._chance = 1.0

    def note_failure(self, device: Device) -> None:
        if not self._failures:
            self._fall = Fall(device.heard_at, device.polled_at)
        self._failures += 1
        self._chance *= device.loss.rate

    def note_reply(self) -> Fall | None:
        """When it was cut, if this reply shows that it is mended."""
        was_cut = self._failures >= LEAST_RUN and self._chance < UNLIKELY**2
        self._failures = 0
        self._chance = 1.0
        return self._fall if was_cut else None
