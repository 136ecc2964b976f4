"""`Scheduler(state=...)`: what outlasts a restart, and what becomes of a file that is not sound."""

import asyncio
import contextlib
import copy
import enum
import errno
import functools
import gc
import itertools
import json
import math
import operator
import os
import random
import subprocess
import sys
import threading
import time
from collections import defaultdict
from pathlib import Path

import pytest

from aoi_env import InputError
from aoi_env._util import temporaries
from aoi_env.files import disk
from policies import Scheduler

ESTIMATES = "mean", "scov", "loss", "timeout", "failures", "silent", "polls"
PLANT = {"pressure": 8, "level": 1, "dead": 1}


class Site:
    """A poller in virtual time. Replies take about 10 ms, and a failure takes 1 s."""

    def __init__(self, path):
        self.path = path
        self.now = 1000.0
        self.dead = {"dead"}
        self.loss = 0.0
        self.pause = 0.0
        self.draws = random.Random(0)

    def start(self, sources=PLANT, **arguments):
        arguments = {"timeout": 1, "state": self.path} | arguments
        self.scheduler = Scheduler(sources, clock=lambda: self.now, **arguments)
        return self.scheduler

    def poll_for(self, seconds):
        """When each source's polls began."""
        end = self.now + seconds
        starts = defaultdict(list)
        while self.now < end:
            if (name := self.scheduler.choose()) is None:
                self.now = min(self.now + self.scheduler.wait(), end)
                continue
            starts[name].append(self.now)
            ok = name not in self.dead and self.draws.random() >= self.loss
            self.now += self.draws.uniform(0.008, 0.012) if ok else 1.0
            self.scheduler.report(name, ok)
            self.now += self.pause
        return starts

    def stop(self):
        self.scheduler = None

    def kill(self):
        """The file is left as it is, without a last write."""
        await_writes()
        content = self.path.read_bytes()
        self.stop()
        self.path.write_bytes(content)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path / "poller.json")
    yield site
    site.stop()


def await_writes():
    for thread in threading.enumerate():
        if thread.name == "scheduler state":
            thread.join()


def estimates(scheduler):
    return {name: [each[key] for key in ESTIMATES] for name, each in scheduler.status().items()}


def saved_by(site, sources=PLANT):
    site.start(sources)
    site.poll_for(10)
    site.stop()
    return site.path.read_bytes()


def test_what_was_learned_outlasts_a_restart(site, caplog):
    site.loss = 0.02
    site.start()
    site.poll_for(60)
    learned = estimates(site.scheduler)
    sources = site.scheduler.system().sources
    site.stop()
    caplog.clear()
    restarted = site.start()
    assert estimates(restarted) == learned
    assert not caplog.text
    assert restarted.status()["dead"]["silent"]
    assert restarted.status()["pressure"]["mean"] == pytest.approx(0.01, rel=0.05)
    assert restarted.status()["pressure"]["age"] is None  # the program has no reading yet
    for before, after in zip(sources, restarted.system().sources, strict=True):
        assert after == before
    assert list(site.poll_for(0.015)) == ["pressure", "level"]


def test_a_period_outlasts_a_restart(site):
    def poll(times):
        for _ in range(times):
            site.now += 0.3
            name = site.scheduler.choose()
            site.scheduler.report(name, True, sampled_at=math.floor(site.now))

    site.start(["meter"])
    poll(60)
    site.stop()
    site.now += 10.35
    site.start(["meter"])
    poll(2)
    (source,) = site.scheduler.system().sources
    assert (source.arrivals, source.arrival_interval) == ("periodic", pytest.approx(1))


def test_names_keep_their_types(site):
    valve = enum.Enum("Valve", "INLET").INLET
    names = [1, ("bus", 2), "größe\udcff", 2.5, valve, b"id", 10**30]
    nameless = object()
    site.start([*names, nameless])
    site.poll_for(1)
    site.stop()
    status = site.start([*names, nameless]).status()
    assert [name for name in status if status[name]["mean"]] == names
    status = site.start([str(name) for name in names[:2]]).status()
    assert [each["mean"] for each in status.values()] == [None, None]


