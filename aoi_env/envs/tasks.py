"""What tells the environments apart: their observations, rewards, starts and systems."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from aoi_env._jit.intrinsics import resident
from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, Observation
from aoi_env._util.errors import MAX_SOURCES, InputError
from aoi_env.engine.observation import AGE, MAX_OBSERVATION
from aoi_env.engine.station import HISTORY, RELAY
from aoi_env.engine.variants import shown_bits
from aoi_env.envs.rewards import Reference, Reward, run_patterns
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.simulator import SOURCE_INFO, Simulator
from aoi_env.envs.spaces import Layout, View, declare, parameters_of
from aoi_env.files.load import SystemLike
from aoi_env.model.catalogue import RandomSystems, random_systems
from aoi_env.model.links import closing_features, idle_slot, paper_model
from aoi_env.model.objectives import AOI
from aoi_env.model.system import System, objective_of, shown_fields
from aoi_env.theory.bounds import age_agnostic_bound
from aoi_env.theory.rates import rates_at_bound

# What tells the two environments apart: their observations, rewards and starts.

log = logging.getLogger(__name__)

_SHORT_IDLE = 0.05  # of a mean step
_LEAST_SHARE = 0.05  # as a scale for rewards, since the reference may never be late


def ages_space(system: System) -> gymnasium.Space[Any]:
    space = gymnasium.spaces.Box(0.0, MAX_OBSERVATION, (len(system),), np.float32)
    return declare(space, {}, parameters_of(system.told, age_scale(system)))


def network_space(system: System) -> gymnasium.Space[Any]:
    layout = Layout.of(system)
    return declare(layout.space(), layout.further, parameters_of(system.told, age_scale(system)))


class PollingSimulator(Simulator):
    def __init__(self, system: System, rows: int, reward: str = "expected") -> None:
        if masking := closing_features(system):
            raise InputError(
                f"Polling-v0 shows only the ages, and {system.name} has {' and '.join(masking)}; "
                "use aoi_env/Network-v0"
            )
        if not system.scores_aoi:
            log.warning("Polling-v0 rewards the weighted AoI; Network-v0 follows the objective")
        if hidden := shown_fields(system):
            log.warning(f"Polling-v0 shows only the ages; Network-v0 has {', '.join(hidden)} too")
        plain = paper_model(system.told)
        pace = float(rates_at_bound(plain).sum())
        bound = age_agnostic_bound(plain)
        rewards = Reward.named(reward, system, bound, pace, bound)
        super().__init__(system, rows, rewards, AOI, shown_bits([AGE.name]), is_network=False)

    def observe_all(self) -> Observation:
        return self.view_of_many(*self.observe(self._task.shown, self._task.per_age)[:2])

    def view_of_many(self, values: Observation, mask: Any) -> Observation:
        return values.reshape(-1, self.width)

    def observation_space(self) -> gymnasium.Space[Any]:
        return ages_space(self.system)

    def begin(self, rows: Flags | None = None, ages: Floats | None = None) -> None:
        self.restart(rows, 0.0 if ages is None else ages)


class NetworkSimulator(Simulator):
    bytes_per_source = 350

    def __init__(
        self,
        system: System,
        rows: int,
        reward: str,
        is_sampled: bool = False,
        source_info: bool = False,
    ) -> None:
        keys = SOURCE_INFO * (source_info := checks.flag("source_info", source_info))
        self.no_step = {**self.no_step, "cost": 0.0, **dict.fromkeys(keys, np.zeros(len(system)))}
        if reward == "expected" and not (system.scores_aoi and system.servers == 1):
            raise InputError("the reward 'expected' is for the AoI on one server; use 'sampled'")
        self.reference, self.layout = Reference.of(system, is_sampled), Layout.of(system)
        reference, objective = self.reference, objective_of(system)
        scale = max(reference.objective, _LEAST_SHARE * objective.is_share)
        rewards = Reward.named(reward, system, reference.objective, 1 / reference.step, scale)
        # Version 0 scores a sampled system behind a relay of no loss or delay. It differs only in
        # that a source's first sample is scored as if it were taken at the warm-up's start.
        extra = [HISTORY, RELAY] if is_sampled and not system.replays else [HISTORY]
        shown = self.layout.shown
        super().__init__(system, rows, rewards, objective, shown, True, extra, source_info)
        if system.assumed and idle_slot(system) < _SHORT_IDLE * reference.step:
            log.warning(
                "idle_time is far shorter than a poll. If the true system is worse than the "
                "assumed one, an agent can lose less by idling through an episode; raise idle_time"
            )

    def observation_space(self) -> gymnasium.Space[Any]:
        return network_space(self.system)

    def observe_all(self) -> View:
        return self.layout.observe(self, self._task.per_age)

    def view_of_many(self, values: Observation, mask: Any) -> View:
        return self.layout.view_of_many(values, mask)

    def begin(self, rows: Flags | None = None, ages: Floats | None = None) -> None:
        """Without `ages`, the reference schedule runs first."""
        if ages is None:
            self._warm_up(rows)
        else:
            self.restart(rows, ages)
        if self.source_info:  # lateness counts from the ages as they are now
            self.take_source_info()

    def _warm_up(self, rows: Flags | None) -> None:
        self.restart(rows, backdate=True)
        chosen = np.ones(len(self.roots), bool) if rows is None else rows
        unobserved = resident(self.world._replace(tallies=self.tally._replace(enabled=0)))
        run_patterns(self, unobserved, chosen, self.reference.patterns, self.reference.warmup)
        for row in np.flatnonzero(chosen).tolist() if self.extension else ():
            self.take_costs(row)

    def masks(self) -> Flags:
        """The open actions, with a row per path."""
        mask = self.observe(0, self._task.per_age, as_network=True).mask
        return mask.view(bool).reshape(-1, self.actions)


# A new system in each episode, from a sampler.

Sampler = Callable[[np.random.Generator], SystemLike]


def sampler_in(system: Any) -> Sampler | None:
    """A spec that went through JSON has `random_systems` as a dict."""
    is_dict = isinstance(system, Mapping) and system.keys() == {"sources", "features"}
    return random_systems(**system) if is_dict else system if callable(system) else None


def size_for(sampler: Sampler | None, max_sources: int | None) -> int:
    most = sampler.sources[1] if isinstance(sampler, RandomSystems) else None
    if max_sources is None and most is None:
        raise InputError("give max_sources, the most sources that a system may have")
    size = most if max_sources is None else max_sources
    return checks.whole("max_sources", size, most or 1, MAX_SOURCES)
