"""A setting takes effect, or is refused."""

import copy
import io
import sys

import gymnasium as gym
import numpy as np
import pytest
from support import ENV_ID, make_env

import aoi_env
import policies
from aoi_env import InputError
from aoi_env.sb3 import PollingVecEnv

OTHER = aoi_env.load_system("two-source-bursty")
MAKERS = {
    "single": lambda: aoi_env.PollingEnv("two-source"),
    "vector": lambda: aoi_env.PollingVectorEnv(2, "two-source"),
    "sb3": lambda: PollingVecEnv(2, "two-source"),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_what_an_environment_was_made_from_cannot_be_assigned(kind):
    env = MAKERS[kind]()
    changes = {"system": OTHER, "reward": "area", "age_scale": np.ones(2), "ages": np.ones(2)}
    if kind != "single":
        changes |= {"max_episode_steps": 5, "num_envs": 3}
    for name, value in changes.items():
        with pytest.raises(AttributeError, match=name):
            env.set_attr(name, value) if kind == "sb3" else setattr(env, name, value)
    env.system = aoi_env.load_system("two-source")  # the same is no change


def test_nor_through_gymnasiums_own_setters():
    with pytest.raises(AttributeError, match="system is fixed"):
        gym.make_vec(ENV_ID, 2, vectorization_mode="sync").set_attr("system", OTHER)


@pytest.mark.parametrize(("kind", "action"), [("single", 0), ("vector", [0, 0]), ("sb3", [0, 0])])
def test_a_new_generator_gives_a_copy_another_future(kind, action):
    env = MAKERS[kind]()
    env.reset()

    def future(seed):
        twin = copy.deepcopy(env)
        if seed is not None:
            twin.np_random = np.random.default_rng(seed)
        twin.step(action)
        return tuple(twin.ages.ravel())

    assert future(None) == future(None)
    assert future(1) == future(1)
    assert len({future(None), future(1), future(2)}) == 3


def test_a_generator_assigned_before_a_reset_acts_as_its_seed_would():
    assigned, seeded = make_env("two-source"), make_env("two-source")
    assigned.reset(seed=0)
    assigned.np_random = np.random.default_rng(5)
    assigned.reset()
    seeded.reset(seed=5)
    assert assigned.step(0)[4] == seeded.step(0)[4]


@pytest.mark.parametrize(("kind", "action"), [("single", 1), ("vector", [1, 1])])
def test_a_render_mode_can_be_assigned(kind, action):
    env = MAKERS[kind]()
    env.reset(seed=0)
    env.render_mode = "ansi"
    env.step(action)
    assert "1" * 58 in "".join(env.render())


def test_indices_choose_the_copies_of_a_vec_env():
    envs = PollingVecEnv(3, "slotted:n=2")
    envs.reset()
    envs.step(np.array([0, 1, 1]))
    envs.step(np.array([0, 1, 0]))
    assert np.array(envs.get_attr("ages", [1, 0])) == pytest.approx(np.array([[2, 1], [1, 2]]))
    envs.set_attr("tag", "all")
    envs.set_attr("tag", "last", -1)
    assert envs.get_attr("tag") == ["all", "all", "last"]
    with pytest.raises(IndexError):
        envs.get_attr("system", 3)
    with pytest.raises(InputError, match="share np_random"):
        envs.set_attr("np_random", np.random.default_rng(0), 0)
    with pytest.raises(InputError, match="all the copies"):
        envs.env_method("reset", indices=0)
    envs.set_options([{}, {}, {"age": [1, 2]}])
    with pytest.raises(InputError, match="unknown reset option"):
        envs.reset()


def test_a_policys_setting_takes_effect_after_its_first_use():
    policy, seen = policies.make("p-gaw:probabilities=1,0", "two-source"), np.zeros((9, 2))
    policy.predict(seen)
    policy.probabilities = np.array([0.0, 1.0])
    assert policy.predict(seen)[0].all()
    with pytest.raises(AttributeError, match="make it for the other"):
        policies.make("whittle", "two-source").system = OTHER


def test_same_step_tells_of_each_step_once():
    options = {"system": "lossy:n=3,scov=1", "max_episode_steps": 4}
    envs = gym.make_vec(ENV_ID, 1, autoreset_mode="SameStep", **options)
    env, total, single = make_env(**options), 0.0, 0.0
    envs.reset(seed=0)
    env.reset(seed=0)
    for _ in range(12):
        info, (*_, ended, own) = envs.step([0])[4], env.step(0)
        total += info["duration"][0] + info.get("final_info", {"duration": [0]})["duration"][0]
        single += own["duration"]
        if ended:
            env.reset()
    assert total == pytest.approx(single)


def test_text_rendering_reaches_a_narrow_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    env = make_env("slotted:n=2", render_mode="human")
    env.reset(seed=0)
    env.step(0)
    env.close()
    sys.stdout.flush()
    assert b"_____" in sys.stdout.buffer.getvalue()
    assert b"?" not in sys.stdout.buffer.getvalue()
