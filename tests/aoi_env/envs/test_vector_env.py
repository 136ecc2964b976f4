import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from support import ENV_ID, assert_close, make_env

import aoi_env

SYSTEM = aoi_env.System.from_moments([3, 1, 2], [1, 2, 4], loss=[0.5, 0, 0.2], poll_time=0.25)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_it_equals_a_loop_of_single_environments_over_episodes_and_resets(mode):
    options = {"system": SYSTEM, "max_episode_steps": 5}
    native = gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **options)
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


def test_nearby_seeds_share_no_stream_and_the_first_copy_is_the_single_environment():
    envs, env = gym.make_vec(ENV_ID, 8, system=SYSTEM), make_env(SYSTEM)
    seen = []
    for seed in (0, 1):
        envs.reset(seed=seed)
        env.reset(seed=seed)
        durations = envs.step(np.zeros(8, int))[4]["duration"]
        assert_close(durations[0], env.step(0)[4]["duration"])
        seen += durations.tolist()
    assert len(set(seen)) == 16


@pytest.mark.parametrize("length", [-1, None])
def test_it_can_run_without_end(length):
    envs = aoi_env.PollingVectorEnv(2, SYSTEM, max_episode_steps=length)
    envs.reset(seed=0)
    assert not any(envs.step([0, 1])[3].any() for _ in range(1100))


def test_kept_results_and_copies_are_independent():
    envs = gym.make_vec(ENV_ID, 2, system=SYSTEM, max_episode_steps=3)
    kept = [envs.reset(seed=0, options={"ages": [[1, 2, 3], [4, 5, 6]]}), envs.step([0, 1])]
    assert kept[0][0] * envs.age_scale == pytest.approx(np.array([[1, 2, 3], [4, 5, 6]]))
    snapshot, twin = copy.deepcopy(kept), pickle.loads(pickle.dumps(envs))
    np.testing.assert_equal(*([e.step([2, 0]) for _ in range(9)] for e in (envs, twin)))
    np.testing.assert_equal(kept, snapshot)


@pytest.mark.parametrize("actions", [[0, 3], [0, -1], [0], [0.0, 1.0]])
def test_a_bad_action_moves_nothing(actions):
    envs = gym.make_vec(ENV_ID, 2, system=SYSTEM)
    envs.reset(seed=0)
    with pytest.raises(aoi_env.InputError, match="action"):
        envs.step(actions)
    assert not envs.ages.any()


def test_each_copy_is_rendered():
    envs = gym.make_vec(ENV_ID, 2, system="slotted:n=2", render_mode="ansi")
    envs.reset(seed=0)
    envs.step([0, 1])
    first, second = envs.render()
    assert "0" * 58 in first
    assert "1" * 58 in second
