"""`Scheduler`: which source a real poller should poll next."""

import itertools
import logging
import os
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import replace
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, brief, unknown
from aoi_env._support.text import some
from aoi_env.model.system import OBJECTIVE_WORDS, System
from policies.live.device import UNKNOWN_TIMEOUT, Device
from policies.live.estimates import LEAST_TIME, Duration
from policies.live.plan import Plan
from policies.live.poll_log import PollLog
from policies.live.settings import settings_of, told_by

log = logging.getLogger(__name__)

_LATE_REPORTS = 1000  # that are still awaited, of polls that it has given up on
_SHORT_WAIT = 0.01  # seconds, where nothing tells how long to wait
_OTHER_CLOCK = 30 * 86400.0  # seconds by which a stamp is off, if it is from another clock
_LONG_SILENCE = 50  # failures' durations
_OVERLAP_MEMORY = 64  # decisions


class Scheduler:
    """Chooses what a poller should poll next, and learns the sources from what it reports.

    It decides as `adaptive-index` does. Times are in seconds. Threads may share one.

    Args:
        sources: A list of names; a mapping from each name to its weight, or to its keys as for
            `add`; or anything that `aoi_env.load_system` takes, whose keys are then first beliefs.
        timeout: After how long the poller abandons a poll. It is what a source's first failure is
            expected to take.
        log: A CSV file, to which a row is added for each poll. `aoi audit` and `aoi fit` read it.
        clock: Gives the time in seconds.
        objective: `"age"` or `"deadline"`, as for a system. By default a system's own, or `"age"`.

    Raises:
        InputError: For a bad name, weight or key, or a `log` that is some other file.

    Example:
        >>> scheduler = policies.Scheduler({"pressure": 8, "level": 1}, timeout=0.3)
        >>> name = scheduler.choose()
        >>> scheduler.report(name, True)
        >>> name, scheduler.status()[name]["silent"]
        ('pressure', False)
    """

    def __init__(
        self,
        sources: Any = (),
        timeout: float | None = None,
        log: str | os.PathLike[str] | None = None,
        clock: Callable[[], float] = time.monotonic,
        objective: str | None = None,
    ) -> None:
        if not callable(clock):
            raise InputError(f"clock must be a function, such as time.time, not {brief(clock)}")
        if objective not in (None, *OBJECTIVE_WORDS):
            raise unknown("objective", objective, OBJECTIVE_WORDS)
        listed, system, seconds = told_by(sources)
        self._timeout = None if timeout is None else checks.duration("timeout", timeout)
        self._objective = objective or (system.objective if system else "age")
        self._clock, self._reading, self._now = clock, checks.finite("clock()", clock()), 0.0
        self._lock = threading.Lock()
        self._devices: dict[Any, Device] = {}
        self._labels: set[str] = set()
        self._untried: dict[Device, None] = {}  # they are polled next
        self._woken: set[Device] = set()
        self._under_way: dict[Any, Device] = {}  # a removed source's too, until it is reported
        self._given_up: deque[Any] = deque(maxlen=_LATE_REPORTS)
        self._excluded: Collection[Any] = ()  # from the last choice
        self._plan: Plan | None = None
        self._polls, self._overlap = 0, float(system.servers if system else 1)
        self._pause = Duration(system.poll_time * seconds if system else 0.0)
        self._reported_at: float | None = None
        self._has_doubted_stamps = False
        for name, keys in listed:
            self._add(name, keys)
        self._check_as_a_whole(list(self._devices.values()))
        epoch = time.time() if clock in (time.monotonic, time.perf_counter) else self._reading
        self._log = None if log is None else PollLog(log, epoch)

    def add(self, name: Any, weight: float = 1.0, **keys: Any) -> None:
        """Take a source in. It is polled next.

        Args:
            name: Text, or anything else that can be a dict's key.
            weight: How much its age counts.
            **keys: Those of `aoi_env.Source` for real networks, such as `deadline` with
                `max_late`, or `duty_cycle`; and `mean`, `scov` and `loss` as first beliefs.

        Raises:
            InputError: For a name that is taken, or a bad key.
        """
        with self._lock:
            self._tick()
            self._mention_idle_deadlines([self._add(name, {"weight": weight, **keys})])

    def remove(self, name: Any) -> None:
        """Take a source out. A poll of it that is under way may still be reported.

        Args:
            name: As it was given.

        Raises:
            InputError: For an unknown name.
        """
        with self._lock:
            device = self._find(name)
            self._untried.pop(device, None)
            self._woken.discard(device)
            self._labels.remove(str(device.name))
            del self._devices[name]
            self._plan = None

    def choose(self, exclude: Collection[Any] = ()) -> Any:
        """Choose a source, whose poll is under way from now until it is reported.

        Args:
            exclude: Names that cannot be polled just now.

        Returns:
            Its name; or `None` if nothing may be polled for `wait()` seconds. That happens only
            with a duty cycle, while other polls are under way, or where there is no source.
        """
        if not isinstance(exclude, Iterable):
            raise InputError(f"exclude must be a list of names, not {brief(exclude)}", "exclude")
        with self._lock:
            self._excluded = {exclude} if isinstance(exclude, str) else {*exclude}
            now, reported_at, self._reported_at = self._tick(), self._reported_at, None
            if (device := self._best(now)) is None:
                return None
            now = self._tick()  # the time to decide is no part of the reply
            if reported_at is not None:
                self._pause.add(now - reported_at)
            self._untried.pop(device, None)
            self._under_way[device.name], self._polls = device, self._polls + 1
            self._overlap += (len(self._under_way) - self._overlap) / _OVERLAP_MEMORY
            device.begin(self._plan.constants if self._plan else None, now)
            return device.name

    def report(self, name: Any, ok: bool, sampled_at: float | None = None) -> None:
        """Say how a poll ended, as soon as it has.

        Args:
            name: What `choose` returned.
            ok: Whether a reading came.
            sampled_at: When that reading was taken, on the scheduler's clock. By default, when its
                poll began.

        Raises:
            InputError: For an unknown name, or a poll that is not under way.
        """
        ok = checks.flag("ok", ok)
        stamp = None if sampled_at is None else checks.finite("sampled_at", sampled_at)
        with self._lock:
            now = self._tick()
            if isinstance(name, Hashable) and name in self._under_way:
                sampled_at = None if stamp is None or not ok else self._instant(stamp)
                self._end(self._under_way[name], ok, sampled_at, now)
                self._reported_at = self._now
            elif isinstance(name, Hashable) and name in self._given_up:
                self._given_up.remove(name)  # it has counted as failed already
            else:
                cause = "was reported already" if self._find(name).polls else "was never chosen"
                raise InputError(f"{brief(name)} {cause}; report once for each choose()", "name")

    def wait(self) -> float:
        """How long to sleep when `choose` gave `None`.

        Returns:
            The seconds until a budget allows a poll, or a poll that is under way should have ended.
        """
        with self._lock:
            now = self._tick()
            self._give_up_on_lost_polls(now)
            if any(map(self._is_free, self._untried)):
                return 0.0
            if not self._devices:
                return self._timeout or _SHORT_WAIT
            plan = self._current_plan()
            least = plan.least_index(bool(self._under_way))
            return min(
                device.wait(plan.constants, least, now)
                if self._is_free(device)
                else (device.reply.mean or _SHORT_WAIT) / 2
                for device in self._devices.values()
            )

    def status(self) -> dict[Any, dict[str, Any]]:
        """What it knows of each source, as plain data.

        Returns:
            A dictionary by name. Each has the `age`, whether it is `silent`, its `failures` in a
            row, its `polls`, its `weight`, the share of the time that it was `late`; and the
            estimates `mean` and `scov` of its replies, `loss`, and `timeout`, the time to fail.
            What is unknown is `None`.
        """
        with self._lock:
            now = self._tick()
            return {name: device.status(now) for name, device in self._devices.items()}

    def system(self) -> System:
        """What it has learned, for `evaluation.evaluate` or `aoi_env.save_system`.

        Returns:
            A system in seconds, with gamma reply times. Its `poll_time` is the poller's own pause
            between a report and the next choice.

        Raises:
            InputError: If it knows no source's reply time yet. One that has never replied is left
                out, with a warning.
        """
        with self._lock:
            known = [device for device in self._devices.values() if device.reply.count]
            if not known:
                raise InputError("no source has replied yet, so there is no system to give")
            if left_out := [brief(name) for name, d in self._devices.items() if not d.reply.count]:
                log.warning(f"left out {some(left_out)}, which never replied")
            return self._believed(known, self._tick())

    def _tick(self) -> float:
        """Its own time follows the clock's steps forward, and no step back."""
        reading = self._clock()
        if reading > self._reading:
            self._now += float(reading - self._reading)
        self._reading = reading
        return self._now

    def _instant(self, stamp: float) -> float:
        age = self._reading - stamp
        is_off = abs(age) > _OTHER_CLOCK or -age > (self._timeout or UNKNOWN_TIMEOUT)
        if is_off and not self._has_doubted_stamps:
            self._has_doubted_stamps = True
            log.warning(
                f"sampled_at is {abs(age):,.1f} s {'behind' if age > 0 else 'ahead of'} the "
                "scheduler's clock, so ages will be wrong; for Unix times, give clock=time.time"
            )
        return self._now - max(age, 0.0)

    def _add(self, name: Any, keys: Any) -> Device:
        device = Device(name, settings_of(name, keys, self._timeout), self._now)
        if name in self._devices or str(name) in self._labels:
            raise InputError(f"there is a source {brief(name)} already; make names unique", "name")
        self._devices[name], self._untried[device], self._plan = device, None, None
        self._labels.add(str(name))
        return device

    def _check_as_a_whole(self, devices: list[Device]) -> None:
        if devices and not any(device.settings.keys.weight for device in devices):
            raise InputError("every weight is 0; give at least one source a positive weight")
        has_deadlines = any(device.settings.keys.deadline for device in devices)
        if devices and self._objective == "deadline" and not has_deadlines:
            raise InputError("objective 'deadline' needs a source with a deadline", "objective")
        self._mention_idle_deadlines(devices)

    def _mention_idle_deadlines(self, devices: list[Device]) -> None:
        keys = (device.settings.keys for device in devices if self._objective == "age")
        if names := [brief(each.name) for each in keys if each.deadline and each.max_late is None]:
            log.warning(
                f"the deadline of {some(names)} is only measured; to keep it, give max_late, or "
                "objective='deadline'"
            )

    def _find(self, name: Any) -> Device:
        if name is None:
            raise InputError("the name is None; when choose() gives that, sleep for wait() seconds")
        if isinstance(name, Hashable) and name in self._devices:
            return self._devices[name]
        raise unknown("source", name, map(str, itertools.islice(self._devices, 50)))

    def _is_free(self, device: Device) -> bool:
        return device.name not in self._under_way and device.name not in self._excluded

    def _best(self, now: float) -> Device | None:
        self._give_up_on_lost_polls(now)
        if untried := next(filter(self._is_free, self._untried), None):
            return untried
        if not self._devices:
            return None
        plan = self._current_plan()
        return plan.shortlist.best(now, self._is_free, plan.least_index(bool(self._under_way)))

    def _current_plan(self) -> Plan:
        if self._plan is None or self._plan.is_due:
            devices = list(self._devices.values())
            self._plan = Plan(devices, self._believed(devices), self._polls)
        return self._plan

    def _believed(self, devices: list[Device], now: float | None = None) -> System:
        known = [device.reply.mean for device in devices if device.reply.count]
        usual = max(statistics.median(known), LEAST_TIME) if known else self._timeout or _SHORT_WAIT
        sources = [device.believed(usual, now) for device in devices]
        if not any(source.weight for source in sources):
            sources = [replace(source, weight=1.0) for source in sources]
        objective = self._objective if any(s.deadline and s.weight for s in sources) else "age"
        servers = min(round(self._overlap), len(sources))
        return System(sources, self._pause.mean, "live", None, None, servers, objective, "s")

    def _give_up_on_lost_polls(self, now: float) -> None:
        for device in [*self._under_way.values()]:
            if now - device.polled_at > device.longest_poll:
                timeout = device.settings.keys.timeout or UNKNOWN_TIMEOUT
                self._given_up.append(device.name)
                self._end(device, False, None, now, min(timeout, device.failure.mean or timeout))

    def _wake_those_lost_with(self, device: Device, now: float) -> None:
        """Sources that fell silent together may share a cable, so one's return speaks for all."""
        silence = now - device.failing_since
        for other in (
            self._devices.values() if silence > _LONG_SILENCE * device.failure.mean else ()
        ):
            is_alike = abs(other.failing_since - device.failing_since) < silence / 4
            if (
                other is not device
                and other.failures
                and is_alike
                and other.settings.keys.duty_cycle == 1
            ):
                self._untried[other] = None
                self._woken.add(other)

    def _end(
        self, device: Device, ok: bool, sampled_at: float | None, now: float, took: float = 0.0
    ) -> None:
        self._now = now = max(now, device.polled_at + LEAST_TIME)
        took = took or now - device.polled_at
        del self._under_way[device.name]
        if ok and device.failures and device not in self._woken:
            self._wake_those_lost_with(device, now)
        self._woken.discard(device)
        learned = device.credible(took, ok)
        has_news = device.deliver(learned, sampled_at, now) if ok else device.fail(learned, now)
        if self._plan and self._devices.get(device.name) is device:
            self._plan.note(device, learned, has_news, now)
        if self._log:
            self._log.add(device.settings.keys, device.polled_at, took, ok, sampled_at)
