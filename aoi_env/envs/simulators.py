"""What tells the two environments apart: their observations, rewards and starts."""

import logging
from typing import Any

import gymnasium
import numpy as np

from aoi_env._support.arrays import Flags, Floats, Observation
from aoi_env.engine.step import step_with
from aoi_env.envs.network_view import FIELDS, View, as_view, network_space, observe_network
from aoi_env.envs.reference import Reference, pattern_runner
from aoi_env.envs.rewards import Reward
from aoi_env.envs.scaling import MAX_OBSERVATION, observe
from aoi_env.envs.simulator import Simulator
from aoi_env.model.links import idle_slot, without_new_keys
from aoi_env.model.system import System
from aoi_env.theory.bounds import age_agnostic_bound, rates_at_bound

log = logging.getLogger(__name__)

_SHORT_IDLE = 0.05  # of a mean step


class PollingSimulator(Simulator):
    def __init__(self, system: System, rows: int, reward: str = "expected") -> None:
        plain = without_new_keys(system.told)
        pace = float(rates_at_bound(plain).sum())
        rewards = Reward.named(reward, system, age_agnostic_bound(plain), pace)
        super().__init__(system, rows, rewards, len(system))

    @property
    def writer(self) -> Any:
        return observe

    def observation_space(self) -> gymnasium.Space[Any]:
        return gymnasium.spaces.Box(0.0, MAX_OBSERVATION, (len(self.system),), np.float32)

    def begin(self, rows: Flags | None = None, ages: Floats | None = None) -> None:
        self.restart(rows, 0.0 if ages is None else ages)


class NetworkSimulator(Simulator):
    def __init__(self, system: System, rows: int, reward: str = "sampled") -> None:
        self.reference = reference = Reference.of(system)
        rewards = Reward.named(reward, system, reference.aoi, 1 / reference.step)
        width = len(FIELDS) * len(system)
        super().__init__(system, rows, rewards, width, history=True, may_idle=True)
        if system.assumed and idle_slot(system) < _SHORT_IDLE * reference.step:
            log.warning(
                "idle_time is far shorter than a poll. If the true system is worse than the "
                "assumed one, an agent can lose less by idling through an episode; raise idle_time"
            )

    @property
    def writer(self) -> Any:
        return observe_network

    def observation_space(self) -> gymnasium.Space[Any]:
        return network_space(len(self.system))

    def shown(self, rows: Observation) -> View:
        return as_view(rows)

    def begin(self, rows: Flags | None = None, ages: Floats | None = None) -> None:
        """Without `ages`, the reference schedule runs first."""
        if ages is not None:
            self.restart(rows, ages)
            return
        self.restart(rows, backdate=True)
        chosen = np.ones(len(self.roots), bool) if rows is None else rows
        warm_up = pattern_runner(step_with(self.features, (), False))
        world = self.model, self.state, self.tally, self.roots
        warm_up(*world, chosen, self.reference.pattern, self.reference.warmup)
