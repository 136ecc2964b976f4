"""Which sources went down together, as they do behind one cable."""

from collections.abc import Collection, Iterable

from policies.indices.adaptive.formulas import UNLIKELY
from policies.live.device import Device

LEAST_RUN = 3  # failures


def fallen_with(device: Device, devices: Iterable[Device]) -> list[Device]:
    """The failing sources that may have gone down at the same moment as this one.

    Each did so between the starts of its last poll that was answered, and of the next.
    """
    return [
        other
        for other in devices
        if other.failures
        and other.heard_at <= device.first_failure
        and device.heard_at <= other.first_failure
    ]


class Cable:
    """It counts as cut while healthy sources fail in a run that their loss would hardly give."""

    def __init__(self) -> None:
        self._failed: dict[Device, None] = {}  # since the last reply of any source
        self._chance = 1.0

    def note_failure(self, device: Device) -> None:
        if device.deliveries and not device.is_in_an_outage and device not in self._failed:
            self._failed[device] = None
            self._chance *= device.loss.rate

    def note_reply(self) -> Collection[Device]:
        """The sources that were cut off, if this reply shows that it is mended."""
        failed = self._failed
        was_cut = len(failed) >= LEAST_RUN and self._chance < UNLIKELY**2
        self._failed = {}
        self._chance = 1.0
        return failed if was_cut else ()
