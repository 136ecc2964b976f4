"""`relaxed-index`, and `annealed`'s tours."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from problems import FADING, SLOTTED_OPTIMA
from support import short_run

import aoi_env
import evaluation
import policies
from aoi_env import System


@pytest.mark.parametrize(("costs", "success", "least"), SLOTTED_OPTIMA)
def test_the_index_is_close_to_each_slotted_optimum(costs, success, least):
    system = System.from_moments(1, 1, 0, loss=1 - np.array(success), cost=costs, tick=1)
    found, least = short_run(system, "relaxed-index").refined, least / len(costs)
    assert least <= found.high * (1 + 1e-5)
    assert found.mean < 1.02 * least


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("costs", 1.125),
        ("estimation", 34.3),
        ("fading", 20.6),
        ("buffers", 24.2),
        ("queues", 41.5),
        ("patrol", 38.5),
        ("survey", 0.90),
    ],
)
def test_the_index_on_the_third_suite(name, most):
    result = short_run(name, "relaxed-index", 300_000)
    assert result.refined.mean < most
    assert (result.unmodelled, result.starved) == ([], [])


@pytest.mark.parametrize(
    "keys", [{"tick": 1}, {"deadline": 2.5, "objective": "deadline"}, {"scov": 1}]
)
def test_it_does_not_idle_for_a_whole_slot_where_a_moment_would_pay(keys):
    system = System.from_moments(**{"scov": 0.1, "idle_time": 2} | keys)
    index, busy = (short_run(system, name, 200_000).refined for name in ("relaxed-index", "rr"))
    assert index.low <= busy.high


def test_the_index_of_a_slotted_source_is_whittles():
    """With success p, it is `p a (a + 2/p − 1) / 2` (Kadota et al., 2018)."""
    tables = policies.make(
        "relaxed-index", System.from_moments([1] * 9, 1, 0, loss=0.4, tick=1)
    ).tables
    table = tables.indices[0]
    ages = np.arange(1.0, 30)
    grid = tables.numbers[int(table["ages"]) :][: int(table["age_count"])]
    indices = tables.numbers[int(table["indices"]) :][: len(grid)]
    assert np.interp(ages, grid, indices) == pytest.approx(
        0.6 * ages * (ages + 2 / 0.6 - 1) / 2, rel=0.03
    )


def test_predict_follows_it_through_the_environment():
    policy = policies.make("relaxed-index", "survey")
    envs = gym.make_vec("aoi_env/Network-v0", 32, system="survey", max_episode_steps=-1)
    seen, totals = envs.reset(seed=0)[0], np.zeros(2)
    for step in range(1000):
        seen, _, _, _, info = envs.step(policy.predict(seen)[0])
        totals += np.array([info["cost"].sum(), info["duration"].sum()]) * (step >= 100)
    assert totals[0] / totals[1] == pytest.approx(0.868, rel=0.03)


def test_it_meets_the_network_in_a_check_and_through_wrappers():
    assert evaluation.check_policy("relaxed-index", "queues") == []
    system = System.from_moments([1, 2], channel=FADING, observed="channel")
    wrapped, plain = (short_run(system, "relaxed-index", 2000, wrap=w) for w in (lambda e: e, None))
    assert wrapped.aoi.mean == pytest.approx(plain.aoi.mean)


def test_annealed_finds_the_best_known_patrol():
    assert policies.make("annealed", "patrol").analyze().aoi < 44.415


def test_and_with_one_way_streets_no_short_pattern_beats_it():
    times = np.random.default_rng(0).integers(0, 9, (4, 4)) * (1 - np.eye(4))
    system = System.from_moments([9, 1, 2, 1], [1, 2, 1, 1], loss=[0, 0.3, 0, 0], switch_time=times)
    patterns = (
        (0, *rest) for size in range(3, 6) for rest in itertools.product(range(4), repeat=size)
    )
    least = min(aoi_env.analyze_pattern(system, p).aoi for p in patterns if len({*p}) == 4)
    assert policies.make("annealed", system).analyze().aoi <= least * 1.0003


def test_each_server_gets_a_cluster_of_its_own():
    system = System.from_moments(1, 1, 0, position=[0, 100, 1, 101, 2, 102], speed=1, servers=2)
    found = policies.make("annealed", system).patterns
    assert sorted(sorted({*pattern}) for pattern in found) == [[0, 2, 4], [1, 3, 5]]
