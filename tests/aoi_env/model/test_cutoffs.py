"""`cutoff`: against reference values, a poller worked by hand, and the model that it stands for."""

import json
from dataclasses import asdict, replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from support import ENV_ID, assert_close, make_env, short_run

import aoi_env
import policies
from aoi_env import InputError, Measured, Source, System


def alone(service, **keys):
    return System([Source(service, **keys)])


@pytest.mark.parametrize(
    ("service", "cutoff", "aoi"),
    [
        (aoi_env.Exponential(1), 1, 1.418023),
        (aoi_env.Lognormal(1, 9), 1, 0.954794),
        (aoi_env.Lognormal(1, 9), 0.0729, 0.438405),
        (aoi_env.Lognormal(1, 9), None, 6),
        (aoi_env.Deterministic(1), 1, 1.5),
    ],
)
def test_reference_values(service, cutoff, aoi):
    system = alone(service, cutoff=cutoff)
    assert aoi_env.analyze_pattern(system, [0]).aoi == pytest.approx(aoi, abs=1e-6)
    if cutoff:
        assert short_run(system, "rr").refined.mean == pytest.approx(aoi, rel=0.004)


@pytest.mark.parametrize(
    "service",
    [
        aoi_env.Gamma(1, 3),
        aoi_env.Uniform(1),
        aoi_env.Pareto(1, 2),
        aoi_env.Hyperexponential(1, 4),
        aoi_env.Geometric.from_success(0.3, 0.4),
        stats.weibull_min(0.7),
        Measured([0.2, 0.5, 1.2, 3, 9]),
    ],
)
def test_it_is_a_poller_that_gives_up(service):
    """Draws without the key, cut short by hand."""
    copies = 500
    envs = gym.make_vec(ENV_ID, copies, system=alone(service), max_episode_steps=-1)
    envs.reset(seed=0)
    actions = np.zeros(copies, int)
    drawn = np.concatenate([envs.step(actions)[-1]["duration"].copy() for _ in range(1000)])
    arrives = (drawn <= 1.2 + 1e-9) & (np.random.default_rng(0).random(len(drawn)) > 0.1)
    ends = np.cumsum(np.where(arrives, drawn, 1.2))[arrives]
    gaps = np.diff(ends)
    by_hand = gaps @ (drawn[arrives][:-1] + gaps / 2) / gaps.sum()
    result = short_run(alone(service, cutoff=1.2, loss=0.1), "rr")
    assert result.aoi.exact == pytest.approx(by_hand, rel=0.025)
    assert result.aoi.mean == pytest.approx(result.aoi.exact, rel=0.005)


@pytest.mark.parametrize("keys", [{}, {"outage_share": 0.1, "outage_time": 30, "deadline": 9}])
def test_every_figure_is_that_of_the_model_that_it_stands_for(keys):
    other = Source(aoi_env.Exponential(2), 2)
    cut = System([Source(Measured([1, 2, 3, 20]), loss=0.2, cutoff=4, **keys), other])
    same = System([Source(Measured([1, 2, 3]), loss=0.4, timeout=4, **keys), other])
    assert cut.features == same.features
    for bound in (aoi_env.lower_bounds, aoi_env.tight_bound, aoi_env.objective_bound):
        assert_close(bound(cut), bound(same))
    assert_close(aoi_env.source_parameters(cut), aoi_env.source_parameters(same))
    for name in ("rr", "whittle", "look-ahead", "adaptive-index", "relaxed-index", "live"):
        found, expected = (short_run(s, name, steps=2000).to_dict() for s in (cut, same))
        # But for the duty: the source sends all four of its replies, of mean 6.5 in place of 2.
        duty = expected["sources"][0]["duty"]
        duty |= {key: value and value * 6.5 / 2 for key, value in duty.items()}
        assert_close(found, expected, name)


