"""The optimum, the look-ahead, and the index's allowance for blocking."""

import numpy as np
import pytest
from scipy import stats
from support import exhaustive_aoi

import aoi_env
import policies
from aoi_env import Source, System
from aoi_env.model import service_maths
from evaluation import evaluate

SERVICES = [
    aoi_env.Deterministic(2),
    aoi_env.Exponential(2),
    aoi_env.Gamma(2, 5),
    aoi_env.Lognormal(2, 1),
    aoi_env.Uniform(2, 0.2),
    aoi_env.Pareto(2, 0.1),
    aoi_env.Hyperexponential(2, 3),
    aoi_env.Geometric(2, 0.3),
    aoi_env.Measured(np.arange(100) ** 2 / 1000),
    aoi_env.ScipyService(stats.weibull_min(0.8)),
]
# One slow poll holds up a heavy source that is otherwise polled back to back.
BLOCKED = System.from_moments([1, 30, 3], [30, 1, 3], [0, 0, 1])


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("two-source", 18.98, 18.98),
        ("two-source-bursty", 25.87, 25.87),
        ("three-mixed", 37.2, 37.5),
    ],
)
def test_the_optimum_reaches_the_reference(name, low, high):
    assert 0.9985 * low <= policies.make("optimal", name).aoi <= 1.0015 * high


@pytest.mark.parametrize(
    "system",
    [
        "two-source",
        "two-source-bursty",
        "three-mixed",
        "mcs-b:n=4",
        System.from_moments([3, 1, 2], [1, 2, 4], [1, 0.5, 3], loss=[0.5, 0, 0.2], poll_time=0.25),
        System([Source(SERVICES[8], 3), Source(SERVICES[9], loss=0.3), Source(SERVICES[6])]),
    ],
)
def test_a_simulation_of_the_optimum_matches_its_own_figure(system):
    policy = policies.make("optimal", system)
    assert evaluate(system, policy).refined.mean == pytest.approx(policy.aoi, rel=0.005)


def test_without_chance_the_optimum_is_the_best_pattern():
    system = System.from_moments([5, 1, 2], [1, 2.3, 7.1], 0, poll_time=0.2)
    assert policies.make("optimal", system).aoi == pytest.approx(
        exhaustive_aoi(system, 10), rel=1e-3
    )


def test_for_equal_sources_the_optimum_is_round_robin():
    system = System.from_moments([1, 1, 1], 2, 1)
    assert policies.make("optimal", system).aoi == pytest.approx(2 + (12 + 36) / 12, rel=1e-3)


@pytest.mark.parametrize("service", SERVICES, ids=lambda service: service.distribution)
def test_the_quadrature_keeps_both_moments(service):
    times, chances = service_maths.compress(service_maths.fine_atoms(service))
    assert len(times) <= 16
    assert [chances @ times**power for power in range(3)] == pytest.approx(
        [1, service.mean, service.second_moment], rel=1e-3
    )


def test_above_its_limit_the_optimum_refuses_before_solving(monkeypatch):
    monkeypatch.delattr("policies.indices.optimal.solve")
    with pytest.raises(aoi_env.NotApplicableError, match="up to 4 sources, not 5"):
        policies.make("optimal", "mcs-b:n=5")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"tick": 1, "cost": ["x**3/2", "10*log(x)"]}, "cost; use relaxed-index"),
        ({"duty_cycle": 0.1}, "duty_cycle; use adaptive-index"),
        ({"age_power": 3}, "age_power"),
        ({"timeout": 9}, "timeout"),
        ({"cutoff": 9}, "timeout"),
        ({"servers": 2}, "servers"),
        ({"outage_share": 0.2, "outage_time": 9}, "outage"),
        ({"arrival_interval": 3}, "arrivals"),
        ({"deadline": 4, "objective": "deadline"}, "the deadline objective"),
        ({"deadline": 4, "max_late": 0.2}, "max_late"),
        ({"tick": 0.75}, "not whole ticks"),
        ({"tick": 1, "poll_time": 0.5}, "not whole ticks"),
        ({"tick": 1, "idle_time": 0.5}, "not whole ticks"),
    ],
)
def test_the_optimum_refuses_what_it_does_not_solve(keys, cause):
    system = System.from_moments(1, 1, 0, loss=[0.45, 0.25], **keys)
    with pytest.raises(aoi_env.NotApplicableError, match=cause):
        policies.make("optimal", system, points=16)


def test_the_optimum_refuses_a_replay_unless_it_is_told_of_independent_times():
    system = System([Source(aoi_env.Measured([1, 1, 9, 9], replay=True))])
    with pytest.raises(aoi_env.NotApplicableError, match="replay"):
        policies.make("optimal", system)
    told = System(system.sources, assumed=system.without("replay"))
    assert evaluate(told, "optimal", 1000).unmodelled == ["replay"]


def test_whole_ticks_and_a_deadline_that_only_measures_leave_the_optimum_alone():
    system = System.from_moments(1, 1, 0, loss=[0.33, 0.2], tick=1, deadline=4)
    ages = np.arange(1, 61)
    older = np.minimum(ages, 59)  # the place of the next age
    values = np.zeros((60, 60))
    for _ in range(400):  # relative value iteration on the whole ages
        lost = values[np.ix_(older, older)]
        first = 0.33 * lost + 0.67 * values[0, older][None, :]
        second = 0.2 * lost + 0.8 * values[older, 0][:, None]
        updated = np.add.outer(ages, ages) / 2 + np.minimum(first, second)
        least = updated[0, 0] - values[0, 0]
        values = (values + updated - updated[0, 0]) / 2
    policy = policies.make("optimal", system)
    result = evaluate(system, policy, 200_000)
    assert result.unmodelled == []
    assert policy.objective == pytest.approx(least, rel=1e-3)
    assert result.objective.mean == pytest.approx(least, rel=0.005)


@pytest.mark.parametrize("name", ["two-source", "mcs-wide:n=10", "slotted", "lossy"])
def test_looking_ahead_beats_the_index(name):
    ahead, index = (evaluate(name, p, 10**6).aoi.mean for p in ("look-ahead", "variance-index"))
    assert ahead < 0.995 * index


def test_allowing_for_blocking_recovers_the_optimum():
    best = policies.make("optimal", BLOCKED).aoi
    assert evaluate(BLOCKED, "variance-index").aoi.mean > 1.5 * best
    for policy in ("variance-index:blocking=true", "look-ahead"):
        assert evaluate(BLOCKED, policy).aoi.mean < 1.01 * best
