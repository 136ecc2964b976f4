"""A Stable-Baselines3 model is scored on the inputs that it learned on, or not at all."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import vec_env
from support import assert_close, make_env, short_run

from aoi_env import InputError, SourceFeatures
from aoi_env.env import PollingEnv
from aoi_env.sb3 import NetworkVecEnv, PollingVecEnv

SYSTEM = "two-source"


def trained(env, steps=128):
    return PPO("MlpPolicy", env, n_steps=64, batch_size=64, n_epochs=1, seed=0).learn(steps)


def inputs_seen(model, statistics=None, **options):
    """Scores it as if it polled the source whose input, undone by the statistics, is highest."""

    def predict(observation, **options):
        ages = (
            observation * np.sqrt(statistics.var) + statistics.mean if statistics else observation
        )
        return Overdue().predict(ages)

    model.predict = predict
    return short_run(SYSTEM, model, 3200, **options)


class Overdue:
    def predict(self, observation):
        return (observation + np.array([1e-3, 0])).argmax(axis=-1), None  # rounding breaks no tie


@pytest.fixture(scope="module")
def right():
    return short_run(SYSTEM, Overdue(), 3200).aoi


@pytest.fixture(scope="module")
def normalised():
    envs = vec_env.VecMonitor(vec_env.VecNormalize(PollingVecEnv(64, SYSTEM)))
    return PPO("MlpPolicy", envs, n_steps=64, batch_size=256, seed=0).learn(60_000)


def test_a_model_that_learned_under_vec_normalize_gets_its_score(normalised):
    envs = normalised.get_vec_normalize_env()
    before = copy.deepcopy(vars(envs.obs_rms))
    assert short_run(SYSTEM, normalised, 64_000).aoi.mean == pytest.approx(19.1, rel=0.025)
    np.testing.assert_equal(vars(envs.obs_rms), before)
    assert envs.training


def test_saved_it_needs_its_statistics(normalised, aoi):
    normalised.save("model.zip")
    normalised.get_vec_normalize_env().save("stats.pkl")
    compare = "compare", SYSTEM, "--steps", 3200, "--json", "-p"
    status, _, message = aoi(*compare, "sb3:path=model.zip")
    assert (status, "normalize=FILE" in message) == (2, True)
    found = json.loads(aoi(*compare, "sb3:path=model.zip,normalize=stats.pkl")[1])
    assert_close(found["results"][0]["aoi"], short_run(SYSTEM, normalised, 3200).aoi.to_dict())


def test_normalize_observation_is_reproduced(right):
    env = wrappers.NormalizeObservation(make_env(SYSTEM))
    model = trained(wrappers.RecordEpisodeStatistics(env))
    assert_close(inputs_seen(model, env.obs_rms).aoi, right)


def test_also_in_another_process(right):
    envs = vec_env.SubprocVecEnv([lambda: wrappers.NormalizeObservation(make_env(SYSTEM))], "fork")
    try:
        assert_close(inputs_seen(trained(envs), envs.get_attr("obs_rms")[0]).aoi, right)
    finally:
        envs.close()


class Doubling(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return 2 * observation, *rest


class DoublingEnv(PollingEnv):
    def step(self, action):
        observation, *rest = super().step(action)
        return 2 * observation, *rest


class DoublingVecEnv(PollingVecEnv):
    def step_wait(self):
        observations, *rest = super().step_wait()
        return 2 * observations, *rest


class Counting(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


class Tenths(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 10


class Monitor(Doubling):
    """It has the name of a harmless wrapper."""


class PresetEnv(PollingEnv):
    def __init__(self):
        super().__init__(SYSTEM)


def test_an_unknown_wrapper_in_another_process_is_refused(caplog):
    envs = vec_env.SubprocVecEnv([lambda: Doubling(make_env(SYSTEM))], "fork")
    try:
        model = trained(envs)
        with pytest.raises(InputError, match="trained through Doubling, "):
            short_run(SYSTEM, model, 3200)
    finally:
        envs.close()
    short_run(SYSTEM, model, 3200)
    assert "is closed" in caplog.text


def test_a_network_model_meets_its_own_normalised_observation(aoi):
    envs = vec_env.VecNormalize(NetworkVecEnv(4, "outages"), norm_obs_keys=["age"])
    model = PPO("MultiInputPolicy", envs, n_steps=32, n_epochs=1, seed=0).learn(128)
    model.save("model.zip")
    envs.save("stats.pkl")

    class ByHand:
        def predict(self, observation):
            return model.predict(envs.normalize_obs(observation), deterministic=True)

    expected = short_run("outages", ByHand(), 3200, env="Network-v0").to_dict()["sources"]
    assert_close(short_run("outages", model, 3200).to_dict()["sources"], expected)
    compare = "compare", "outages", "--steps", 3200, "--json", "-p"
    assert "normalize=FILE" in aoi(*compare, "sb3:path=model.zip")[2]
    found = json.loads(aoi(*compare, "sb3:path=model.zip,normalize=stats.pkl")[1])
    assert_close(found["results"][0]["sources"], expected)


@pytest.mark.parametrize(
    "wrap",
    [
        Doubling,
        Monitor,
        lambda env: DoublingEnv(SYSTEM),
        lambda env: DoublingVecEnv(1, SYSTEM),
        lambda env: wrappers.TransformObservation(env, np.sqrt, env.observation_space),
        lambda env: wrappers.TransformAction(env, lambda action: 1 - action, env.action_space),
        lambda env: vec_env.VecFrameStack(vec_env.DummyVecEnv([lambda: env]), 2),
    ],
)
def test_a_wrapper_that_cannot_be_reproduced_is_named(wrap):
    env = wrap(make_env(SYSTEM))
    with pytest.raises(InputError, match=f"trained through {type(env).__name__}"):
        short_run(SYSTEM, trained(env), 3200)


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.FlattenObservation,
        wrappers.NormalizeReward,
        Tenths,
        lambda env: PresetEnv(),
        lambda env: vec_env.VecCheckNan(vec_env.DummyVecEnv([lambda: env])),
        lambda env: vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: env]), norm_obs=False),
    ],
)
def test_one_that_leaves_the_inputs_alone_is_no_obstacle(wrap, right):
    result = inputs_seen(trained(wrap(make_env(SYSTEM))))
    assert_close(result.aoi, right)
    assert result.warnings == []


def test_an_unknown_wrapper_is_never_run_and_the_refusal_has_the_cure(right):
    model = trained(env := Counting(make_env(SYSTEM)))
    with pytest.raises(InputError, match=r"through Counting.*wrap=lambda env: env"):
        short_run(SYSTEM, model, 3200)
    result = inputs_seen(model, wrap=lambda env: env, warmup=1000)
    assert_close(result.aoi, right)
    assert (result.warnings, env.steps) == ([], 128)


def test_source_features_as_the_wrap_vouches_for_the_other_wrappers():
    bare, counted = (
        PPO("MultiInputPolicy", SourceFeatures(env), seed=0)
        for env in (make_env(SYSTEM), Counting(make_env(SYSTEM)))
    )
    with pytest.raises(InputError, match="through Counting"):
        short_run(SYSTEM, counted, 320)
    expected = short_run(SYSTEM, bare, 320, warmup=10)
    found = short_run(SYSTEM, counted, 320, warmup=10, wrap=SourceFeatures)
    assert_close(found.to_dict(), expected.to_dict())


def test_a_saved_model_shows_what_it_saw(tmp_path):
    model = DQN("MlpPolicy", wrappers.NormalizeObservation(make_env(SYSTEM)))
    model.save(tmp_path / "unbounded")
    with pytest.raises(InputError, match="learned on other observations"):
        short_run(SYSTEM, DQN.load(tmp_path / "unbounded"))
    trained(vec_env.VecNormalize(PollingVecEnv(1, SYSTEM), norm_obs=False)).save(
        tmp_path / "unsure"
    )
    doubts = short_run(SYSTEM, PPO.load(tmp_path / "unsure"), 3200).warnings
    assert "trained under VecNormalize" in doubts[0]
