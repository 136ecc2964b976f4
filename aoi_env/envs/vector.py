"""The native vector environment: every path advances in one compiled call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_env._jit.streams import new_streams
from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats
from aoi_env._util.checks import Fixed
from aoi_env._util.errors import MAX_ENVIRONMENTS, InputError, unknown
from aoi_env.engine.reseeding import check_nothing_is_foreseen
from aoi_env.envs.render import RENDER_FPS, RENDER_MODES, Renderer
from aoi_env.envs.simulator import (
    EnvState,
    Steps,
    check_generator,
    checked_state,
    one_row,
    restore,
    state_of,
    stepper_of,
)
from aoi_env.envs.spaces import MASK, View
from aoi_env.envs.tasks import NetworkSimulator, PollingSimulator
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.system import System

# Copies that each have a system of their own, and yet step in one compiled call.

_NEVER = np.iinfo(np.int64).max
_BYTES_A_COPY = 50_000
_BYTES_A_SOURCE = 1000  # of a copy's padded spaces and observations


class TimeLimit(gymnasium.wrappers.TimeLimit[Any, Any]):
    """It counts down in an array that all the copies share, so one operation counts for all."""

    def __init__(self, env: Any, steps: int, steps_left: Any, row: int) -> None:
        super().__init__(env, steps)
        self._steps, self._steps_left, self._row = steps, steps_left, row

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._steps_left[self._row] = self._steps
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, _, info = self.env.step(action)
        self._steps_left[self._row] -= 1
        return observation, reward, terminated, bool(self._steps_left[self._row] <= 0), info


class Copies:
    """Padded environments. A step that ends or begins no episode is taken for all at once."""

    def __init__(self, make: Callable[[], Any], count: int, steps: int | None) -> None:
        count = checks.whole("num_envs", count, 1, MAX_ENVIRONMENTS)
        first = make()
        each = _BYTES_A_COPY + _BYTES_A_SOURCE * first.max_sources + first._simulator.bytes_per_row
        checks.fits_in_memory(f"{count:,} environments", count * each)
        self._singles = [first, *(make() for _ in range(count - 1))]
        self._steps_left, self.envs = np.full(count, _NEVER), list(self._singles)
        for row, env in enumerate(self._singles):
            env.metadata = dict(env.metadata)  # the vector class writes its autoreset mode there
            if steps not in (None, -1):
                length = checks.whole("max_episode_steps", steps, 1)
                self.envs[row] = TimeLimit(env, length, self._steps_left, row)
        self._joined: _Joined | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_joined": None}  # it holds addresses

    @property
    def makers(self) -> list[Callable[[], Any]]:
        return [functools.partial(self.envs.__getitem__, row) for row in range(len(self.envs))]

    def step(self, envs: list[Any], actions: Any) -> tuple[View, Floats, dict[str, Any]] | None:
        """`None` leaves the step to the caller's `envs`, one by one. They raise any error too."""
        actions, first = np.asarray(actions), self._singles[0]
        is_whole = actions.shape == self._steps_left.shape and actions.dtype.kind in "iu"
        if not (is_whole and 0 <= actions.min() <= actions.max() <= first.max_sources):
            return None
        if self._steps_left.min() <= 1 or envs != self.envs or first._simulator.source_info:
            return None
        running = [
            env._simulator for env in self._singles if env._seeded_from and not env._renderer
        ]
        if len(running) < len(envs):
            return None
        if self._joined is None or self._joined.simulators != running:
            self._joined = _Joined(self._singles)
        self._steps_left -= 1
        return self._joined.step(actions)


