"""What tells the two environments apart: their observations, rewards and starts."""

import logging
from typing import Any

import gymnasium
import numpy as np

from aoi_env._support.arrays import Flags, Floats, Observation
from aoi_env._support.errors import InputError
from aoi_env.engine.costs import last_step_of
from aoi_env.engine.step import step_with
from aoi_env.envs.network_view import Layout, View
from aoi_env.envs.reference import Reference, run_patterns
from aoi_env.envs.rewards import Reward
from aoi_env.envs.scaling import MAX_OBSERVATION, observe
from aoi_env.envs.simulator import Simulator
from aoi_env.model.links import idle_slot, without_new_keys
from aoi_env.model.system import System
from aoi_env.theory.bounds import age_agnostic_bound, rates_at_bound

log = logging.getLogger(__name__)

_SHORT_IDLE = 0.05  # of a mean step
_LEAST_LATENESS = 0.05  # as a scale for rewards, since the reference may never be late


class PollingSimulator(Simulator):
    def __init__(self, system: System, rows: int, reward: str = "expected") -> None:
        if gates := sorted(system.features & {"servers", "credit"}):
            raise InputError(
                f"Polling-v0 shows only the ages, and {system.name} has {' and '.join(gates)}; "
                "use aoi_env/Network-v0"
            )
        if not system.scores_aoi:
            log.warning("Polling-v0 rewards the weighted AoI; Network-v0 follows the objective")
        plain = without_new_keys(system.told)
        pace = float(rates_at_bound(plain).sum())
        bound = age_agnostic_bound(plain)
        rewards = Reward.named(reward, system, bound, pace, bound)
        super().__init__(system, rows, rewards, len(system))

    @property
    def writer(self) -> Any:
        return observe

    def observation_space(self) -> gymnasium.Space[Any]:
        return gymnasium.spaces.Box(0.0, MAX_OBSERVATION, (len(self.system),), np.float32)

    def begin(self, rows: Flags | None = None, ages: Floats | None = None) -> None:
        self.restart(rows, 0.0 if ages is None else ages)


class NetworkSimulator(Simulator):
    no_step = Simulator.no_step | {"cost": 0.0}
    bytes_per_source = 300

    def __init__(
        self, system: System, rows: int, reward: str = "sampled", is_sampled: bool = False
    ) -> None:
        if reward == "expected" and not (system.scores_aoi and system.servers == 1):
            raise InputError("the reward 'expected' is for the AoI on one server; use 'sampled'")
        self.reference, self.layout = Reference.of(system, is_sampled), Layout.of(system)
        every_feature = is_sampled and not system.replays
        if every_feature:
            self.layout = self.layout._replace(is_gated=True)
        reference, is_lateness = self.reference, system.objective == "deadline"
        scale = max(reference.objective, _LEAST_LATENESS if is_lateness else 0.0)
        rewards = Reward.named(reward, system, reference.objective, 1 / reference.step, scale)
        super().__init__(
            system,
            rows,
            rewards,
            self.layout.width,
            last_step_of(system),
            history=True,
            may_idle=True,
            every_feature=every_feature,
        )
        if system.assumed and idle_slot(system) < _SHORT_IDLE * reference.step:
            log.warning(
                "idle_time is far shorter than a poll. If the true system is worse than the "
                "assumed one, an agent can lose less by idling through an episode; raise idle_time"
            )

    @property
    def writer(self) -> Any:
        return self.layout.writer(self.gate)

    def observation_space(self) -> gymnasium.Space[Any]:
        return self.layout.space()

    def shown(self, rows: Observation) -> View:
        return self.layout.view(rows)

    def begin(self, rows: Flags | None = None, ages: Floats | None = None) -> None:
        """Without `ages`, the reference schedule runs first."""
        if ages is not None:
            self.restart(rows, ages)
            return
        self.restart(rows, backdate=True)
        chosen = np.ones(len(self.roots), bool) if rows is None else rows
        unobserved = step_with(self.features, (), False)
        run_patterns(self, unobserved, chosen, self.reference.patterns, self.reference.warmup)

    def masks(self) -> Flags:
        """The open actions, with a row per path."""
        if not self.layout.is_gated:
            return np.ones((len(self.roots), self.actions), bool)
        return np.array(self.layout.view(self.observe())["action_mask"], bool)
