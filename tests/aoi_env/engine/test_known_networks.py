"""Reference values and known answers for arrivals, relays, servers, tails and waiting."""

import math

import gymnasium as gym
import numpy as np
import pytest
from support import make_env, short_run

import aoi_env
import evaluation
import policies
from aoi_env import InputError, Measured, Source, System, load_system

PATTERN = [2, 0, 1, 2, 0, 2, 1]
PLAIN = np.array([7.788220, 11.678423, 13.286680])
RELAY, POISSON = {"relay_loss": 0.25, "relay_delay": 3}, {"arrival_interval": 4}


@pytest.mark.parametrize(
    ("keys", "idles", "expected"),
    [
        (RELAY, 0, [14.163036, 19.052969, 20.386986]),
        (POISSON, 0, PLAIN + 4),
        (POISSON | {"arrivals": "periodic"}, 0, PLAIN + 2),
        (RELAY | POISSON | {"timeout": 10}, 1, [28.944167, 39.186640, 42.033035]),
        (
            RELAY | POISSON | {"outage_share": 0.2, "outage_time": 20},
            1,
            [26.071722, 32.256892, 33.736196],
        ),
    ],
)
def test_reference_patterns(keys, idles, expected):
    system = System.from_moments(
        1, [1, 2, 3], loss=[0.1, 0.3, 0.5], poll_time=0.5, idle_time=2, **keys
    )
    exact = aoi_env.analyze_pattern(system, PATTERN + ["idle"] * idles)
    assert exact.source_aoi == pytest.approx(expected, abs=1e-6)
    assert (exact.peak_aoi is None) == ("arrival_interval" in keys)
    assert aoi_env.lower_bounds(system).age_agnostic < exact.aoi


def test_random_polls_behind_a_relay():
    system = System.from_moments([1, 2], [1, 3], loss=0.1, **RELAY)
    run = short_run(system, "uniform")
    for estimate in (run.aoi, run.peak_aoi):
        assert estimate.mean == pytest.approx(estimate.exact, rel=0.01)


@pytest.mark.parametrize(
    ("name", "round_robin", "index", "goal"),
    [
        ("deadlines", 0.170, 0.170, 0.110),
        ("batteries", 19.98, 19.9, 18.1),
        ("periodic", 26.9909, 27.2, 19.3),
        ("poisson", 30.6182, 54.7, 29.5),
        ("relayed", 26.6182, 23.6, 23.0),
        ("radios", 6.1182, 5.56, 5.65),
        ("control", 0.196, 0.30, 0.039),
        ("plant", 0.420, 0.62, 0.41),
    ],
)
def test_suite_v2(name, round_robin, index, goal):
    plain, *others = (
        short_run(name, p).objective for p in ("rr", "variance-index", "adaptive-index")
    )
    assert plain.exact is None or plain.exact == pytest.approx(round_robin, abs=5e-5)
    for found, expected in ((plain, round_robin), (others[0], index)):
        assert abs(found.mean - expected) < max(0.01 * expected, found.high - found.mean)
    assert others[1].mean < goal


def test_the_tail_the_lateness_and_the_mean_square_of_one_exponential_source():
    system = System.from_moments(1, 1, deadline=3, age_power=2)
    result = evaluation.evaluate(system, "rr", 4_000_000, tails=True)
    (source,) = result.sources
    assert (result.objective.mean, source.late.mean) == pytest.approx(
        (6, 4 * math.exp(-3)), rel=0.01
    )
    assert source.tail.above([3]) == pytest.approx([source.late.mean], rel=1e-4)
    for level, age in source.quantiles.items():
        assert (
            (1 + 1.01 * age) * math.exp(-1.01 * age)
            < 1 - level
            < (1 + 0.99 * age) * math.exp(-0.99 * age)
        )


