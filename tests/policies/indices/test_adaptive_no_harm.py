"""`adaptive-index` on lopsided systems, and with a device that dies."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import short_run, slow

import aoi_env
import policies
from aoi_env import System
from policies.indices.tables import tables_of

HIGH_LOSS = System.from_moments([1, 10], 1, 0, loss=[0.99, 0], timeout=[10, None])
TINY_DUTY = System.from_moments([5, 1], [1, 2], [4, 0.25], loss=[0.01, 0.3], duty_cycle=[1e-3, 1])


@pytest.mark.parametrize(
    ("system", "near"),
    [
        (HIGH_LOSS, 105.5),
        (TINY_DUTY, 428),
        # Waiting for 3 after each delivery gives cycles of mean 5 and mean square 27.
        (System.from_moments([1], 1, 0, loss=0.5, duty_cycle=0.4, idle_time=1), 1 + 27 / 10),
    ],
)
def test_it_is_near_the_best_that_is_known(system, near):
    result = short_run(system, "adaptive-index")
    assert (result.refined.mean, result.over_budget) == (pytest.approx(near, rel=0.03), [])


@pytest.mark.parametrize(
    ("size", "keys"),
    [
        (4, {"loss": 0.5, "age_power": 4}),
        (6, {"loss": 0.9, "deadline": 110, "objective": "deadline"}),
        pytest.param(4, {"loss": 0.6, "age_power": 3, "duty_cycle": 0.26}, marks=pytest.mark.slow),
    ],
)
def test_it_does_not_trail_max_age_where_long_runs_of_losses_are_costly(size, keys):
    system = System.from_moments([1] * size, 1, 0, **keys)
    ours, theirs = (short_run(system, name, 1_000_000) for name in ("adaptive-index", "max-age"))
    assert ours.over_budget == theirs.over_budget == []
    assert ours.refined.mean < 1.05 * theirs.refined.mean


@pytest.mark.slow
def test_it_keeps_a_duty_cycle_that_needs_more_waits_than_a_pattern_holds():
    """A poll needs 100 million waits, and the longest pattern has a tenth of that."""
    system = System.from_moments([1], 1, 0, duty_cycle=1e-5, idle_time=1e-3)
    result = short_run(system, "adaptive-index", 50_000_000, warmup=0)
    assert (1 - result.idle_share) * result.steps < 1.5


def test_a_source_of_no_weight_does_not_make_the_others_late():
    keys = {"loss": [0.05, 0], "deadline": [5.1, None], "objective": "deadline"}
    system = System.from_moments([1, 0], [0.1, 5], [1, 4], **keys)
    assert short_run(system, "adaptive-index").refined.high < 0.002


def test_without_its_state_it_follows_the_index_and_not_one_slot_of_a_pattern():
    env, policy = aoi_env.NetworkEnv(HIGH_LOSS), policies.make("adaptive-index", HIGH_LOSS)
    assert policy.follows_a_pattern
    ages = ({"ages": ages} for ages in ([1e5, 1], [1, 1e5]))
    assert [policy.predict(env.reset(options=each)[0])[0] for each in ages] == [0, 1]


def dead_share(told, dead, timeout):
    """Of the time, and the others' AoI over round robin's."""
    sources = list(told.sources)
    sources[dead] = replace(sources[dead], loss=1 - 1e-15, timeout=timeout)
    ours, theirs = (
        short_run(System(sources), name, 50_000, assumed=told) for name in ("adaptive-index", "rr")
    )
    weights = np.delete(told.weights, dead)
    ages = (weights @ np.delete([s.aoi.mean for s in r.sources], dead) for r in (ours, theirs))
    return ours.sources[dead].sampling_rate.mean * timeout, next(ages) / next(ages)


@pytest.mark.parametrize("seed", range(12))
def test_it_learns_what_the_failures_of_a_dead_device_take(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 12)
    told = System.from_moments(rng.uniform(1, 8, size), rng.uniform(6, 80, size), rng.uniform(0, 1))
    share, ratio = dead_share(
        told, int(np.argmax(told.weights / told.means)), rng.uniform(100, 3000)
    )
    assert (0 < share < 0.2, ratio < 1) == (True, True)


@pytest.mark.parametrize(("system", "most"), [(TINY_DUTY, 0.2), (HIGH_LOSS, 0.4)])
def test_a_plainer_rule_gives_way_when_a_device_dies(system, most):
    """The rule alone would spend over nine tenths of the time on the dead device."""
    assert policies.make("adaptive-index", system).follows != "index"
    assert dead_share(system, 1, 300)[0] < most


def test_a_tiny_duty_cycle_overflows_nothing():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        tables = tables_of(System.from_moments([1, 0], 1, 0, duty_cycle=1e-7))
    assert np.isfinite(tables[0]["weight"]).all()


def crowd(size):
    """A fifth of the sources count for little and have a `max_late`, which round robin keeps."""
    limited = size * 11 // 51
    is_limited = np.arange(size) < limited
    return System.from_moments(
        np.where(is_limited, 1, 9),
        1,
        0.25,
        deadline=[size * 600 / 510 if each else None for each in is_limited],
        max_late=[0.05 if each else None for each in is_limited],
    )


@pytest.mark.parametrize("name", ["adaptive-index", *slow("network-ppo")])
@pytest.mark.parametrize("size", [510, *slow(2000, 6000)])
def test_it_keeps_a_max_late_at_any_size(size, name):
    system = crowd(size)
    result = short_run(system, name, 40 * size, warmup=5 * size)
    assert max(source.late.mean for source in result.sources[: size * 11 // 51]) <= 0.05
    assert result.aoi.mean < 1 + size / 2  # round robin's, but for the variance
