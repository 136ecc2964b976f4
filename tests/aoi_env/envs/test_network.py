"""`Network-v0`, in its three forms."""

import copy
import itertools
import tracemalloc
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from networks import every_key
from support import assert_close, make_env, short_run

import aoi_env
import policies
from aoi_env import System
from aoi_env.envs import rewards as reference

ID = "aoi_env/Network-v0"


def links(unit=1.0, **keys):
    times = {"timeout": 6 * unit, "outage_time": 30 * unit, "idle_time": 2 * unit}
    means = np.array([1, 2, 4]) * unit
    return System.from_moments([3, 2, 1], means, 0.5, loss=0.1, outage_share=0.2, **times | keys)


def play(env, policy, steps, seed=0, options=None):
    """Each step's action, reward and info."""
    observation, state, played = env.reset(seed=seed, options=options)[0], None, []
    for _ in range(steps):
        action, state = policy.predict(observation, state)
        observation, reward, _, _, info = env.step(action)
        played.append((int(action), reward, info))
    return played


def aoi_of(played):
    return sum(p[2]["area"] for p in played) / sum(p[2]["duration"] for p in played)


@pytest.mark.parametrize("system", ["outages", "surprise", "two-source", "slotted:n=1"])
def test_both_checkers_pass_without_a_warning(system):
    from stable_baselines3.common import env_checker

    with warnings.catch_warnings(action="error"):
        check_env(gym.make(ID, system=system).unwrapped)
        env_checker.check_env(gym.make(ID, system=system))


def test_a_trace_worked_out_on_paper():
    steady = aoi_env.Source(aoi_env.Deterministic(2), 3)
    dead = aoi_env.Source(aoi_env.Deterministic(1), 1, 1 - 1e-15, timeout=5)
    told = System.from_moments([3, 1], [2, 1], 0)
    env = gym.make(ID, system=System([steady, dead], 1, idle_time=4, assumed=told), reward="area")
    scale, (seen, info) = env.unwrapped.age_scale, env.reset(seed=0, options={"ages": [1, 2]})
    assert seen["since_poll"] * scale == pytest.approx([1, 2])
    for action, duration, area, ages, since_poll, failures in [
        (1, 6, 25.5, [7, 8], [7, 5], [0, 1]),
        (0, 3, 26.25, [2, 11], [2, 8], [0, 1]),
        (2, 4, 25, [6, 15], [6, 12], [0, 1]),
        (1, 6, 67.5, [12, 21], [12, 5], [0, 2]),
    ]:
        seen, reward, _, _, stepped = env.step(action)
        assert stepped.keys() == info.keys()
        found = stepped["duration"], stepped["area"], stepped["cost"], -reward
        assert found == pytest.approx((duration, area, area, area))
        assert_close(
            np.float32([seen["age"], seen["since_poll"]] * scale), np.float32([ages, since_poll])
        )
        assert (seen["failures"].tolist(), seen["action_mask"].tolist()) == (failures, [1, 1, 1])


def test_the_three_forms_agree():
    from aoi_env.sb3 import NetworkVecEnv

    single, native, sb3 = gym.make(ID), gym.make_vec(ID, 1), NetworkVecEnv(1)
    assert isinstance(native, aoi_env.NetworkVectorEnv)
    sb3.seed(4)
    seen = single.reset(seed=4)[0], native.reset(seed=4)[0], sb3.reset()
    for action in np.random.default_rng(0).integers(11, size=200):
        for batch in seen[1:]:
            assert_close({key: rows[0] for key, rows in batch.items()}, seen[0])
        steps = single.step(action), native.step([action]), sb3.step(np.array([action]))
        assert [steps[1][1][0], steps[2][1][0]] == pytest.approx([steps[0][1]] * 2, rel=1e-6)
        seen = [step[0] for step in steps]


