"""The single Gymnasium environment."""

import operator
from typing import Any, SupportsIndex

import gymnasium
import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.attributes import Fixed
from aoi_env._support.streams import new_streams
from aoi_env.envs.rendering import RENDER_FPS, RENDER_MODES, Renderer
from aoi_env.envs.scaling import MAX_OBSERVATION
from aoi_env.envs.simulator import Simulator, bad_action, check_generator
from aoi_env.files.loading import SystemLike, load_system
from aoi_env.model.system import System

DEFAULT_SYSTEM = "mcs-b:n=10"


def spaces_of(system: System) -> tuple[gymnasium.Space[Any], gymnasium.Space[Any]]:
    observations = gymnasium.spaces.Box(0.0, MAX_OBSERVATION, (len(system),), np.float32)
    return observations, gymnasium.spaces.Discrete(len(system))


class PollingEnv(gymnasium.Env[Observation, SupportsIndex]):
    """A base station polls one of N sources at a time, to keep their weighted age low.

    ## Action
    `Discrete(N)`: the source to poll. The step lasts the polling time plus a random service time
    S. Every age grows by that duration; then, unless the update is lost, the source's age is S.

    ## Observation
    `Box(0, float32 max, (N,))`: each age over `age_scale`, its source's ideal time between
    deliveries. Under a good policy the entries stay near or below 1, in any time unit.

    ## Reward
    `area` is the weighted area under the age curves during the step.

    - `"sampled"`: `0.1 (ρ·duration − area) / (ρ·τ)`, where ρ is the age-agnostic bound and τ
      the mean duration of a step at the ideal polling rates.
    - `"expected"`, the default: the mean of that over the step's service time. Every policy has
      the same expected return as with `"sampled"`, with less noise to learn through.
    - `"area"`: `−area`. Its sum over a fixed number of steps pays an agent to starve slow sources.

    Rank policies by total area over total duration, not by return.

    ## Start
    Every age is 0, unless `reset(options={"ages": [...]})` gives them in time units.

    ## End
    It never terminates. `gymnasium.make` truncates after 1,000 steps (`max_episode_steps`).

    ## Info
    `duration` and `area` of the step, and whether it `delivered` an update.

    ## Arguments
    - `system`: a `System`, a name such as `"mcs-b:n=10"`, a path, or a dict with a file's keys.
    - `reward`: `"expected"`, `"sampled"` or `"area"`.
    - `render_mode`: `"rgb_array"`, `"ansi"` or `"human"`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012
    system = Fixed[System]()
    reward = Fixed[str](str)
    _renderer: Renderer | None = None
    _root_from: np.random.Generator | None = None

    def __init__(
        self,
        system: SystemLike = DEFAULT_SYSTEM,
        reward: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        vars(self).update(system=load_system(system), reward=reward)
        self.observation_space, self.action_space = spaces_of(self.system)
        self._size = len(self.system)
        self._simulator = Simulator(self.system, 1, reward)
        self.render_mode = render_mode

    @property
    def render_mode(self) -> str | None:
        return self._renderer.mode if self._renderer else None

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode == self.render_mode:
            return
        renderer = None if mode is None else Renderer(self.system, mode)
        self.close()
        self._renderer = renderer
        if renderer and self._root_from:
            renderer.restart(self.ages)

    @property
    def np_random(self) -> np.random.Generator:
        """Assigning another gives the episode another future at once, as a copy may need."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = check_generator(generator), -1
        if self._root_from not in (None, generator):
            self._root_from = generator
            self._simulator.reseed(np.ones(1, bool), new_streams(generator, 1))

    @property
    def ages(self) -> Floats:
        """The exact ages, in time units."""
        ages: Floats = self._simulator.ages[0]
        return ages

    @property
    def age_scale(self) -> Floats:
        return self._simulator.age_scale

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        ages = self._simulator.starting_ages(options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed, 0))
        if self._root_from is not self.np_random:
            self._root_from = self.np_random
            self._simulator.roots[:] = new_streams(self.np_random, 1)
        self._simulator.restart(ages=ages)
        if self._renderer:
            self._renderer.restart(self.ages)
        return self._simulator.observe()[0], {}

    def step(self, action: SupportsIndex) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        try:
            source = operator.index(action)
        except TypeError:
            raise bad_action(action, self.system) from None
        if not 0 <= source < self._size:
            raise bad_action(source, self.system)
        if self._root_from is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        observation = np.empty(self._size, np.float32)
        reward, duration, area, delivered = self._simulator.step_first(source, observation)
        if self._renderer:
            self._renderer.record(source, duration, delivered, self.ages)
        info = {"duration": duration, "area": area, "delivered": delivered}
        return observation, reward, False, False, info

    def render(self) -> Any:
        return self._renderer.render() if self._renderer else None

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()
