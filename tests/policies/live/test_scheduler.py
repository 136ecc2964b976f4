"""`policies.Scheduler` in virtual time, and `live` in the simulator."""

import asyncio
import csv
import json
import logging
import math
import pickle
import random
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from live_trial import MEANS, TIMEOUT, WEIGHTS, Bus, phases
from support import short_run, slow

import aoi_env
import policies
from aoi_env import InputError
from policies import Scheduler


def on(bus, sources=WEIGHTS, **options):
    return Scheduler(sources, **{"timeout": TIMEOUT, "clock": bus.clock} | options)


def test_the_trial_is_within_a_tenth_of_a_running_mean_learner():
    bus = Bus()
    found = phases(bus, on(bus))
    for phase, learner in {"healthy": 126, "drifted": 166, "dead": 134, "returned": 165}.items():
        assert 0.9 * learner < found[phase][0] < 1.1 * learner, phase
    assert 0.01 < found["dead"][1] < 0.15


def test_it_learns_the_devices_and_knows_a_silent_one():
    bus = Bus()
    scheduler = on(bus, timeout=None)
    bus.run(scheduler, 150)
    system = scheduler.system()
    assert (system.names, system.unit) == (tuple(WEIGHTS), "s")
    assert system.means == pytest.approx(MEANS, rel=0.15)
    assert np.median(system.scov) == pytest.approx(math.expm1(0.36), rel=0.2)
    bus.dead = {"d1"}
    bus.run(scheduler, 20)
    status = json.loads(json.dumps(scheduler.status()))
    assert [name for name in status if status[name]["silent"]] == ["d1"]
    assert status["d1"]["timeout"] == pytest.approx(TIMEOUT)
    assert status["d1"]["age"] == pytest.approx(bus.now - bus.born["d1"])
    assert 20 / 170 < scheduler.system().sources[1].outage_share < 0.15  # the start has faded


def test_what_it_has_learned_predicts_its_own_aoi():
    bus = Bus(1)
    scheduler = on(bus)
    bus.run(scheduler, 30)
    ages, _ = bus.run(scheduler, 200)
    system = scheduler.system()
    predicted = short_run(system.only("loss"), "variance-index").refined.mean
    assert system.weights @ [*ages.values()] == pytest.approx(predicted, rel=0.1)


def test_independent_loss_is_not_taken_for_death():
    bus, draws = Bus(means={"a": 0.01, "b": 0.01}), random.Random(0)
    scheduler = on(bus, ["a", "b"], timeout=0.01)
    for _ in range(5000):
        name = scheduler.choose()
        bus.now += 0.01
        scheduler.report(name, name == "a" or draws.random() > 0.4)
    status = scheduler.status()
    assert status["b"]["loss"] == pytest.approx(0.4, abs=0.08)
    assert status["b"]["polls"] > status["a"]["polls"]


