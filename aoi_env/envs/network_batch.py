"""Many copies of `Network-v0`, stepped in turn and observed together."""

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
from aoi_env.envs.network_columns import Columns, Shown, keep, write_all
from aoi_env.envs.network_view import View
from aoi_env.envs.simulator import Steps, World, first_bad, row_stepper
from aoi_env.envs.simulators import NetworkSimulator
from aoi_env.features.state import State, one_path
from aoi_env.model.system import System

_AHEAD = 8  # rows. The state is too large for the cache, but the actions tell what will be read.


class NetworkBatch(NetworkSimulator):
    """`step_all` must follow `observe_all` or itself, since it keeps only what a step changes."""

    def __init__(self, system: System, rows: int, reward: str = "sampled") -> None:
        super().__init__(system, rows, reward)
        self._columns = Columns.blank(rows, len(system))

    def observe_all(self) -> View:
        shown = self._blank_observations()
        _observe_all(self._columns, self._world, shown)
        return self.shown(shown)

    def shown(self, rows: Any) -> View:
        return Shown.view(rows, self.layout, self.state)

    def _blank_observations(self) -> Shown:
        return Shown.blank(len(self.roots), self.layout.sources)

    def _compile_rows(self, *example: Any) -> Callable[[World, Ints, Flags, Steps], int]:
        stepper = unchecked(_all_stepper(self.step), self._columns, *example)
        return functools.partial(stepper, self._columns)


@inlined
def _keep_all(columns: Columns, state: State, row: int) -> None:
    for n in range(len(state.born)):
        keep(columns, state, row, n)


@kernel
def _observe_all(columns: Columns, world: World, shown: Shown) -> None:
    for row in range(len(columns.clocks)):
        _keep_all(columns, one_path(world.paths, row), row)
    write_all(columns, world.model, world.paths, world.per_age, shown)


@specialise
def _all_stepper(step: Step) -> Callable[[Columns, World, Ints, Flags, Steps], int]:
    step_row = row_stepper(step, True)

    @kernel
    def step_rows(
        columns: Columns, world: World, sources: Ints, resting: Flags, steps: Steps
    ) -> int:
        model, paths, rows, size = world.model, world.paths, len(sources), len(world.per_age)
        bad = first_bad(sources, resting, size + 1)
        if bad >= 0:
            return bad
        for row in range(rows):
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
        write_all(columns, model, paths, world.per_age, steps.observations)
        return -1

    return step_rows
