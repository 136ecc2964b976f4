"""`Scheduler.run`, on an event loop in virtual time."""

import asyncio
import itertools
import logging
import selectors
from collections import Counter

import pytest

from aoi_env import InputError
from policies import Scheduler


class SkippingSelector(selectors.SelectSelector):
    """It moves the time on where it would have slept."""

    now = 0.0
    sleeps = 0

    def select(self, timeout=None):
        assert timeout is not None, "the loop would sleep for ever"
        self.now += timeout
        self.sleeps += timeout > 0
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.selector = SkippingSelector()
        super().__init__(self.selector)

    def time(self):
        return self.selector.now

    def run_for(self, seconds, running):
        with pytest.raises(TimeoutError):
            self.run_until_complete(asyncio.wait_for(running, seconds))
        assert not asyncio.all_tasks(self)


@pytest.fixture
def loop():
    loop = VirtualLoop()
    yield loop
    loop.close()


def test_it_keeps_so_many_polls_under_way_and_ends_them_when_cancelled(loop):
    scheduler = Scheduler(range(10), timeout=1, clock=loop.time)
    busy = set()
    counts = []

    async def poll(name):
        assert name not in busy
        busy.add(name)
        counts.append(len(busy))
        try:
            await asyncio.sleep(0.1)
        finally:
            await asyncio.sleep(0.025)  # as in closing a connection
            busy.remove(name)
        return True

    loop.run_for(5.05, scheduler.run(poll, concurrency=4))
    assert (max(counts), len(counts), busy) == (4, 4 * 41, set())
    assert {(each["failures"], each["loss"]) for each in scheduler.status().values()} == {(0, 0)}
    assert {scheduler.choose() for _ in range(10)} == set(range(10))


@pytest.mark.parametrize("turns", range(1, 6))
def test_it_may_be_cancelled_at_any_turn_of_the_loop(loop, turns):
    scheduler = Scheduler(range(3), clock=loop.time)

    async def main():
        task = asyncio.create_task(scheduler.run(lambda name: asyncio.sleep(1, True), 3))
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    loop.run_until_complete(main())
    assert {scheduler.choose() for _ in range(3)} == {0, 1, 2}


def test_an_exception_or_a_timeout_is_a_failure_and_is_mentioned_once(loop, caplog):
    scheduler = Scheduler(["good", "bug", "hung", "cancelled"], timeout=0.5, clock=loop.time)

    async def poll(name):
        await asyncio.sleep(1000 if name == "hung" else 0.05)
        if name == "bug":
            raise KeyError(name)
        if name == "cancelled":  # by its client library, and not by `run`
            raise asyncio.CancelledError
        return True

    loop.run_for(20, scheduler.run(poll, concurrency=2))
    status = scheduler.status()
    assert [name for name in status if not status[name]["silent"]] == ["good"]
    assert status["hung"]["timeout"] == pytest.approx(0.5)
    assert [record.levelno for record in caplog.records] == [logging.WARNING] * 3
    assert "KeyError('bug')" in caplog.text


def test_it_keeps_the_limits_and_a_poll_may_report_itself(loop):
    sources = {"busy": 9, "meter": {"min_interval": 2, "weight": 99}, "other": 1}
    scheduler = Scheduler(sources, timeout=1, clock=loop.time, max_rate=20)
    starts = []

    async def poll(name):
        starts.append((loop.time(), name))
        await asyncio.sleep(0.01)
        if name == "busy":
            scheduler.report(name, False, retry_after=7)
        return True

    loop.run_for(19.99, scheduler.run(poll, concurrency=3))
    assert Counter(name for _, name in starts) == {"busy": 3, "meter": 10, "other": 387}
    assert min(b[0] - a[0] for a, b in itertools.pairwise(starts)) >= 1 / 20
    assert scheduler.status()["busy"]["failures"] == 3
    assert loop.selector.sleeps <= 2 * len(starts) + 1  # one in each poll, and one after it


def test_a_poll_with_no_timeout_is_never_doubled_and_a_new_source_is_seen(loop):
    scheduler = Scheduler(["slow"], clock=loop.time)
    starts = []

    async def poll(name):
        starts.append((name, loop.time()))
        await asyncio.sleep(100)
        return True

    loop.call_later(50, scheduler.add, "new")
    loop.run_for(120, scheduler.run(poll, concurrency=3))
    assert [name for name, _ in starts] == ["slow", "new", "slow"]
    assert [when for _, when in starts] == pytest.approx([0, 50, 100], abs=0.11)
    assert scheduler.status()["slow"]["age"] == pytest.approx(120)


@pytest.mark.parametrize(
    ("poll", "concurrency", "message"),
    [
        (None, 1, "async function"),
        (lambda name: True, 2, "async function"),
        (lambda name: asyncio.sleep(0), 2, "whether a reading came, not None"),
        (lambda name: asyncio.sleep(0, True), 0, "concurrency must be at least 1"),
    ],
)
def test_a_bad_poll_is_refused_and_leaves_nothing_under_way(loop, poll, concurrency, message):
    scheduler = Scheduler(["a", "b"], clock=loop.time)
    with pytest.raises(InputError, match=message):
        loop.run_until_complete(scheduler.run(poll, concurrency))
    assert {scheduler.choose(), scheduler.choose()} == {"a", "b"}
