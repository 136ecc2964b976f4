"""`adaptive-index`'s tables for what a live scheduler believes, and when to make them anew."""

from collections.abc import Container, Sequence
from types import SimpleNamespace
from typing import Any

from aoi_env.model.system import System
from aoi_env.model.time_scales import periods
from policies.indices.adaptive import formulas
from policies.indices.adaptive.tables import Columns, tables_of
from policies.live.device import CLOSED, Device
from policies.live.shortlist import Shortlist

MAX_BACKOFF = 300.0  # seconds, by default
_LEAST_POLLS, _MOST_POLLS = 4, 40  # for each source, from one plan to the next
PROBE_SPACING = 30.0  # so that sources which stay dead cost the others 3%
MOST_PROBING = 0.5  # of the link's time, beyond which it has no room for `max_backoff`
_AS_IF = 10  # the least number of sources in that reckoning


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


class Plan:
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
        self._polls, self._has_news = 0, False

    @property
    def is_due(self) -> bool:
        return self._polls >= (self._earliest if self._has_news else self._latest)

    def least_index(self, has_limits: bool) -> float:
        """Below it, waiting is better. An early probe would hold up a source that is resting."""
        constants = self.constants
        probe = formulas.BACKED_OFF / 2 if constants.has_budgets or has_limits else CLOSED
        return max(constants.idle_below * constants.level, probe)

    def note(self, device: Device, took: float, has_news: bool, now: float) -> None:
        """After a poll. `has_news` says that an estimate has jumped."""
        self._polls, self._has_news = self._polls + 1, self._has_news or has_news
        if device.failures:
            place, slot = self._places[device], self._poll_time + took
            formulas.price_failures(
                self._rows, self.constants, self._kept, place, slot, device.failures
            )
        elif has_news or device.reply.count < _MOST_POLLS:
            device.row.airtime = device.reply.mean
            device.row.served = self._poll_time + device.reply.mean
        self.shortlist.put_back(device, now)
