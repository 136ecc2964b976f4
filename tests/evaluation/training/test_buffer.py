"""The rollout buffer for steps of unequal length, under Stable-Baselines3's own collection."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from stable_baselines3 import PPO

from evaluation.training.learner import SemiMarkovBuffer, TrainingEnv

DURATIONS = np.array([0.25, 1.0, 4.0])
GAMMA, REWARD, VALUE = 0.8, 0.1, 1.5


class SteadyCopies:
    """Each path's steps all have one duration and one reward."""

    case = None

    def restart(self, rng, shown):
        shown[:] = 0

    def step(self, places, shown):
        shown[:] = 0
        return np.full(3, REWARD), DURATIONS, np.zeros((3, 1))


def test_a_step_at_the_time_limit_is_discounted_by_its_duration_like_any_other():
    inputs = SimpleNamespace(width=1, actions=2, redraws=False, largest_reward=20)
    inputs.copies = lambda *given: SteadyCopies()
    settings = SimpleNamespace(systems_at_once=1, paths_per_system=3, episode_steps=2)
    envs = TrainingEnv(inputs, lambda rng: None, settings, seed=0)
    buffer = {"rollout_buffer_class": SemiMarkovBuffer, "rollout_buffer_kwargs": {"env": envs}}
    model = PPO("MlpPolicy", envs, n_steps=4, batch_size=12, gamma=GAMMA, gae_lambda=0, **buffer)
    model.policy.value_net.weight.data.zero_()
    model.policy.value_net.bias.data.fill_(VALUE)
    model.train = lambda: None
    model.learn(12)
    mean_discount = (GAMMA**DURATIONS - 1) / (DURATIONS * math.log(GAMMA))
    expected = mean_discount * REWARD + GAMMA**DURATIONS * VALUE
    assert model.rollout_buffer.returns == pytest.approx(np.tile(expected, (4, 1)), rel=1e-5)
