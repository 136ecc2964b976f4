"""How `Scheduler` takes losses and silences, under the long timeouts of client libraries."""

import math
import random
from collections import Counter, defaultdict

import numpy as np
import pytest
from support import short_run
from virtual_poller import Deployment, over_the_baselines

import aoi_env
from policies import Scheduler

REPLY = 0.01


class Poller:
    """One poll at a time. `failure(name, now)` is how long a failure takes, or 0 for a reply."""

    def __init__(self, sources, timeout=3.0, **options):
        self.now = 0.0
        self.scheduler = Scheduler(sources, timeout, clock=lambda: self.now, **options)

    def run(self, seconds, failure=lambda name, now: 0, reply=REPLY):
        starts = defaultdict(list)
        end = self.now + seconds
        while self.now < end:
            name = self.scheduler.choose()
            if name is None:
                self.now += self.scheduler.wait()
                continue
            starts[name].append(self.now)
            took = failure(name, self.now)
            self.now += took or reply
            self.scheduler.report(name, not took)
        return starts


def test_one_lost_packet_is_not_held_against_its_device():
    poller = Poller(range(10))
    poller.run(2)
    poller.run(REPLY / 2, lambda name, now: 3)
    poller.run(100)
    counts = [len(starts) for starts in poller.run(20).values()]
    assert len(counts) == 10
    assert min(counts) > 0.9 * max(counts)


def test_a_device_leaves_the_pool_on_evidence_and_comes_back():
    draws, poller = random.Random(0), Poller(range(6), timeout=0.02)

    def losses(own):
        poller.run(120, lambda name, now: 0.02 * (draws.random() < (0.01 if name else own)))
        return [status["loss"] for status in poller.scheduler.status().values()]

    assert losses(0.01) == pytest.approx([0.01] * 6, abs=0.003)
    assert losses(0.3) == pytest.approx([0.3, *[0.01] * 5], rel=0.3)
    assert losses(0.01) == pytest.approx([0.01] * 6, abs=0.004)


@pytest.mark.parametrize(
    "deployment",
    [
        Deployment(0.01, 1.0, 30, 8, 10, loss=0.001),
        Deployment(0.01, 0.5, 30, 6, 30, trouble="flapping"),
        Deployment(0.01, 1.0, 10, 1, 60, trouble="dead"),
        Deployment(0.01, 1.0, 10, 1, 60, trouble="cut"),
        Deployment(0.01, 0.5, 4, 8, 40, trouble="cut"),
    ],
    ids=str,
)
def test_it_does_not_trail_round_robin(deployment):
    assert max(over_the_baselines(deployment, range(2))) < 1.1


def test_a_timeout_is_not_priced_as_if_it_held_up_every_server():
    """A quick source must not be starved for a risk that the other servers cover."""
    means = np.tile([0.5, 1, 2], 10)
    system = aoi_env.System.from_moments(1, means, 0.1, loss=0.002, timeout=300, servers=8)
    index = short_run(system, "adaptive-index", 400_000)
    queue = short_run(system, "shared-queue", 400_000)
    assert index.refined.mean < 0.97 * queue.refined.mean


@pytest.mark.parametrize("healthy", [0, 9])
@pytest.mark.parametrize("timeout", [3.0, None])
def test_a_device_that_refuses_is_left_alone_for_twice_as_long_each_time(healthy, timeout):
    poller = Poller(range(healthy + 1), timeout, max_backoff=20)
    poller.run(2)
    gaps = np.diff(poller.run(120, lambda name, now: 0.005 * (name == 0), reply=0.02)[0])
    assert len(gaps) < 30
    growing = gaps[(gaps > 1) & (gaps < 19)]
    assert growing[1:] / growing[:-1] == pytest.approx([2] * (len(growing) - 1), rel=0.05)
    assert len(growing) >= 3
    assert gaps[-3:] == pytest.approx([20] * 3, abs=0.05)


