"""A rule on simulated paths: short runs, and races between rules."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_env._jit.compiled import kernel, long_kernel, specialise, unchecked, unsigned
from aoi_env._jit.foreign import is_foreign
from aoi_env._jit.intrinsics import loaded, pointer_to, resident, usually
from aoi_env._jit.streams import new_streams
from aoi_env._util import checks
from aoi_env._util.arrays import Floats, Ints, Observation, Streams
from aoi_env.engine import measures
from aoi_env.engine.measures import TAIL_BINS, TAILS, cost_observers, objective_sums
from aoi_env.engine.observation import AGE, Observe
from aoi_env.engine.paths import Batch, Paths
from aoi_env.engine.station import HISTORY
from aoi_env.engine.step import AGES, POLLS, FixedFlags, Observer, Step, World, flag_setter
from aoi_env.engine.variants import shown_bits
from aoi_env.envs.spaces import Layout, View
from aoi_env.model.links import masks_actions
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from aoi_env.model.time_scales import keeps_offsets, large_buckets, steps_to_forget
from policies.rule import Decide, Memory, Rule, RuleInput, bad_decision, check_compiles, unscale

# Sample paths that keep, per source, the sums that time averages need.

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
        variates = measures.SERVICE in observers
        observers = AGES, POLLS, *cost_observers(system), *observers
        self._shows_credit = "credit" in system.told.features
        may_idle = may_idle or masks_actions(system) or self._shows_credit
        super().__init__(system, rows, observers, [HISTORY] * history, may_idle)
        self.roots[:] = roots_of(seed, rows, first_row)
        self.restart()
        self._potentials = np.zeros(rows) if variates else None
        if variates:
            measures.prepare(system, age_scale, self.state, self.tally)
        self.steps = 0
        self._age_scale, self._per_age = age_scale, 1 / age_scale

    def end_batch(self, row: int) -> Batch:
        sums = super().end_batch(row)
        if self._potentials is not None:
            ages = self.state.path["clock"][row] - self.state.born[row]
            potential = measures.potential(self.system, self._age_scale, ages)
            sums[measures.EDGES] = np.array([potential - self._potentials[row]])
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


# Short runs, by which a policy chooses between designs when it is made.

_SEED = 0x7E57  # no seed that users pick, so that their run is a fresh one
_LATE_MARGIN, _DUTY_MARGIN = 0.1, 1.005
_PHASES = 12
WARM_UP = 4  # polls for each source, at least
_CALL = 1_000_000  # steps, so that Ctrl-C is answered


class Trial(NamedTuple):
    objective: float
    late: Floats  # per source
    duty: Floats
    time: float = 1.0  # that it lasted

    @classmethod
    def of(
        cls, system: System, rule: Rule, age_scale: Floats, steps: int, seed: int = 0
    ) -> "Trial":
        """After a warm-up of a tenth of the steps, or of a few polls for each source."""
        path = TrialPath(system, rule, age_scale, seed)
        path.run(max(steps // 10, WARM_UP * len(system)))
        return path.run(steps)

    @classmethod
    def mean_of(cls, trials: Sequence["Trial"]) -> "Trial":
        return cls._make(np.mean(column, axis=0) for column in zip(*trials, strict=True))


class TrialPath:
    """One sample path under a rule. Each run goes on from where the last one ended."""

    def __init__(self, system: System, rule: Rule, age_scale: Floats, seed: int) -> None:
        paths = TalliedPaths(system, 1, _SEED + seed, age_scale, (), rule.reads_history, rule.idles)
        if "credit" in system.features:  # a large bucket that starts empty is in its steady state
            paths.state.station["credit"][:, large_buckets(system)] = 0.0
        self._system = system
        self._paths = paths
        self._follow = paths.follower(rule, rule.initial_memory(1, seed)[0])
        self._steps_per_call = max(1, int(_CALL / rule.work))

    def run(self, steps: int) -> Trial:
        system = self._system
        for done in range(0, steps, self._steps_per_call):
            self._follow(min(self._steps_per_call, steps - done))
        sums = self._paths.end_batch(0)
        time = float(sums["time"][0]) or np.nan
        late = sums.get("late", np.zeros(len(system))) / time
        objective = system.weighted(objective_sums(system, sums)) / time
        return Trial(objective, late, sums["airtime"] / time, time)


def starts_needed(system: System, steps: int, reads_ages: bool) -> int:
    """Several, where the phases of periodic samples would outlast a trial."""
    is_slow = _PHASES * steps_to_forget(system, np.full(len(system), 1 / len(system))) > steps
    return _PHASES if is_slow or (reads_ages and keeps_offsets(system)) else 1


def excesses(system: System, trial: Trial, duty_is_exact: bool = False) -> tuple[Floats, Floats]:
    """By what share each source passes its `max_late`, and a duty cycle that nothing enforces.

    A simulated figure must keep a margin, so that a fresh run confirms it.
    """
    most, duty = system.column("max_late", 2.0), system.column("duty_cycle")
    with_margin = trial.late + _LATE_MARGIN * trial.late * (1 - trial.late)
    late = (with_margin - most) / np.maximum(most, 1e-4)
    is_free = (duty < 1) & np.isinf(system.column("max_credit", np.inf))
    used = trial.duty * (1.0 if duty_is_exact else _DUTY_MARGIN) / duty
    return late - 1e-9, np.where(is_free, used - 1, -1.0)


# A race between rules, by which a policy checks that a plainer rule would not do better.

_BATCHES = 12
_GROWTH = 3  # of the length, from one lap to the next
_SURE = 3.0  # standard errors
_FIRST_SEED = 2000  # apart from those that tune a policy, which would flatter it
_LEAD = 0.02  # of the objective, by which a rival must beat the favourite
_LEAD_IN_LATENESS = 2e-4
_LEAD_IN_EXCESS = 0.1
_NEGLIGIBLE = 0.015  # of the objective: a possible lead that is not worth another lap
_DOUBT = 1.5  # standard errors, of which the favourite gets the benefit when time runs out
_STEP_WORK = 12


class Lap(NamedTuple):
    """A rule's figures over one lap. An excess is the sum of the shares over each `max_late`."""

    objective: float
    error: float  # the objective's standard error
    excess: float  # with one standard error added, so that a fresh run confirms a budget
    least_excess: float
    most_excess: float

    def is_surely_behind(self, other: "Lap") -> bool:
        """Whether it cannot be ahead of the other by enough to count."""
        if self.least_excess > (1 - _LEAD_IN_EXCESS) * other.most_excess:
            return True
        if other.most_excess > self.least_excess:  # the budgets may yet decide
            return False
        behind = self.objective - other.objective + _NEGLIGIBLE * abs(other.objective)
        return behind >= _SURE * math.hypot(self.error, other.error)

    def may_match(self, other: "Lap") -> bool:
        """Whether it keeps the budgets as well, and may be behind by chance alone."""
        doubt = _DOUBT * math.hypot(self.error, other.error)
        return self.excess <= other.excess and self.objective - doubt <= other.objective


