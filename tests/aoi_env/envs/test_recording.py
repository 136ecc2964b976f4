"""`RecordAoI`, and what other libraries ask of the environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv

from aoi_env import InputError, RecordAoI, System
from aoi_env.sb3 import PollingVecEnv

# From ages of 0, polling 0 then 1: the areas are 0.5 + 4 and 0.5 + 4, in a time of 3.
CLOCKWORK = System.from_moments([1, 1], [1, 2], 0)
ACTIONS, AOI = (0, 1), 1.5
POLLING = "aoi_env/Polling-v0"


def test_a_single_environment():
    env = RecordAoI(gym.make(POLLING, system=CLOCKWORK, max_episode_steps=2))
    for _ in range(2):
        env.reset(seed=0)
        first, last = (env.step(action)[4] for action in ACTIONS)
        assert "objective" not in first
        assert (last["objective"], last["aoi"]) == pytest.approx((AOI, AOI))


@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_vector_environments(kind, mode):
    given = {"autoreset_mode": mode}
    given = {"vector_kwargs": given} if kind == "sync" else given
    envs = gym.make_vec(POLLING, 2, kind, system=CLOCKWORK, max_episode_steps=2, **given)
    envs = RecordAoI(envs)
    envs.reset(seed=0)
    for _ in range(2):
        first, last = (envs.step(np.full(2, action))[4] for action in ACTIONS)
        assert ("objective" in first, last["_objective"].all()) == (False, True)
        assert last["objective"] == pytest.approx([AOI, AOI])
        if mode == AutoresetMode.NEXT_STEP:
            envs.step(np.zeros(2, int))


def test_a_vec_env():
    envs = RecordAoI(PollingVecEnv(2, CLOCKWORK, max_episode_steps=2))
    envs.reset()
    for _ in range(2):
        infos = [envs.step(np.full(2, action))[3] for action in ACTIONS]
        assert [info["objective"] for info in infos[1]] == pytest.approx([AOI, AOI])


def test_the_objective_is_the_systems_own():
    env = RecordAoI(gym.make("aoi_env/Network-v0", system="deadlines", max_episode_steps=20_000))
    env.reset(seed=0)
    info = [env.step(step % 10)[4] for step in range(20_000)][-1]
    assert info["objective"] == pytest.approx(0.170, rel=0.05)  # round robin's share of time late
    assert info["aoi"] > 10


def test_the_native_vector_environment_answers_for_each_copy():
    envs = gym.make_vec("aoi_env/Network-v0", 3, system="outages")
    view, info = envs.reset(seed=0)
    assert np.array_equal(envs.call("action_masks"), view["action_mask"])
    assert envs.get_attr("system") == (envs.system,) * 3
    assert envs.get_attr("action_space") == (gym.spaces.Discrete(11),) * 3
    envs.set_attr("tag", ["a", "b", "c"])
    assert envs.get_attr("tag") == ("a", "b", "c")
    with pytest.raises(InputError, match="all the copies"):
        envs.call("reset")
    assert info.keys() == envs.step(np.zeros(3, int))[4].keys()


@pytest.mark.parametrize("name", [POLLING, "aoi_env/Network-v0"])
def test_reset_and_step_give_the_same_info_keys(name):
    env = gym.make(name)
    assert env.reset(seed=0)[1].keys() == env.step(0)[4].keys()


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, DummyVecEnv])
def test_single_environments_in_a_vector_do_not_pass_their_aoi_for_the_objective(kind):
    def made():
        return gym.make("aoi_env/Polling-v0", system="deadlines", max_episode_steps=1)

    envs = RecordAoI(kind([made]))
    envs.reset()
    info = envs.step(np.zeros(1, int))[-1]
    info = info[0] if kind is DummyVecEnv else info
    assert ("aoi" in info, "objective" in info) == (True, False)
