"""The environment that agents train in: several systems at once, seen through the shortlist."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import kernel
from aoi_env._support.streams import new_streams
from aoi_env.envs.sb3_vector import NativeVecEnv
from aoi_env.envs.simulators import PollingSimulator
from aoi_env.model.system import System
from evaluation.training.settings import Settings
from evaluation.training.shaping import Shaping
from policies.indices.blocking import plan_turns
from policies.learned.shortlist import INPUTS, SHORTLIST, SystemTables, describe

_WIDTH = SHORTLIST * INPUTS
_LARGEST_REWARD = 20.0
_PRIOR_STEPS = 200  # the weight of the first guess in a running estimate of AoI


class _Group:
    """A few paths of one system."""

    def __init__(self, system: System, rows: int, rng: np.random.Generator) -> None:
        turns = plan_turns(system)
        self.system = system
        self.tables = SystemTables.of(system, turns)
        self.shaping = Shaping(system, turns)
        self.simulator = PollingSimulator(system, rows)
        self.time = _PRIOR_STEPS * self.tables.step
        self.cost = self.time * turns.aoi
        self.shortlists = np.empty((rows, SHORTLIST))
        self._rows, self._resting = np.arange(rows), np.zeros(rows, bool)
        self._scratch = np.empty(2 * len(system))
        self.simulator.roots[:] = new_streams(rng, rows)

    def restart(self, rng: np.random.Generator, inputs: Observation) -> None:
        simulator = self.simulator
        simulator.restart(ages=simulator.age_scale * rng.random(simulator.ages.shape))
        self._describe(simulator.observe(), inputs)

    def step(self, places: Ints, inputs: Observation) -> Floats:
        """The reward is `ρ·duration − cost`, with ρ the running estimate of this policy's AoI."""
        sources = self.shortlists[self._rows, places].astype(np.int64)
        costs = self.shaping.costs(self.simulator.ages, sources)
        self._describe(self.simulator.step_all(sources, self._resting).observations, inputs)
        slots = self.system.slots[sources]
        rewards: Floats = (self.cost / self.time * slots - costs) / self.tables.square
        self.cost += np.add.reduce(costs)
        self.time += np.add.reduce(slots)
        return rewards

    def _describe(self, observations: Observation, inputs: Observation) -> None:
        _describe_rows(self.tables, observations, self._scratch, self.shortlists, inputs)


class Arena(NativeVecEnv):
    """An action is a place on the shortlist. Each episode, every group draws its next system."""

    def __init__(
        self, draw: Callable[[np.random.Generator], System], settings: Settings, seed: int
    ) -> None:
        self._draw = draw
        self._settings = settings
        self._rng = np.random.default_rng(seed)
        self._groups: list[_Group] = []
        self._steps = 0
        observations = gymnasium.spaces.Box(-10.0, 10.0, (_WIDTH,), np.float32)
        paths = settings.systems_at_once * settings.paths_per_system
        super().__init__(paths, observations, gymnasium.spaces.Discrete(SHORTLIST))

    def reset(self) -> Observation:
        inputs, old = self._blank(), self._groups
        self._groups, self._steps = [], 0
        for number, block in enumerate(inputs):
            system = self._draw(self._rng)
            is_same = old and old[number].system is system
            self._groups.append(old[number] if is_same else _Group(system, len(block), self._rng))
            self._groups[-1].restart(self._rng, block)
        return inputs.reshape(-1, _WIDTH)

    def step_wait(self) -> VecEnvStepReturn:
        inputs, places = self._blank(), self.actions.reshape(len(self._groups), -1)
        parts = zip(self._groups, places, inputs, strict=True)
        rewards = np.concatenate([group.step(chosen, block) for group, chosen, block in parts])
        self._steps += 1
        ended = self._steps == self._settings.episode_steps
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        clipped = np.clip(rewards, -_LARGEST_REWARD, _LARGEST_REWARD)
        return self.finish_step(inputs.reshape(-1, _WIDTH), clipped, ended, infos)

    def _blank(self) -> Observation:
        shape = self._settings.systems_at_once, self._settings.paths_per_system, _WIDTH
        return np.empty(shape, np.float32)


@kernel
def _describe_rows(
    tables: SystemTables,
    observations: Observation,
    scratch: Floats,
    sources: Floats,
    inputs: Observation,
) -> None:
    for row in range(len(observations)):
        describe(tables, observations[row], scratch, sources[row], inputs[row])
