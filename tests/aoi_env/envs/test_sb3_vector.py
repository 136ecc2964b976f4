"""The `VecEnv`s of Stable-Baselines3, beyond what `test_contract.py` holds them to."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor
from support import assert_close, make_env, short_run

import aoi_env
import policies
from aoi_env.sb3 import NetworkVecEnv, PollingVecEnv

POLLING = "aoi_env/Polling-v0"


def test_it_resets_in_the_same_step_and_otherwise_equals_the_gymnasium_one():
    options = {"system": "lossy:n=3,scov=1", "max_episode_steps": 4}
    ours = PollingVecEnv(2, **options)
    theirs = gym.make_vec(POLLING, 2, autoreset_mode="SameStep", **options)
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


@pytest.fixture(params=["Polling", "Network", "padded", "SourceFeatures", "RecordAoI"])
def ours_and_dummy(request):
    """Without chance, so that the two agree whatever their seeds."""
    options = {"system": "slotted:n=3", "max_episode_steps": 2}
    options |= {"max_sources": 4} if request.param == "padded" else {}
    name, native = POLLING, PollingVecEnv
    if request.param != "Polling":
        name, native = "aoi_env/Network-v0", NetworkVecEnv
    wrap = getattr(aoi_env, request.param, lambda env: env)
    pair = wrap(native(3, **options)), DummyVecEnv([lambda: wrap(gym.make(name, **options))] * 3)
    for envs in pair:
        envs.set_options({"ages": [1, 2, 3]})
    return pair


def test_it_resets_and_steps_as_a_dummy_vec_env_does(ours_and_dummy):
    found = []
    for envs in ours_and_dummy:
        first = envs.reset(), copy.deepcopy(envs.reset_infos)
        step = envs.step(np.array([0, 1, 2]))
        envs.reset_infos[1].clear()
        last = envs.step(np.array([2, 2, 0]))[1:]
        found.append([first, step, last, envs.reset_infos])
    assert_close(*found)


def test_it_reaches_each_copys_attributes_as_a_dummy_vec_env_does(ours_and_dummy):
    found = []
    for envs in ours_and_dummy:
        envs.reset()
        envs.step(np.array([0, 1, 2]))
        envs.set_attr("double", lambda value: 2 * value)
        envs.set_attr("double", lambda value: value + value + 0.5, indices=1)
        answers = [
            envs.env_method("get_wrapper_attr", "ages", indices=[2, 0]),
            envs.env_method("get_wrapper_attr", name="reward"),
            envs.env_method("set_wrapper_attr", "tag", "mine", indices=1),
            envs.env_method("set_wrapper_attr", "tag", "changed", force=False),
            envs.env_method("has_wrapper_attr", "tag"),
            envs.env_method("double", 3),
            envs.get_attr("tag", 1),
            envs.get_attr("age_scale"),
            [envs.has_attr(name) for name in ("ages", "spec", "np_random_seed", "tag", "nothing")],
            envs.env_is_wrapped(gym.wrappers.ClipAction, indices=[0, 1]),
        ]
        if envs.has_attr("action_masks"):
            answers.append(envs.env_method("action_masks", indices=[1]))
            answers.append([masks() for masks in envs.get_attr("action_masks")])
        with pytest.raises(AttributeError):
            envs.env_method("get_wrapper_attr", "nothing")
        found.append(answers)
    assert_close(*found)


def test_a_reset_by_env_method_gives_each_copys_own_answer():
    ours, dummy = (
        PollingVecEnv(2, "slotted:n=3"),
        DummyVecEnv([lambda: make_env("slotted:n=3")] * 2),
    )
    given = {"seed": 1, "options": {"ages": [1, 2, 3]}}
    assert_close(ours.env_method("reset", **given), dummy.env_method("reset", **given))
    assert ours.get_images() == [None, None]
    with pytest.raises(aoi_env.InputError, match="all the copies"):
        ours.env_method("set_state", ours.get_state(), indices=0)
