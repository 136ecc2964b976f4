"""The environment that every agent trains in: several systems at once, seen through a shortlist."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aoi_env._support.arrays import Floats, Observation
from aoi_env.envs.sb3_vector import NativeVecEnv
from evaluation.training.inputs import Case, Copies, Inputs
from evaluation.training.settings import Settings

Draw = Callable[[np.random.Generator], Case]


class RecordedStep(NamedTuple):
    """What a buffer needs of one step, by system and path."""

    rewards: Floats  # as the learner gets them, before it adds a value at a time limit
    durations: Floats
    variates: Floats


class TrainingEnv(NativeVecEnv):
    """An action is a place on the shortlist, or past it to idle."""

    def __init__(self, inputs: Inputs, draw: Draw, settings: Settings, seed: int) -> None:
        self._inputs, self._draw, self._settings = inputs, draw, settings
        self._rng, self._steps = np.random.default_rng(seed), 0
        self._copies: list[Copies | None] = [None] * settings.systems_at_once
        self.shape = settings.systems_at_once, settings.paths_per_system
        self.recorded: list[RecordedStep] | None = None  # kept if a buffer has set it to a list
        space = gymnasium.spaces.Box(-20.0, 20.0, (inputs.width,), np.float32)
        super().__init__(int(np.prod(self.shape)), space, gymnasium.spaces.Discrete(inputs.actions))

    def reset(self) -> Observation:
        shown, self._steps = np.empty((*self.shape, self._inputs.width), np.float32), 0
        for number, copies in enumerate(self._copies):
            case = copies.case if copies and not self._inputs.redraws else self._draw(self._rng)
            if not (copies and copies.case is case):
                copies = self._copies[number] = self._inputs.copies(case, self._settings, self._rng)
            copies.restart(self._rng, shown[number])
        return shown.reshape(self.num_envs, -1)

    def step_wait(self) -> VecEnvStepReturn:
        shown = np.empty((*self.shape, self._inputs.width), np.float32)
        parts = zip(self._copies, self.actions.reshape(self.shape), shown, strict=True)
        stepped = (copies.step(places, out) for copies, places, out in parts if copies)
        rewards, durations, variates = zip(*stepped, strict=True)
        self._steps += 1
        largest, ended = self._inputs.largest_reward, self._steps == self._settings.episode_steps
        clipped = np.clip(np.concatenate(rewards), -largest, largest)
        if self.recorded is not None:
            paid = clipped.astype(np.float32).reshape(self.shape)
            self.recorded.append(RecordedStep(paid, np.array(durations), np.array(variates)))
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return self.finish_step(shown.reshape(self.num_envs, -1), clipped, ended, infos)