class _Joined:
    """Each simulator writes a row of values. A table then gathers the padded fields from those."""

    def __init__(self, envs: Sequence[Any]) -> None:
        self.simulators = [env._simulator for env in envs]
        self._step, rows, size = stepper_of(self.simulators), len(envs), envs[0].max_sources
        self._sources = np.array([len(env.system) for env in envs])
        width = max(simulator.width for simulator in self.simulators)
        # The first two places hold the 0 and the 1 that padding adds.
        self._values = np.zeros(2 + rows * width, np.float32)
        self._values[1], self._masks = 1, np.zeros((rows, size + 1), np.int8)
        self._rows = self._values[2:].reshape(rows, width)
        # Padding a view of the places, in place of the values, tells where each one goes.
        places = [
            env._padding(env._layout.view_of_one(np.arange(2.0, 2 + width), np.ones(2)))
            for env in envs
        ]
        self._fields = envs[0]._padding.fields
        table = np.array([[each[name] for each in places] for name in self._fields], np.intp)
        self._table = np.where(table > 1, table + width * np.arange(rows)[:, None], table)
        self._fixed = {
            key: np.array([each[key] for each in places]) for key in envs[0]._padding.fixed
        }
        self._is_present = np.arange(size + 1) < self._sources[:, None]
        self._keys = [*places[0]]

    def step(self, actions: Any) -> tuple[View, Floats, dict[str, Any]]:
        rewards, durations, areas, costs = np.empty((4, len(actions)))
        delivered = np.empty(len(actions), bool)
        steps = Steps(self._rows, self._masks, rewards, durations, areas, costs, delivered)
        self._step(np.minimum(actions.astype(np.int64), self._sources), steps)
        view = {key: rows.copy() for key, rows in self._fixed.items()}
        view |= zip(self._fields, self._values.take(self._table), strict=True)
        view[MASK] = self._masks * self._is_present
        view[MASK][:, -1] = 1
        info = {"duration": durations, "area": areas, "delivered": delivered, "cost": costs}
        return {key: view[key] for key in self._keys}, rewards, info