@pytest.mark.parametrize("name", ["plant", "many sources", "every key"])
def test_each_of_many_copies_shows_what_it_would_alone(name):
    if name == "many sources":
        system = System(replace(s, name="") for s in aoi_env.load_system("outages").sources * 40)
    else:
        system = name if name == "plant" else every_key(np.random.default_rng(0), servers=2)
    envs = gym.make_vec(ID, 100, system=system, max_episode_steps=None)
    singles = {row: aoi_env.NetworkEnv(system) for row in (0, 34, 99)}
    rng, size = np.random.default_rng(0), len(envs.system)
    actions = rng.integers(1, size + 1, (2500, 100))  # source 0 grows old enough to be compressed
    for step, action in enumerate(actions):
        if step in (0, 500):
            chosen = np.arange(100) < (50 if step else 100)
            shown = envs.reset(seed=range(step, step + 100), options={"reset_mask": chosen})[0]
            alone = {r: env.reset(seed=step + r)[0] for r, env in singles.items() if chosen[r]}
        else:
            shown, rewards = envs.step(action)[:2]
            steps = {row: env.step(action[row]) for row, env in singles.items()}
            assert [rewards[row] for row in steps] == [own[1] for own in steps.values()]
            alone = {row: own[0] for row, own in steps.items()}
        for row, own in alone.items():
            assert list(shown) == list(own)
            assert all(np.array_equal(shown[key][row], own[key]) for key in own)
    assert shown in envs.observation_space
    assert max(own["age"].max() for own in alone.values()) > 16


@pytest.mark.parametrize("field", ["age", "since_poll", "failures", "credit"])
def test_copies_compress_a_field_that_is_high_as_one_environment_does(field):
    keys = {"failures": {"loss": 0.99}, "credit": {"duty_cycle": 0.9, "max_credit": 500}}
    system = System.from_moments([1, 1e-4], [1, 1], 1, idle_time=9, **keys.get(field, {}))
    envs, highest = gym.make_vec(ID, 27, system=system), 0
    singles = [aoi_env.NetworkEnv(system) for _ in range(27)]
    envs.reset(seed=range(27))
    for seed, env in enumerate(singles):
        env.reset(seed=seed)
    for _ in range(40):
        actions = np.arange(27) % 3
        shown = envs.step(actions)[0][field]
        alone = [env.step(action)[0][field] for env, action in zip(singles, actions, strict=True)]
        assert np.array_equal(shown, alone)
        highest = max(highest, shown.max())
    assert highest > 17


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_nothing_that_copies_return_shares_memory(mode):
    envs = gym.make_vec(ID, 3, system="plant", max_episode_steps=3, autoreset_mode=mode)
    envs.reset(seed=0)
    arrays = []
    for _ in range(6):
        shown, *others, info = envs.step(np.zeros(3, int))
        arrays += [*shown.values(), *others, *(v for k, v in info.items() if k != "final_info")]
    assert not any(np.shares_memory(*pair) for pair in itertools.combinations(arrays, 2))


def test_copies_are_refused_where_they_would_not_fit(monkeypatch):
    def run(copies):
        envs = gym.make_vec(ID, copies, system="plant")
        envs.reset(seed=0)
        envs.step(np.zeros(copies, int))

    run(2)  # to compile
    tracemalloc.start()
    run(2000)
    taken = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": taken, "SC_PAGE_SIZE": 1}.get)
    with pytest.raises(aoi_env.InputError, match="2,000 environments would take"):
        gym.make_vec(ID, 2000, system="plant")


def test_nothing_depends_on_the_time_unit():
    plays = [
        play(gym.make(ID, system=links(unit)), policies.make("adaptive-index", links(unit)), 300)
        for unit in (1, 2.0**-20)
    ]
    assert [p[0] for p in plays[0]] == [p[0] for p in plays[1]]
    assert [p[1] for p in plays[0]] == pytest.approx([p[1] for p in plays[1]], rel=1e-6, abs=1e-9)


def test_an_episode_starts_near_the_steady_state():
    envs = gym.make_vec(ID, 4000, system="outages")
    envs.reset(seed=0)
    infos = [envs.step(np.full(4000, poll % 10))[4] for poll in range(30)]
    area, time = (sum(info[key].sum() for info in infos) for key in ("area", "duration"))
    assert area / time == pytest.approx(50.4, rel=0.05)


