"""`relaxed-index` where it cannot see a state, and where the relaxation is a poor guide."""

import re
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import short_run, slow

import aoi_env
import policies
from aoi_env import Source, System

ON_OFF = {"period": 1, "loss": [0, 1], "transitions": [[0.99, 0.01], [0.03, 0.97]]}


def objective(system, policy, steps=200_000):
    return short_run(system, policy, steps).refined.mean


def best_baseline(system, steps=200_000):
    return min(objective(system, name, steps) for name in ("round-robin", "max-age"))


def test_it_backs_off_from_a_hidden_channel_that_is_bad():
    """Under one seed both meet the same channel, whose spells are most of the noise."""
    system = System.from_moments([1] * 10, 1, 0, channel=ON_OFF)
    policy = policies.make("relaxed-index", system)
    assert objective(system, policy, 600_000) < min(objective(system, "rr", 600_000), 16.09)
    assert policy.follows == "index"


def test_it_backs_off_from_a_hidden_queue_that_is_empty():
    system = System.from_moments(1, 1, queue=8, arrival_interval=[8, 8, 8, 8, 100])
    policy = policies.make("relaxed-index", system)
    assert objective(system, policy, 1_000_000) < min(objective(system, "rr", 1_000_000), 31.5)
    assert policy.follows == "index"


@pytest.mark.parametrize(
    "keys",
    [
        {"arrival_interval": 12, "queue": 4, "channel": ON_OFF | {"period": 3}},
        *slow(
            {"arrival_interval": 25, "queue": 3, "arrivals": "periodic"},
            {"arrival_interval": 40, "channel": ON_OFF, "servers": 2},
            {"channel": ON_OFF | {"period": 50}, "observed": "channel"},
        ),
    ],
)
def test_the_index_itself_does_well_with_more_beside_an_outage(keys):
    system = System.from_moments(range(1, 7), 1, 0, outage_share=0.1, outage_time=200, **keys)
    policy = policies.make("relaxed-index", system)
    assert objective(system, policy) < best_baseline(system)
    assert policy.follows.endswith("index")


def test_through_predict_its_belief_is_that_of_the_forward_algorithm():
    """Two servers poll in whole slots, so that the channel moves a whole number of times."""
    from policies.indices.relaxed.rule import BELIEF

    moves = np.array([[0.95, 0.05], [0.1, 0.9]])
    success = 0.8 * np.array([0.9, 0.2])
    channel = {"period": 1, "loss": [0.1, 0.8], "transitions": moves}
    system = System.from_moments([1] * 5, 1, 0, loss=0.2, channel=channel, servers=2)
    policy = policies.make("relaxed-index", system)
    env = gym.make("aoi_env/Network-v0", system=system, max_episode_steps=-1)
    seen, state = env.reset(seed=0)[0], None
    beliefs, polled_at, awaited = np.tile([2 / 3, 1 / 3], (5, 1)), np.zeros(5), set()
    clock, gaps = 0.0, []
    for step in range(400):
        action, state = policy.predict(seen, state)
        for n in [n for n in awaited if seen["action_mask"][n]]:
            beliefs[n] *= 1 - success if seen["failures"][n] else success
            beliefs[n] /= beliefs[n].sum()
            awaited.remove(n)
            if step > 100:
                gaps.append(abs(beliefs[n] - state[0][0, n, BELIEF:]).max())
        beliefs[action] @= np.linalg.matrix_power(moves, round(clock - polled_at[action]))
        polled_at[action] = clock
        awaited.add(int(action))
        seen, _, _, _, info = env.step(action)
        clock += info["duration"]
    assert len(gaps) > 250
    assert max(gaps) < 0.01


def test_it_works_out_what_it_needs_from_the_ages_of_polling_v0():
    keys = {"channel": [ON_OFF, ON_OFF, None, None], "queue": [None, None, 8, 8]}
    system = System.from_moments(1, 1, 0, arrival_interval=[None, None, 8, 50], **keys)
    policy = policies.make("relaxed-index", system)
    envs = gym.make_vec("aoi_env/Polling-v0", 40, system=system, max_episode_steps=-1)
    seen, state, polls = envs.reset(seed=0)[0], None, np.zeros(4)
    for _ in range(600):
        actions, state = policy.predict(seen, state)
        seen = envs.step(actions)[0]
        polls += np.bincount(actions, minlength=4)
    expected = [source.sampling_rate.mean for source in short_run(system, policy, 100_000).sources]
    assert polls / polls.sum() == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("arrivals", [*slow("poisson"), "periodic"])
def test_it_polls_again_for_a_sample_that_a_relay_may_have_lost(arrivals):
    keys = {"arrival_interval": 60, "arrivals": arrivals, "relay_loss": 0.5}
    relayed = Source(aoi_env.Deterministic(1), **keys)
    system = System([relayed] * 4 + [Source(aoi_env.Exponential(1))])
    policy = policies.make("relaxed-index", system)
    assert objective(system, policy, 600_000) < 1.04 * objective(system, "rr", 600_000)
    assert policy.follows == "index"


