"""Timeouts, outages and idling: the formulas, and simulation against them and against SimPy."""

import json
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import simpy
from support import assert_close, short_run

import aoi_env
import policies
from aoi_env import InputError, System, load_system

PATTERN = [2, 0, 1, 2, 0, 2, 1]
OUTAGES = {"outage_share": 0.2, "outage_time": 20}


def three(**keys):
    shared = {"loss": [0.1, 0.3, 0.5], "poll_time": 0.5, "idle_time": 2}
    return System.from_moments(1, [1, 2, 3], **shared | keys)


def assert_covers(estimates, values):
    for estimate, value in zip(estimates, values, strict=True):
        assert abs(estimate.mean - value) < 2 * (estimate.high - estimate.mean) < 0.05 * value


@pytest.mark.parametrize(
    ("keys", "idles", "expected"),
    [
        ({}, 0, [7.788220, 11.678423, 13.286680]),
        ({"timeout": 10}, 0, [14.451309, 22.505851, 25.764266]),
        (OUTAGES, 0, [13.578262, 18.196176, 19.897544]),
        ({}, 2, [9.208586, 13.270147, 15.191270]),
    ],
)
def test_reference_values_by_formula_and_by_simulation(keys, idles, expected):
    system, pattern = three(**keys), PATTERN + ["idle"] * idles
    exact = aoi_env.analyze_pattern(system, pattern)
    assert exact.source_aoi == pytest.approx(expected, abs=1e-6)
    run = short_run(system, policies.CyclicPolicy(system, pattern))
    assert_covers([source.aoi for source in run.sources], expected)
    assert_covers([run.peak_aoi, run.sampling_rate], [exact.peak_aoi, exact.sampling_rate])


@pytest.mark.parametrize("family", ["lognormal", "uniform", "pareto", "geometric"])
@pytest.mark.parametrize("policy", ["rr", "probabilistic:.5,.3,.2"])
def test_outages_beside_a_timeout_under_any_service(family, policy):
    links = {
        "timeout": [9, None, None],
        "outage_share": [0, 0.3, 0.1],
        "outage_time": [None, 3, 40],
    }
    run = short_run(three(scov=0.1, distribution=family, **links), policy)
    estimates = [*(source.aoi for source in run.sources), run.peak_aoi, run.sampling_rate]
    assert_covers(estimates, [estimate.exact for estimate in estimates])


def simpy_aoi(system, choose, until):
    """Each link is a process of its own. `choose` gets the ages and the number of the poll."""
    env, rng, size = simpy.Environment(), random.Random(0), len(system)
    down, born, area = [False] * size, np.zeros(size), np.zeros(size)

    def link(n, source):
        up_time = source.outage_time * (1 / source.outage_share - 1)
        while True:
            yield env.timeout(rng.expovariate(1 / (source.outage_time if down[n] else up_time)))
            down[n] = not down[n]

    def station():
        for poll in range(10**9):
            start, n = env.now, choose(env.now - born, poll)
            source = system.sources[n]
            yield env.timeout(system.poll_time)
            sampled, fails = env.now, down[n] or rng.random() < source.loss
            yield env.timeout(source.timeout if fails else rng.expovariate(1 / source.service.mean))
            area[:] += ((env.now - born) ** 2 - (start - born) ** 2) / 2
            born[n] = born[n] if fails else sampled

    for n, source in enumerate(system.sources):
        env.process(link(n, source))
    env.process(station())
    env.run(until)
    return (area / until).tolist()


@pytest.mark.parametrize(
    ("policy", "choose"),
    [
        ("pattern:2,0,1,2,0,2,1", lambda ages, poll: PATTERN[poll % 7]),
        ("max-age", lambda ages, poll: ages.argmax()),
    ],
)
def test_outages_with_timeouts_agree_with_simpy_and_have_no_formula(policy, choose):
    system = three(timeout=5, **OUTAGES)
    run = short_run(system, policy, 4_000_000)
    assert [s.aoi.mean for s in run.sources] == pytest.approx(simpy_aoi(system, choose, 2e6), 0.02)
    assert run.aoi.exact is aoi_env.analyze_pattern(system, PATTERN) is None
    assert aoi_env.lower_bounds(system).age_agnostic is None