def test_under_replay_a_slow_reply_becomes_a_failure():
    service = Measured.from_trace([1, 9, 2, -1], replay=True, failure_times=[30])
    env = make_env(alone(service, cutoff=3))
    env.reset(seed=0)
    steps = [(info["duration"], info["delivered"]) for *_, info in map(env.step, [0] * 8)]
    first = steps.index((1, True))
    assert steps[first : first + 4] == [(1, True), (3, False), (2, True), (3, False)]


@pytest.mark.parametrize("service", [aoi_env.Lognormal(1, 9), Measured([1, 2, 9], lost=[1])])
def test_it_is_stored_as_it_was_given(service, tmp_path):
    system = alone(service, cutoff=2.5)
    (path,) = aoi_env.save_system(system, tmp_path / "system.toml")
    assert "format = 3" in path.read_text()
    assert aoi_env.load_system(path) == system != system.without("cutoff") == alone(service)
    assert aoi_env.load_system(json.loads(json.dumps(asdict(system), default=dict))) == system
    assert replace(system.sources[0], weight=2).service == service
    assert policies.make("whittle", system).system == system


def test_a_table_takes_it_in_any_unit(tmp_path):
    (tmp_path / "s.csv").write_text("mean (ms),scov,cutoff (s)\n1,1,0.001\n")
    system = aoi_env.load_system(tmp_path / "s.csv")
    assert aoi_env.analyze_pattern(system, [0]).aoi == pytest.approx(1.418023)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"mean": 30, "timeout": 20, "loss": 0.1}, ["cuts nothing short", "cutoff"]),
        ({"mean": 30, "timeout": 300, "loss": 0.1}, []),
        ({"mean": 30, "timeout": 300, "cutoff": 50}, ["has no effect"]),
        ({"samples": [1, 2], "lost": [1], "failure_times": [3], "cutoff": 9}, ["slower replies"]),
        ({"mean": 1, "cutoff": 1, "duty_cycle": 0.1}, []),
        ({"mean": 1, "cutoff": 1, "duty_cycle": 0.1, "max_credit": 2}, []),
    ],
)
def test_what_would_surprise_is_said(keys, words, caplog):
    system = aoi_env.load_system({"sources": [keys]})
    said = caplog.messages
    assert len(said) == bool(words)
    assert all(word in said[0] for word in words)
    short_run(system, "rr", steps=100)
    assert caplog.messages == 2 * said


def test_a_cutoff_that_nothing_meets_is_refused():
    with pytest.raises(InputError, match="never deliver"):
        alone(aoi_env.Deterministic(2), cutoff=1)
    channel = {"transitions": [[0.5, 0.5]] * 2, "period": 1, "loss": [0, 0], "slowdown": [1, 2]}
    with pytest.raises(InputError, match="slowdown"):
        alone(aoi_env.Exponential(1), cutoff=1, channel=channel)


def test_an_abandoned_reply_spends_the_duty_cycle_in_full(aoi):
    """Each poll makes the source transmit for 1 on average, whenever the poller gives up."""
    system = alone(aoi_env.Exponential(1), cutoff=0.5, duty_cycle=0.1)
    for name in ("annealed", "adaptive-index"):
        result = short_run(system, name, 200_000)
        (source,) = result.sources
        assert source.duty.mean == pytest.approx(source.sampling_rate.mean, rel=0.03), name
        assert 0.09 < source.sampling_rate.mean < 0.101, name
        assert (result.over_budget, result.disagreements) == ([], []), name
    aoi_env.save_system(replace(system, unit="s"), "s.toml")
    designed = json.loads(aoi("design", "s.toml", "--json")[1])
    assert designed["sources"][0]["duty"] == pytest.approx(designed["sampling_rate"])
    assert designed["busiest_hour"][0] == pytest.approx(0.1 * 3600, rel=0.15)


def test_and_the_credit_too():
    system = alone(aoi_env.Exponential(1), cutoff=0.5, duty_cycle=0.1, max_credit=3)
    result = short_run(system, "round-robin", 400_000)
    assert result.sampling_rate.mean == pytest.approx(0.1, rel=0.03)
    assert result.sources[0].duty.mean == pytest.approx(0.1, rel=0.01)
    assert result.warnings == []
