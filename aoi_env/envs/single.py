"""One copy of an environment, in Gymnasium's interface."""

import copy
import operator
from typing import Any, ClassVar, SupportsIndex

import gymnasium
import numpy as np

from aoi_env._jit.streams import new_streams
from aoi_env._util import checks
from aoi_env._util.arrays import Floats
from aoi_env._util.checks import Fixed
from aoi_env.engine.reseeding import check_nothing_is_foreseen
from aoi_env.envs.render import RENDER_FPS, RENDER_MODES, Renderer
from aoi_env.envs.simulator import EnvState, bad_action, check_generator, one_row, restore, state_of
from aoi_env.envs.tasks import NetworkSimulator, PollingSimulator
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.system import System

_NO_MASK, _ONLY_ROW = np.empty(0, np.int8), np.ones(1, bool)


class SingleEnv(gymnasium.Env[Any, SupportsIndex]):
    """What the single environments share. A subclass names its simulator."""

    simulator: ClassVar[type[PollingSimulator | NetworkSimulator]]
    metadata = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012
    system = Fixed[System]()
    reward = Fixed[str](str)
    _renderer: Renderer | None = None
    _seeded_from: np.random.Generator | None = None  # the source of the simulator's streams

    def __init__(
        self, system: SystemLike, reward: str, render_mode: str | None, **options: Any
    ) -> None:
        # Not assignments, which `Fixed` would refuse if a subclass has set these names already.
        vars(self).update(system=load_system(system), reward=reward)
        self._simulator = simulator = self.simulator(self.system, 1, reward, **options)
        self._actions, self._width = simulator.actions, simulator.width
        self._layout = getattr(simulator, "layout", None)
        self.observation_space = simulator.observation_space()
        self.action_space = gymnasium.spaces.Discrete(self._actions)
        self.render_mode = render_mode

    @property
    def render_mode(self) -> str | None:
        """`"rgb_array"`, `"ansi"`, `"human"` or `None`. It may be changed at any time."""
        return self._renderer.mode if self._renderer else None

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode == self.render_mode:
            return
        renderer = None if mode is None else Renderer(self._simulator, 0, mode)
        self.close()
        self._renderer = renderer
        if renderer and self._seeded_from:
            renderer.restart()

    @property
    def np_random(self) -> np.random.Generator:
        """Assigning another gives the episode another future at once, as a copy may need."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        check_generator(generator)
        if self._seeded_from not in (None, generator):
            self._simulator.reseed(_ONLY_ROW, new_streams(generator, 1))
            self._seeded_from = generator
        self._np_random = generator
        self._np_random_seed = -1

    @property
    def ages(self) -> Floats:
        """The exact ages, in time units."""
        ages: Floats = self._simulator.ages[0]
        return ages

    @property
    def age_scale(self) -> Floats:
        """Each source's ideal time between deliveries, by which its observed times are divided."""
        return self._simulator.age_scale

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        ages = self._simulator.starting_ages(options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed, 0))
        if self._seeded_from is not self.np_random:
            self._seeded_from = self.np_random
            self._simulator.roots[:] = new_streams(self.np_random, 1)
        self._simulator.begin(ages=ages)
        if self._renderer:
            self._renderer.restart()
        info = {key: copy.copy(zero) for key, zero in self._simulator.no_step.items()}
        return one_row(self._simulator.observe_all(), 0), info

    def step(self, action: SupportsIndex) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        try:
            source = operator.index(action)
        except TypeError:
            raise bad_action(action, self.system, self._simulator.may_idle) from None
        if not 0 <= source < self._actions:
            raise bad_action(source, self.system, self._simulator.may_idle)
        if self._seeded_from is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        values, layout = np.empty(self._width, np.float32), self._layout
        mask = _NO_MASK if layout is None else np.empty(self._actions, np.int8)
        reward, duration, area, cost, delivered = self._simulator.step_first(source, values, mask)
        if self._renderer:
            self._renderer.record(source, duration, delivered)
        info = {"duration": duration, "area": area, "delivered": delivered}
        if layout is None:
            return values, reward, False, False, info
        info["cost"] = cost
        if self._simulator.source_info:
            info |= one_row(self._simulator.take_source_info())
        return layout.view_of_one(values, mask), reward, False, False, info

    def get_state(self) -> EnvState:
        """All that decides the episode's future, for `set_state`. It costs less than a step.

        It holds the random streams and what no scheduler sees, such as which links are down. A
        wrapper's own state, such as the steps that `gymnasium.make` counts, is not part of it.
        """
        if self._seeded_from is None:
            raise gymnasium.error.ResetNeeded("call reset() before get_state()")
        return state_of(self._simulator)

    def set_state(self, state: EnvState, reseed: bool = False) -> None:
        """Go back to a state, of this environment or of one that was made alike.

        Args:
            state: From `get_state`.
            reseed: Draw another future from `np_random`. Without it the same actions meet the same
                draws again, so a planner would foresee them. Each link, channel and queue stays as
                it was when it was last polled or observed, and goes on from there with new draws.
                A poll under way on another server is drawn anew, given that it has not ended.

        Raises:
            InputError: For the state of another system, or of another kind of environment; or with
                `reseed`, for a `Feature` of your own whose draws cannot be replaced.
        """
        if reseed:
            check_nothing_is_foreseen(self.system)
        restore(self._simulator, state)
        self._seeded_from = self._seeded_from or self.np_random
        if reseed:
            self._simulator.reseed(_ONLY_ROW, new_streams(self.np_random, 1))
        if self._renderer:
            self._renderer.restart()

    def render(self) -> Any:
        return self._renderer.render() if self._renderer else None

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()
