"""The loop of `Scheduler.run`. Only that imports it, as asyncio is slow to load."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NoReturn

from aoi_env._util.errors import InputError, brief
from policies.live.dispatcher import Poll

log = logging.getLogger(__name__)

_LONGEST_SLEEP = 0.1  # seconds, after which it sees what other code has added or reported


@dataclass
class Runner:
    """Keeps polls under way, each as a task. Its first four fields are a scheduler's methods."""

    begin: Callable[[Collection[Any]], Poll | None]
    wait: Callable[[], float]
    report: Callable[[Any, bool], None]
    cancel: Callable[[Any], None]
    fetch: Callable[[Any], Awaitable[bool]]
    concurrency: int
    _tasks: dict[asyncio.Task[None], Poll] = field(default_factory=dict)
    _errors_seen: set[type] = field(default_factory=set)
    _is_stopping: bool = False
    _task: asyncio.Task[Any] | None = field(default_factory=asyncio.current_task)
    _earlier_cancellations: int = 0

    async def run(self) -> NoReturn:
        self._earlier_cancellations = self._cancellations()
        try:
            while True:
                await self._step()
        finally:
            await self._stop()

    def _cancellations(self) -> int:
        return self._task.cancelling() if self._task else 0

    async def _step(self) -> None:
        for task in [task for task in self._tasks if task.done()]:
            task.result()
            del self._tasks[task]
        # A poll that the scheduler has given up may still be running, and must not be doubled.
        running = [poll.device.name for poll in self._tasks.values()]
        if len(running) == self.concurrency:
            await self._sleep(None)
        elif poll := self.begin(running):
            self._tasks[asyncio.create_task(self._carry_out(poll))] = poll
            await asyncio.sleep(0)  # limits count from the choice, so the poll starts at once
        else:
            await self._sleep(min(self.wait(), _LONGEST_SLEEP))

    async def _sleep(self, seconds: float | None) -> None:
        """It wakes early when a poll ends."""
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        else:
            await asyncio.sleep(seconds or 0)

    async def _carry_out(self, poll: Poll) -> None:
        name = poll.device.name
        ok: object = False
        is_async = True
        try:
            async with asyncio.timeout(poll.device.settings.keys.timeout):
                reply = self.fetch(name)
                if is_async := inspect.isawaitable(reply):
                    ok = await reply
        except (Exception, asyncio.CancelledError) as error:
            # At an exit asyncio cancels every task at once, and a poll may hear of it first.
            if self._is_stopping or self._cancellations() > self._earlier_cancellations:
                return
            self._mention(name, error)
        if not is_async:
            raise InputError("poll must be an async function; see asyncio.to_thread", "poll")
        if poll.is_reported:
            return
        if ok not in (True, False):
            raise InputError(f"poll must return whether a reading came, not {brief(ok)}", "poll")
        self.report(name, bool(ok))

    def _mention(self, name: Any, error: BaseException) -> None:
        """A bug in `poll` must show, and a dead device must not flood the log."""
        level = logging.DEBUG if type(error) in self._errors_seen else logging.WARNING
        self._errors_seen.add(type(error))
        is_from_the_link = isinstance(error, OSError)  # as a TimeoutError is
        message = f"the poll of {brief(name)} raised {error!r}, which counts as a failure"
        log.log(level, message, exc_info=None if is_from_the_link else error)

    async def _stop(self) -> None:
        self._is_stopping = True
        for task in self._tasks:
            task.cancel()
        try:
            await asyncio.gather(*self._tasks, return_exceptions=True)
        finally:
            for poll in self._tasks.values():
                if not poll.is_reported:
                    self.cancel(poll.device.name)