class SeparateEnvs(SyncVectorEnv):
    """A `SyncVectorEnv` with the arguments and the seeding of a native vector environment."""

    def __init__(
        self,
        kind: Callable[..., Any],
        num_envs: int = 1,
        system: Any = None,
        reward: str = "sampled",
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        options |= {} if system is None else {"system": system}
        make = functools.partial(kind, reward=reward, render_mode=render_mode, **options)
        self.copies = Copies(make, num_envs, max_episode_steps)
        super().__init__(self.copies.makers, autoreset_mode=autoreset_mode)
        self.reward, self.max_episode_steps = reward, max_episode_steps

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if seed is not None and not np.ndim(seed):
            others = np.random.SeedSequence(checks.whole("seed", seed, 0))
            seed = [int(seed), *others.generate_state(self.num_envs - 1).tolist()]
        going_on = ~np.asarray((options or {}).get("reset_mask", True), bool)
        view, info = super().reset(seed=seed, options=options)
        for row in np.flatnonzero(going_on):  # Gymnasium has only the last step that it took itself
            env = self.copies._singles[row]
            for key, values in env._padding(one_row(env._simulator.observe_all())).items():
                view[key][row] = values
        return view, info

    def step(self, actions: Any) -> Any:
        if (stepped := self.copies.step(self.envs, actions)) is None:
            return super().step(actions)
        view, rewards, info = stepped
        info |= {f"_{key}": np.ones(self.num_envs, bool) for key in info}
        return view, rewards, *np.zeros((2, self.num_envs), bool), info

    def get_state(self, *unused: Any, **options: Any) -> NoReturn:
        raise InputError("these copies each have a state of their own; use each one's, in envs")

    set_state = get_state

    def action_masks(self) -> Flags:
        return np.array(self.call("action_masks"))


_PER_COPY = "ages", "action_masks", "render"
_MODES = {mode.value: mode for mode in (AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP)}


class NativeVectorEnv(VectorEnv[Any, Any, Any]):
    """What the vector environments share. A subclass names its simulator."""

    simulator: ClassVar[type[PollingSimulator | NetworkSimulator]]
    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    system = Fixed[System]()
    num_envs = Fixed[int]()
    reward = Fixed[str](str)
    max_episode_steps = Fixed[int | None]()
    autoreset_mode = Fixed[AutoresetMode]()
    _renderers: Sequence[Renderer] = ()
    _seeded = False

    def __init__(
        self,
        num_envs: int,
        system: SystemLike,
        reward: str,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        render_mode: str | None,
        **options: Any,
    ) -> None:
        mode = autoreset_mode.value if isinstance(autoreset_mode, AutoresetMode) else autoreset_mode
        if mode not in _MODES:
            raise unknown("autoreset_mode", mode, _MODES)
        vars(self).update(
            system=load_system(system),
            num_envs=checks.whole("num_envs", num_envs, 1, MAX_ENVIRONMENTS),
            reward=reward,
            max_episode_steps=max_episode_steps,
            autoreset_mode=_MODES[mode],
        )
        self._simulator = self.simulator(self.system, self.num_envs, reward, **options)
        self.metadata = {**self.metadata, "autoreset_mode": _MODES[mode]}
        self.single_observation_space = self._simulator.observation_space()
        self.single_action_space = gymnasium.spaces.Discrete(self._simulator.actions)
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
        renderers = [Renderer(self._simulator, row, mode) for row in range(self.num_envs) if mode]
        self.close_extras()
        self._renderers = renderers
        for renderer in renderers if self._seeded else []:
            renderer.restart()

    @property
    def np_random(self) -> np.random.Generator:
        """Assigning another gives every copy another future at once."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        if check_generator(generator) is not self._np_random:
            if self._seeded:
                self._simulator.reseed(self._all, new_streams(generator, self.num_envs))
            self._np_random = generator
            self._np_random_seed = -1

    @property
    def ages(self) -> Floats:
        """The exact ages in time units, with a row per copy."""
        return self._simulator.ages

    @property
    def age_scale(self) -> Floats:
        """Each source's ideal time between deliveries, by which its observed times are divided."""
        return self._simulator.age_scale

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        ages = self._simulator.starting_ages(options, "reset_mask")
        mask = np.asarray((options or {}).get("reset_mask", self._all))
        if mask.dtype != bool or mask.shape != self._all.shape:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, one per environment")
        if not (self._seeded or mask.all()):
            raise gymnasium.error.ResetNeeded("the first reset() must cover every environment")
        self._seed(seed, mask)
        self._restart(mask, ages)
        return self._simulator.observe_all(), self._reset_info(mask)

    def step(self, actions: Any) -> tuple[Any, Floats, Flags, Flags, dict[str, Any]]:
        if not self._seeded:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        steps = self._simulator.step_all(actions, resting=self._ended)
        self._step_count += 1
        for row, renderer in enumerate(self._renderers):
            if not self._ended[row]:
                outcome = steps.durations[row], steps.delivered[row]
                renderer.record(int(actions[row]), *outcome)
        observations = self._simulator.view_of_many(steps.values, steps.mask)
        flags = self._usual_flags.copy()
        info = self._info(steps, flags)
        if self._step_count < self._next_event:
            return observations, steps.rewards, flags[-2], flags[-1], info
        truncated = self._deadlines == self._step_count
        if self._same_step:
            restarted, info = truncated, _split_info(info, observations, truncated)
        else:
            restarted, info = self._ended.copy(), _info_of(info, ~self._ended)
        self._restart(restarted)
        self._ended = truncated & ~restarted
        for key, present in self._reset_info(restarted).items():
            info[key] = info[key] | present if key.startswith("_") else info[key]
        return self._simulator.observe_all(), steps.rewards, flags[-2], truncated, info

    def get_state(self) -> EnvState:
        """As for a single environment, of all the copies, with the steps left in their episodes."""
        if not self._seeded:
            raise gymnasium.error.ResetNeeded("call reset() before get_state()")
        episodes = self._step_count, self._deadlines.copy(), self._ended.copy()
        return state_of(self._simulator, episodes)

    def set_state(self, state: EnvState, reseed: bool = False) -> None:
        """As for a single environment.

        Args:
            state: From `get_state`, of as many copies.
            reseed: Draw another future from `np_random`.
        """
        if not isinstance(checked_state(state).extra, tuple):
            raise InputError("the state is of a single environment, and this is a vector")
        if reseed:
            check_nothing_is_foreseen(self.system)
        restore(self._simulator, state)
        self._step_count, self._deadlines[:], self._ended[:] = state.extra
        self._next_event, self._seeded = int(self._deadlines.min()), True
        if reseed:
            self._simulator.reseed(self._all, new_streams(self.np_random, self.num_envs))
        for renderer in self._renderers:
            renderer.restart()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's attribute, or what its method returns, as in Gymnasium's own classes."""
        if name in ("reset", "step", "close"):
            raise InputError(f"{name} acts on all the copies at once; call it directly")
        if name in self._per_copy_values:
            values = self._per_copy_values[name]
            return tuple(value(*args, **kwargs) if callable(value) else value for value in values)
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
        roots = self._simulator.roots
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
        self._seeded = True

    def _restart(self, rows: Flags, ages: Floats | None = None) -> None:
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
        info = {"duration": steps.durations, "_duration": masks[0], "area": steps.areas}
        info["_area"], info["delivered"], info["_delivered"] = masks[1], steps.delivered, masks[2]
        if "cost" in self._simulator.no_step:
            info["cost"], info["_cost"] = steps.costs, masks[3]
        if self._simulator.source_info:
            for (key, sums), mask in zip(
                self._simulator.take_source_info().items(), masks[4:6], strict=True
            ):
                info[key], info[f"_{key}"] = sums, mask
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