def winner(
    system: System,
    rules: Sequence[Rule],
    age_scale: Floats,
    steps: int,
    most_steps: int,
    span: float = 0.0,
) -> int:
    """The place in `rules` of the one to follow: the first, unless another is clearly ahead.

    Keeping each `max_late` comes first, and then the objective. Duty cycles are not judged.
    The first lap has `steps` steps, or as many as it takes to last for the time `span`. Laps then
    grow, up to `most_steps`, for the rules that are not yet surely behind another. A rule that is
    quicker than the first gets longer laps.
    """
    starts = starts_needed(system, steps, reads_ages=True)
    running: dict[int, _Runner] = {}
    for place, rule in enumerate(rules):
        longer = max(1.0, math.sqrt(step_work(rules[0]) / step_work(rule)))
        running[place] = _Runner(system, rule, age_scale, starts)
        running[place].warm_up(int(longer * steps), int(longer * most_steps), span)
    while True:
        laps = {place: runner.lap() for place, runner in running.items()}
        if 0 in laps:
            laps[0] = _with_head_start(system, laps[0])
        leader = min(laps, key=lambda place: (laps[place].excess, laps[place].objective))
        for place, lap in laps.items():
            if place != leader and lap.is_surely_behind(laps[leader]):
                del running[place]
        if len(running) == 1:
            return leader
        if all(runner.is_spent for runner in running.values()):
            return 0 if 0 in running and laps[0].may_match(laps[leader]) else leader


