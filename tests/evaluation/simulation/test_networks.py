"""Random combinations of all the keys, against a simulator that shares no code with ours."""

import collections
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from networks import GROUPS, every_key, random_network, simulate
from support import assert_close, short_run, slow

import aoi_env
import policies

UNGATED = [group for group in GROUPS if group not in ("credit", "power")]


def drawn(seed, unit=1.0):
    rng = np.random.default_rng(seed)
    if seed < 2:
        return random_network(rng, unit=unit)
    if seed % 2:
        return random_network(rng, UNGATED, 1, unit=unit)
    return every_key(rng, 2 + seed % 4 // 2, ["age", "deadline"][seed % 3 == 0], unit)


def differences(system, result, batches):
    """Of each figure, in standard errors."""
    pairs = [(s.aoi, batches[:, n, 0]) for n, s in enumerate(result.sources)]
    pairs += [(s.duty, batches[:, n, 3]) for n, s in enumerate(result.sources)]
    pairs += [(s.late, batches[:, n, 2]) for n, s in enumerate(result.sources) if s.late]
    costs = batches[..., 2 if system.objective == "deadline" else 1]
    found = []
    for ours, theirs in [*pairs, (result.objective, costs @ system.weights)]:
        error = np.hypot(theirs.std(ddof=1) / np.sqrt(len(theirs)), (ours.high - ours.mean) / 2)
        found.append((ours.mean - theirs.mean()) / (error + 2e-5))
    return np.array(found)


def pattern_and_twin(system):
    patterns = [[*range(k, len(system), system.servers), k, "idle"] for k in range(system.servers)]
    turns = [itertools.cycle([None if n == "idle" else n for n in each]) for each in patterns]
    return policies.CyclicPolicy(system, patterns), lambda server, *_: next(turns[server])


def oldest_and_twin(system):
    def choose(server, ages, is_open):
        return max(range(len(ages)), key=lambda n: ages[n] if is_open[n] else -1)

    return "max-age", choose


def checked_run(system, policy, steps, seed=0):
    result, bounds = short_run(system, policy, steps, seed=seed), aoi_env.lower_bounds(system)
    assert result.aoi.high > max(bounds.any, 0 if result.reads_ages else bounds.age_agnostic or 0)
    if result.aoi.exact:
        assert abs(result.aoi.mean - result.aoi.exact) < 2 * (result.aoi.high - result.aoi.mean)
    return result


@pytest.mark.parametrize("seed", range(14))
def test_agreement_with_a_plain_event_simulator_and_with_the_bounds(seed):
    system = drawn(seed)
    for policy, choose in (pattern_and_twin(system), oldest_and_twin(system)):
        result = checked_run(system, policy, 400_000)
        assert np.abs(differences(system, result, simulate(system, choose, 30_000))).max() < 5


@pytest.mark.slow
def test_hundreds_of_sets_of_features_agree_with_it_and_with_the_formulas():
    """A small bias shows in the mean over the systems with a feature, each with its own draws.

    Shorter runs would bias that mean themselves: one that misses a long outage is low, and sure.
    """
    rng, by_feature, covered = np.random.default_rng(0), collections.defaultdict(list), []
    subsets = rng.permutation(2 ** len(GROUPS))[:300]
    for number, bits in enumerate(subsets):
        system = random_network(rng, [g for k, g in enumerate(GROUPS) if bits >> k & 1])
        policy, choose = (oldest_and_twin if number % 3 == 0 else pattern_and_twin)(system)
        result = checked_run(system, policy, 64_000, number)
        found = differences(system, result, simulate(system, choose, 24_000, number))
        for feature in system.features:
            by_feature[feature].append((found[-1], np.median(np.abs(found))))
        if result.aoi.exact:
            covered.append(result.aoi.low < result.aoi.exact < result.aoi.high)
    assert len(by_feature) == len(GROUPS) + 1  # and several servers
    for feature, pairs in by_feature.items():
        of_objective, typical = np.transpose(pairs)
        assert abs(of_objective.mean()) < 4 / np.sqrt(len(pairs)), feature
        assert typical.max() < 3, feature
    assert len(covered) >= 40
    assert np.mean(covered) >= 0.85  # 95% less three standard errors


@pytest.mark.parametrize("seed", [3, *slow(2, 4, 5, 6)])
def test_adaptive_index_and_annealed_keep_the_budgets_and_beat_round_robin(seed):
    system = drawn(seed)
    plain, *ours = (
        short_run(system, name, 300_000) for name in ("rr", "adaptive-index", "annealed")
    )
    for result in ours:
        assert (result.over_budget, result.starved) == ([], [])
        assert result.aoi.high > aoi_env.lower_bounds(system).any
        assert plain.over_budget or result.objective.mean < 1.02 * plain.objective.mean


@pytest.mark.parametrize("seed", [3, *slow(5, 6)])
@pytest.mark.parametrize("policy", ["rr", "max-age", "adaptive-index"])
def test_the_same_results_in_any_time_unit(seed, policy):
    unit = 2.0**-10 if policy == "adaptive-index" else 1e-3  # its long tuning runs meet near ties
    runs = [short_run(drawn(seed, scale), policy, 3000, warmup=100) for scale in (1, unit)]
    found = [
        [(s.aoi.mean / k, s.duty.mean) for s in r.sources]
        for r, k in zip(runs, (1, unit), strict=True)
    ]
    assert_close(*found)


@pytest.mark.parametrize(
    ("seed", "name"), [(2, "adaptive-index"), (6, "whittle"), (4, "rr"), (2, "dqn")]
)
def test_the_environment_gives_what_evaluate_does_and_polls_no_closed_source(seed, name):
    system = drawn(seed)
    env, policy = (
        gym.make("aoi_env/Network-v0", system=system).unwrapped,
        policies.make(name, system),
    )
    size, scale = len(system), env.age_scale
    seen, state = env.reset(seed=0, options={"ages": [0] * size})[0], None
    serving, sums = [size] * system.servers, np.zeros(3)
    for _ in range(1500):
        assert env.observation_space.contains(seen)
        serving[server := seen["server"].argmax()] = size
        closed = np.isin(range(size), serving) | (seen["credit"] * scale < -1e-8)
        assert env.action_masks().tolist() == seen["action_mask"].tolist() == [*~closed, True]
        serving[server], state = policy.predict(seen, state)
        assert seen["action_mask"][serving[server]]
        seen, *_, info = env.step(serving[server])
        sums += info["duration"], info["area"], info["cost"]
    result = short_run(system, policy, 1500, warmup=0)
    assert sums[1:] / sums[0] == pytest.approx([result.aoi.mean, result.objective.mean])


def test_the_checker_a_copy_and_a_picture_with_every_key():
    env = gym.make("aoi_env/Network-v0", system=drawn(2), render_mode="ansi")
    check_env(env.unwrapped)
    envs = gym.make_vec("aoi_env/Network-v0", 2, system=drawn(2))
    seen = env.reset(seed=1)[0], envs.reset(seed=1)[0]
    for action in np.random.default_rng(0).integers(5, size=100):
        assert_close({key: rows[0] for key, rows in seen[1].items()}, seen[0])
        seen = env.step(action)[0], envs.step([action] * 2)[0]
    strips = env.render().split("served")[1].splitlines()[:3]
    assert all(len(set(strip.split()[0])) > 2 for strip in strips)