def test_quantiles_of_a_fixed_sawtooth_on_many_paths():
    class Oldest:
        def predict(self, observation):
            return (observation * scale).argmax(axis=-1), None

    system = System.from_moments(1, [1e-3, 7e-3], 0)
    scale = policies.make("rr", system).age_scale
    for source, mean in zip(
        short_run(system, Oldest(), 6400, tails=True).sources, system.means, strict=True
    ):
        assert source.quantiles == pytest.approx(
            {q: mean + 8e-3 * q for q in (0.5, 0.9, 0.99, 0.999)}, 0.008
        )


@pytest.mark.parametrize(
    ("service", "least"), [(aoi_env.Exponential(1), 1.9012), (Measured([0, 2]), 8**0.5 - 1)]
)
def test_the_optimum_waits(service, least):
    system = System([Source(service)], idle_time=0.02)
    best = policies.make("optimal", system)
    assert best.aoi == pytest.approx(least, abs=2e-4)
    assert short_run(system, best, 20_000_000).aoi.mean == pytest.approx(least, rel=0.004)
    assert best.predict(np.zeros(1))[0] == 0  # Polling-v0 cannot wait
    assert policies.make("optimal", System([Source(service)])).aoi == pytest.approx(2, rel=1e-3)


def test_two_servers_and_credit_on_paper():
    system = System.from_moments(
        1,
        [2, 3, 1],
        0,
        servers=2,
        idle_time=0.5,
        duty_cycle=[0.5, 1, 1],
        max_credit=[0, None, None],
    )
    env = gym.make("aoi_env/Network-v0", system=system).unwrapped
    env.reset(seed=0, options={"ages": [0, 0, 0]})
    for action, duration, ages, server, mask in [
        (0, 0, [0, 0, 0], 1, [0, 1, 1]),
        (0, 0.5, [0.5, 0.5, 0.5], 1, [0, 1, 1]),  # it is busy, so the server waits
        (1, 1.5, [2, 2, 2], 0, [0, 0, 1]),  # and now in debt by 2, for 4
        (2, 1, [3, 3, 1], 0, [0, 0, 1]),
        (3, 0.5, [3.5, 3.5, 1.5], 0, [0, 0, 1]),  # both are free, and the lower goes first
        (2, 0, [3.5, 3, 1.5], 1, [0, 1, 0]),
    ]:
        seen, *_, info = env.step(action)
        assert (info["duration"], *env.ages) == pytest.approx((duration, *ages))
        assert (seen["server"].argmax(), seen["action_mask"].tolist()) == (server, [*mask, 1])
    assert seen["credit"] * env.age_scale == pytest.approx([-1.25, 0, 0])


def test_a_peak_counts_only_where_the_age_falls():
    system = System.from_moments(1, 1, 0.01, arrivals="periodic", arrival_interval=10)
    assert short_run(system, "rr").peak_aoi.mean == pytest.approx(11.5, rel=0.01)


def test_periodic_samples_in_step_with_the_polls_have_no_formula():
    locked = System.from_moments(1, [1, 1], 0, arrivals="periodic", arrival_interval=4)
    runs = [short_run(locked, "rr", 20_000, seed) for seed in (0, 1)]
    assert (runs[0].aoi.exact, aoi_env.lower_bounds(locked).age_agnostic) == (None, None)
    assert "depends on their phase" in runs[0].warnings[-1]
    assert all(run.aoi.low < 2 + 4 / 2 < run.aoi.high for run in runs)  # the mean over the phases
    free = System.from_moments(1, [1, 1], 0, arrivals="periodic", arrival_interval=math.pi + 1e-3)
    assert short_run(free, "rr").aoi.exact == pytest.approx(2 + (math.pi + 1e-3) / 2)


