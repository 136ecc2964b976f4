import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from support import ENV_ID, assert_close, make_env, rescaled

import aoi_env
from aoi_env import InputError, System

IDS = [name for name in gym.registry if name.startswith("aoi_env/")]
LOSSY = System.from_moments([3, 1, 2], [1, 2, 4], [1, 0.5, 3], loss=[0.5, 0, 0.2], poll_time=0.25)


def durations(env, actions, seed=None):
    env.reset(seed=seed)
    return [env.step(action)[4]["duration"] for action in actions]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("options", [{}, {"system": LOSSY}, {"system": "slotted:n=1"}])
def test_both_checkers_pass_without_a_warning(env_id, options):
    from stable_baselines3.common import env_checker

    check_env(gym.make(env_id, **options).unwrapped)
    env_checker.check_env(gym.make(env_id, **options))


def test_every_option_against_a_trace_worked_out_on_paper():
    system = System.from_moments([3, 1], [1, 2], 0, poll_time=0.5)
    env = make_env(system, reward="area", max_episode_steps=3)
    observation, _ = env.reset(options={"ages": [2, 4]})
    assert observation * env.unwrapped.age_scale == pytest.approx([2, 4])
    trace = [
        (0, 1.5, 2.5 * 1.5 + 1.125, [1, 5.5], False),
        (1, 2.5, 2.125 * 2.5 + 3.125, [3.5, 2], False),
        (1, 2.5, 3.125 * 2.5 + 3.125, [6, 2], True),
    ]
    for action, duration, area, ages, ends in trace:
        observation, reward, terminated, truncated, info = env.step(action)
        assert_close(info, {"duration": duration, "area": area, "delivered": True})
        assert_close((reward, terminated, truncated), (-area, False, ends))
        assert_close(env.unwrapped.ages, np.array(ages, float))
        assert observation * env.unwrapped.age_scale == pytest.approx(ages)


def test_the_scaled_rewards_against_their_formulas():
    # Two equal exponential sources of mean 2: ρ = 2 + 2 + 1, τ = 2, and each interval is 4.
    system = System.from_moments([1, 1], 2, 1)
    default, sampled = make_env(system), make_env(system, reward="sampled")
    for env in (default, sampled):
        observation, _ = env.reset(seed=1, options={"ages": [2, 6]})
        assert observation == pytest.approx([0.5, 1.5])
    assert default.step(0)[1] == pytest.approx(0.1 * (5 * 2 - (4 * 2 + 8 / 2)) / (5 * 2))
    _, reward, _, _, info = sampled.step(0)
    assert reward == pytest.approx(0.1 * (5 * info["duration"] - info["area"]) / (5 * 2))


def test_every_action_and_outcome_advances_the_clock_and_all_ages():
    env = make_env(LOSSY, max_episode_steps=-1)
    env.reset(seed=0)
    ages, lost = np.zeros(3), np.zeros(3)
    for step in range(6000):
        action = step % 3
        info = env.step(action)[4]
        duration = info["duration"]
        assert duration >= 0.25
        assert info["area"] == pytest.approx(LOSSY.weights @ ages * duration + duration**2 / 2)
        ages += duration
        if info["delivered"]:
            ages[action] = duration - 0.25
        lost[action] += not info["delivered"]
        np.testing.assert_allclose(env.unwrapped.ages, ages, atol=1e-10)
    assert lost / 2000 == pytest.approx([0.5, 0, 0.2], abs=0.04)


@pytest.mark.parametrize("factor", [1e-9, 3600])
def test_observations_and_rewards_ignore_the_time_unit(factor):
    envs = make_env(LOSSY), make_env(rescaled(LOSSY, factor))
    for env in envs:
        env.reset(seed=4)
    for action in [0, 1, 2, 0] * 20:
        (plain, plain_reward, *_), (scaled, scaled_reward, *_) = (e.step(action) for e in envs)
        assert scaled == pytest.approx(plain, rel=1e-6, abs=1e-9)
        assert scaled_reward == pytest.approx(plain_reward)


