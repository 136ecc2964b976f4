"""A new system in each episode, padded to one size."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker
from stable_baselines3.common.vec_env import DummyVecEnv
from support import assert_close

import aoi_env
import policies
from aoi_env import InputError, System, random_systems
from aoi_env.sb3 import NetworkVecEnv

NETWORK = "aoi_env/Network-v0"
LINKS = random_systems((2, 6), ["outage", "timeout"])


def test_a_sampler_gives_the_sizes_and_features_asked_for():
    rng = np.random.default_rng(0)
    drawn = [random_systems((3, 9), ["outage", "deadline"])(rng) for _ in range(100)]
    assert {len(system) for system in drawn} == set(range(3, 10))
    assert {system.features for system in drawn} == {frozenset({"outage", "deadline"})}
    mixed = [random_systems()(rng) for _ in range(300)]
    assert len(frozenset().union(*(system.features for system in mixed))) >= 10
    # The suite's weights are in ratios of small whole numbers.
    ratios = np.array([system.weights[1] / system.weights[0] for system in mixed])
    assert not np.isclose(ratios * 2520, np.round(ratios * 2520), rtol=1e-9).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: random_systems(features=["outages"]), "Did you mean 'outage'"),
        (lambda: random_systems((5, 2)), "most sources"),
        (lambda: gym.make(NETWORK, system=lambda rng: "outages"), "give max_sources"),
        (lambda: gym.make(NETWORK, system="outages", max_sources=4), "10 sources"),
        (lambda: gym.make(NETWORK, system=LINKS, max_sources=5), "max_sources"),
    ],
)
def test_bad_samplers_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_both_checkers_pass():
    check_env(gym.make(NETWORK, system=LINKS, max_sources=8).unwrapped, skip_render_check=True)
    env_checker.check_env(gym.make(NETWORK, system=LINKS, max_sources=8))


def test_each_episode_has_a_new_system_and_a_seed_repeats_them():
    def systems(seed):
        env = gym.make(NETWORK, system=random_systems(), max_sources=16)
        for episode in range(4):
            view, _ = env.reset(seed=None if episode else seed)
            size = len(env.unwrapped.system)
            assert view in env.observation_space
            assert view["present"].tolist() == [1] * size + [0] * (16 - size)
            assert not view["action_mask"][size:-1].any()
            assert view["action_mask"].tolist() == env.unwrapped.action_masks().tolist()
            yield env.unwrapped.system.digest

    assert list(systems(1)) == list(systems(1))
    assert len({*systems(1), *systems(2)}) == 8


def test_padding_leaves_the_path_as_it_is():
    plain, padded = (gym.make(NETWORK, system="outages", max_sources=n) for n in (None, 13))
    plain.reset(seed=3), padded.reset(seed=3)
    policy = policies.make("adaptive-index", "outages")
    for action in np.random.default_rng(0).integers(14, size=200):
        (view, *rest), (wide, *others) = plain.step(min(action, 10)), padded.step(action)
        assert_close(others, rest)
        assert_close(wide["age"], np.append(view["age"], np.zeros(3, np.float32)))
        assert policy.predict(wide)[0] == policy.predict(view)[0]


def test_the_parameters_are_the_assumed_ones_in_any_unit():
    def shown(unit):
        told = System.from_moments([3, 1], [unit, 2 * unit], 0.5, loss=[0.1, 0], timeout=5 * unit)
        return aoi_env.source_parameters(told)

    assert_close(shown(1e-6), shown(1e6))
    assert shown(1)["weight"].tolist() == [1.5, 0.5]
    assert shown(1)["timeout"] / shown(1)["mean"] == pytest.approx([5, 2.5])
    view, _ = gym.make(NETWORK, system="surprise", max_sources=10).reset(seed=0)
    assert (view["loss"].all(), view["outage_share"].any()) == (True, False)


def test_vector_forms_give_each_copy_its_own_system():
    envs = gym.make_vec(NETWORK, 3, system=LINKS, max_episode_steps=2)
    first = envs.reset(seed=0)[0]["weight"].copy()
    assert len({tuple(row) for row in first}) == 3
    for _ in range(3):
        view = envs.step(np.zeros(3, int))[0]
    assert (view["weight"][:, 0] != first[:, 0]).all()
    copies = NetworkVecEnv(2, LINKS)
    assert copies.reset()["age"].shape == (2, 6)
    assert np.shape(copies.env_method("action_masks")) == (2, 7)


def _any_system(rng):
    features = [None, ["servers", "credit"], ["channel", "observed", "travel"]][rng.integers(3)]
    return random_systems((2, 6), features)(rng)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_copies_that_step_at_once_are_gymnasiums_one_by_one(mode):
    arguments = {"system": _any_system, "max_sources": 7, "max_episode_steps": 9}
    ours = gym.make_vec(NETWORK, 5, autoreset_mode=mode, **arguments)
    makers = [lambda: gym.make(NETWORK, disable_env_checker=True, **arguments)] * 5
    theirs = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    assert_close(*(envs.reset(seed=[*range(5)]) for envs in (ours, theirs)))
    for step, actions in enumerate(np.random.default_rng(0).integers(8, size=(40, 5))):
        if step == 13:
            some = np.arange(5) < 2
            assert_close(*(e.reset(options={"reset_mask": some}) for e in (ours, theirs)))
        ours = copy.deepcopy(ours) if step == 25 else ours
        assert_close(*(envs.step(actions) for envs in (ours, theirs)))
    assert ours.copies._joined is not None
    with pytest.raises(InputError, match="from 0 to 7"):
        ours.step(np.full(5, 8))


def test_the_same_for_stable_baselines():
    ours = NetworkVecEnv(3, LINKS, max_episode_steps=6)
    theirs = DummyVecEnv([lambda: gym.make(NETWORK, system=LINKS, max_episode_steps=6)] * 3)
    ours.seed(2), theirs.seed(2)
    assert_close(ours.reset(), dict(theirs.reset()))
    for actions in np.random.default_rng(0).integers(7, size=(15, 3)):
        assert_close(ours.step(actions), theirs.step(actions))