def test_names_alone_load_nothing_heavy(tmp_path):
    script = """
import sys, policies
scheduler = policies.Scheduler({"a": 2, "b": {"duty_cycle": 0.5}}, timeout=0.3, log="polls.csv")
scheduler.add("c", deadline=1, max_late=0.01, age_power=2)
for n in range(500):
    if name := scheduler.choose():
        scheduler.report(name, n % 7 > 2)
scheduler.status(), scheduler.system()
print([name for name in ("numba", "scipy", "pandas", "torch", "asyncio") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"[]"


def test_sources_come_and_go():
    bus = Bus(means=dict.fromkeys(["a", "b", 7], 0.01))
    scheduler = on(bus, ["a", "b"])
    bus.run(scheduler, 5)
    scheduler.add(7, weight=9)
    assert scheduler.choose() == 7
    scheduler.report(7, bus.poll(7))
    name = scheduler.choose(exclude=[7, "b"])
    scheduler.remove(name)
    scheduler.report(name, True)
    _, shares = bus.run(scheduler, 30)
    assert shares["a"] == 0
    assert shares[7] > 1.5 * shares["b"] > 0
    scheduler.remove("b"), scheduler.remove(7)
    assert (scheduler.choose(), scheduler.wait() > 0, scheduler.status()) == (None, True, {})


@pytest.mark.parametrize("keys", [{}, {"max_credit": 0.05}])
def test_a_duty_cycle_is_kept_and_used(keys, monkeypatch):
    monkeypatch.setattr("live_trial.LOSS", 0)  # a timeout is time on the bus, but no airtime
    bus = Bus(means={"a": 0.01, "b": 0.03})
    sources = {"a": {"duty_cycle": 0.02, **keys}, "b": {"duty_cycle": 0.1, **keys}}
    _, shares = bus.run(on(bus, sources), 600)
    assert 0.017 < shares["a"] < 0.0202
    assert 0.085 < shares["b"] < 0.101


def test_a_max_late_is_kept():
    late = {}
    for limit in (1.0, 0.05):  # the others' timeouts alone make it late 2% of the time
        bus = Bus()
        scheduler = on(bus, WEIGHTS | {"d5": {"deadline": 0.3, "max_late": limit}})
        bus.run(scheduler, 200)
        late[limit] = scheduler.status()["d5"]["late"]
    assert late[1.0] > 0.2
    assert late[0.05] < 0.05


def test_a_system_gives_first_beliefs_in_seconds(caplog):
    system = aoi_env.System.from_moments([4, 1], [5, 15], 0.5, loss=0.1, cutoff=1e4, unit="ms")
    first = Scheduler(system).status()["s1"]
    assert [first[key] for key in ("mean", "scov", "loss", "timeout")] == pytest.approx(
        [0.015, 0.5, 0.1, 10]
    )
    assert not caplog.text
    assert Scheduler("patrol").choose() == "s0"
    assert "taken to be in seconds" in caplog.text
    assert "no account of travel" in caplog.text


def test_stamps_show_a_period_and_a_pause_is_the_polling_time():
    bus = Bus(means={"a": 0.01, "b": 0.02})
    scheduler = on(bus, ["a", "b"])
    for _ in range(2000):
        bus.now += 0.005
        name, started = scheduler.choose(), bus.now
        stamp = 0.0137 * (started // 0.0137) if name == "a" else started
        scheduler.report(name, bus.poll(name), sampled_at=stamp)
    system = scheduler.system()
    assert [source.arrival_interval for source in system.sources] == [pytest.approx(0.0137), None]
    assert (system.sources[0].arrivals, system.poll_time) == ("periodic", pytest.approx(0.005))


def test_a_stamp_from_another_clock_is_pointed_out(caplog):
    scheduler = Scheduler(["a"])
    scheduler.report(scheduler.choose(), True, sampled_at=1.8e9)
    assert "clock=time.time" in caplog.text


def test_a_poll_that_is_never_reported_counts_as_failed():
    bus = Bus(means={"a": 0.01, "b": 0.01})
    scheduler = on(bus, ["a", "b"])
    assert scheduler.choose() == "a"
    assert [*bus.run(scheduler, 1)][1]["a"] == 0
    assert [*bus.run(scheduler, 3)][1]["a"] > 0
    assert scheduler.status()["a"]["loss"] > 0
    scheduler.report("a", True)  # it comes after all
    with pytest.raises(InputError, match="reported already"):
        scheduler.report("a", True)


@pytest.mark.parametrize("jump", [-1e6, -5, 1e6])
def test_a_jump_of_the_clock_starves_no_one(jump):
    bus, offset = Bus(), [0.0]
    scheduler = on(bus, clock=lambda: bus.now + offset[0])
    bus.run(scheduler, 20)
    name, offset[0] = scheduler.choose(), jump
    scheduler.report(name, bus.poll(name))
    ages, _ = bus.run(scheduler, 10)
    assert max(ages.values()) < 1


def test_the_time_to_plan_is_no_part_of_a_reply(monkeypatch):
    bus, tables_of = Bus(), policies.live.plan.tables_of

    def slowly(system):
        bus.now += 1
        return tables_of(system)

    monkeypatch.setattr("policies.live.plan.tables_of", slowly)
    scheduler = on(bus, ["a", "b"])
    for _ in range(50):
        name = scheduler.choose()
        bus.now += 0.01
        scheduler.report(name, True)
    assert scheduler.system().means == pytest.approx(0.01)


def test_a_clock_that_stands_still_starves_no_one():
    scheduler, polls = Scheduler({"a": 16, "b": 1, "c": 1}, clock=lambda: 0), Counter()
    for _ in range(600):
        polls[name := scheduler.choose()] += 1
        scheduler.report(name, True)
    assert polls["a"] > polls["b"] > 50


def test_threads_and_tasks_never_get_one_source_at_once():
    scheduler, busy = Scheduler(range(6)), set()

    def begin():
        name = scheduler.choose()
        assert name is not None
        assert name not in busy
        busy.add(name)
        return name

    def end(name):
        busy.remove(name)
        scheduler.report(name, True)

    async def task():
        for _ in range(100):
            name = begin()
            await asyncio.sleep(0)
            end(name)

    async def tasks():
        await asyncio.gather(*(task() for _ in range(4)))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: end(begin()), range(1600)))
    asyncio.run(tasks())
    assert sum(each["polls"] for each in scheduler.status().values()) == 2000
    assert len({scheduler.choose() for _ in range(6)} - {None}) == 6
    assert (scheduler.choose(), scheduler.wait() > 0) == (None, True)


def test_many_sources_get_the_choices_of_a_full_search(monkeypatch):
    def shares():
        draws = random.Random(0)
        bus = Bus(means={n: draws.uniform(0.005, 0.05) for n in range(80)})
        return [*bus.run(on(bus, {n: 1 + n % 8 for n in range(80)}), 40)][1]

    shortlisted = shares()
    monkeypatch.setattr("policies.live.plan._FEW", 100)
    assert shares() == shortlisted


def test_memory_does_not_grow():
    bus = Bus(means=dict.fromkeys("ab", 0.01))
    scheduler, sizes = on(bus, ["a", "b"]), []
    for _ in range(2):
        bus.run(scheduler, 60)
        kept = {key: value for key, value in vars(scheduler).items() if key != "_lock"}
        sizes.append(len(pickle.dumps(kept)))
    assert sizes[1] < sizes[0] + 100  # bytes, after 6,000 more polls


@pytest.mark.parametrize("seed", range(8))
def test_no_run_of_calls_breaks_it(seed):
    draws, now, busy = random.Random(seed), [0.0], []
    scheduler = Scheduler(timeout=draws.choice([None, 0.3]), clock=lambda: now[0])
    keys = [{}, {"duty_cycle": 0.01}, {"max_credit": 0, "duty_cycle": 0.2}, {"age_power": 8}]
    keys += [{"deadline": 1e-3, "max_late": 0}, {"arrival_interval": 3, "arrivals": "periodic"}]
    for step in range(800):
        now[0] += draws.choice([0, 0, 1e-9, 0.01, 0.01, 0.3, -2, 1e4 * (step % 50 == 0)])
        if step % 60 == 0:
            scheduler.add(step, draws.choice([0, 1, 1e6]), **draws.choice(keys))
        elif step % 170 == 0:
            scheduler.remove(draws.choice([*scheduler.status()]))
        elif busy and draws.random() < 0.6:
            stamp = draws.choice([None, now[0] - draws.random()])
            if (name := busy.pop(0)) in scheduler.status():
                scheduler.report(name, draws.random() < 0.6 and name % 180 > 0, stamp)
        elif (name := scheduler.choose()) is not None:
            busy.append(name)
        else:
            assert 0 < scheduler.wait() < math.inf
    json.dumps(scheduler.status(), allow_nan=False)


def test_the_log_is_added_to_and_names_stay_text(tmp_path):
    path, bus = tmp_path / "polls.csv", Bus(means={"=a,b": 0.01})
    for _ in range(2):
        scheduler = on(bus, {"=a,b": 3}, log=path)
        bus.run(scheduler, 0.1)
        path.write_bytes(path.read_bytes().rstrip())  # as a power cut may leave it
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert {(row["source"], row["weight"], row["format"]) for row in rows} == {("'=a,b", "3", "1")}
    assert sum(float(row["duration (s)"]) for row in rows) == pytest.approx(bus.now, abs=1e-4)
    path.write_text("something,else\n")
    with pytest.raises(InputError, match="not a scheduler's log"):
        on(bus, log=path)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
def test_a_full_disk_does_not_stop_the_polling(tmp_path, caplog):
    bus, path = Bus(), tmp_path / "polls.csv"
    path.symlink_to("/dev/full")
    scheduler = on(bus, log=path)
    bus.run(scheduler, 2)
    assert [record.levelno for record in caplog.records] == [logging.WARNING]
    path.unlink()
    bus.run(scheduler, 2)
    assert "is written again" in caplog.text
    assert path.read_text().startswith("timestamp")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.report("flwo", True), "Did you mean 'flow'"),
        (lambda s: s.report("flow", True), "never chosen"),
        (lambda s: s.report(None, True), r"wait\(\)"),
        (lambda s: s.report(s.choose(), 21.5), "true or false"),
        (lambda s: s.remove("level"), "unknown source 'level'"),
        (lambda s: s.add("flow"), "already"),
        (lambda s: s.add("level", dedline=1), "Did you mean 'deadline'"),
        (lambda s: s.add("level", -1), "weight must be 0 or more"),
        (lambda s: s.add(None), "name must be"),
        (lambda s: s.system(), "no source has replied"),
        (lambda s: Scheduler([1, "1"]), "already"),
        (lambda s: Scheduler({"a": 0}), "every weight is 0"),
        (lambda s: Scheduler(["a"], timeout=0), "timeout must be greater than 0"),
        (lambda s: Scheduler(["a"], clock=3.0), "clock must be a function"),
        (lambda s: Scheduler(["a"], objective="deadline"), "needs a source with a deadline"),
        (lambda s: Scheduler(["a"], log="no/such/folder.csv"), "folder that exists"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(Scheduler(["flow"]))


@pytest.mark.parametrize(
    "name",
    [
        *("batteries", "radios"),
        *slow("outages", "surprise", "deadlines", "periodic", "poisson", "control", "plant"),
    ],
)
def test_live_is_within_a_tenth_of_the_index_that_knows_the_system(name, request):
    steps = 320_000 if request.node.get_closest_marker("slow") else 5000
    live = short_run(name, "live", steps=steps, warmup=2000)
    assert live.refined.mean < 1.1 * short_run(name, "adaptive-index").refined.mean
    assert live.unmodelled == []


def test_live_is_told_nothing_of_the_service_times():
    true = aoi_env.System.from_moments([4, 2, 1], [1, 2, 8], 0.25, loss=0.1)
    told = replace(true, assumed=aoi_env.System.from_moments([4, 2, 1], [8, 2, 1], 4))
    right, wrong = (short_run(s, "live", steps=5000).aoi.mean for s in (true, told))
    assert wrong == pytest.approx(right, rel=0.01)
    assert "relay" not in policies.make("live", "relayed").accounts_for


def polls_until(end, scheduler, now, took):
    """`took` gives a poll's duration, and whether it succeeds. `now` is the clock, in a list."""
    counts = Counter()
    while now[0] < end:
        duration, ok = took(name := scheduler.choose())
        now[0] += duration
        scheduler.report(name, ok)
        counts[name] += 1
    return counts


