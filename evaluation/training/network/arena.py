"""The environment that `network-ppo` trains in, and the buffer that takes its luck out."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from scipy.special import exprel
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aoi_env._support.arrays import Floats, Observation
from aoi_env.envs.sb3_vector import NativeVecEnv
from aoi_env.model.system import System
from evaluation.training.network.group import Group, fitted_values
from evaluation.training.network.world import FULL_WIDTH
from evaluation.training.settings import Settings
from policies.learned.network.fields import SHORTLIST
from policies.learned.network.tables import NetworkTables

Draw = Callable[[np.random.Generator], tuple[System, NetworkTables]]

_LARGEST_REWARD, _LARGEST_ADVANTAGE = 10.0, 6.0
_LARGEST_CORRECTION = 2.0  # of a value, so that one long outage cannot swamp the critic


class NetworkArena(NativeVecEnv):
    """An action is a place on the shortlist, or past it to idle. Its systems stay for a stage."""

    def __init__(self, draw: Draw, settings: Settings, seed: int) -> None:
        self._rng, self._episode_steps = np.random.default_rng(seed), settings.episode_steps
        self.shape = settings.systems_at_once, settings.paths_per_system
        cases = (draw(self._rng) for _ in range(self.shape[0]))
        steps = settings.algorithm["fit_steps"]
        self._groups = [
            Group(*case, self.shape[1], self._rng, fitted_values(*case, steps)) for case in cases
        ]
        # Of each step since the buffer last took them.
        self.durations: list[Floats] = []
        self.luck: list[Floats] = []
        self._steps = 0
        space = gymnasium.spaces.Box(-20.0, 20.0, (FULL_WIDTH,), np.float32)
        super().__init__(int(np.prod(self.shape)), space, gymnasium.spaces.Discrete(SHORTLIST + 1))

    def reset(self) -> Observation:
        shown, self._steps = np.empty((*self.shape, FULL_WIDTH), np.float32), 0
        for group, block in zip(self._groups, shown, strict=True):
            group.restart(self._rng, block)
        return shown.reshape(-1, FULL_WIDTH)

    def step_wait(self) -> VecEnvStepReturn:
        shown = np.empty((*self.shape, FULL_WIDTH), np.float32)
        parts = zip(self._groups, self.actions.reshape(self.shape), shown, strict=True)
        rewards, durations, luck = zip(*(group.step(*own) for group, *own in parts), strict=True)
        self.durations.append(np.array(durations))
        self.luck.append(np.array(luck))
        self._steps += 1
        clipped = np.clip(np.concatenate(rewards), -_LARGEST_REWARD, _LARGEST_REWARD)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        ended = self._steps == self._episode_steps
        return self.finish_step(shown.reshape(-1, FULL_WIDTH), clipped, ended, infos)


class RefinedBuffer(RolloutBuffer):
    """Advantages that are discounted by time, and have their luck taken out.

    Discounted by steps, a short wait would be a cheap way to put off a bad state. Each system's
    temporal differences are regressed on its luck, whose mean no action changes. Its advantages
    are scaled like the others', so that a noisy system does not drown them.
    """

    def __init__(self, *args: Any, arena: NetworkArena, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._arena = arena

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        durations, luck = np.array(self._arena.durations), np.array(self._arena.luck)
        self._arena.durations, self._arena.luck = [], []
        values = np.vstack([self.values, last_values.cpu().numpy().ravel()])
        values = values.reshape(-1, *self._arena.shape)
        goes_on = 1 - np.vstack([self.episode_starts[1:], dones]).reshape(durations.shape)
        discounts = goes_on * self.gamma**durations
        # A reward accrues during its step. Paid in full, it would make a long step look worse
        # than several short ones wherever things go badly.
        kept = exprel(np.log(max(self.gamma, 1e-9)) * durations)
        errors = kept * self.rewards.reshape(durations.shape) + discounts * values[1:] - values[:-1]
        for group in range(errors.shape[1]):
            errors[:, group] -= _explained(errors[:, group], luck[:, group])
        decays = discounts * self.gae_lambda**durations
        corrections = np.clip(
            _summed_ahead(errors, decays), -_LARGEST_CORRECTION, _LARGEST_CORRECTION
        )
        self.returns[:] = (values[:-1] + corrections).reshape(self.returns.shape)
        # What is left on average is an error in ρ, which must not favour long steps or short ones.
        spans = kept * durations
        errors -= spans * _by_system(np.mean, errors) / _by_system(np.mean, spans)
        advantages = _summed_ahead(errors, decays)
        advantages /= _by_system(np.std, advantages) + 1e-3
        clipped = np.clip(advantages, -_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE)
        self.advantages[:] = clipped.reshape(self.advantages.shape)


def _by_system(statistic: Callable[..., Floats], values: Floats) -> Floats:
    return statistic(values, axis=(0, 2), keepdims=True)


def _summed_ahead(errors: Floats, decays: Floats) -> Floats:
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decays[step] * sums[step + 1]
    return sums


def _explained(errors: Floats, luck: Floats) -> Floats:
    terms = luck.reshape(errors.size, -1)
    terms = terms / (np.sqrt((terms**2).mean(axis=0)) + 1e-300)
    centred = terms - terms.mean(axis=0)
    ridge = 1e-3 * errors.size * np.eye(terms.shape[1])
    slopes = np.linalg.solve(centred.T @ centred + ridge, centred.T @ errors.ravel())
    return np.reshape(terms @ slopes, errors.shape)
