"""`Scheduler`: which source a real poller should poll next."""

import logging
import os
import threading
import time
import weakref
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import Any

from aoi_env._util import checks
from aoi_env._util.errors import InputError, brief, unknown
from aoi_env._util.text import some
from aoi_env.model.system import OBJECTIVE_WORDS, System
from policies.live.clock import Clock, Limits
from policies.live.device import Device
from policies.live.dispatcher import Dispatcher, Poll
from policies.live.plan import MAX_BACKOFF
from policies.live.poll_log import PollLog
from policies.live.settings import told_by
from policies.live.state import Keeper
from policies.live.state_file import StateFile

log = logging.getLogger(__name__)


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
        max_backoff: A silent source is probed at least so often, where the link has room.
        state: A JSON file that keeps what it has learned, and the limits that are running, over
            a restart. It is read now, and written every few minutes and at the end.

    Raises:
        InputError: For a bad name, weight or key, a `log` that is some other file, or a `log` or
            `state` in a folder that does not exist.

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
        max_backoff: float = MAX_BACKOFF,
        state: str | os.PathLike[str] | None = None,
    ) -> None:
        self._clock = Clock(clock)
        if objective not in (None, *OBJECTIVE_WORDS):
            raise unknown("objective", objective, OBJECTIVE_WORDS)
        told = told_by(sources)
        timeout = None if timeout is None else checks.duration("timeout", timeout)
        self._objective = objective or (told.system.objective if told.system else "age")
        self._lock = threading.Lock()
        max_backoff = checks.duration("max_backoff", max_backoff)
        limits = Limits(max_rate)
        self._dispatcher = Dispatcher(
            told, timeout, self._objective, max_backoff, self._clock, limits
        )
        self._devices = self._dispatcher.devices
        self._check_as_a_whole(list(self._devices.values()))
        state_file = None if state is None else StateFile(state)
        if log is not None:  # last, so that bad input leaves no file
            self._dispatcher.log = PollLog(log, self._clock.epoch)
        self._keeper: Keeper | None = None
        if state_file:
            self._keeper = Keeper(state_file, self._dispatcher, limits, self._clock, self._lock)
            weakref.finalize(self, self._keeper.retire)  # which runs at the exit, too

    def add(self, name: Any, weight: float = 1.0, **keys: Any) -> None:
        """Take a source in. It is polled next, unless the `state` has a reason to wait.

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
            device = self._dispatcher.add(name, {"weight": weight, **keys})
            if self._keeper:
                self._keeper.note_addition(device)
            self._mention_idle_deadlines([device])

    def remove(self, name: Any) -> None:
        """Take a source out. A poll of it that is under way may still be reported.

        Args:
            name: As it was given.

        Raises:
            InputError: For an unknown name.
        """
        with self._lock:
            self._dispatcher.remove(name)

    def choose(self, exclude: Collection[Any] = ()) -> Any:
        """Choose a source, whose poll is under way from now until it is reported.

        Args:
            exclude: Names that cannot be polled just now.

        Returns:
            Its name; or `None` if nothing may be polled for `wait()` seconds. That happens only
            under a limit or a duty cycle, while other polls are under way, while every source is
            refusing, or where there is none.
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
            self._dispatcher.report(name, ok, stamp, rest)
            if rest and self._keeper:
                self._keeper.note_retry_after(name, rest)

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
            self._dispatcher.cancel(name)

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
        try:
            await Runner(self._begin, self._wait, self.report, self.cancel, poll, concurrency).run()
        finally:
            if self._keeper:
                self._keeper.close()

    def status(self) -> dict[Any, dict[str, Any]]:
        """What the scheduler knows of each source, as plain data.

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
        """The system that it has learned, for `evaluation.evaluate` or `aoi_env.save_system`.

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
            return self._dispatcher.believed(known, self._clock.tick())

    def _begin(self, exclude: Iterable[Any]) -> Poll | None:
        with self._lock:
            if self._keeper:
                self._keeper.write_if_due()
            poll = self._dispatcher.begin(exclude)
            if poll and self._keeper:
                self._keeper.note_start(poll.device.name)
            return poll

    def _wait(self, awaits_reports: bool = False) -> float:
        with self._lock:
            return self._dispatcher.wait(awaits_reports)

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