def test_the_programs_settings_win(site):
    site.start({"a": 8, "b": {"min_interval": 500}, "c": {"mean": 0.02}, "dead": 1})
    site.poll_for(10)
    site.stop()
    sources = {"a": 2, "b": {"min_interval": 12}, "c": {"mean": 0.5}, "dead": 1}
    status = site.start(sources, timeout=0.2).status()
    assert (status["a"]["weight"], status["dead"]["timeout"], status["c"]["mean"]) == (2, 0.2, 0.5)
    assert site.poll_for(5)["b"][0] == pytest.approx(1012, abs=1.1)


def test_a_source_that_is_added_later_has_its_past_for_a_month(site):
    saved_by(site)
    site.start(["pressure"])
    site.poll_for(1)
    site.start(["pressure"]).add("level")
    assert list(site.scheduler.status()) == ["pressure", "level"]
    assert site.scheduler.status()["level"]["mean"] == pytest.approx(0.01, rel=0.05)
    site.now += 31 * 86400
    site.stop()
    assert '"dead"' not in site.path.read_text()


def test_a_removed_source_is_forgotten_but_for_its_limits(site):
    scheduler = site.start(["a"])
    site.poll_for(1)
    name = scheduler.choose()
    scheduler.remove(name)
    scheduler.report(name, True, retry_after=50)
    scheduler = site.start(["a"])
    assert scheduler.status()["a"]["mean"] is None
    assert scheduler.wait() == pytest.approx(50, abs=1e-4)


@pytest.mark.parametrize("end", [Site.stop, Site.kill])
@pytest.mark.parametrize("step", [0, -1e6], ids=["same clock", "clock begins anew"])
def test_a_dead_source_keeps_its_back_off(site, end, step):
    site.pause = 0.2
    site.start(max_backoff=20)
    *_, earlier, last = site.poll_for(200)["dead"]
    assert last - earlier == pytest.approx(20, abs=1)
    end(site)
    site.now += step
    began = site.now
    site.start(max_backoff=20)
    probes = site.poll_for(65)["dead"]
    assert probes[0] - began <= 21
    if end is Site.stop:  # else its last probe may have gone unsaved
        assert probes[0] - step - last == pytest.approx(20, abs=1)
    assert [b - a for a, b in itertools.pairwise(probes)][:2] == pytest.approx([20, 20], abs=1)


def test_the_time_that_it_was_down_counts_towards_a_probe(site):
    site.pause = 0.2
    site.start(max_backoff=20)
    site.poll_for(100)
    site.stop()
    site.now += 20
    site.dead = set()
    site.start(max_backoff=20)
    assert site.poll_for(1)["dead"]
    assert not site.scheduler.status()["dead"]["silent"]


@pytest.mark.parametrize(("down", "left"), [(0, 60), (45, 15), (61, 0), (-500, 60)])
@pytest.mark.parametrize("limit", ["retry_after", "min_interval", "max_rate"])
def test_a_limit_runs_on_over_a_restart(site, limit, down, left):
    sources = {"a": {"min_interval": 60 if limit == "min_interval" else 0}}
    max_rate = 1 / 60 if limit == "max_rate" else None
    site.start(sources, max_rate=max_rate).choose()
    site.scheduler.report("a", True, retry_after=60 if limit == "retry_after" else None)
    site.stop()
    site.now += down
    assert site.start(sources, max_rate=max_rate).wait() == pytest.approx(left, abs=1e-4)
    assert (site.scheduler.choose() is None) == (left > 0)


def test_a_retry_after_is_saved_at_once(site):
    site.start(["a"]).choose()
    site.scheduler.report("a", False, retry_after=600)
    site.kill()
    site.now += 100
    assert site.start(["a"]).wait() == pytest.approx(500, abs=1e-4)


def test_a_long_min_interval_does_not_begin_anew_after_a_kill(site):
    sources = {"slow": {"min_interval": 3600}, "quick": {"min_interval": 10}}
    site.start(sources)
    site.poll_for(1000)
    site.kill()
    site.start(sources)
    assert site.poll_for(2700)["slow"] == [pytest.approx(4600, abs=0.1)]


