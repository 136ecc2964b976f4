"""`Scheduler`: which source a real poller should poll next."""

import itertools
import logging
import math
import os
import statistics
import threading
import time
from collections.abc import Awaitable, Callable, Collection, Hashable, Iterable
from dataclasses import replace
from typing import Any

from aoi_env._support import checks
from aoi_env._support.errors import InputError, brief, unknown
from aoi_env._support.text import some
from aoi_env.model.system import OBJECTIVE_WORDS, System
from policies.live.clock import Clock
from policies.live.device import UNKNOWN_TIMEOUT, Device
from policies.live.estimates import LEAST_TIME, Duration
from policies.live.limits import Limits
from policies.live.plan import Plan
from policies.live.poll_log import PollLog
from policies.live.polls import Poll, Polls
from policies.live.settings import settings_of, told_by

log = logging.getLogger(__name__)

_SHORT_WAIT = 0.01  # seconds, where nothing tells how long to wait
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
        max_rate: The most polls in a second: any two starts are at least its inverse apart.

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
        max_rate: float | None = None,
    ) -> None:
        self._clock = Clock(clock)
        if objective not in (None, *OBJECTIVE_WORDS):
            raise unknown("objective", objective, OBJECTIVE_WORDS)
        listed, system, seconds = told_by(sources)
        self._timeout = None if timeout is None else checks.duration("timeout", timeout)
        self._objective = objective or (system.objective if system else "age")
        self._limits = Limits(max_rate)
        self._lock = threading.Lock()
        self._devices: dict[Any, Device] = {}
        self._labels: set[str] = set()
        self._untried: dict[Device, None] = {}  # they are polled next
        self._woken: set[Device] = set()
        self._unreported = Polls()
        self._under_way = self._unreported.under_way
        self._excluded: Collection[Any] = ()  # from the last choice
        self._plan: Plan | None = None
        self._polls, self._overlap = 0, float(system.servers if system else 1)
        self._pause = Duration(system.poll_time * seconds if system else 0.0)
        self._reported_at: float | None = None
        for name, keys in listed:
            self._add(name, keys)
        self._check_as_a_whole(list(self._devices.values()))
        self._log = None if log is None else PollLog(log, self._clock.epoch)

    def add(self, name: Any, weight: float = 1.0, **keys: Any) -> None:
        """Take a source in. It is polled next.

        Args:
            name: Text, or anything else that can be a dict's key.
            weight: How much its age counts.
            **keys: Those of `aoi_env.Source` for real networks, such as `deadline` with
                `max_late`, or `duty_cycle`; and `mean`, `scov` and `loss` as first beliefs.
                Two polls of it never start within `min_interval` seconds.

        Raises:
            InputError: For a name that is taken, or a bad key.
        """
        with self._lock:
            self._clock.tick()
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
            under a limit or a duty cycle, while other polls are under way, or where there is no
            source.
        """
        if not isinstance(exclude, Iterable):
            raise InputError(f"exclude must be a list of names, not {brief(exclude)}", "exclude")
        poll = self._begin([exclude] if isinstance(exclude, str) else exclude)
        return poll.device.name if poll else None

    def report(
        self,
        name: Any,
        ok: bool,
        sampled_at: float | None = None,
        retry_after: float | None = None,
    ) -> None:
        """Say how a poll ended, as soon as it has.

        Args:
            name: What `choose` returned.
            ok: Whether a reading came.
            sampled_at: When that reading was taken, on the scheduler's clock. By default, when its
                poll began.
            retry_after: For how many seconds from now the source must be left alone.

        Raises:
            InputError: For an unknown name, or a poll that is not under way.
        """
        ok = checks.flag("ok", ok)
        stamp = None if sampled_at is None else checks.finite("sampled_at", sampled_at)
        rest = 0.0 if retry_after is None else checks.non_negative("retry_after", retry_after)
        with self._lock:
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
        """End a poll that the poller gave up for its own reasons, in place of `report`.

        Nothing is learned of the source, and nothing is logged. The start still counts for the
        limits and the duty cycle.

        Args:
            name: What `choose` returned.

        Raises:
            InputError: For an unknown name, or a poll that is not under way.
        """
        with self._lock:
            now = self._clock.tick()
            if (poll := self._claim(name, now)) is self._under_way.get(name):
                self._withdraw(poll, now)

    def wait(self) -> float:
        """How long to sleep when `choose` gave `None`.

        Returns:
            The seconds until the limits and budgets allow a poll, or a poll that is under way
            should have ended.
        """
        return self._wait(awaits_reports=True)

    async def run(self, poll: Callable[[Any], Awaitable[bool]], concurrency: int = 1) -> None:
        """Poll the sources under asyncio, until this is cancelled.

        A poll is cancelled after its source's `timeout`, and has then failed. Cancelling `run`
        cancels its polls, waits for them to end, and holds them against no source.

        Args:
            poll: An async function that takes a name, and returns whether a reading came. An
                exception is a failure. To give `retry_after` or `sampled_at`, it calls `report`
                itself, and what it returns is then ignored.
            concurrency: The most polls that are under way at once.

        Raises:
            InputError: If `poll` is not async, or returns anything but true or false.
        """
        from policies.live.running import Runner

        if not callable(poll):
            raise InputError(f"poll must be an async function, not {brief(poll)}", "poll")
        concurrency = checks.whole("concurrency", concurrency, 1)
        await Runner(self._begin, self._wait, self.report, self.cancel, poll, concurrency).run()

    def status(self) -> dict[Any, dict[str, Any]]:
        """What it knows of each source, as plain data.

        Returns:
            A dictionary by name. Each has the `age`, whether it is `silent`, its `failures` in a
            row, its `polls`, its `weight`, the share of the time that it was `late`; and the
            estimates `mean` and `scov` of its replies, `loss`, and `timeout`, the time to fail.
            What is unknown is `None`.
        """
        with self._lock:
            now = self._clock.tick()
            return {name: device.status(now) for name, device in self._devices.items()}

    def system(self) -> System:
        """What it has learned, for `evaluation.evaluate` or `aoi_env.save_system`.

        Returns:
            A system in seconds, with gamma reply times. Its `poll_time` is the poller's own pause
            between a report and the next choice, or its usual wait under `max_rate`.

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
            return self._believed(known, self._clock.tick())

    def _begin(self, exclude: Iterable[Any]) -> Poll | None:
        with self._lock:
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

    def _wait(self, awaits_reports: bool = False) -> float:
        """With `awaits_reports`, a source that is busy or excluded is expected to be free soon."""
        with self._lock:
            now = self._catch_up()
            for_rate = self._limits.wait_for_rate(self._clock.steady)
            seconds = max(for_rate, self._wait_for_a_source(now, for_rate, awaits_reports))
            if seconds and self._limits.are_in_use:
                self._reported_at = None  # the sleep that follows is not the poller's own pause
            return seconds

    def _wait_for_a_source(self, now: float, enough: float, awaits_reports: bool) -> float:
        """The search ends at the first source that is ready within `enough` seconds."""
        if any(map(self._is_free, self._untried)):
            return 0.0
        if not self._devices:
            return self._timeout or _SHORT_WAIT
        plan = self._current_plan()
        least = self._least_index(plan)
        steady = self._clock.steady
        shortest = math.inf
        for name, device in self._devices.items():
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
        if self._plan and name in self._devices:
            self._plan.shortlist.put_back(self._devices[name], now)

    def _withdraw(self, poll: Poll, now: float) -> None:
        device = poll.device
        del self._under_way[device.name]
        device.withdraw(poll.previous_began, now)
        if poll.was_untried and self._devices.get(device.name) is device:
            self._untried[device] = None
        self._put_back(device.name, now)

    def _add(self, name: Any, keys: Any) -> Device:
        device = Device(name, settings_of(name, keys, self._timeout), self._clock.now)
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
        name = device.name
        return not (
            name in self._under_way or name in self._excluded or name in self._limits.resting
        )

    def _least_index(self, plan: Plan) -> float:
        """Under limits a poller is often idle, which is no reason to probe a silent source."""
        return plan.least_index(bool(self._under_way) or self._limits.are_in_use)

    def _best(self, now: float) -> Device | None:
        if self._limits.wait_for_rate(self._clock.steady):
            return None
        if untried := next(filter(self._is_free, self._untried), None):
            return untried
        if not self._devices:
            return None
        plan = self._current_plan()
        return plan.shortlist.best(now, self._is_free, self._least_index(plan))

    def _current_plan(self) -> Plan:
        if self._plan is None or self._plan.is_due:
            devices = list(self._devices.values())
            self._plan = Plan(devices, self._believed(devices), self._polls, self._limits.resting)
        return self._plan

    def _believed(self, devices: list[Device], now: float | None = None) -> System:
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
        self._clock.now = now = max(now, device.polled_at + LEAST_TIME)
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
