"""Sample paths that keep, per source, the sums that time averages need."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import (
    inlined,
    kernel,
    long_kernel,
    specialise,
    unchecked,
    unsigned,
    usually,
)
from aoi_env._support.streams import new_streams
from aoi_env.engine import luck
from aoi_env.engine.costs import TAIL_BINS, TAILS, observers_of
from aoi_env.engine.observers import AGES, GAPS, POLLS, Observer, Tally, one_tally
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import Step
from aoi_env.envs.network_view import Layout, View, shown_credit
from aoi_env.envs.scaling import observe
from aoi_env.envs.simulator import bad_action, row_observer
from aoi_env.features.feature import Gate
from aoi_env.features.state import Model, State, one_path
from aoi_env.model.system import System
from policies.protocol.rule import (
    Decide,
    Memory,
    Needs,
    Rule,
    Seen,
    blank_seen,
    check_compiles,
    unscale,
)

Batch = dict[str, Floats]  # the observers' sums over a stretch of one path


class TalliedPaths(Paths):
    """Row 0 meets the same service times and losses as an environment reset with `seed`.

    Observations are ages over `age_scale`.
    """

    def __init__(
        self,
        system: System,
        rows: int,
        seed: int,
        age_scale: Floats,
        history: bool = False,
        may_idle: bool = False,
        tails: bool = False,
        gaps: bool = True,
        luck_observers: tuple[Observer, ...] = (),
        every_feature: bool = False,
    ) -> None:
        if tails:
            checks.fits_in_memory("the tails", 16 * TAIL_BINS * len(system) * (rows + 3))
        observers = (
            AGES,
            POLLS,
            *observers_of(system),
            *([TAILS] if tails else []),
            *([GAPS] if gaps else []),
            *luck_observers,
        )
        self.layout = Layout.of(system)
        if every_feature:
            self.layout = self.layout._replace(is_gated=True, shows_credit=True)
        may_idle = may_idle or self.layout.is_gated
        super().__init__(system, rows, observers, history, may_idle, every_feature)
        self.roots[:] = new_streams(np.random.default_rng(seed), rows)
        self.restart()
        self._intervals = age_scale if luck_observers else None
        if self._intervals is not None:
            luck.prepare(system, self._intervals, self.state, self.tally)
        self._potentials = np.zeros(rows)
        self.steps = 0
        self._age_scale, self._per_age = age_scale, 1 / age_scale
        self._world = self.model, self.state, self.tally
        self._step_rows: Callable[..., None] | None = None

    def harvest(self, row: int) -> Batch:
        sums = super().harvest(row)
        if self._intervals is not None:
            ages = self.state.path["clock"][row] - self.state.born[row]
            potential = luck.potential(self.system, self._intervals, ages)
            sums[luck.EDGES] = np.array([potential - self._potentials[row]])
            self._potentials[row] = potential
        return sums

    def observe(self) -> Observation:
        observations = np.empty(self.state.born.shape, np.float32)
        row_observer(observe)(self.model, self.state, self._per_age, observations)
        return observations

    def observe_network(self) -> View:
        rows = np.empty((len(self.roots), self.layout.width), np.float32)
        row_observer(self.layout.writer(self.gate))(self.model, self.state, self._per_age, rows)
        return self.layout.view(rows)

    def poll(self, sources: Ints) -> None:
        """Poll one source in each row. The caller has checked them."""
        if self._step_rows is None:
            self._step_rows = unchecked(_row_stepper(self.step), *self._world, sources)
        self._step_rows(*self._world, sources)
        self.steps += 1

    def follow(self, rule: Rule, memory: Memory, steps: int) -> None:
        """Let a compiled rule drive row 0."""
        size, _, is_gated, shows_credit = self.layout
        seen, scratch = blank_seen(rule, size, is_gated), np.empty(rule.scratch_size)
        check_compiles(rule, seen, memory)
        needs = rule.needs._replace(idling=rule.idles or is_gated)
        follow = _follower(self.step, rule.decide, needs, self.gate, is_gated, shows_credit)
        scales = self._age_scale, self._per_age
        source = follow(*self._world, *scales, seen, rule.tables, memory, scratch, steps)
        if not 0 <= source < self.actions:
            raise bad_action(source, self.system, self.may_idle)
        self.steps += steps


@specialise
def _row_stepper(step: Step) -> Callable[..., None]:
    @kernel
    def step_rows(model: Model, paths: State, tallies: Tally, sources: Ints) -> None:
        for row in range(len(sources)):
            step(model, one_path(paths, row), one_tally(tallies, row), unsigned(sources[row]))

    return step_rows


@specialise
def looker(needs: Needs, is_open: Gate, is_gated: bool, shows_credit: bool) -> Callable[..., None]:
    """The compiled function that fills in what a rule sees."""
    reads_ages, in_time_units, reads_history, _ = needs

    @inlined
    def look(model: Model, state: State, age_scale: Floats, per_age: Floats, seen: Seen) -> None:
        if reads_ages:
            observe(model, state, per_age, seen.scaled_ages)
        if in_time_units:
            unscale(seen, age_scale)
        if reads_history:
            for n in range(len(per_age)):  # through an observation, as `predict` gets it
                waited = (state.path.clock - state.sources[n].polled_at) * per_age[n]
                seen.since_poll[n] = np.float32(max(waited, 0.0)) * age_scale[n]
                seen.failures[n] = state.sources[n].failures
        if is_gated:
            seen.server[0] = state.path.server
            for n in range(len(per_age)):
                seen.mask[n] = is_open(model, state, n)
        if shows_credit:
            for n in range(len(per_age)):
                credit = shown_credit(model, state, n) * per_age[n]
                seen.credit[n] = np.float32(credit) * age_scale[n]

    return look


@specialise
def _follower(
    step: Step, decide: Decide, needs: Needs, is_open: Gate, is_gated: bool, shows_credit: bool
) -> Callable[..., int]:
    look, may_idle = looker(needs, is_open, is_gated, shows_credit), needs.idling

    @long_kernel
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
            look(model, state, age_scale, per_age, seen)
            source = np.int64(decide(seen, tables, memory, scratch))
            if not usually(0 <= source < len(per_age) + may_idle):
                return int(source)
            step(model, state, tally, unsigned(source))
        return 0

    return follow