@pytest.mark.parametrize("seed", range(6))
def test_spacing_holds_over_any_stops_and_kills(site, seed, caplog):
    """Between runs the clock may also step back, as a monotonic one does at a boot."""
    draws = random.Random(seed)
    intervals = {"a": 3, 7: 40, "dead": 400}
    sources = {name: {"min_interval": seconds} for name, seconds in intervals.items()}
    starts = defaultdict(list)
    stepped_back = 0
    site.loss = 0.1
    for _ in range(15):
        site.start(sources, max_rate=0.5)
        assert site.scheduler.wait() <= 3.001
        for name, times in site.poll_for(10 ** draws.uniform(-1, 3)).items():
            starts[name] += [each + stepped_back for each in times]
        draws.choice([site.stop, site.kill])()
        step = draws.choice([0, 0, 2000])
        stepped_back += step
        site.now += draws.choice([0, 1, 30]) - step
    for name, seconds in intervals.items():
        assert min(b - a for a, b in itertools.pairwise(starts[name])) >= seconds
    every_start = sorted(itertools.chain(*starts.values()))
    assert min(b - a for a, b in itertools.pairwise(every_start)) >= 2
    assert not caplog.text


@pytest.mark.parametrize(
    ("uptime", "wall", "left"),
    [
        pytest.param(5040, 40, 60, id="same boot"),
        pytest.param(5040, 1e6, 60, id="the wall clock is set forward"),
        pytest.param(30, 70, 70, id="new boot"),
        pytest.param(30, -1.7e9, 100, id="new boot with no wall clock"),
        pytest.param(1e6, 40, 60, id="another machine"),
    ],
)
def test_only_time_that_has_surely_passed_ends_a_limit(tmp_path, monkeypatch, uptime, wall, left):
    clocks = {"uptime": 5000, "wall": 1.7e9}
    monkeypatch.setattr(time, "monotonic", lambda: clocks["uptime"])
    monkeypatch.setattr(time, "time", lambda: clocks["wall"])
    arguments = {"clock": time.monotonic, "state": tmp_path / "poller.json"}
    scheduler = Scheduler(["a"], **arguments)
    scheduler.report(scheduler.choose(), False, retry_after=100)
    del scheduler
    clocks.update(uptime=uptime, wall=1.7e9 + wall)
    assert Scheduler(["a"], **arguments).wait() == pytest.approx(left, abs=1e-4)


@pytest.mark.parametrize("end", [Site.stop, Site.kill])
@pytest.mark.parametrize("credit", [{}, {"max_credit": 0.02}], ids=["paced", "credit"])
def test_restarts_do_not_add_to_a_duty_cycle(site, end, credit):
    """A poll earns a rest of 10 s, and the program restarts after every 7 or 14 s."""
    sources = {"radio": {"duty_cycle": 0.001, **credit}}
    site.start(sources)
    site.poll_for(100)
    polls = 0
    for seconds in [7, 14] * 15:
        end(site)
        site.start(sources)
        polls += len(site.poll_for(seconds)["radio"])
    assert (25 if end is Site.stop else 10) <= polls <= 315 / 10 + 3


def test_it_is_written_soon_then_seldom_and_not_by_the_polling_thread(site, monkeypatch):
    site.start({"a": {"min_interval": 1}})
    writes = []
    monkeypatch.setattr(disk, "write_text", lambda *_: writes.append(threading.current_thread()))
    counts = []
    for _ in range(3600):
        site.now += 1.01
        site.scheduler.report(site.scheduler.choose(), True, retry_after=0.5)
        await_writes()
        counts.append(len(writes))
    assert counts[9] == 2
    assert counts[-1] - counts[599] in (10, 11)  # in 3,030 s
    assert threading.current_thread() not in writes


def test_a_stream_of_retry_afters_at_most_doubles_the_writes(site, monkeypatch):
    site.start(["a"])
    site.now += 600
    writes = []
    monkeypatch.setattr(disk, "write_text", lambda *_: writes.append(site.now))
    for _ in range(300):
        site.now += 10
        site.scheduler.report(site.scheduler.choose(), False, retry_after=9)
        site.scheduler.remove("a")
        site.scheduler.add("a")
        await_writes()
    assert 10 <= len(writes) <= 20


def test_cancelling_run_saves(tmp_path):
    async def poll(name):
        if scheduler.status()[name]["polls"] == 5:
            task.cancel()
        return True

    scheduler = Scheduler(["a"], state=tmp_path / "poller.json")
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        task = loop.create_task(scheduler.run(poll))
        with pytest.raises(asyncio.CancelledError):
            loop.run_until_complete(task)
    (tmp_path / "copy.json").write_bytes((tmp_path / "poller.json").read_bytes())
    assert Scheduler(["a"], state=tmp_path / "copy.json").status()["a"]["polls"] == 5


