"""Many copies of an environment, in Gymnasium's interface. They step in one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_env._jit.streams import new_streams
from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats
from aoi_env._util.checks import Fixed
from aoi_env._util.errors import MAX_ENVIRONMENTS, InputError, unknown
from aoi_env.envs.render import RENDER_FPS, RENDER_MODES, Renderer
from aoi_env.envs.simulator import (
    EnvState,
    Simulator,
    Steps,
    check_generator,
    checked_state,
    one_row,
    starting_ages,
)

_NEVER = np.iinfo(np.int64).max
_PER_COPY = "action_masks", "render"  # methods that answer with a row for each copy
_MODES = {mode.value: mode for mode in (AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP)}


def checked_count(num_envs: int) -> int:
    return checks.whole("num_envs", num_envs, 1, MAX_ENVIRONMENTS)


class NativeVectorEnv(VectorEnv[Any, Any, Any]):
    """A simulator of many paths, as a Gymnasium `VectorEnv`."""

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    system = Fixed[Any]()  # or the sampler, where each copy has its own
    num_envs = Fixed[int]()
    reward = Fixed[str](str)
    max_episode_steps = Fixed[int | None]()
    autoreset_mode = Fixed[AutoresetMode]()
    _renderers: Sequence[Renderer] = ()
    _seeded = False

    def __init__(
        self,
        simulator: Simulator,
        reward: str,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        render_mode: str | None,
    ) -> None:
        mode = autoreset_mode.value if isinstance(autoreset_mode, AutoresetMode) else autoreset_mode
        if mode not in _MODES:
            raise unknown("autoreset_mode", mode, _MODES)
        self.__dict__.update(
            system=simulator.sampler or simulator.tasks[0].system,
            num_envs=len(simulator.tasks),
            reward=reward,
            max_episode_steps=max_episode_steps,
            autoreset_mode=_MODES[mode],
        )
        self._simulator = simulator
        self.metadata = {**self.metadata, "autoreset_mode": _MODES[mode]}
        self.single_observation_space = self._simulator.observation_space()
        self.single_action_space = gymnasium.spaces.Discrete(simulator.layout.actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._length = _NEVER
        if max_episode_steps not in (None, -1):
            self._length = checks.whole("max_episode_steps", max_episode_steps, 1)
        self._same_step = _MODES[mode] is AutoresetMode.SAME_STEP
        self._all = np.ones(self.num_envs, bool)
        self._ended = np.zeros(self.num_envs, bool)
        # Each info key's mask, then `terminated` and `truncated`. A step copies them all at once.
        self._usual_flags = np.ones((len(self._simulator.no_step) + 2, self.num_envs), bool)
        self._usual_flags[-2:] = False
        # Episodes end at given values of one shared counter, so a step does no work per copy.
        self._step_count = 0
        self._deadlines = np.zeros(self.num_envs, np.uint64)
        self._next_event = 0
        self._per_copy_values: dict[str, list[Any]] = {}
        self.render_mode = render_mode

    @property
    def render_mode(self) -> str | None:
        """As for a single environment."""
        return self._renderers[0].mode if self._renderers else None

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode == self.render_mode:
            return
        renderers = []
        if mode is not None:
            renderers = [Renderer(self._simulator, row, mode) for row in range(self.num_envs)]
        self.close_extras()
        self._renderers = renderers
        if self._seeded:
            for renderer in renderers:
                renderer.restart()

    @property
    def np_random(self) -> np.random.Generator:
        """Assigning another gives every copy another future at once."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        if check_generator(generator) is not self._np_random:
            if self._seeded:
                self._simulator.reseed(generator)
            self._np_random = generator
            self._np_random_seed = -1

    @property
    def ages(self) -> Floats:
        """The exact ages in time units, with a row per copy. A sampler's are padded with zeros."""
        if self._simulator.sampler:
            return self._padded(self.call("ages"))
        return self._simulator.paths.ages

    @property
    def age_scale(self) -> Floats:
        """Each source's ideal time between deliveries, by which its observed times are divided.

        With a sampler it has a row per copy, padded with zeros.
        """
        if self._simulator.sampler:
            return self._padded(self.call("age_scale"))
        return self._simulator.tasks[0].age_scale

    def _padded(self, rows: Sequence[Floats]) -> Floats:
        size = self._simulator.layout.sources
        return np.array([np.pad(row, (0, size - len(row))) for row in rows])

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        ages = starting_ages(options, "reset_mask")
        mask = np.asarray((options or {}).get("reset_mask", self._all))
        if mask.dtype != bool or mask.shape != self._all.shape:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, one per environment")
        if not (self._seeded or mask.all()):
            raise gymnasium.error.ResetNeeded("the first reset() must cover every environment")
        self._seed(seed, mask)
        self._restart(mask, ages)
        self._seeded = True
        return self._simulator.observe(), self._reset_info(mask)

    def step(self, actions: Any) -> tuple[Any, Floats, Flags, Flags, dict[str, Any]]:
        if not self._seeded:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        steps = self._simulator.step(actions, resting=self._ended)
        self._step_count += 1
        for row, renderer in enumerate(self._renderers):
            if not self._ended[row]:
                renderer.record()
        observations = steps.observations
        flags = self._usual_flags.copy()
        info = self._info(steps, flags)
        if self._step_count < self._next_event:
            return observations, steps.rewards, flags[-2], flags[-1], info
        truncated = self._deadlines == self._step_count
        if self._same_step:
            restarted = truncated
            info = _split_info(info, observations, truncated)
        else:
            restarted = self._ended.copy()
            info = _info_of(info, ~self._ended)
        self._restart(restarted)
        self._ended = truncated & ~restarted
        for key, present in self._reset_info(restarted).items():
            info[key] = info[key] | present if key.startswith("_") else info[key]
        return self._simulator.observe(), steps.rewards, flags[-2], truncated, info

    def get_state(self) -> EnvState:
        """As for a single environment, of all the copies, with the steps left in their episodes."""
        if not self._seeded:
            raise gymnasium.error.ResetNeeded("call reset() before get_state()")
        episodes = self._step_count, self._deadlines.copy(), self._ended.copy()
        return self._simulator.state(episodes)

    def set_state(self, state: EnvState, reseed: bool = False) -> None:
        """As for a single environment.

        Args:
            state: From `get_state`, of as many copies.
            reseed: Draw another future from `np_random`.
        """
        if checked_state(state).episodes is None:
            raise InputError("the state is of a single environment, and this is a vector")
        self._simulator.restore(state, self.np_random if reseed else None)
        self._step_count, self._deadlines[:], self._ended[:] = state.episodes
        self._next_event = int(self._deadlines.min())
        self._seeded = True
        for renderer in self._renderers:
            renderer.restart()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's attribute, or what its method returns, as in Gymnasium's own classes."""
        if name in ("reset", "step", "close"):
            raise InputError(f"{name} acts on all the copies at once; call it directly")
        if name in self._per_copy_values:
            values = self._per_copy_values[name]
            return tuple(value(*args, **kwargs) if callable(value) else value for value in values)
        if name in ("system", "age_scale"):
            return tuple(getattr(task, name) for task in self._simulator.tasks)
        if name == "ages":
            return tuple(map(self._simulator.ages_of, range(self.num_envs)))
        value = getattr(self, f"single_{name}" if name.endswith("_space") else name)
        value = value(*args, **kwargs) if callable(value) else value
        return tuple(value) if name in _PER_COPY and value is not None else (value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """A list or tuple has a value for each copy. The copies share their settings."""
        listed = list(values) if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(listed) != self.num_envs:
            raise InputError(f"give one value, or {self.num_envs}: one per environment")
        if name.endswith("_space") or (hasattr(self, name) and any(v != listed[0] for v in listed)):
            raise InputError(f"the copies share {name}, so it cannot be set for each alone")
        if hasattr(self, name):
            setattr(self, name, listed[0])
        else:
            self._per_copy_values[name] = listed

    def render(self) -> Any:
        return tuple(renderer.render() for renderer in self._renderers) or None

    def close_extras(self, **kwargs: Any) -> None:
        for renderer in self._renderers:
            renderer.close()

    def _seed(self, seed: Any, mask: Flags) -> None:
        roots = self._simulator.paths.roots
        listed = list(seed) if np.ndim(seed) else []
        if np.ndim(seed) and len(listed) != self.num_envs:
            raise InputError(f"seed must be one number, or {self.num_envs}: one per environment")
        reseeding = seed is not None and not listed
        if reseeding:
            super().reset(seed=checks.whole("seed", seed, 0))
        if reseeding or not self._seeded:
            roots[mask] = new_streams(self.np_random, self.num_envs)[mask]
        for row, row_seed in enumerate(listed):
            if row_seed is not None and mask[row]:
                generator = np.random.default_rng(checks.whole("seed", row_seed, 0))
                roots[row] = new_streams(generator, 1)[0]

    def _restart(self, rows: Flags, ages: Any = None) -> None:
        self._simulator.begin(rows, ages)
        self._ended[rows] = False
        self._deadlines[rows] = self._step_count + self._length
        self._next_event = int(self._deadlines.min())
        for row, renderer in enumerate(self._renderers):
            if rows[row]:
                renderer.restart()

    def _reset_info(self, rows: Flags) -> dict[str, Any]:
        values = {
            key: np.full((len(rows), *np.shape(zero)), zero)
            for key, zero in self._simulator.no_step.items()
        }
        return values | {f"_{key}": rows.copy() for key in values}

    def _info(self, steps: Steps, masks: Flags) -> dict[str, Any]:
        """`masks` has a row for each key."""
        info = {
            "duration": steps.durations,
            "_duration": masks[0],
            "area": steps.areas,
            "_area": masks[1],
            "delivered": steps.delivered,
            "_delivered": masks[2],
        }
        if "cost" in self._simulator.no_step:
            info["cost"] = steps.costs
            info["_cost"] = masks[3]
        if self._simulator.source_info:
            info |= self._simulator.take_source_info(resting=self._ended)
            info["_airtime"] = masks[4]
            info["_late"] = masks[5]
        return info


def _info_of(info: dict[str, Any], rows: Flags) -> dict[str, Any]:
    """Marked as present, and above 0, for these rows alone."""
    return {key: (value.T * rows).T for key, value in info.items()}


def _split_info(info: dict[str, Any], shown: Any, truncated: Flags) -> dict[str, Any]:
    """A truncated copy's step is reported in `final_info`, and any other's at the top level."""
    observations = np.full(len(truncated), None, dtype=object)
    for row in np.flatnonzero(truncated).tolist():
        observations[row] = one_row(shown, row)
    ended = {"final_obs": observations, "final_info": _info_of(info, truncated)}
    return _info_of(info, ~truncated) | ended | {f"_{key}": truncated.copy() for key in ended}
