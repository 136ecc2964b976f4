"""What a live scheduler does on each call. `Scheduler` checks the arguments and holds the lock."""

import itertools
import math
import statistics
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from aoi_env._support.errors import InputError, brief, unknown
from aoi_env.model.system import System
from policies.live.clock import Clock
from policies.live.device import UNKNOWN_TIMEOUT, Device
from policies.live.estimates import LEAST_TIME, Duration
from policies.live.limits import Limits
from policies.live.losses import pool
from policies.live.outages import Cable, fallen_with
from policies.live.plan import Plan
from policies.live.poll_log import PollLog
from policies.live.polls import Poll, Polls
from policies.live.settings import Told, settings_of

_SHORT_WAIT = 0.01  # seconds, where nothing tells how long to wait
_OVERLAP_MEMORY = 64  # decisions


class Dispatcher:
    """It follows each poll from its choice to its end, and keeps the plan up to date."""

    def __init__(
        self,
        told: Told,
        timeout: float | None,
        objective: str,
        max_backoff: float,
        clock: Clock,
        limits: Limits,
    ) -> None:
        self._timeout = timeout
        self._objective = objective
        self._max_backoff = max_backoff
        self._clock = clock
        self._limits = limits
        self.log: PollLog | None = None
        self.devices: dict[Any, Device] = {}
        self._labels: set[str] = set()
        self._untried: dict[Device, None] = {}  # they are polled next
        self._cable = Cable()
        self._unreported = Polls()
        self._under_way = self._unreported.under_way
        self._excluded: Collection[Any] = ()  # from the last choice
        self._plan: Plan | None = None
        self._polls = 0
        self._overlap = float(told.system.servers if told.system else 1)
        self._pause = Duration(told.system.poll_time * told.seconds if told.system else 0.0)
        self._reported_at: float | None = None
        for name, keys in told.sources:
            self.add(name, keys)

    def add(self, name: Any, keys: Mapping[str, Any]) -> Device:
        device = Device(name, settings_of(name, keys, self._timeout), self._clock.now)
        if name in self.devices or str(name) in self._labels:
            raise InputError(f"there is a source {brief(name)} already; make names unique", "name")
        self.devices[name] = device
        self._untried[device] = None
        self._plan = None
        self._labels.add(str(name))
        return device

    def take_as_tried(self, device: Device) -> None:
        """A source that was just added waits for its index, in place of being polled next."""
        del self._untried[device]

    def remove(self, name: Any) -> None:
        device = self._find(name)
        self._untried.pop(device, None)
        self._labels.remove(str(device.name))
        del self.devices[name]
        self._plan = None

    def begin(self, exclude: Iterable[Any]) -> Poll | None:
        self._excluded = {*exclude}
        reported_at = self._reported_at
        self._reported_at = None
        if (device := self._best(self._catch_up())) is None:
            return None
        now = self._clock.tick()  # the time to decide is no part of the reply
        if reported_at is not None:
            self._pause.add(now - reported_at)
        poll = Poll(device, now, device.polled_at, device in self._untried)
        self._untried.pop(device, None)
        self._under_way[device.name] = poll
        self._polls += 1
        self._overlap += (len(self._under_way) - self._overlap) / _OVERLAP_MEMORY
        self._limits.note_start(device.name, device.settings.min_interval, self._clock.steady)
        device.begin(self._plan.constants if self._plan else None, now)
        return poll

    def report(self, name: Any, ok: bool, stamp: float | None, rest: float) -> None:
        """`stamp` is a reading of the clock, and `rest` is how long to leave the source alone."""
        now = self._clock.tick()
        poll = self._claim(name, now)
        self._limits.rest(name, rest, self._clock.steady)
        sampled_at = None
        if ok and stamp is not None:
            sampled_at = self._clock.instant(stamp, self._timeout or UNKNOWN_TIMEOUT)
        if poll is self._under_way.get(name):
            self._end(poll.device, ok, sampled_at, now)
            self._reported_at = self._clock.now
        elif ok and not poll.is_lost:
            poll.device.deliver_late(poll.began if sampled_at is None else sampled_at, now)
            self._put_back(name, now)

    def cancel(self, name: Any) -> None:
        now = self._clock.tick()
        if (poll := self._claim(name, now)) is self._under_way.get(name):
            self._withdraw(poll, now)

    def wait(self, awaits_reports: bool) -> float:
        """With `awaits_reports`, a source that is busy or excluded is expected to be free soon."""
        now = self._catch_up()
        for_rate = self._limits.wait_for_rate(self._clock.steady)
        seconds = max(for_rate, self._wait_for_a_source(now, for_rate, awaits_reports))
        if seconds and self._limits.are_in_use:
            self._reported_at = None  # the sleep that follows is not the poller's own pause
        return seconds

    def believed(self, devices: list[Device], now: float | None = None) -> System:
        known = [device.reply.mean for device in devices if device.reply.count]
        usual = max(statistics.median(known), LEAST_TIME) if known else self._timeout or _SHORT_WAIT
        sources = [device.believed(usual, now) for device in devices]
        if not any(source.weight for source in sources):
            sources = [replace(source, weight=1.0) for source in sources]
        objective = self._objective if any(s.deadline and s.weight for s in sources) else "age"
        servers = min(round(self._overlap), len(sources))
        # Under `max_rate` a quick reply saves no time, as its server then waits for the next start.
        poll_time = max(self._pause.mean, servers * self._limits.gap - usual)
        return System(sources, poll_time, "live", None, None, servers, objective, "s")

    def _wait_for_a_source(self, now: float, enough: float, awaits_reports: bool) -> float:
        """The search ends at the first source that is ready within `enough` seconds."""
        if any(map(self._is_free, self._untried)):
            return 0.0
        if not self.devices:
            return self._timeout or _SHORT_WAIT
        plan = self._current_plan()
        least = plan.least_index(self._limits.are_in_use)
        steady = self._clock.steady
        shortest = math.inf
        for name, device in self.devices.items():
            if (seconds := self._limits.wait_for(name, steady)) >= shortest:
                continue
            if name in self._under_way or name in self._excluded:
                soon = (device.reply.mean or _SHORT_WAIT) / 2 if awaits_reports else math.inf
                seconds = max(seconds, soon)
            elif device not in self._untried:
                seconds = max(seconds, device.wait(plan.constants, least, now))
            shortest = min(shortest, seconds)
            if shortest <= enough:
                break
        return shortest

    def _catch_up(self) -> float:
        """Reads the clock, and ends the polls and the rests whose time is over."""
        now = self._clock.tick()
        for poll in self._unreported.give_up(now):
            device = poll.device
            if poll.is_lost:  # the report that came meanwhile was probably its own
                self._withdraw(poll, now)
            else:
                timeout = device.settings.keys.timeout or UNKNOWN_TIMEOUT
                self._end(device, False, None, now, min(timeout, device.failure.mean or timeout))
        for name in self._limits.release(self._clock.steady):
            self._put_back(name, now)
        return now

    def _claim(self, name: Any, now: float) -> Poll:
        if isinstance(name, Hashable) and (poll := self._unreported.claim(name, now)):
            return poll
        cause = "was reported already" if self._find(name).polls else "was never chosen"
        raise InputError(f"{brief(name)} {cause}; report once for each choose()", "name")

    def _put_back(self, name: Any, now: float) -> None:
        if self._plan and name in self.devices:
            self._plan.shortlist.put_back(self.devices[name], now)

    def _withdraw(self, poll: Poll, now: float) -> None:
        device = poll.device
        del self._under_way[device.name]
        device.withdraw(poll.previous_began, now)
        if poll.was_untried and self.devices.get(device.name) is device:
            self._untried[device] = None
        self._put_back(device.name, now)

    def _find(self, name: Any) -> Device:
        if name is None:
            raise InputError("the name is None; when choose() gives that, sleep for wait() seconds")
        if isinstance(name, Hashable) and name in self.devices:
            return self.devices[name]
        raise unknown("source", name, map(str, itertools.islice(self.devices, 50)))

    def _is_free(self, device: Device) -> bool:
        name = device.name
        return not (
            name in self._under_way or name in self._excluded or name in self._limits.resting
        )

    def _best(self, now: float) -> Device | None:
        if self._limits.wait_for_rate(self._clock.steady):
            return None
        if untried := next(filter(self._is_free, self._untried), None):
            return untried
        if not self.devices:
            return None
        plan = self._current_plan()
        return plan.shortlist.best(now, self._is_free, plan.least_index(self._limits.are_in_use))

    def _current_plan(self) -> Plan:
        if self._plan is None or self._plan.is_due:
            devices = list(self.devices.values())
            pool([device.loss for device in devices])
            system = self.believed(devices)
            self._plan = Plan(devices, system, self._max_backoff, self._polls, self._limits.resting)
        return self._plan

    def _wake_after(self, device: Device, now: float) -> None:
        """Sources that fell silent together may share a cable, so one's reply speaks for all."""
        woken = self._cable.note_reply()
        for other in woken:
            other.was_cut_off = True
        if not woken and device.is_in_an_outage and not device.kept.is_woken:
            woken = fallen_with(device, self.devices.values())
        for other in woken:
            other.wake(now)
            self._put_back(other.name, now)

    def _end(
        self, device: Device, ok: bool, sampled_at: float | None, now: float, took: float = 0.0
    ) -> None:
        self._clock.now = now = max(now, device.polled_at + LEAST_TIME)
        took = took or now - device.polled_at
        del self._under_way[device.name]
        if ok:
            self._wake_after(device, now)
        else:
            self._cable.note_failure(device)
        learned = device.credible(took, ok)
        has_news = device.deliver(learned, sampled_at, now) if ok else device.fail(learned, now)
        if self._plan and self.devices.get(device.name) is device:
            self._plan.note(device, learned, has_news, now)
        if self.log:
            self.log.add(device.settings.keys, device.polled_at, took, ok, sampled_at)
