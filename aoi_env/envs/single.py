"""One copy of an environment, in Gymnasium's interface."""

import copy
import operator
from typing import Any, SupportsIndex

import gymnasium
import numpy as np

from aoi_env._jit.streams import new_streams
from aoi_env._util import checks
from aoi_env._util.arrays import Floats
from aoi_env._util.checks import Fixed
from aoi_env._util.errors import InputError
from aoi_env.envs.render import RENDER_FPS, RENDER_MODES, Renderer
from aoi_env.envs.simulator import (
    EnvState,
    Simulator,
    check_generator,
    checked_state,
    one_row,
    starting_ages,
)
from aoi_env.model.system import System


class SingleEnv(gymnasium.Env[Any, SupportsIndex]):
    """A simulator of one path, as a Gymnasium `Env`."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012
    system = Fixed[System]()
    reward = Fixed[str](str)
    _renderer: Renderer | None = None
    _seeded_from: np.random.Generator | None = None  # the source of the simulator's streams

    def __init__(self, simulator: Simulator, reward: str, render_mode: str | None) -> None:
        # Not assignments, which `Fixed` would refuse if a subclass has set these names already.
        self.__dict__.update(system=simulator.tasks[0].system, reward=reward)
        self._simulator = simulator
        self._actions = simulator.layout.actions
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
            self._simulator.reseed(generator)
            self._seeded_from = generator
        self._np_random = generator
        self._np_random_seed = -1

    @property
    def ages(self) -> Floats:
        """The exact ages, in time units."""
        return self._simulator.ages_of(0)

    @property
    def age_scale(self) -> Floats:
        """Each source's ideal time between deliveries, by which its observed times are divided."""
        return self._simulator.tasks[0].age_scale

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        ages = starting_ages(options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed, 0))
        if self._seeded_from is not self.np_random:
            self._simulator.paths.roots[:] = new_streams(self.np_random, 1)
        self._simulator.begin(ages=ages)
        self._seeded_from = self.np_random
        self._show_episode()
        info = {key: copy.copy(zero) for key, zero in self._simulator.no_step.items()}
        return one_row(self._simulator.observe()), info

    def step(self, action: SupportsIndex) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        try:
            source = operator.index(action)
        except TypeError:
            raise self._simulator.bad_action(action) from None
        if not 0 <= source < self._actions:
            raise self._simulator.bad_action(source)
        if self._seeded_from is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        stepped = self._simulator.step_alone(source)
        if self._renderer:
            self._renderer.record()
        return stepped

    def get_state(self) -> EnvState:
        """All that decides the episode's future, for `set_state`. It costs less than a step.

        It holds the random streams and what no scheduler sees, such as which links are down. A
        wrapper's own state, such as the steps that `gymnasium.make` counts, is not part of it.
        """
        if self._seeded_from is None:
            raise gymnasium.error.ResetNeeded("call reset() before get_state()")
        return self._simulator.state()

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
        if checked_state(state).episodes is not None:
            raise InputError("the state is of a vector, and this is a single environment")
        self._simulator.restore(state, self.np_random if reseed else None)
        self._seeded_from = self._seeded_from or self.np_random
        self._show_episode()

    def _show_episode(self) -> None:
        """A sampler has given it another system, and a picture begins anew."""
        if self._simulator.sampler:
            self.__dict__["system"] = self._simulator.tasks[0].system
        if self._renderer:
            self._renderer.restart()

    def render(self) -> Any:
        return self._renderer.render() if self._renderer else None

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()