def test_a_device_that_refused_before_is_not_hammered_in_its_next_outage():
    poller = Poller(range(3))
    for _ in range(3):
        assert len(poller.run(20)[0]) > 100
        assert len(poller.run(10, lambda name, now: 0.005 * (name == 0))[0]) < 25


@pytest.mark.parametrize("timeout", [3, 30])
@pytest.mark.parametrize("answered_for", [0, 5])
def test_a_dead_device_is_probed_at_least_every_max_backoff(timeout, answered_for):
    poller = Poller(range(4), timeout)
    poller.run(answered_for, reply=0.1)
    starts = poller.run(2000, lambda name, now: timeout * (name == 0), reply=0.1)[0]
    gaps = np.diff([*starts, poller.now])
    assert 200 < gaps.max() < 300.2


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"deadline": 0.3}, {"objective": "deadline"}),
        ({"deadline": 0.3, "max_late": 0.01}, {}),
        ({}, {"max_rate": 2}),
    ],
)
def test_max_backoff_holds_while_the_others_are_urgent(keys, options):
    poller = Poller(dict.fromkeys(range(8), keys), max_backoff=30, **options)
    poller.run(20, reply=0.1)
    starts = poller.run(200, lambda name, now: 3 * (name == 0), reply=0.1)[0]
    assert np.diff([*starts, poller.now]).max() < 30.6


def test_max_backoff_holds_in_an_outage_that_it_has_seen_before():
    poller = Poller(range(4), 3, max_backoff=30)
    for _ in range(2):
        poller.run(60, reply=0.05)
        starts = poller.run(400, lambda name, now: 3 * (name == 0), reply=0.05)[0]
    assert np.diff(starts).max() < 30.1


def test_probes_leave_half_of_a_crowded_link_to_the_living():
    poller = Poller(range(22), 3, max_backoff=10)
    poller.run(600, lambda name, now: 3 * (name > 1), reply=0.1)
    counts = Counter(
        {n: len(s) for n, s in poller.run(600, lambda n, now: 3 * (n > 1), 0.1).items()}
    )
    assert len(counts) == 22
    assert 0.1 * (counts[0] + counts[1]) > 0.45 * 600


def test_those_that_fell_silent_together_are_woken_and_no_others():
    poller = Poller(range(12), 0.5)

    def down(names):
        return lambda name, now: 0.5 * (name in names)

    poller.run(5, reply=0.05)
    poller.run(200, down({0}), reply=0.05)
    poller.run(200, down({0, 1, 2, 3, 4}), reply=0.05)
    starts = poller.run(150, down({0}), reply=0.05)
    returns = [starts[name][0] for name in (1, 2, 3, 4)]
    assert max(returns) - min(returns) < 0.5
    assert np.abs(np.array(starts[0]) - max(returns)).min() > 1


def test_a_cut_cable_is_not_taken_for_loss_though_a_loss_came_just_before():
    poller = Poller(range(30), 0.5)
    poller.run(5)
    poller.run(REPLY / 2, lambda name, now: 0.5)
    poller.run(0.05)
    poller.run(10, lambda name, now: 0.5)
    poller.run(5)
    assert poller.scheduler.system().column("loss").max() < 0.002


def test_a_loop_that_never_waits_gets_a_name_while_all_time_out():
    now = [0.0]
    scheduler = Scheduler(["a", "b"], timeout=0.3, clock=lambda: now[0])
    for step in range(300):
        name = scheduler.choose()
        now[0] += 0.01 if step < 50 else 0.3
        scheduler.report(name, step < 50)
    assert all(status["silent"] for status in scheduler.status().values())


@pytest.mark.parametrize("bad", [0, -1, math.nan, "300"])
def test_max_backoff_is_checked(bad):
    with pytest.raises(aoi_env.InputError, match="max_backoff"):
        Scheduler(["a"], max_backoff=bad)