@pytest.mark.parametrize("size", [24, 50])
def test_many_dead_devices_leave_the_bus_to_the_living(size):
    now = [0.0]
    scheduler = Scheduler(range(size), timeout=0.3, clock=lambda: now[0])
    polls_until(5, scheduler, now, lambda name: (0.05, True))
    for end in (800, 1100):
        counts = polls_until(
            end, scheduler, now, lambda n: (0.3, False) if n < 20 else (0.05, True)
        )
    assert min(counts[name] for name in range(20)) >= 1  # in `max_backoff`
    assert 0.3 * sum(counts[name] for name in range(20)) / 300 < 0.05
    round_robin = 20 * 0.3 + (size - 20) * 0.05
    assert max(scheduler.status()[name]["age"] for name in range(20, size)) < round_robin / 2


@pytest.mark.parametrize("ok", [True, False])
def test_one_stall_early_on_starves_no_source(ok):
    now = [0.0]
    scheduler = Scheduler(["a", "b", "c"], timeout=0.3, clock=lambda: now[0])
    polls_until(0.025, scheduler, now, lambda name: (0.01, True))
    polls_until(0.035, scheduler, now, lambda name: (3600, ok))
    polls_until(3660, scheduler, now, lambda name: (0.01, True))
    counts = polls_until(3690, scheduler, now, lambda name: (0.01, True))
    assert len(counts) == 3
    assert min(counts.values()) > 0.5 * max(counts.values())