def test_the_bound_for_any_policy_with_servers_and_credit():
    assert aoi_env.lower_bounds(System.from_moments(1, [1] * 4, servers=2)) == pytest.approx(
        (None, 2)
    )
    limited = System.from_moments(1, [1, 1], duty_cycle=[0.1, 1], max_credit=[1, None])
    assert aoi_env.lower_bounds(limited).any == pytest.approx(1 + 0.25 / 0.1 + 0.25 / 0.9)
    assert aoi_env.lower_bounds(limited.without("credit")).any == pytest.approx(2)


@pytest.mark.parametrize("name", ["radios", "batteries"])
def test_polling_v0_refuses_what_needs_a_mask(name):
    with pytest.raises(InputError, match="Network-v0"):
        make_env(name)


@pytest.mark.parametrize(
    ("source", "system", "key"),
    [
        ({"arrivals": "periodic"}, {}, "arrival_interval"),
        ({"arrivals": "often", "arrival_interval": 1}, {}, "arrivals"),
        ({"relay_loss": 1}, {}, "relay_loss"),
        ({"relay_delay": -1}, {}, "relay_delay"),
        ({"max_late": 0.1}, {}, "deadline"),
        ({"deadline": 1, "max_late": 5}, {}, "max_late"),
        ({"age_power": 0}, {}, "age_power"),
        ({"duty_cycle": 10}, {}, "duty_cycle"),
        ({"max_credit": math.nan}, {}, "max_credit"),
        ({}, {"servers": 2}, "servers"),
        ({}, {"objective": "deadline"}, "objective"),
        ({}, {"objective": "peak"}, "objective"),
    ],
)
def test_a_bad_key_is_named(source, system, key):
    with pytest.raises(InputError, match=key):
        load_system({"sources": [{"mean": 1} | source]} | system)


def test_every_key_survives_files_and_specs(tmp_path):
    from gymnasium.envs.registration import EnvSpec
    from networks import every_key

    system = every_key(np.random.default_rng(0), 2, "deadline")
    aoi_env.save_system(system, tmp_path / "s.toml")
    spec = EnvSpec.from_json(
        gym.make("aoi_env/Network-v0", system=load_system("plant")).spec.to_json()
    )
    assert (load_system(tmp_path / "s.toml"), load_system(spec.kwargs["system"])) == (
        system,
        load_system("plant"),
    )
    (tmp_path / "s.csv").write_text(
        "mean (ms),Deadline (s),duty cycle,max credit,arrivals,arrival interval,servers,objective\n"
        "2,1,1%,0,Periodic,5,2,deadline\n3,,,,,,2,deadline\n"
    )
    table = load_system(tmp_path / "s.csv")
    keys = {"deadline": 1000, "duty_cycle": 0.01, "max_credit": 0, "arrival_interval": 5}
    assert table.sources[0].link == pytest.approx(keys | {"arrivals": "periodic"})
    assert (table.sources[1].link, table.servers, table.objective) == ({}, 2, "deadline")


def test_it_is_the_cycle_that_keeps_in_step():
    keys = {"arrivals": ["periodic", "poisson", "poisson"], "arrival_interval": [4, None, None]}
    odd = System.from_moments(1, [0.0566123, 0.9433877, 1], 0, idle_time=math.pi, **keys)
    assert aoi_env.analyze_pattern(odd, [0, 1, 2]) is None
    assert aoi_env.analyze_pattern(odd, [0, 1, 2, "idle"]) is not None
    shared = System.from_moments(1, 1, [0, 1, 1], servers=2, **keys)
    assert aoi_env.analyze_pattern(shared, "0/1,2") is None
    assert aoi_env.analyze_pattern(shared, "0,1/2").source_aoi[0] == pytest.approx(4.25)


def test_an_interval_allows_for_the_offsets_between_periodic_sources():
    runs = [short_run("periodic", "variance-index", 100_000, seed).aoi for seed in range(12)]
    means = [run.mean for run in runs]
    assert np.ptp(means) > 0.01 * np.mean(means)
    assert sum(run.low < np.mean(means) < run.high for run in runs) >= 10
