"""`shared-queue`, against a plain simulator and against round robin."""

import numpy as np
import pytest
from networks import random_network, simulate
from support import short_run

import aoi_env
import policies
from aoi_env import System


def next_free_in_turn():
    """The same policy for the plain simulator."""
    last = -1

    def choose(server, ages, is_open):
        nonlocal last
        everyone = list(range(len(ages)))
        waiting = [n for n in everyone[last + 1 :] + everyone[: last + 1] if is_open[n]]
        if not waiting:
            return None
        last = waiting[0]
        return last

    return choose


@pytest.mark.parametrize(
    ("groups", "servers"),
    [(["loss", "timeout", "outage"], 3), (["duty", "credit"], 1), (["loss", "duty", "credit"], 2)],
)
def test_each_age_is_that_of_a_plain_simulator(groups, servers):
    system = random_network(np.random.default_rng(0), groups, servers)
    result = short_run(system, "shared-queue", 400_000)
    batches = simulate(system, next_free_in_turn(), 30_000)[:, :, 0]
    errors = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
    found = np.array([source.aoi.mean for source in result.sources])
    assert (np.abs(found - batches.mean(axis=0)) < 4.5 * errors).all()
    assert (result.compiled, result.aoi.exact) == (True, None)
    assert (result.starved, result.disagreements) == ([], [])


def test_it_skips_what_is_closed_and_keeps_its_turn_while_all_are():
    system = System.from_moments([1] * 4, 1, servers=2)
    policy = policies.make("shared-queue", system)
    observation, _ = aoi_env.NetworkEnv(system).reset(seed=0)
    state, actions = None, []
    for mask in ([1, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 0], [1, 1, 0, 1], [0, 1, 1, 0]):
        observation["action_mask"] = np.array([*mask, 1], np.int8)
        action, state = policy.predict(observation, state)
        actions.append(int(action))
    assert actions == [0, 2, 4, 3, 1]


def test_where_nothing_closes_it_is_round_robin(aoi):
    designed = aoi("design", "three-mixed", "-p", "shared-queue", "--format", "csv")
    assert designed == aoi("design", "three-mixed", "-p", "round-robin", "--format", "csv")
    shared = short_run("lossy:n=5", "shared-queue", 5000)
    assert shared.aoi == short_run("lossy:n=5", "round-robin", 5000).aoi


def test_elsewhere_it_has_no_pattern_to_write_out(aoi):
    status, out, messages = aoi("design", "radios", "-p", "shared-queue")
    assert (status, out) == (2, "")
    assert "no pattern" in messages