def step_work(rule: Rule) -> float:
    """The rough cost of one step of a trial, in the units of `Rule.work`."""
    return _STEP_WORK + rule.work


def _with_head_start(system: System, lap: Lap) -> Lap:
    objective = lap.objective * (1 - math.copysign(_LEAD, lap.objective))
    if objective_of(system) is LATENESS:
        objective -= _LEAD_IN_LATENESS
    share = 1 - _LEAD_IN_EXCESS
    return Lap(
        objective, lap.error, share * lap.excess, share * lap.least_excess, share * lap.most_excess
    )


class _Runner:
    """A rule on one path, or on several where the phases of periodic samples count."""

    def __init__(self, system: System, rule: Rule, age_scale: Floats, starts: int) -> None:
        self._paths = [TrialPath(system, rule, age_scale, _FIRST_SEED + n) for n in range(starts)]
        self._most_late = system.column("max_late", np.inf)
        self._least_warm_up = WARM_UP * len(system)
        self._steps = 0
        self._most_steps = 0
        self._last_lap: Lap | None = None

    @property
    def is_spent(self) -> bool:
        return self._steps > self._most_steps

    def warm_up(self, steps: int, most_steps: int, span: float) -> None:
        """It also finds how long the first lap must be, as a rule that idles takes more steps."""
        each = max(steps // (8 * len(self._paths)), self._least_warm_up)
        time_per_step = np.mean([path.run(each).time for path in self._paths]) / each
        self._most_steps = max(steps, most_steps)
        self._steps = int(np.fmin(np.fmax(steps, span / time_per_step), self._most_steps))
        for path in self._paths:
            if (rest := self._steps // (4 * len(self._paths)) - each) > 0:
                path.run(rest)

    def lap(self) -> Lap:
        """A longer lap than the last; or the last again, if it has run its longest."""
        if self._last_lap is None or not self.is_spent:
            self._last_lap = self._run(self._steps)
            self._steps *= _GROWTH
        return self._last_lap

    def _run(self, steps: int) -> Lap:
        paths = self._paths
        batches = [paths[n % len(paths)].run(steps // _BATCHES + 1) for n in range(_BATCHES)]
        times = np.array([batch.time for batch in batches])
        objective, error = _time_average(np.array([batch.objective for batch in batches]), times)
        if not np.isfinite(objective + error):  # its cost has overflowed
            return Lap(math.inf, 0.0, math.inf, math.inf, math.inf)
        late, late_error = _time_average(np.array([batch.late for batch in batches]), times)
        return Lap(
            float(objective),
            float(error),
            self._excess(late + late_error),
            self._excess(late - _SURE * late_error),
            self._excess(late + _SURE * late_error),
        )

    def _excess(self, late: Floats) -> float:
        over = np.maximum(np.minimum(late, 1) - self._most_late - 1e-9, 0)
        return float(np.sum(over / np.maximum(self._most_late, 1e-4)))


def _time_average(batches: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The mean of batches of these durations, and its standard error."""
    shares = times / times.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        mean = shares @ batches
        variance = shares**2 @ (batches - mean) ** 2 * len(times) / (len(times) - 1)
    return mean, np.sqrt(variance)
