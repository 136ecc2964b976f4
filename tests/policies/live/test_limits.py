"""`Scheduler`'s hard limits, `cancel`, late reports, and the stamps in its log."""

import csv
import itertools
import math
import random
import time
from collections import Counter, defaultdict

import pytest

from aoi_env import InputError
from policies import Scheduler


class Clock:
    def __init__(self, now=0.0):
        self.now = now

    def __call__(self):
        return self.now


def starts_until(end, scheduler, clock, outcome=lambda name: (0.01, True)):
    """A poller with one poll under way. It gives the times at which each source's polls began."""
    starts = defaultdict(list)
    while clock.now < end:
        if (name := scheduler.choose()) is None:
            clock.now += scheduler.wait()
            continue
        starts[name].append(clock.now)
        took, ok = outcome(name)
        clock.now += took
        scheduler.report(name, ok)
    return starts


@pytest.mark.parametrize("seed", range(24))
def test_the_limits_hold_under_any_order_of_calls(seed):
    draws = random.Random(seed)
    clock = Clock(draws.choice([0.0, 1.8e9]))
    max_rate = draws.choice([None, 3, 70])
    intervals = {n: draws.choice([0, 0.3, 7]) for n in range(draws.choice([1, 4, 40]))}
    keys = {
        name: {"min_interval": interval, "duty_cycle": draws.choice([1, 1, 1, 0.2])}
        for name, interval in intervals.items()
    }
    scheduler = Scheduler(keys, timeout=0.3, clock=clock, max_rate=max_rate)
    present = set(keys)
    unreported = []
    started = defaultdict(lambda: -math.inf)
    asked = defaultdict(list)
    polls = 0
    for _ in range(1500):
        clock.now += draws.choice([0, 0, 0, 1e-7, 0.01, 0.1, 5 * (draws.random() < 0.1)])
        call = draws.choices(["choose", "report", "cancel", "lose", "swap"], [40, 30, 5, 1, 1])[0]
        if call == "choose":
            if draws.random() < 0.3:
                clock.now += scheduler.wait()
            if (name := scheduler.choose(draws.choice([[], [0]]))) is None:
                assert 0 < scheduler.wait() < math.inf
                continue
            assert clock.now - started[name] >= intervals[name]
            assert not max_rate or clock.now - max(started.values()) >= 1 / max_rate
            assert all(clock.now - when >= rest for when, rest in asked.pop(name, []))
            started[name] = clock.now
            unreported.append(name)
            polls += 1
        elif call == "swap":
            name = draws.choice([*keys])
            if name in present:
                scheduler.remove(name)
            if name not in present or draws.random() < 0.7:
                scheduler.add(name, **keys[name])
                present.add(name)
            else:
                present.remove(name)
        elif unreported:
            name = unreported.pop(draws.randrange(len(unreported)))
            if call == "cancel":
                scheduler.cancel(name)
            elif call == "report":
                rest = draws.choice([None, None, 0, 0.2, 3])
                scheduler.report(name, draws.random() < 0.6, retry_after=rest)
                asked[name].append((clock.now, rest or 0))
    assert polls > 20


@pytest.mark.parametrize("seed", range(12))
def test_wait_is_neither_too_short_nor_too_long(seed):
    draws = random.Random(seed)
    clock = Clock(draws.choice([0.0, 1.8e9]))
    size = draws.choice([1, 5, 40])
    sources = {n: {"min_interval": draws.uniform(0.1, size)} for n in range(size)}
    scheduler = Scheduler(sources, timeout=0.05, clock=clock, max_rate=draws.choice([None, 8]))
    waits = 0
    for _ in range(400):
        if (name := scheduler.choose()) is None:
            waits += 1
            end = clock.now + scheduler.wait()
            clock.now = max(clock.now, end - 1e-5)
            assert scheduler.choose() is None
            clock.now = end
            name = scheduler.choose()
            assert name is not None
        clock.now += 0.01
        is_dead = name % 4 == 1
        rest = draws.choice([None, None, 2])
        scheduler.report(name, not is_dead and draws.random() < 0.8, retry_after=rest)
    assert waits > 100


@pytest.mark.parametrize("size", [3, 60])
def test_a_source_is_polled_as_often_as_its_min_interval_allows(size):
    clock = Clock()
    scheduler = Scheduler({n: {"min_interval": 2} for n in range(size)}, clock=clock)
    starts = starts_until(59, scheduler, clock)
    assert [len(starts[n]) for n in range(size)] == [30] * size


def test_many_resting_sources_get_the_choices_of_a_full_search(monkeypatch):
    def starts():
        draws = random.Random(0)
        clock = Clock()
        sources = {
            n: {"weight": draws.uniform(1, 9), "min_interval": draws.choice([0, 0.7, 3])}
            for n in range(60)
        }
        scheduler = Scheduler(sources, clock=clock)
        return starts_until(20, scheduler, clock, lambda name: (draws.uniform(0.005, 0.02), True))

    shortlisted = starts()
    monkeypatch.setattr("policies.live.plan._FEW", 100)
    assert starts() == shortlisted