def test_one_seed_replays_and_streams_differ():
    env = make_env("slotted:n=2,scov=1")
    first = durations(env, [0] * 20, seed=0), durations(env, [0] * 20)
    assert (durations(env, [0] * 20, seed=np.int64(0)), durations(env, [0] * 20)) == first
    others = durations(env, [1] * 20, seed=0) + durations(env, [0] * 20, seed=1)
    assert len({*first[0], *first[1], *others}) == 80


def test_a_source_meets_the_same_service_times_under_any_policy():
    env = make_env(LOSSY)
    assert durations(env, [0, 1, 2] * 10, seed=3)[2::3] == durations(env, [2] * 10, seed=3)


def test_what_a_caller_kept_survives_later_steps_and_resets():
    env = make_env(LOSSY)
    kept = [env.reset(seed=0), env.step(0), env.unwrapped.ages]
    snapshot = copy.deepcopy(kept)
    durations(env, [1, 2, 0])
    np.testing.assert_equal(kept, snapshot)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_run_has_the_same_independent_future(clone):
    env = make_env(LOSSY)
    durations(env, [0, 1, 2], seed=0)
    twin = clone(env)

    def future(e):
        return [e.step(1), e.step(0), e.unwrapped.ages, e.reset(), e.step(2)]

    np.testing.assert_equal(future(twin), future(env))


@pytest.mark.parametrize("keys", [{}, {"relay_delay": 1e-20}], ids=["lean", "full"])
def test_observations_stay_in_the_space_while_a_source_starves(keys):
    env = make_env(System.from_moments([1, 1], 1e-20, **keys))
    env.reset(seed=0, options={"ages": [0, 1e40]})
    assert all(env.step(0)[0] in env.observation_space for _ in range(10))


def test_the_default_episode_truncates_and_never_terminates():
    env = gym.make(ENV_ID)
    env.reset(seed=0)
    assert [env.step(0)[2:4] for _ in range(1000)] == [(False, False)] * 999 + [(False, True)]


def test_a_spec_survives_json():
    rebuilt = gym.make(EnvSpec.from_json(make_env(LOSSY).spec.to_json()))
    assert rebuilt.unwrapped.system == LOSSY


@pytest.mark.parametrize("action", [-1, 3, 1.5, None, "0", np.array([0, 1])])
def test_a_bad_action_is_refused(action):
    env = aoi_env.PollingEnv(LOSSY)
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"action .* from 0 to 2"):
        env.step(action)


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="Did you mean 'area'"):
        make_env(LOSSY, reward="aera")
    env = aoi_env.PollingEnv(LOSSY)
    with pytest.raises(InputError, match="Did you mean 'ages'"):
        env.reset(options={"age": [0, 0, 0]})
    for ages in ([0, 0], [0, 0, -1], [0, 0, np.nan], "old"):
        with pytest.raises(InputError, match="ages must be 3 finite numbers"):
            env.reset(options={"ages": ages})


def test_text_rendering_shows_ages_and_who_was_served(capsys):
    system = System.from_moments([1, 1], 1, 0, names=["a", "\x1b[2J"])
    ansi, human = make_env(system, render_mode="ansi"), make_env(system, render_mode="human")
    for env in (ansi, human):
        durations(env, [0, 1], seed=0)
    text = ansi.render()
    assert "0" * 29 + "1" * 29 in text
    assert text.splitlines()[1].startswith("0 a        ▁")
    assert text.splitlines()[1].endswith("█ 2")
    assert "\x1b" not in text
    assert text in capsys.readouterr().out  # there is no screen here
    human.close()


def test_picture_rendering_follows_the_run():
    env = make_env(System.from_moments([1, 1], names=[r"$\oops$", "温度"]), render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(1)
    assert (before.shape, before.dtype) == ((480, 800, 3), np.uint8)
    assert (env.render() != before).any()
