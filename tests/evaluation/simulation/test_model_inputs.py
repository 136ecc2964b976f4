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

from aoi_env import InputError
from aoi_env.env import PollingEnv
from aoi_env.sb3 import NetworkVecEnv, PollingVecEnv

SYSTEM = "two-source"


def trained(env, steps=128):
    return PPO("MlpPolicy", env, n_steps=64, batch_size=64, n_epochs=1, seed=0).learn(steps)


def inputs_seen(model, statistics=None):
    """Scores it as if it polled the source whose input, undone by the statistics, is highest."""

    def predict(observation, **options):
        ages = (
            observation * np.sqrt(statistics.var) + statistics.mean if statistics else observation
        )
        return Overdue().predict(ages)

    model.predict = predict
    return short_run(SYSTEM, model, 3200)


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


def test_an_unknown_wrapper_in_another_process_is_a_doubt(caplog):
    envs = vec_env.SubprocVecEnv([lambda: Doubling(make_env(SYSTEM))], "fork")
    try:
        model = trained(envs)
        assert "through Doubling in another" in short_run(SYSTEM, model, 3200).warnings[0]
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
        lambda env: DoublingEnv(SYSTEM),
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
        lambda env: vec_env.VecCheckNan(vec_env.DummyVecEnv([lambda: env])),
        lambda env: vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: env]), norm_obs=False),
    ],
)
def test_one_that_leaves_the_inputs_alone_is_no_obstacle(wrap, right):
    result = inputs_seen(trained(wrap(make_env(SYSTEM))))
    assert_close(result.aoi, right)
    assert result.warnings == []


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
