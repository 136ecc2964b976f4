"""Sample paths that keep, per source, the sums that time averages need."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import kernel, specialise, unchecked, unsigned, usually
from aoi_env._support.streams import new_streams
from aoi_env.engine.observers import AGES, POLLS, Tally, one_tally
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import Step
from aoi_env.envs.scaling import observe
from aoi_env.envs.simulator import bad_action, observe_rows
from aoi_env.features.state import Model, State, one_path
from aoi_env.model.system import System
from policies.protocol.rule import Decide, Memory, Rule, Seen, blank_seen, check_compiles, unscale

Batch = dict[str, Floats]  # the observers' sums over a stretch of one path


class TalliedPaths(Paths):
    """Row 0 meets the same service times and losses as an environment reset with `seed`.

    Observations are ages over `age_scale`.
    """

    def __init__(self, system: System, rows: int, seed: int, age_scale: Floats) -> None:
        super().__init__(system, rows, (AGES, POLLS))
        self.roots[:] = new_streams(np.random.default_rng(seed), rows)
        self.restart()
        self.steps = 0
        self._age_scale, self._per_age = age_scale, 1 / age_scale
        self._world = self.model, self.state, self.tally
        self._step_rows: Callable[..., None] | None = None

    def observe(self) -> Observation:
        observations = np.empty(self.state.born.shape, np.float32)
        observe_rows(self.state, self._per_age, observations)
        return observations

    def poll(self, sources: Ints) -> None:
        """Poll one source in each row. The caller has checked them."""
        if self._step_rows is None:
            self._step_rows = unchecked(_row_stepper(self.step), *self._world, sources)
        self._step_rows(*self._world, sources)
        self.steps += 1

    def follow(self, rule: Rule, memory: Memory, steps: int) -> None:
        """Let a compiled rule drive row 0."""
        seen, scratch = blank_seen(rule, len(self.system)), np.empty(rule.scratch_size)
        check_compiles(rule, seen, memory)
        follow = _follower(self.step, rule.decide, rule.reads_ages, "ages" in rule.observes)
        scales = self._age_scale, self._per_age
        source = follow(*self._world, *scales, seen, rule.tables, memory, scratch, steps)
        if not 0 <= source < len(self.system):
            raise bad_action(source, self.system)
        self.steps += steps


@specialise
def _row_stepper(step: Step) -> Callable[..., None]:
    @kernel
    def step_rows(model: Model, paths: State, tallies: Tally, sources: Ints) -> None:
        for row in range(len(sources)):
            step(model, one_path(paths, row), one_tally(tallies, row), unsigned(sources[row]))

    return step_rows


@specialise
def _follower(
    step: Step, decide: Decide, reads_ages: bool, in_time_units: bool
) -> Callable[..., int]:
    @kernel
    def follow(
        model: Model,
        paths: State,
        tallies: Tally,
        age_scale: Floats,
        per_age: Floats,
        seen: Seen,
        tables: Any,
        memory: Memory,
        scratch: Floats,
        steps: int,
    ) -> int:
        """Stops at a decision that is not a source, and returns it."""
        state, tally = one_path(paths, 0), one_tally(tallies, 0)
        for _ in range(steps):
            if reads_ages:
                observe(state, per_age, seen.scaled_ages)
            if in_time_units:
                unscale(seen, age_scale)
            source = np.int64(decide(seen, tables, memory, scratch))
            if not usually(0 <= source < len(per_age)):
                return int(source)
            step(model, state, tally, unsigned(source))
        return 0

    return follow
