"""A rollout buffer for steps of unequal length, with control variates in its advantages."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import exprel
from stable_baselines3.common.buffers import RolloutBuffer

from aoi_env._support.arrays import Floats
from evaluation.training.environment import TrainingEnv

_LARGEST_ADVANTAGE = 6.0
_LARGEST_CORRECTION = 2.0  # of a value, so that one long outage cannot swamp the critic


class SemiMarkovBuffer(RolloutBuffer):
    """It discounts by elapsed time. By steps, a short wait would be a cheap way to put off a cost.

    Each system's temporal differences are regressed on its control variates, whose mean no action
    changes. Its advantages are scaled like the others', so that a noisy system does not drown them.
    """

    def __init__(self, *args: Any, env: TrainingEnv, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._env, env.recorded = env, []

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        rewards, durations, variates = map(np.array, zip(*self._env.recorded or [], strict=True))
        self._env.recorded = []
        values = np.vstack([self.values, last_values.cpu().numpy().ravel()])
        values = values.reshape(-1, *self._env.shape)
        goes_on = 1 - np.vstack([self.episode_starts[1:], dones]).reshape(durations.shape)
        # At a time limit, Stable-Baselines3 has added γ times the last state's value to the reward.
        values_at_limit = (self.rewards.reshape(durations.shape) - rewards) / self.gamma
        next_values = np.where(goes_on, values[1:], values_at_limit)
        discounts = self.gamma**durations
        # A reward accrues during its step. Paid in full, it would make a long step look worse
        # than several short ones wherever things go badly.
        kept = exprel(np.log(max(self.gamma, 1e-9)) * durations)
        errors = kept * rewards + discounts * next_values - values[:-1]
        for group in range(errors.shape[1]):
            errors[:, group] -= _explained(errors[:, group], variates[:, group])
        decays = goes_on * discounts * self.gae_lambda**durations
        corrections = summed_ahead(errors, decays).clip(-_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        self.returns[:] = (values[:-1] + corrections).reshape(self.returns.shape)
        # What is left on average is an error in ρ, which must not favour long steps or short ones.
        spans = kept * durations
        errors -= spans * _by_system(np.mean, errors) / _by_system(np.mean, spans)
        advantages = summed_ahead(errors, decays)
        advantages /= _by_system(np.std, advantages) + 1e-3
        clipped = np.clip(advantages, -_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE)
        self.advantages[:] = clipped.reshape(self.advantages.shape)


def _by_system(statistic: Callable[..., Floats], values: Floats) -> Floats:
    return statistic(values, axis=(0, 2), keepdims=True)


def summed_ahead(errors: Floats, decays: Floats) -> Floats:
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decays[step] * sums[step + 1]
    return sums


def _explained(errors: Floats, variates: Floats) -> Floats:
    terms = variates.reshape(errors.size, -1)
    terms = terms / (np.sqrt((terms**2).mean(axis=0)) + 1e-300)
    centred = terms - terms.mean(axis=0)
    ridge = 1e-3 * errors.size * np.eye(terms.shape[1])
    slopes = np.linalg.solve(centred.T @ centred + ridge, centred.T @ errors.ravel())
    return np.reshape(terms @ slopes, errors.shape)