@pytest.mark.slow
def test_a_return_over_a_fixed_time_ranks_as_aoi_and_idling_cannot_game_it():
    system, scores = links(), []
    for pattern in ([0, 1, 2], [0, 0, 0, 0, 0, 0, 1, 2], [0, 1, 2, *["idle"] * 9]):
        env = gym.make(ID, system=system, max_episode_steps=-1)
        played = play(env, policies.CyclicPolicy(system, pattern), 12_000)
        within = np.cumsum([p[2]["duration"] for p in played]) < 20_000
        kept = list(itertools.compress(played, within))
        scores.append((aoi_of(kept), sum(p[1] for p in kept)))
    (a, b, c), (x, y, z) = zip(*scores, strict=True)
    assert (x - y) / (b - a) == pytest.approx((x - z) / (c - a), rel=0.01)
    assert (x - z) / (c - a) > 0
    env.reset(seed=0)
    assert sum(env.step(3)[1] for _ in range(1000)) < 100 * -abs(sum(p[1] for p in played[:10]))


def test_the_truth_does_not_show_in_spaces_or_scales():
    told = links()
    true = replace(links(7, outage_time=5), assumed=told, idle_time=told.idle_time)
    envs = [gym.make(ID, system=system).unwrapped for system in (told, true)]
    assert envs[0].observation_space == envs[1].observation_space
    assert envs[0].age_scale == pytest.approx(envs[1].age_scale)


@pytest.mark.parametrize("make", [make_env, lambda system: gym.make(ID, system=system)])
@pytest.mark.parametrize("name", ["whittle", "adaptive-index"])
def test_assumed_gives_through_the_environment_what_evaluate_gives(make, name):
    told, true = links(), replace(links(), sources=tuple(reversed(links().sources)))
    true = System([replace(s, name="") for s in true.sources], assumed=told)
    env = make(true)
    played = play(env, policies.make(name, told), 800, options={"ages": [0, 0, 0]})
    run = short_run(replace(true, assumed=None), name, 800, warmup=0, assumed=told)
    assert aoi_of(played) == pytest.approx(run.aoi.mean)


@pytest.mark.parametrize(("copies", "sources"), [(1, 3), (8, 8), (7, 23)])
def test_every_place_shows_its_age_by_the_documented_formula(copies, sources):
    envs = gym.make_vec(ID, copies, system=System.from_moments(1, [1] * sources))
    scaled = np.resize([0, 3, 16, 17, 900, 15.9, 1e45], (copies, sources))
    shown, _ = envs.reset(seed=0, options={"ages": scaled * envs.unwrapped.age_scale})
    expected = np.where(scaled > 16, 16 + 2 * np.log(np.maximum(scaled - 14, 2) / 2), scaled)
    for field in ("age", "since_poll"):
        assert shown[field] == pytest.approx(np.minimum(expected, 40), rel=1e-6)


def test_the_reference_is_simulated_once_for_a_system_unless_it_runs_a_users_code(monkeypatch):
    runs, simulated = [], reference._simulated
    monkeypatch.setattr(reference, "_simulated", lambda *given: runs.append(1) or simulated(*given))

    def new_runs(**keys):
        before = len(runs)
        gym.make(ID, system=System.from_moments([1, 2], 1.25, name="kept", **keys))
        return len(runs) - before

    assert [new_runs(age_power=each) for each in (2, 2, 3, 2)] == [1, 0, 1, 0]
    assert [new_runs(cost=each) for each in [lambda age: age * age] * 2] == [1, 1]


def test_the_bounds_suit_wrappers_and_hold_a_starved_source():
    env = gym.wrappers.FlattenObservation(gym.make(ID, system=links(), max_episode_steps=-1))
    env = gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(1))
    assert len(set(env.reset(seed=0)[0].tolist())) > 4
    assert all(env.observation_space.contains(env.step(0)[0]) for _ in range(3000))


def test_every_policy_meets_the_same_outages_and_a_copy_goes_on_alike():
    system = System.from_moments(1, [1, 1], 0, outage_share=0.4, outage_time=5, idle_time=1)
    delivered = []
    for other in (0, 1, 2):
        (env := gym.make(ID, system=system)).reset(seed=0, options={"ages": [0, 0]})
        env = copy.deepcopy(env) if other else env
        delivered.append([env.step(action)[4]["delivered"] for action in [0, other] * 200][::2])
    assert delivered[0] == delivered[1] == delivered[2]
    assert 0.4 < np.mean(delivered[0]) < 0.8
