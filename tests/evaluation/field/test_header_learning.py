"""The C scheduler, compiled, learns what its model got wrong, as `Scheduler` does."""

import functools
import itertools
import math

import numpy as np
import pytest
from c_scheduler import CScheduler, designed_for, library_for
from live_trial import LOSS, MEANS, SIGMA, TIMEOUT, WEIGHTS, Bus, phases
from virtual_poller import Deployment, over_the_baselines, weighted_aoi
from virtual_poller import scheduler as python_scheduler

import aoi_env
import policies

SCOV = math.expm1(SIGMA**2)
TRIAL = aoi_env.System.from_moments(
    list(WEIGHTS.values()), MEANS, SCOV, loss=LOSS, timeout=TIMEOUT, unit="s"
)
built = functools.cache(library_for)


def in_c(bus, *flags, **options):
    return CScheduler(built(TRIAL, *flags, **options), WEIGHTS, bus.clock)


def in_python(bus):
    return policies.Scheduler(WEIGHTS, timeout=TIMEOUT, clock=bus.clock)


class TroubledBus(Bus):
    """Some devices lose more, or refuse within 5 ms. It keeps each poll's start and device."""

    def __init__(self, **options):
        super().__init__(**options)
        self.losses = {}
        self.refusing = set()
        self.polls = []

    def poll(self, name):
        self.polls.append((self.now, name))
        if name in self.refusing:
            self.now += 0.005
            return False
        if self.random.random() < self.losses.get(name, 0.0):
            self.now += TIMEOUT
            return False
        return super().poll(name)

    def starts(self, name, since=0.0):
        return np.array([start for start, polled in self.polls if polled == name and start > since])

    def aoi(self, scheduler, seconds):
        ages, _ = self.run(scheduler, seconds)
        return np.average(list(ages.values()), weights=list(WEIGHTS.values()))


def test_it_follows_when_its_heaviest_device_starts_to_lose_a_tenth():
    """With a timeout of a second, against which a loss weighs more than on the usual bus."""

    class SlowToFail(TroubledBus):
        def poll(self, name):
            ok = super().poll(name)
            self.now += 0.0 if ok else 1 - TIMEOUT
            return ok

    def aoi(make):
        bus = SlowToFail()
        scheduler = make(bus)
        bus.run(scheduler, 30)
        bus.losses = {"d0": 0.1}
        bus.run(scheduler, 30)
        return bus.aoi(scheduler, 600)

    weights = list(WEIGHTS.values())
    system = aoi_env.System.from_moments(weights, MEANS, SCOV, loss=LOSS, timeout=1, unit="s")
    header = aoi(lambda bus: CScheduler(built(system), WEIGHTS, bus.clock))
    python = aoi(lambda bus: policies.Scheduler(WEIGHTS, timeout=1, clock=bus.clock))
    assert header < 1.1 * python


@functools.cache
def phases_of(make, **options):
    bus = Bus()
    return phases(bus, make(bus, **options), measured=150)


@pytest.mark.parametrize("is_short", [False, True], ids=["64 bits", "32 bits"])
def test_it_follows_drift_death_and_return(is_short):
    for phase, (aoi, share) in phases_of(in_c, is_short=is_short).items():
        python_aoi, python_share = phases_of(in_python)[phase]
        assert aoi < 1.05 * python_aoi, phase
        assert share == pytest.approx(python_share, abs=0.03), phase


def test_while_the_model_holds_learning_changes_no_decision():
    learning, fixed = TroubledBus(), TroubledBus()
    learning.run(in_c(learning), 600)
    fixed.run(in_c(fixed, "-DAOI_LEARNING=0"), 600)
    assert learning.polls == fixed.polls


def test_with_several_servers_a_timeout_is_not_priced_as_if_it_held_up_all():
    deployment = Deployment(0.01, 3.0, 50, 8, 8, loss=0.001)
    header = designed_for(deployment, deployment.loss, seed=0)
    assert max(over_the_baselines(deployment, [0], header)) < 1.1


def test_it_learns_that_some_devices_flap():
    deployment = Deployment(0.01, 3.0, 50, 1, 150, trouble="flapping")
    header = designed_for(deployment, 0.0, seed=0)
    python = weighted_aoi(python_scheduler, deployment, [0])
    assert weighted_aoi(header, deployment, [0]) < 1.1 * python


@pytest.mark.parametrize("refusing", [{"d0"}, set(WEIGHTS)], ids=["one", "all"])
def test_the_gaps_to_a_device_that_refuses_double_up_to_the_cap(refusing):
    bus = TroubledBus()
    scheduler = in_c(bus, "-DAOI_MAX_BACKOFF=20")
    bus.run(scheduler, 5)
    bus.refusing = refusing
    bus.run(scheduler, 150)
    gaps = np.diff(bus.starts("d0", since=5))
    rising = gaps[(gaps > 1) & (gaps < 19)]
    assert len(gaps) < 30
    assert len(rising) >= 4
    np.testing.assert_allclose(rising[1:] / rising[:-1], 2, rtol=0.25)
    np.testing.assert_allclose(gaps[-4:], 20, atol=0.3)


def test_the_cap_is_five_minutes_in_the_systems_unit():
    library = library_for(aoi_env.System.from_moments([1], 10, 0, timeout=3000, unit="ms"))
    now = 0.0
    scheduler = CScheduler(library, ["lone"], lambda: now)
    starts = []
    while now < 2e6:
        if name := scheduler.choose():
            starts.append(now)
            now += 5
            scheduler.report(name, False)
        else:
            now += 100
    assert len(starts) < 30
    np.testing.assert_allclose(np.diff(starts)[-3:], 300e3, atol=200)


def test_devices_that_fell_silent_together_are_woken():
    bus = TroubledBus()
    scheduler = in_c(bus)
    bus.run(scheduler, 5)
    bus.dead = set(WEIGHTS)
    bus.run(scheduler, 600)
    bus.dead = set()
    mended = bus.now
    bus.run(scheduler, 30)
    assert max(bus.starts(name, mended)[0] for name in WEIGHTS) < mended + 2


def test_it_leaves_a_pattern_while_the_replies_contradict_the_model():
    told = aoi_env.System.from_moments([1, 10], 1, 0, loss=[0.99, 0], timeout=[10, None])
    policy = policies.make("adaptive-index", told)
    assert policy.follows == "pattern"
    pattern = policy.tables.patterns.polls.tolist()
    draws = np.random.default_rng(0)
    now = 0.0
    scheduler = CScheduler(library_for(told), [0, 1], lambda: now)

    def follows_the_pattern(reply):
        nonlocal now
        chosen = []
        for _ in range(20 * len(pattern) + 2000):
            chosen.append(scheduler.choose())
            ok = chosen[-1] == 1 or draws.random() > 0.99
            now += [1, reply][chosen[-1]] if ok else 10
            scheduler.report(chosen[-1], ok)
        last = chosen[-3 * len(pattern) :]
        starts = range(len(pattern))
        turned = (itertools.cycle(pattern[start:] + pattern[:start]) for start in starts)
        return any(last == list(itertools.islice(slots, len(last))) for slots in turned)

    assert [follows_the_pattern(reply) for reply in (1, 20, 1)] == [True, False, True]
