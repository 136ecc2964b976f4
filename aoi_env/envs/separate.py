"""Copies that each have a system of their own, and yet step in one compiled call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from aoi_env._support import checks
from aoi_env._support.arrays import Flags, Floats
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_ENVIRONMENTS
from aoi_env.envs.network_view import MASK, View
from aoi_env.envs.simulator import Steps, one_row, stepper_of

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
