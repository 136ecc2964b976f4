"""`adaptive-index`, and users' indices, on links that time out and go down."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import short_run

import aoi_env
import policies
from aoi_env import Measured, Source, System, load_system


def aoi_of(*arguments, **options):
    return short_run(*arguments, **options).aoi.mean


def test_reference_figures():
    assert aoi_of("outages", "rr", 4_000_000) == pytest.approx(50.4, rel=0.01)
    assert aoi_of("outages", "variance-index", 4_000_000) == pytest.approx(157, rel=0.02)
    assert aoi_of("outages", "adaptive-index") < 50.0
    assert short_run("surprise", "adaptive-index", 8_000_000).refined.high < 24.0


@pytest.mark.parametrize("system", ["three-mixed", "mcs-wide:n=10", "mcs-b", "lossy"])
def test_without_the_new_keys_it_is_the_variance_index(system):
    ours, theirs = (aoi_of(system, name, 200_000) for name in ("adaptive-index", "variance-index"))
    assert ours == pytest.approx(theirs, rel=0.005 if system == "lossy" else 1e-3)


def random_links(rng):
    def spread(low, high, size=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    size = round(spread(2, 200))
    means = spread(1, rng.choice([1.01, 4, 16]), size)
    return System.from_moments(
        spread(1, rng.choice([1.01, 10, 100]), size),
        means,
        rng.choice([0, 0.25, 1, 3]),
        loss=rng.uniform(0, rng.choice([0, 0.1, 0.4]), size),
        timeout=means * spread(1, 20, size),
        outage_share=rng.uniform(0, rng.choice([0.1, 0.3, 0.5]), size),
        outage_time=means.mean() * rng.choice([1, size]) * spread(2, 30),
    )


@pytest.mark.slow
def test_it_never_trails_round_robin_on_random_links():
    systems = [random_links(np.random.default_rng(seed)) for seed in range(30)]
    ratios = [aoi_of(s, "adaptive-index", 100_000) / aoi_of(s, "rr", 100_000) for s in systems]
    assert max(ratios) < 1.02
    assert np.mean(ratios) < 0.92


@pytest.mark.parametrize("features", [(), ("loss", "timeout"), ("loss", "timeout", "outage")])
@pytest.mark.parametrize("dead", [0, 9])
def test_a_dead_device_costs_the_others_little(features, dead):
    healthy = load_system("outages").only(*features)
    sources = list(healthy.sources)
    sources[dead] = replace(sources[dead], loss=1 - 1e-15)
    runs = (
        short_run(s, "adaptive-index", 200_000, assumed=healthy) for s in (healthy, System(sources))
    )
    well, ill = (
        np.delete([s.aoi.mean for s in r.sources] * healthy.weights, dead).sum() for r in runs
    )
    assert ill < 1.2 * well


def test_it_is_served_soon_after_it_returns():
    healthy = load_system("surprise").assumed
    away = Measured.from_trace([1.0] * 10_000 + [-1.0] * 10_000, True, np.arange(20_000))
    system = System([Source(away, timeout=8), *healthy.sources[1:]], assumed=healthy)
    env, policy = aoi_env.NetworkEnv(system), policies.make("adaptive-index", system)
    seen, peak = env.reset(seed=0)[0], 0
    while peak < 10_000 or env.ages[0] >= peak:
        peak = env.ages[0]
        seen = env.step(policy.predict(seen)[0])[0]
    assert peak < 10_000 + 10 * policy.age_scale[0] / 2


def test_a_users_index_reads_the_time_since_a_poll_and_the_failures():
    @policies.index_policy
    def in_turn(age, source):
        return source.since_poll

    @policies.index_policy
    def twice(age, source):
        return np.inf if source.failures % 2 == 1 else source.since_poll

    env, policy = aoi_env.NetworkEnv("outages"), twice(load_system("outages"))
    seen, turns = env.reset(seed=0, options={"ages": np.arange(1, 11)})[0], in_turn(env.system)
    for poll in range(100):
        assert turns.predict(seen)[0] == 9 - poll % 10
        seen = env.step(9 - poll % 10)[0]
    seen, retries = env.reset(seed=0, options={"ages": np.arange(10)})[0], 0
    for _ in range(500):
        seen, *_, info = env.step(action := policy.predict(seen)[0])
        if seen["failures"][action] == 1:
            assert (info["delivered"], policy.predict(seen)[0]) == (False, action)
            retries += 1
    assert retries > 10


def test_compare_shows_what_a_wrong_model_costs(aoi):
    aoi_env.save_system(told := load_system("outages").only(), "told.toml")
    compare = "compare", "outages", "--assume", "told.toml", "--steps", 50_000, "-p", "annealed"
    (result,) = json.loads(aoi(*compare, "--json")[1])["results"]
    wrong, right = (short_run("outages", "annealed", 50_000, assumed=s) for s in (told, None))
    cost = wrong.refined.mean / right.refined.mean - 1
    found = result["aoi"]["mean"], result["informed_aoi"], result["cost_of_assuming"]
    assert found == pytest.approx((wrong.aoi.mean, right.aoi.mean, cost))
    assert result["informed_refined"] == pytest.approx(right.refined.mean)
    assert f"{cost:.1%}" in aoi(*compare)[1].split("told the truth")[1]


def test_look_ahead_does_not_trail_its_index_at_high_loss():
    system = System.from_moments([1, 3], [7, 8], [0, 5], loss=[0.9, 0])
    assert aoi_of(system, "look-ahead") == pytest.approx(45.0, rel=0.01)


def test_it_does_not_take_plain_losses_for_silence_where_that_is_costly():
    system = System.from_moments(1, [1] * 4, 0.25, loss=0.05, timeout=100)
    assert aoi_of(system, "adaptive-index") < 1.01 * aoi_of(system, "rr")


def test_it_says_so_if_its_state_is_dropped():
    policy = policies.make("adaptive-index", "outages")
    with pytest.warns(UserWarning, match="pass predict's state"):
        [policy.predict(np.ones(10)) for _ in range(100)]
