"""Agents through their wrappers, with masks and recurrent state."""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, NormalizeObservation
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.logger import configure
from support import assert_close, make_env, short_run

import aoi_env
import evaluation
import policies
from aoi_env import InputError
from aoi_env.sb3 import NetworkVecEnv, PollingVecEnv

NETWORK = "aoi_env/Network-v0"
BRIEFLY = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


def stacked(env):
    return FlattenObservation(FrameStackObservation(env, 3))


def by_hand(model, env, steps, **start):
    """The AoI of a plain loop, as a user would write it."""
    seen, state, area, time = env.reset(**start)[0], None, 0.0, 0.0
    for step in range(steps):
        action, state = model.predict(seen, state, np.array([step == 0]), deterministic=True)
        seen, *_, info = env.step(action)
        if step >= steps // 2:
            area, time = area + info["area"], time + info["duration"]
    return area / time


class NewestFrame:
    """Whittle's index, on the last of three flattened frames."""

    def __init__(self):
        self.index = policies.make("whittle", "three-mixed")

    def predict(self, observation):
        return self.index.predict(observation[-3:])


def test_a_policy_behind_a_frame_stack_scores_as_it_does_bare():
    bare = short_run("three-mixed", "whittle", 3000, seed=4)
    assert_close(short_run("three-mixed", NewestFrame(), 3000, seed=4, wrap=stacked).aoi, bare.aoi)


def test_a_model_is_refused_without_its_wrappers_and_scored_with_them():
    system = aoi_env.System.from_moments([3, 1, 2], [1, 2, 3], 0)
    model = PPO("MlpPolicy", stacked(make_env(system)), **BRIEFLY).learn(32)
    oldest = lambda seen, *_, **__: ((seen[..., -3:] + seen[..., :3] / 9).argmax(-1), None)  # noqa: E731
    model.predict = oldest
    with pytest.raises(InputError, match="wrap"):
        short_run(system, model, 640)
    expected = by_hand(model, stacked(make_env(system)), 1000, seed=0)
    assert short_run(system, model, 6400, wrap=stacked).aoi.mean == pytest.approx(expected, 0.01)
    with pytest.raises(InputError, match=r"shape \(9,\), and wrap gives \(3,\)"):
        short_run(system, model, 640, wrap=FlattenObservation)


def test_normalisation_must_be_frozen():
    trained = NormalizeObservation(make_env("two-source"))
    model = PPO("MlpPolicy", trained, **BRIEFLY).learn(64)

    def frozen(env):
        env = NormalizeObservation(env)
        env.obs_rms, env.update_running_mean = trained.obs_rms, False
        return env

    before, found = copy.deepcopy(vars(trained.obs_rms)), short_run("two-source", model, 640)
    assert_close(short_run("two-source", model, 640, wrap=frozen).aoi, found.aoi)
    np.testing.assert_equal(vars(trained.obs_rms), before)
    with pytest.raises(InputError, match="go on learning"):
        short_run("two-source", model, 640, wrap=NormalizeObservation)


@pytest.mark.parametrize("wrap", [None, FlattenObservation])
def test_maskable_ppo_gets_its_masks(wrap):
    env = gym.make(NETWORK, system="batteries")
    model = MaskablePPO(
        *(("MlpPolicy", wrap(env)) if wrap else ("MultiInputPolicy", env)), **BRIEFLY
    )
    model.learn(32).policy.action_net.bias.data[-1] = -50  # it idles only when all are in debt
    model.policy.action_net.bias.data[0] = 50
    result = short_run("batteries", model, 3200, wrap=wrap)
    # Unmasked it would ask for source 0 alone, and no other would ever be polled.
    assert sum(source.duty.mean for source in result.sources[1:]) > 0.3


@pytest.mark.parametrize("wrap", [None, FlattenObservation])
def test_recurrent_ppo_gets_its_state(wrap):
    model = RecurrentPPO(
        "MlpLstmPolicy", make_env("two-source"), policy_kwargs={"lstm_hidden_size": 8}, **BRIEFLY
    )
    calls, predict = [], model.learn(32).predict

    def watched(observation, state=None, episode_start=None, deterministic=False):
        answer = predict(observation, state, episode_start, deterministic)
        calls.append((state, episode_start, answer[1]))
        return answer

    model.predict = watched
    short_run("two-source", model, 320, wrap=wrap)
    run = calls[max(k for k, call in enumerate(calls) if call[0] is None) :]
    assert (len(run) > 10, run[0][1].all()) == (True, True)
    for (_, _, returned), (given, starts, _) in itertools.pairwise(run):
        assert (given is returned, starts.any()) == (True, False)


