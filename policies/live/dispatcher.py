"""What a live scheduler does on each call. `Scheduler` checks the arguments and holds the lock."""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from aoi_env._util.errors import InputError, brief, unknown
from aoi_env.model.system import System
from policies.indices.formulas import UNLIKELY
from policies.live.clock import Clock, Limits
from policies.live.device import UNKNOWN_TIMEOUT, Device
from policies.live.estimates import LEAST_TIME, Duration, pool
from policies.live.plan import Plan
from policies.live.poll_log import PollLog
from policies.live.settings import Told, settings_of

_MOST_OVERDUE = 1000  # sources with polls that were given up, and such polls of each
_LONGER_THAN_LATE = 2  # times what a late poll took: for so long the next one is awaited
_MOST_PATIENCE = 4  # times the usual wait for a report

LEAST_RUN = 3  # failures

_SHORT_WAIT = 0.01  # seconds, where nothing tells how long to wait
_OVERLAP_MEMORY = 64  # decisions


@dataclass(eq=False)
class Poll:
    """One poll of a source, from its choice until it is reported."""

    device: Device
    began: float
    previous_began: float  # the device's poll before it
    was_untried: bool
    patience: float = 0.0  # seconds, if the report of an older poll came while it was under way
    is_reported: bool = False
    is_lost: bool = False  # its report is no longer expected


class Dispatcher:
    """Follows each poll from its choice to its end, and keeps the plan up to date."""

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
        """End a poll. `stamp` is a reading of the clock, and `rest` a time to leave it alone."""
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
        """The seconds to sleep before the next choice.

        With `awaits_reports`, a source that is busy or excluded is expected to be free soon.
        """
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


class Polls:
    """The polls that have not been reported yet.

    A report gives only a name, so it is for the oldest poll of that name that awaits one.

    If an older poll was lost for good, that would leave every later report one poll behind. It
    shows when the newer poll is not reported either, and then none of them is expected any more.
    """

    def __init__(self) -> None:
        self.under_way: dict[Any, Poll] = {}  # a removed source's too
        self._overdue: dict[Any, deque[Poll]] = {}

    def claim(self, name: Any, now: float) -> Poll | None:
        """The poll that a report is for. One that is under way stays so, for the caller to end."""
        poll = newer = self.under_way.get(name)
        if overdue := self._overdue.get(name):
            poll = next((each for each in overdue if not each.is_lost), newer or overdue[0])
            if poll is not newer:
                overdue.remove(poll)
                if not overdue:
                    del self._overdue[name]
                if newer:
                    most = _MOST_PATIENCE * newer.device.longest_poll
                    newer.patience = min(_LONGER_THAN_LATE * (now - poll.began), most)
        if poll:
            poll.is_reported = True
        return poll

    def give_up(self, now: float) -> list[Poll]:
        """The polls under way that have lasted too long, for the caller to end."""
        expired = [
            poll
            for poll in self.under_way.values()
            if now - poll.began > poll.device.longest_poll and now - poll.began > poll.patience
        ]
        for poll in expired:
            overdue = self._overdue.setdefault(poll.device.name, deque(maxlen=_MOST_OVERDUE))
            overdue.append(poll)
            if poll.patience:
                for each in overdue:
                    each.is_lost = True
            if len(self._overdue) > _MOST_OVERDUE:
                del self._overdue[next(iter(self._overdue))]
        return expired


class Cable:
    """Tells when sources have gone down together, as they do behind one cable.

    It counts as cut while healthy sources fail in a run that their loss would hardly give.
    """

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
