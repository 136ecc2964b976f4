import json

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecMonitor
from support import ENV_ID, assert_close, make_env, short_run

import policies
from aoi_env.sb3 import PollingVecEnv


def test_it_resets_in_the_same_step_and_otherwise_equals_the_gymnasium_one():
    options = {"system": "lossy:n=3,scov=1", "max_episode_steps": 4}
    ours = PollingVecEnv(2, **options)
    theirs = gym.make_vec(ENV_ID, 2, autoreset_mode="SameStep", **options)
    ours.seed(5)
    ours.set_options({"ages": [1, 2, 3]})
    np.testing.assert_equal(ours.reset(), theirs.reset(seed=5, options={"ages": [1, 2, 3]})[0])
    for step, actions in enumerate(np.random.default_rng(0).integers(3, size=(12, 2)), 1):
        observations, rewards, dones, infos = ours.step(actions)
        expected, expected_rewards, _, _, info = theirs.step(actions)
        np.testing.assert_equal(observations, expected)
        assert rewards == pytest.approx(expected_rewards)
        assert_close([row["area"] for row in infos], info.get("final_info", info)["area"])
        assert dones.tolist() == [step % 4 == 0] * 2
        if dones[1]:
            assert infos[1]["TimeLimit.truncated"]
            np.testing.assert_equal(infos[1]["terminal_observation"], info["final_obs"][1])


@pytest.mark.slow
def test_a_stock_network_learns_to_beat_round_robin():
    model = PPO(
        "MlpPolicy", VecMonitor(PollingVecEnv(64, "two-source")), n_steps=64, batch_size=256, seed=0
    )
    before = short_run("two-source", model, 64_000).aoi.mean
    after = short_run("two-source", model.learn(50_000), 64_000).aoi
    assert after.high < min(before, policies.make("rr", "two-source").analyze().aoi)


@pytest.mark.parametrize("algorithm", [PPO, DQN, A2C])
def test_a_saved_model_is_compared_only_on_request(aoi, algorithm):
    model = algorithm("MlpPolicy", make_env("two-source"), seed=0)
    model.save("model.zip")
    expected = short_run("two-source", model, 3200)
    np.random.random()  # noqa: NPY002
    state = np.random.get_state()  # noqa: NPY002
    out = aoi("compare", "two-source", "-p", "sb3:path=model.zip", "--steps", 3200, "--json")[1]
    assert_close(json.loads(out)["results"][0]["sources"], expected.to_dict()["sources"])
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    assert "runs code" in aoi("compare", "two-source", "-p", "ppo:path=model.zip")[2]
    assert "has 3 sources" in aoi("compare", "three-mixed", "-p", "sb3:path=model.zip")[2]
