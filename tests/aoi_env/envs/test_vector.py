"""Gymnasium's vector environments, beyond what `test_contract.py` holds them to."""

import copy
import itertools
import tracemalloc
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from networks import every_key
from support import assert_close, assert_same, make_env

import aoi_env
from aoi_env import InputError, System, random_systems
from aoi_env.sb3 import NetworkVecEnv

POLLING = "aoi_env/Polling-v0"
NETWORK = "aoi_env/Network-v0"
SYSTEM = System.from_moments([3, 1, 2], [1, 2, 4], loss=[0.5, 0, 0.2], poll_time=0.25)
LINKS = random_systems((2, 6), ["outage", "timeout"])


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_it_equals_a_loop_of_single_environments_over_episodes_and_resets(mode):
    options = {"system": SYSTEM, "max_episode_steps": 5}
    native = gym.make_vec(POLLING, 3, autoreset_mode=mode, **options)
    looped = gym.vector.SyncVectorEnv([lambda: make_env(**options)] * 3, autoreset_mode=mode)
    assert isinstance(native, aoi_env.PollingVectorEnv)
    assert_close(native.reset(seed=[7, 8, 9]), looped.reset(seed=[7, 8, 9]))
    truncations = 0
    for step, actions in enumerate(np.random.default_rng(0).integers(3, size=(60, 3))):
        if step in (8, 21, 33):
            mask = np.array([step != 33, step == 8, True])
            ours, theirs = (e.reset(options={"reset_mask": mask})[0] for e in (native, looped))
            assert_close(ours, theirs)
        (*ours, info), (*theirs, their_info) = native.step(actions), looped.step(actions)
        assert_close(ours, theirs)
        truncations += ours[3].sum()
        for key in ("duration", "area", "delivered"):
            for part in (lambda told: told, lambda told: told.get("final_info", {})):
                for name in (key, f"_{key}"):
                    assert_close(*(part(i).get(name, 0) + np.zeros(3) for i in (info, their_info)))
        for row in np.flatnonzero(their_info.get("_final_obs", [])):
            assert_close(info["final_obs"][row], their_info["final_obs"][row])
    assert truncations > 20


def test_each_sampled_copy_tells_of_its_own_sources():
    arguments = {"system": random_systems((2, 6)), "source_info": True, "max_episode_steps": 9}
    ours = gym.make_vec(NETWORK, 8, **arguments)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(NETWORK, **arguments)] * 8)
    for envs in (ours, theirs):
        envs.reset(seed=list(range(8)))
    lateness = 0.0
    for actions in np.random.default_rng(0).integers(7, size=(25, 8)):
        info = ours.step(actions)[4]
        their_info = theirs.step(actions)[4]
        assert_close(info["airtime"], their_info["airtime"])
        assert_close(info["late"], their_info["late"])
        lateness += info["late"].sum()
    assert lateness > 0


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
    with pytest.raises(InputError, match="from 0 to 6, or 7 to idle"):
        ours.step(np.full(5, 8))


@pytest.mark.parametrize("name", ["plant", "many sources", "every key"])
def test_each_of_many_copies_shows_what_it_would_alone(name):
    if name == "many sources":
        system = System(replace(s, name="") for s in aoi_env.load_system("outages").sources * 40)
    else:
        system = name if name == "plant" else every_key(np.random.default_rng(0), servers=2)
    envs = gym.make_vec(NETWORK, 100, system=system, max_episode_steps=None)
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
    envs, highest = gym.make_vec(NETWORK, 27, system=system), 0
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


@pytest.mark.parametrize(("copies", "sources"), [(1, 3), (8, 8), (7, 23)])
def test_every_place_shows_its_age_by_the_documented_formula(copies, sources):
    envs = gym.make_vec(NETWORK, copies, system=System.from_moments(1, [1] * sources))
    scaled = np.resize([0, 3, 16, 17, 900, 15.9, 1e45], (copies, sources))
    shown, _ = envs.reset(seed=0, options={"ages": scaled * envs.unwrapped.age_scale})
    expected = np.where(scaled > 16, 16 + 2 * np.log(np.maximum(scaled - 14, 2) / 2), scaled)
    for field in ("age", "since_poll"):
        assert shown[field] == pytest.approx(np.minimum(expected, 40), rel=1e-6)


def test_each_copy_can_be_given_its_own_ages():
    envs = gym.make_vec(POLLING, 2, system=SYSTEM)
    observations, _ = envs.reset(seed=0, options={"ages": [[1, 2, 3], [4, 5, 6]]})
    assert observations * envs.age_scale == pytest.approx(np.array([[1, 2, 3], [4, 5, 6]]))


@pytest.mark.parametrize("length", [-1, None])
def test_it_can_run_without_end(length):
    envs = aoi_env.PollingVectorEnv(2, SYSTEM, max_episode_steps=length)
    envs.reset(seed=0)
    assert not any(envs.step([0, 1])[3].any() for _ in range(1100))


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


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_sources_lateness_sums_to_the_cost_in_every_episode(mode):
    arguments = {"system": "plant", "source_info": True, "max_episode_steps": 5}
    envs = gym.make_vec(NETWORK, 3, autoreset_mode=mode, **arguments)
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).integers(11, size=(20, 3)):
        info = envs.step(actions)[4]
        info = info.get("final_info", info)
        assert info["late"] @ envs.system.weights == pytest.approx(info["cost"])
    copies = NetworkVecEnv(2, max_sources=12, **arguments)
    copies.reset()
    assert copies.step(np.zeros(2, int))[3][1]["airtime"].shape == (12,)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_nothing_that_copies_return_shares_memory(mode):
    envs = gym.make_vec(NETWORK, 3, system="plant", max_episode_steps=3, autoreset_mode=mode)
    envs.reset(seed=0)
    arrays = []
    for _ in range(6):
        shown, *others, info = envs.step(np.zeros(3, int))
        arrays += [*shown.values(), *others, *(v for k, v in info.items() if k != "final_info")]
    assert not any(np.shares_memory(*pair) for pair in itertools.combinations(arrays, 2))


def test_copies_are_refused_where_they_would_not_fit(monkeypatch):
    def run(copies):
        envs = gym.make_vec(NETWORK, copies, system="plant")
        envs.reset(seed=0)
        envs.step(np.zeros(copies, int))

    run(2)  # to compile
    tracemalloc.start()
    run(2000)
    taken = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": taken, "SC_PAGE_SIZE": 1}.get)
    with pytest.raises(aoi_env.InputError, match="2,000 environments would take"):
        gym.make_vec(NETWORK, 2000, system="plant")


def test_a_state_that_was_saved_just_before_an_autoreset_keeps_it():
    envs = gym.make_vec(NETWORK, 3, system="plant", max_episode_steps=1)
    envs.reset(seed=0)
    envs.step([0, 1, 2])
    state = envs.get_state()
    expected = [envs.step([3, 4, 5]) for _ in range(3)]
    envs.set_state(state)
    assert_same([envs.step([3, 4, 5]) for _ in range(3)], expected)
