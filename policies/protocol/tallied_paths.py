"""Sample paths that keep, per source, the sums that time averages need."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats, Ints, Observation, Streams
from aoi_env._support.compiled import kernel, long_kernel, specialise, unchecked, unsigned
from aoi_env._support.foreign import is_foreign
from aoi_env._support.intrinsics import loaded, pointer_to, resident, usually
from aoi_env._support.streams import new_streams
from aoi_env.engine import control_variates
from aoi_env.engine.costs import TAIL_BINS, TAILS, observers_of
from aoi_env.engine.observation import AGE, Observe
from aoi_env.engine.observers import AGES, POLLS, Observer
from aoi_env.engine.paths import Batch, Paths
from aoi_env.engine.step import FixedFlags, Step, World, flag_setter
from aoi_env.engine.variants import shown_bits
from aoi_env.envs.network_view import Layout, View
from aoi_env.features.history import HISTORY
from aoi_env.model.links import masks_actions
from aoi_env.model.system import System
from policies.protocol.rule import Decide, Memory, Rule, bad_decision, check_compiles
from policies.protocol.rule_input import RuleInput, unscale

_CHEAP = 30  # of a rule's `work`. Beside more, the step's branches do not count.
_AGES_ALONE = shown_bits([AGE.name])


def roots_of(seed: int, rows: int, first_row: int) -> Streams:
    return new_streams(np.random.default_rng(seed), first_row + rows)[first_row:]


class TalliedPaths(Paths):
    """Row 0 meets the same service times and losses as an environment reset with `seed`.

    It has the `observers` beside those of the objective. Observations are ages over `age_scale`.
    With `first_row`, the seed's earlier rows are left out.
    """

    def __init__(
        self,
        system: System,
        rows: int,
        seed: int,
        age_scale: Floats,
        observers: Collection[Observer] = (),
        history: bool = False,
        may_idle: bool = False,
        first_row: int = 0,
    ) -> None:
        if TAILS in observers:
            checks.fits_in_memory("the tails", 16 * TAIL_BINS * len(system) * (rows + 3))
        variates = control_variates.SERVICE in observers
        observers = AGES, POLLS, *observers_of(system), *observers
        self._shows_credit = "credit" in system.told.features
        may_idle = may_idle or masks_actions(system) or self._shows_credit
        super().__init__(system, rows, observers, [HISTORY] * history, may_idle)
        self.roots[:] = roots_of(seed, rows, first_row)
        self.restart()
        self._potentials = np.zeros(rows) if variates else None
        if variates:
            control_variates.prepare(system, age_scale, self.state, self.tally)
        self.steps = 0
        self._age_scale, self._per_age = age_scale, 1 / age_scale

    def end_batch(self, row: int) -> Batch:
        sums = super().end_batch(row)
        if self._potentials is not None:
            ages = self.state.path["clock"][row] - self.state.born[row]
            potential = control_variates.potential(self.system, self._age_scale, ages)
            sums[control_variates.EDGES] = np.array([potential - self._potentials[row]])
            self._potentials[row] = potential
        return sums

    def observe_ages(self) -> Observation:
        return self.observe(_AGES_ALONE, self._per_age).values.reshape(self.state.born.shape)

    def observe_network(self) -> View:
        return self._layout.observe(self, self._per_age)

    def poll(self, sources: Ints) -> None:
        """Poll one source in each row. The caller has checked them."""
        self._step_rows(self.pointer, sources)
        self.steps += 1

    def follower(self, rule: Rule, memory: Memory) -> Callable[[int], None]:
        """A function that lets a compiled rule drive row 0 for so many steps."""
        # Of the project's own rules, only those that choose by the ages look at the mask unasked.
        looks = rule.reads_ages or rule.reads_gates or is_foreign(rule.decide)
        given = RuleInput.blank(
            rule,
            self.system,
            self._age_scale,
            has_mask=not self.is_lean or rule.reads_gates,
            writes_mask=looks and masks_actions(self.system),
            writes_credit=looks and self._shows_credit,
        )
        check_compiles(rule, given.seen, memory)
        scratch = np.empty(rule.scratch_size)
        arguments = self.pointer, resident(given), rule.tables, memory, scratch, self.actions
        flags = self.lean_flags if rule.work < _CHEAP else None
        compiled = _follower(self.step, self.writer, flags, rule.decide)

        def follow(steps: int) -> None:
            if not 0 <= (action := compiled(*arguments, steps)) < self.actions:
                raise bad_decision(action, self.system, rule)
            self.steps += steps

        return follow

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.system)

    @functools.cached_property
    def _step_rows(self) -> Callable[[World, Ints], None]:
        return unchecked(_row_stepper(self.step), self.pointer, np.empty(0, np.int64))


@specialise
def _row_stepper(step: Step) -> Callable[[World, Ints], None]:
    @kernel
    def step_rows(world: World, sources: Ints) -> None:
        for row in range(len(sources)):
            step(world, unsigned(row), sources[row])

    return step_rows


@specialise
def _follower(
    step: Step, observe: Observe, flags: FixedFlags, decide: Decide
) -> Callable[..., int]:
    is_inlined, with_flags = hasattr(step, "py_func"), flag_setter(flags)

    @long_kernel
    def follow(
        world: World,
        given: RuleInput,
        tables: Any,
        memory: Memory,
        scratch: Floats,
        actions: int,
        steps: int,
    ) -> int:
        """Stops at a decision that is not an action, and returns it."""
        pointer, kept, seen = world, given, loaded(given.seen)
        if is_inlined:  # copies on the stack stay in registers
            pointer, kept = pointer_to(with_flags(loaded(world))), pointer_to(given)
        observes = given.observed.shown != 0 or len(given.observed.mask) > 0
        for _ in range(steps):
            if observes:
                observe(pointer, kept.observed)
                unscale(kept, pointer.paths.path[0].server)
            action: Any = np.int64(decide(seen, tables, memory, scratch))
            if not usually(0 <= action < actions):
                return int(action)
            step(pointer, unsigned(0), action)
        return 0

    return follow
