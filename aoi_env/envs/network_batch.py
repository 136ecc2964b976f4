"""Many copies of `Network-v0`, stepped and observed a block at a time."""

import functools
from collections.abc import Callable
from typing import Any

from aoi_env._support.arrays import Flags, Ints
from aoi_env._support.compiled import (
    inlined,
    kernel,
    prefetch,
    specialise,
    unchecked,
    unsigned,
    usually,
)
from aoi_env.engine.step import Step
from aoi_env.envs.network_columns import Columns, Shown, keep, rows_at_once, write_rows
from aoi_env.envs.network_view import View
from aoi_env.envs.simulator import Steps, World, first_bad, row_stepper
from aoi_env.envs.simulators import NetworkSimulator
from aoi_env.features.state import State, one_path
from aoi_env.model.system import System

_AHEAD = 8  # rows. The state is too large for the cache, but the actions tell what will be read.


class NetworkBatch(NetworkSimulator):
    def __init__(self, system: System, rows: int, reward: str = "sampled") -> None:
        super().__init__(system, rows, reward)
        self._columns = Columns.of(self.model, self._world.per_age, rows)

    def observe_all(self) -> View:
        shown = self._blank_observations()
        _observe_all(self._columns, self.state, self.system.servers, shown)
        return shown.view(self.layout, self.state)

    def step_all(self, actions: Any, resting: Flags) -> Steps:
        """It follows `observe_all` or itself, since it keeps only what a step changes."""
        steps = super().step_all(actions, resting)
        return Steps(steps.observations.view(self.layout, self.state), *steps[1:])

    def _blank_observations(self) -> Shown:
        return Shown.blank(len(self.roots), self.actions)

    def _compile_rows(self, *example: Any) -> Callable[[World, Ints, Flags, Steps], int]:
        stepper = unchecked(_block_stepper(self.step), self._columns, *example)
        return functools.partial(stepper, self._columns)


@inlined
def _keep_all(columns: Columns, state: State, row: int) -> None:
    for n in range(len(state.born)):
        keep(columns, state, row, n)


@kernel
def _observe_all(columns: Columns, paths: State, servers: int, shown: Shown) -> None:
    rows, at_once = len(paths.born), rows_at_once(columns, paths)
    for row in range(rows):
        _keep_all(columns, one_path(paths, row), row)
    for first in range(0, rows, at_once):
        write_rows(columns, paths, servers, first, min(first + at_once, rows), shown)


@specialise
def _block_stepper(step: Step) -> Callable[[Columns, World, Ints, Flags, Steps], int]:
    step_row = row_stepper(step, True)

    @kernel
    def step_rows(
        columns: Columns, world: World, sources: Ints, resting: Flags, steps: Steps
    ) -> int:
        model, paths, rows, size = world.model, world.paths, len(sources), len(world.per_age)
        bad = first_bad(sources, resting, size + 1)
        if bad >= 0:
            return bad
        at_once = rows_at_once(columns, paths)
        for first in range(0, rows, at_once):
            last = min(first + at_once, rows)
            for row in range(first, last):
                ahead = unsigned(min(row + _AHEAD, rows - 1))
                prefetch(paths.sources[ahead], sources[ahead])
                prefetch(paths.streams[ahead], sources[ahead])
                state = one_path(paths, row)
                changes_one = state.path.clock <= model.horizon and model.servers == 1
                step_row(world, row, sources[row], resting[row], steps)
                if usually(changes_one):
                    keep(columns, state, row, min(max(sources[row], 0), size - 1))
                else:
                    _keep_all(columns, state, row)
            write_rows(columns, paths, model.servers, first, last, steps.observations)
        return -1

    return step_rows