def test_an_exit_under_asyncio_is_held_against_no_source(tmp_path, caplog):
    """As from a handler of SIGTERM. `asyncio.run` then cancels every task at once."""

    async def poll(name):
        if name == 19:
            asyncio.get_running_loop().call_soon(sys.exit)
        await asyncio.sleep(10)

    scheduler = Scheduler(range(20), state=tmp_path / "poller.json")
    with pytest.raises(SystemExit):
        asyncio.run(scheduler.run(poll, concurrency=20))
    status = Scheduler(range(20), state=tmp_path / "poller.json").status()
    assert [(each["polls"], each["failures"]) for each in status.values()] == [(1, 0)] * 20
    assert not caplog.text


def test_an_earlier_scheduler_leaves_the_file_to_a_later_one(site):
    earlier = site.start(["a"])
    site.poll_for(0.1)
    assert site.start(["a", "b"]).status()["a"]["mean"]
    site.poll_for(0.1)
    site.stop()
    content = site.path.read_bytes()
    site.now += 1000
    earlier.choose()
    del earlier
    gc.collect(1)
    await_writes()
    assert site.path.read_bytes() == content


KILLED_AGAIN_AND_AGAIN = """
import itertools, logging, os, random, signal, sys, time
from policies import Scheduler

def poll_for_ever(ready):
    ticks = itertools.count(step=100)  # so that it writes all the time
    scheduler = Scheduler(range(5), clock=lambda: next(ticks), timeout=1000, state="poller.json")
    os.write(ready, b"!")
    while True:
        name = scheduler.choose()
        scheduler.report(name, name != 0)
        time.sleep(0.0005)

logging.basicConfig(stream=sys.stdout)
draws = random.Random(0)
litter = []
reader, writer = os.pipe()
for round in range(30):
    if (child := os.fork()) == 0:
        if round % 3 == 2:  # in the middle of a write, where a kill at random may never fall
            fsyncs = iter([lambda: None, lambda: os.kill(os.getpid(), signal.SIGKILL)])
            os.fsync = lambda file: next(fsyncs)()
        poll_for_ever(writer)
    os.read(reader, 1)
    if round % 3 < 2:
        time.sleep(draws.uniform(0, 0.03))
        os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    litter.append(len(os.listdir()) - 1)
scheduler = Scheduler([*range(5), "last"], state="poller.json")
scheduler.report(scheduler.choose(exclude=range(5)), True)
print(max(litter), os.listdir())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_a_kill_at_any_moment_leaves_a_file_that_loads_and_a_normal_exit_saves(tmp_path):
    # What must outlast the kills is learned first, as a killed run may end before it writes.
    ticks = itertools.count(step=100)
    first = Scheduler(range(5), 1000, clock=lambda: next(ticks), state=tmp_path / "poller.json")
    for _ in range(200):
        name = first.choose()
        first.report(name, name != 0)
    del first
    gc.collect()
    await_writes()
    command = [sys.executable, "-u", "-c", KILLED_AGAIN_AND_AGAIN]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=60)
    assert printed == "1 ['poller.json']\n"
    status = Scheduler([0, 1, "last"], state=tmp_path / "poller.json").status()
    assert (status[0]["silent"], status[1]["silent"], status["last"]["polls"]) == (True, False, 1)
    assert status[1]["mean"]


def test_a_leftover_of_a_process_with_our_own_number_is_cleared(site):
    with temporaries.temporary_in(site.path.parent) as leftover:
        leftover.touch()
        site.start()
        assert leftover.exists()  # it is in use
    leftover.touch()
    site.stop()
    assert list(site.path.parent.iterdir()) == [site.path]


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "cut at the head": lambda content: content[:9],
    "zeros": lambda content: bytes(len(content)),
    "erased": lambda content: b"\xff" * len(content),
    "null": lambda content: b"null",
    "only a format": lambda content: b'{"format": 1}',
    "too deep": lambda content: content[:33] + b"[" * 100_000,
    "NaN": lambda content: content.replace(b'"urgency": 0.0', b'"urgency": NaN'),
}


@pytest.mark.parametrize("name", ["poller.json", "state"])
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_set_aside(site, name, kind, caplog):
    site.path = site.path.with_name(name)
    damaged = DAMAGE[kind](saved_by(site))
    site.path.write_bytes(damaged)
    site.path.with_name(f"{name}.damaged-1").write_text("earlier")
    assert site.start().status()["pressure"]["mean"] is None
    assert f"It is now {site.path}.damaged-2" in caplog.text
    assert site.path.with_name(f"{name}.damaged-1").read_text() == "earlier"
    assert site.path.with_name(f"{name}.damaged-2").read_bytes() == damaged
    site.poll_for(0.1)
    assert site.start().status()["pressure"]["mean"]


def places_in(data, place=()):
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(len(data)):
            yield (*place, key)
            yield from places_in(data[key], (*place, key))


def test_no_value_in_the_file_stops_the_polling(site, monkeypatch):
    """Each is replaced in turn. What no scheduler could have written is set aside."""
    monkeypatch.setattr(os, "fsync", lambda file: None)
    sources = {"a": {"duty_cycle": 0.5, "max_credit": 1, "arrival_interval": 0.1}}
    site.dead = set()
    site.start(sources)
    site.poll_for(1)
    site.dead = {"a"}
    site.poll_for(5)
    site.stop()
    sound = json.loads(site.path.read_text())
    aside = site.path.with_name("poller.json.damaged-1")
    site.dead = set()
    for place, value in itertools.product(places_in(sound), [[0], math.nan, -1e300, 0, 1e-300]):
        data = copy.deepcopy(sound)
        functools.reduce(operator.getitem, place[:-1], data)[place[-1]] = value
        site.path.write_text(json.dumps(data))
        site.start(sources)
        if value == [0] or value is math.nan:
            assert aside.exists(), place
        aside.unlink(missing_ok=True)
        assert site.scheduler.wait() <= 300, (place, value)
        site.now += site.scheduler.wait()
        assert site.poll_for(0.02), (place, value)
        site.scheduler.system()
        site.stop()


@pytest.mark.parametrize(
    ("old", "new"),
    [('"mean": 0.0', '"mean": 1000000000.0'), ('"retry_at": 0.0', '"retry_at": 1e15')],
)
def test_an_absurd_value_is_damage(site, old, new, caplog):
    site.path.write_text(saved_by(site).decode().replace(old, new))
    assert site.start().wait() == 0
    assert "is damaged (source 1: " in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("poller.json", '{"format": 2, "scheduler_state": []}', "needs a newer aoi-env"),
        ("plant.json", '{"format": 1, "sources": [{"mean": 1}]}', "name another file"),
        ("devices.json", '["pressure", "level"]', "name another file"),
        ("plant.toml", "[[sources]]\nmean = 1\n", "name another file"),
    ],
)
@pytest.mark.parametrize("comes_later", [False, True])
def test_another_file_is_left_as_it_is(site, name, content, message, comes_later, caplog):
    site.path = site.path.with_name(name)
    if comes_later:
        site.start()
    site.path.write_text(content)
    if not comes_later:
        site.start()
    assert site.poll_for(12)["pressure"]
    await_writes()
    site.stop()
    assert [path.read_text() for path in site.path.parent.iterdir()] == [content]
    (warning,) = caplog.messages
    assert message in warning


def test_a_full_disk_stops_no_polling_and_spoils_no_file(site, monkeypatch, caplog):
    def fsync(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    content = saved_by(site)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        site.start()
        assert site.poll_for(12)["pressure"]
        await_writes()
    assert [path.read_bytes() for path in site.path.parent.iterdir()] == [content]
    (warning,) = caplog.messages
    assert "No space left on device. Polling goes on" in warning
    polls = site.scheduler.status()["pressure"]["polls"]
    assert site.start().status()["pressure"]["polls"] == polls


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_loads(site, encoding, caplog):
    text = json.dumps(json.loads(saved_by(site)), indent="\t", sort_keys=True)
    site.path.write_text(text, encoding, newline="\r\n")
    assert site.start().status()["dead"]["silent"]
    assert not caplog.text


@pytest.mark.parametrize("state", [7, ".", "nowhere/poller.json", "a\0b"])
def test_a_bad_path_is_refused_and_leaves_no_file(state, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="state must be a file"):
        Scheduler(["a"], log="polls.csv", state=state)
    assert not list(Path().iterdir())