def test_idling_cannot_beat_a_bound(aoi):
    one = System.from_moments(1, 1, 9)
    assert aoi_env.lower_bounds(one).age_agnostic == pytest.approx(6)
    waiting = replace(one, idle_time=2)
    assert aoi_env.analyze_pattern(waiting, [0, "idle"]).aoi == pytest.approx(4)
    assert aoi_env.lower_bounds(waiting).age_agnostic == pytest.approx(4)
    aoi_env.save_system(one, "one.toml")
    analysed = json.loads(aoi("analyze", "one.toml", "--pattern", "s0,idle,idle", "--json")[1])
    assert (analysed["aoi"], analysed["bounds"]["age_agnostic"]) == pytest.approx((4, 4))
    compare = "compare", "one.toml:idle_time=2", "-p", "optimal", "--steps", 1000, "--json"
    assert json.loads(aoi(*compare)[1])["optimum"] < 4


def test_annealed_designs_for_timeouts_and_outages():
    keys = {"timeout": [30, None, None, None], "outage_share": [0, 0.5, 0, 0], "outage_time": 2}
    system = System.from_moments([1, 2, 3, 4], 1, loss=[0.3, 0, 0, 0], **keys)
    aware, blind = (policies.make("annealed", s) for s in (system, system.only("loss")))
    best, bound = aware.analyze().aoi, aoi_env.lower_bounds(system).age_agnostic
    assert bound < best < 0.93 * aoi_env.analyze_pattern(system, blind.pattern).aoi


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"timeout": 0}, "timeout"),
        ({"timeout": "soon"}, "timeout"),
        ({"outage_share": 1, "outage_time": 1}, "outage_share"),
        ({"outage_share": 0.1}, "outage_time"),
        ({"outage_share": 0.1, "outage_time": -1}, "outage_time"),
    ],
)
def test_a_bad_key_is_named(keys, key):
    with pytest.raises(InputError, match=key):
        load_system({"sources": [{"mean": 1} | keys]})


def test_a_bad_key_of_the_system_is_named():
    for key, value in (("idle_time", 0), ("assumed", "two-source")):
        with pytest.raises(InputError, match=key):
            load_system({"sources": [{"mean": 1}], key: value})
    with pytest.raises(InputError, match="not a source"):
        policies.CyclicPolicy(three(), [0, 1, 2, 3])


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_the_keys_survive_a_file(suffix, tmp_path):
    system = load_system("surprise")
    aoi_env.save_system(system, path := tmp_path / f"s.{suffix}")
    assert load_system(path) == system == load_system(system.to_dict())
    changes = replace(system, assumed=None), replace(system, idle_time=2), system.without("outage")
    assert len({each.digest for each in (system, *changes)}) == 4


def test_a_table_says_that_it_uses_a_column(tmp_path, caplog):
    caplog.set_level("INFO")
    (tmp_path / "s.csv").write_text("mean (ms),timeout (s),outage share,outage time\n2,1,10%,50\n")
    (source,) = load_system(tmp_path / "s.csv").sources
    assert source.link == pytest.approx({"timeout": 1000, "outage_share": 0.1, "outage_time": 50})
    assert "uses the columns 'timeout (s)'" in caplog.text


def test_a_stored_system_of_format_2():
    system = load_system(Path(__file__).parents[2] / "stored" / "format-2" / "links.toml")
    assert (system.idle_time, system.assumed.features) == (3, set())
    assert system.sources[0].link == {"timeout": 8, "outage_share": 0.25, "outage_time": 40}
    measured = system.sources[1].service
    assert_close([measured.clock, measured.failure_times], [[0.0, 10, 20, 30], [7.0]])


def test_outages_at_the_edge_of_arithmetic():
    assert aoi_env.analyze_pattern(three(outage_share=0.2, outage_time=1e20), PATTERN) is None
    assert short_run(three(outage_share=1e-300, outage_time=1e-30), "rr").warnings == []