def test_under_max_rate_a_quick_source_gains_little():
    clock = Clock()
    scheduler = Scheduler(["quick", "slow"], clock=clock, max_rate=10)
    starts = starts_until(100, scheduler, clock, lambda n: (0.001 if n == "quick" else 0.03, True))
    assert len(starts["quick"]) == pytest.approx(500, rel=0.05)
    assert len(starts["slow"]) == pytest.approx(500, rel=0.05)


def test_a_dead_source_does_not_fill_the_rests_of_the_living():
    clock = Clock()
    scheduler = Scheduler({"meter": {"min_interval": 1}, "dead": 1}, timeout=3, clock=clock)
    for end in (1000, 2000):
        starts = starts_until(
            end, scheduler, clock, lambda name: (3, False) if name == "dead" else (0.01, True)
        )
    assert len(starts["meter"]) > 900
    assert starts["dead"]


def test_a_clock_that_stands_still_or_steps_back_ends_no_rest():
    clock = Clock()
    scheduler = Scheduler({"meter": {"min_interval": 1e-4}, "other": 1}, clock=clock)
    polls = Counter()
    for step in range(400):
        clock.now = -50.0 * (step // 100)
        polls[name := scheduler.choose()] += 1
        scheduler.report(name, True)
    assert polls["meter"] == 1
    clock.now += 2e-4
    assert scheduler.choose(["other"]) == "meter"


@pytest.mark.parametrize("size", [2, 40])
def test_a_cancelled_poll_says_nothing_of_its_source(size, tmp_path):
    clock = Clock()
    scheduler = Scheduler(range(size), timeout=1, clock=clock, log=tmp_path / "polls.csv")
    starts_until(5, scheduler, clock)
    logged = (tmp_path / "polls.csv").read_text()
    name = scheduler.choose()
    before = scheduler.status()
    scheduler.cancel(name)
    assert scheduler.status() == before
    assert (tmp_path / "polls.csv").read_text() == logged
    with pytest.raises(InputError, match="reported already"):
        scheduler.cancel(name)
    assert scheduler.choose() == name


@pytest.mark.parametrize("keys", [{}, {"max_credit": 0.05}])
def test_cancelled_polls_spend_the_duty_cycle(keys):
    clock = Clock()
    scheduler = Scheduler({"radio": {"duty_cycle": 0.02, **keys}}, timeout=1, clock=clock)
    starts_until(20, scheduler, clock)
    polls = 0
    while clock.now < 220:
        if scheduler.choose() is None:
            clock.now += scheduler.wait()
        else:
            polls += 1
            clock.now += 0.01
            scheduler.cancel("radio")
    assert polls * 0.01 / 200 == pytest.approx(0.02, rel=0.05)


def test_a_late_report_counts_for_its_own_poll():
    clock = Clock()
    scheduler = Scheduler(["a"], timeout=1, clock=clock)
    assert scheduler.choose() == "a"
    clock.now = 4.5
    assert scheduler.choose() == "a"
    clock.now = 4.6
    scheduler.report("a", True)
    assert scheduler.status()["a"]["age"] == pytest.approx(4.6)
    clock.now = 9.0
    assert scheduler.choose() is None  # the second poll may well take as long
    clock.now = 9.1
    scheduler.report("a", True)
    assert scheduler.status()["a"]["age"] == pytest.approx(4.6)


def test_a_poll_that_is_lost_for_good_does_not_leave_later_reports_behind():
    clock = Clock()
    scheduler = Scheduler(["a", "b"], timeout=1, clock=clock)
    assert scheduler.choose() == "a"
    starts_until(13, scheduler, clock)
    starts = starts_until(23, scheduler, clock)
    assert max(b - a for a, b in itertools.pairwise([13, *starts["a"], 23])) < 1
    status = scheduler.status()["a"]
    assert status["mean"] == pytest.approx(0.01)
    assert status["age"] == pytest.approx(clock.now - starts["a"][-1])


@pytest.mark.parametrize(("step", "is_its_clock"), [(1e9, False), (-3600, False), (-3600, True)])
def test_the_log_follows_a_wall_clock_that_is_set(step, is_its_clock, tmp_path, monkeypatch):
    true_time = time.time
    offset = Clock()
    monkeypatch.setattr("time.time", lambda: true_time() + offset.now)
    clock = time.time if is_its_clock else time.monotonic
    scheduler = Scheduler(["a"], log=tmp_path / "polls.csv", clock=clock)
    expected = []
    for shift in (0, step, step):
        offset.now = shift
        expected.append(time.time())
        scheduler.report(scheduler.choose(), True, sampled_at=clock())
    rows = list(csv.DictReader((tmp_path / "polls.csv").read_text().splitlines()))
    for column in ("timestamp (s)", "sampled_at (s)"):
        assert [float(row[column]) for row in rows] == pytest.approx(expected, abs=60)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: Scheduler(["a"], max_rate=0), "max_rate must be greater than 0"),
        (lambda s: s.add("b", min_interval=-1), "min_interval must be 0 or more"),
        (lambda s: s.add("b", min_intervall=1), "Did you mean 'min_interval'"),
        (lambda s: s.report(s.choose(), False, retry_after="30"), "retry_after must be"),
        (lambda s: s.report(s.choose(), False, retry_after=math.inf), "retry_after must be"),
        (lambda s: s.cancel("a"), "never chosen"),
        (lambda s: s.cancel([]), "unknown source"),
    ],
)
def test_bad_limits_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(Scheduler(["a"]))