def test_saved_contrib_models_load_as_what_they_are(tmp_path):
    masked = MaskablePPO("MultiInputPolicy", NetworkVecEnv(2, "batteries"), **BRIEFLY)
    recurrent = RecurrentPPO("MlpLstmPolicy", make_env("two-source"), **BRIEFLY)
    for model, system in ((masked, "batteries"), (recurrent, "two-source")):
        model.save(path := tmp_path / f"{system}.zip")
        loaded = policies.make("sb3", system, path=path)
        assert type(loaded) is type(model)
        assert evaluation.check_policy(loaded, system) == []
        with pytest.raises(aoi_env.NotApplicableError, match="3 sources"):
            policies.make("sb3", "three-mixed", path=path)


def test_a_padded_model_is_scored_on_any_system_that_fits():
    envs = NetworkVecEnv(2, aoi_env.random_systems((2, 12), ["loss"]))
    model = MaskablePPO("MultiInputPolicy", envs, **BRIEFLY).learn(64)
    model.predict = lambda seen, **_: (seen["since_poll"].argmax(-1), None)
    assert not short_run("outages", model, 3200).starved
    with pytest.raises(aoi_env.NotApplicableError, match="up to 12 sources"):
        short_run("mcs-b", model, 640)


def test_the_callback_logs_the_objective_and_keeps_the_best(tmp_path):
    envs = aoi_env.RecordAoI(PollingVecEnv(16, "two-source", max_episode_steps=50))
    model = PPO("MlpPolicy", envs, n_steps=64, batch_size=128, learning_rate=3e-3, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    callback = evaluation.AoICallback("two-source", 2048, 3200, tmp_path, warmup=200)
    model.learn(8192, callback).logger.close()
    logged = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    scores = [result.refined.mean for _, result in callback.results]
    assert len({*scores}) > 2
    assert np.nanmin(logged["evalobjective"]) == pytest.approx(min(scores))
    assert 15 < np.nanmin(logged["rolloutobjective"]) < 40
    callback.restore_best()
    for kept in (model, PPO.load(tmp_path / "best_model.zip")):
        again = short_run("two-source", kept, 3200, seed=callback.best.seed, warmup=200)
        assert again.refined.mean == pytest.approx(min(scores))


def two_oldest(env):
    ages = env.unwrapped.ages
    return ages >= np.sort(ages)[-2]


def test_a_model_is_scored_under_the_mask_that_it_learned_with(tmp_path):
    from sb3_contrib import MaskablePPO
    from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
    from sb3_contrib.common.wrappers import ActionMasker

    class OwnPolicy(MaskableActorCriticPolicy):
        pass

    def wrap(env):
        return ActionMasker(env, two_oldest)

    model = MaskablePPO(OwnPolicy, wrap(aoi_env.PollingEnv("mcs-b:n=5")), seed=0)
    runs = [
        short_run("mcs-b:n=5", model, 3200, warmup=50, wrap=w) for w in (None, wrap, gym.Wrapper)
    ]
    assert runs[0].sources == runs[1].sources != runs[2].sources
    assert "masks of ActionMasker, which wrap lacks" in runs[2].warnings[0]
    model.save(tmp_path / "model.zip")
    loaded = policies.make("sb3", "mcs-b:n=5", path=tmp_path / "model.zip")
    assert type(loaded) is MaskablePPO
    assert "masks that are not known" in short_run("mcs-b:n=5", loaded, 320, warmup=0).warnings[0]


class InTurn(gym.Wrapper):
    """Its mask leaves only the next source open, so it has to watch the steps."""

    last = 0

    def step(self, action):
        self.last = int(action)
        return self.env.step(action)

    def action_masks(self):
        return np.arange(3) == (self.last + 1) % 3


def test_a_masking_wrapper_with_state_is_copied_for_each_path():
    system = aoi_env.System.from_moments([3, 1, 2], [1, 2, 3], 0)
    model = MaskablePPO("MlpPolicy", InTurn(make_env(system)), seed=0)
    found = short_run(system, model, 32 * 30, warmup=6).aoi.mean
    assert found == pytest.approx(aoi_env.analyze_pattern(system, [0, 1, 2]).aoi)