@pytest.mark.slow
def test_a_backlog_that_it_sees_does_not_starve():
    keys = {"queue": [19, None, None] * 2, "arrival_interval": [2, None, None] * 2, "speed": 1}
    places = [0, 1, 2, 60, 61, 62]
    system = System.from_moments([1, 5, 5] * 2, 1, 0, position=places, observed="samples", **keys)
    policy = policies.make("relaxed-index", system)
    assert objective(system, policy) < best_baseline(system)
    assert policy.follows == "index"


@pytest.mark.parametrize(
    "keys",
    [
        *slow(
            {"means": 0.01, "arrival_interval": 0.24, "observed": "samples", "idle_time": 0.2},
            {
                "weights": [1, 1],
                "scov": 0,
                "arrival_interval": 20,
                "relay_loss": 0.6,
                "idle_time": 5,
            },
        ),
        {"scov": 0, "timeout": 130, "outage_share": 0.006, "outage_time": 29, "idle_time": 1},
    ],
)
def test_with_one_or_two_sources_it_does_not_idle_to_its_harm(keys):
    system = System.from_moments(**keys)
    assert objective(system, "relaxed-index", 400_000) < 1.05 * best_baseline(system, 400_000)


@pytest.mark.slow
def test_one_source_waits_for_as_long_as_is_optimal():
    """The best policy waits until a fixed age (Sun et al., 2017), which a search finds."""
    cycles = np.maximum(np.linspace(0, 21, 2101)[:, None], [1, 21])
    least = 11 + ((cycles**2).mean(axis=1) / cycles.mean(axis=1) / 2).min()
    system = System([Source(aoi_env.Measured([1, 21]))], idle_time=0.05)
    assert objective(system, "relaxed-index", 3_000_000) == pytest.approx(least, rel=0.005)


def test_it_follows_round_robin_where_that_is_clearly_ahead():
    """Three sources are too few for the relaxation. Without its memory it goes by the index."""
    keys = {"deadline": [7.35, 7.25, 6.23], "arrival_interval": [1.5, 3, 2], "tick": 0.605}
    system = System.from_moments(1, [3.7, 0.676, 0.737], 0, objective="deadline", **keys)
    policy = policies.make("relaxed-index", system)
    assert objective(system, policy) == pytest.approx(objective(system, "rr"), rel=0.02)
    assert policy.follows == "round-robin"
    env = gym.make("aoi_env/Network-v0", system=system, max_episode_steps=-1)
    seen, chosen = env.reset(seed=0)[0], []
    for _ in range(30):
        chosen.append(int(policy.predict(seen)[0]))
        seen = env.step(chosen[-1])[0]
    assert set(chosen) == {0, 1, 2}


def test_it_keeps_a_light_source_within_its_max_late():
    budget = {"deadline": [9] + [None] * 5, "max_late": [0.02] + [None] * 5}
    system = System.from_moments([1, 30, 30, 3, 3, 3], 1, 0.1, **budget)
    result = short_run(system, "relaxed-index", 200_000)
    assert result.sources[0].late.mean <= 0.02
    assert result.refined.mean < 0.9 * objective(system, "rr")


def test_it_refuses_a_max_late_among_too_many_sources_for_a_trial():
    system = System.from_moments([1] * 1001, deadline=2000, max_late=0.1)
    with pytest.raises(aoi_env.NotApplicableError, match="max_late for up to 1,000 sources"):
        policies.make("relaxed-index", system)


def test_a_channel_keeps_its_spells_though_no_policy_reads_what_is_observed():
    """Polled in every slot, the age is 1.5 plus the mean time since the channel was good."""
    system = System.from_moments([1, 1], 1, 0, channel=ON_OFF, observed="channel", servers=2)
    assert objective(system, "rr", 1_000_000) == pytest.approx(1.5 + 0.25 / 0.03, rel=0.08)


@pytest.mark.parametrize(("places", "true"), [(1, 10 / 3), (2, 23 / 7), (1000, 3.5)])
def test_the_manuals_recipe_gives_the_markovian_queues(places, true):
    """An idle slot delays a sample by half its length at the most, on average."""
    page = Path(aoi_env.__file__).parents[1] / "docs" / "problems.md"
    row = next(line for line in page.read_text().splitlines() if "M/M/1/K |" in line)
    recipe = "\n".join(re.findall(r"`(\w+ = [^`]+)`", row)).replace("K", str(places))
    system = System.from_moments(means=1, arrival_interval=2, **tomllib.loads(recipe))
    found = short_run(system, "relaxed-index", 5_000_000).refined
    assert found.low - 0.01 < true < found.high
    assert found.high - found.low < 0.1