def test_a_removed_source_may_be_reported_however_late():
    now = [0.0]
    scheduler = Scheduler(["a", "b"], timeout=0.3, clock=lambda: now[0])
    scheduler.remove(name := scheduler.choose())
    now[0] += 60
    assert scheduler.choose() == "b"
    scheduler.report(name, False)
    with pytest.raises(InputError, match="unknown source"):
        scheduler.report(name, False)


def test_there_is_a_wait_while_all_are_excluded():
    scheduler = Scheduler(["a", "b"], timeout=0.3)
    for _ in range(3):
        assert (scheduler.choose(["a", "b"]), scheduler.wait() > 0) == (None, True)
        scheduler.report(scheduler.choose(), True)
    for wrong in (lambda: scheduler.choose(None), lambda: Scheduler(["a"], log=sys.stdout)):
        with pytest.raises(InputError, match="must be"):
            wrong()


def test_failures_far_longer_than_the_timeout_are_learned_if_they_go_on():
    now = [0.0]
    scheduler = Scheduler(["a", "b"], timeout=0.3, clock=lambda: now[0])
    polls_until(5000, scheduler, now, lambda name: (10, False) if name == "a" else (0.5, True))
    assert 5 < scheduler.status()["a"]["timeout"] <= 10


def test_after_the_whole_bus_was_down_one_return_wakes_all():
    now = [0.0]
    scheduler = Scheduler(range(50), timeout=1, clock=lambda: now[0])
    polls_until(10, scheduler, now, lambda name: (0.05, True))
    polls_until(3000, scheduler, now, lambda name: (1, False))
    assert len(polls_until(now[0] + 3, scheduler, now, lambda name: (0.05, True))) == 50
