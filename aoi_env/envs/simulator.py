"""Paths as an agent meets them, stepped from Python. The environments are thin shells on this."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import gymnasium
import numpy as np

from aoi_env._jit.compiled import inlined, kernel, specialise, unchecked, unsigned
from aoi_env._jit.intrinsics import (
    addresses_of,
    loaded,
    pointer_in,
    pointer_to,
    prefetch,
    resident,
    usually,
)
from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, Ints, Observation
from aoi_env._util.errors import MAX_TIME, InputError, brief, unknown
from aoi_env.engine.measures import RUN_COSTS, step_observers
from aoi_env.engine.observation import Observe, Observed
from aoi_env.engine.paths import Paths
from aoi_env.engine.state import CoreFeature
from aoi_env.engine.step import POLLS, FixedFlags, Step, World, flag_setter
from aoi_env.envs.rewards import Reward, reward_of
from aoi_env.envs.scaling import age_scale
from aoi_env.model.objectives import LATENESS, Objective
from aoi_env.model.system import System

_AHEAD = 8  # rows. A network's state is too large for the cache, but the actions tell what is next.

SOURCE_INFO = "airtime", "late"

Stepped = tuple[float, float, float, float, bool]  # reward, duration, area, cost and delivery


class Steps(NamedTuple):
    """One step of every row."""

    values: Observation  # these two as they were written; see `Simulator.view_of_many`
    mask: Any
    rewards: Floats
    durations: Floats
    areas: Floats
    costs: Floats
    delivered: Flags


class _Task(NamedTuple):
    world: World
    reward: Reward
    per_age: Floats
    shown: int
    actions: int


class Simulator(Paths, ABC):
    """An observation is `width` floats and `mask_width` bytes."""

    no_step: Mapping[str, Any] = {"duration": 0.0, "area": 0.0, "delivered": False}
    bytes_per_source: ClassVar[int] = 96  # in each row

    def __init__(
        self,
        system: System,
        rows: int,
        reward: Reward,
        objective: Objective,
        shown: int,
        is_network: bool,
        extra: Collection[CoreFeature] = (),
        source_info: bool = False,
    ):
        size = rows * (400 + self.bytes_per_source * len(system))
        checks.fits_in_memory(f"{rows:,} environments", size)
        observers = *step_observers(objective), *(POLLS, RUN_COSTS[LATENESS]) * source_info
        super().__init__(system, rows, observers, extra, is_network)
        self.source_info = source_info
        self.age_scale = age_scale(system)
        self.width, self.mask_width = shown.bit_count() * len(system), is_network * self.actions
        self._task = _Task(self.world, reward, 1 / self.age_scale, shown, self.actions)

    @abstractmethod
    def observation_space(self) -> gymnasium.Space[Any]: ...

    @abstractmethod
    def begin(self, rows: Flags | None = None, ages: Floats | None = None) -> None:
        """Start an episode in the chosen rows, or in all."""

    @abstractmethod
    def observe_all(self) -> Any:
        """Every row, as the agent gets them."""

    @abstractmethod
    def view_of_many(self, values: Observation, mask: Any) -> Any:
        """The same, from what `step_all` wrote."""

    @functools.cached_property
    def step_first(self) -> Callable[[int, Observation, Any], Stepped]:
        """Steps the only row with a checked action, and fills the values and mask that it gets."""
        return self._bound("first", 0, *self._blank_steps()[:2])

    def take_source_info(self) -> dict[str, Floats]:
        """Each source's sums since the last time, with a row per path."""
        sums = self.end_batches()
        return {key: sums[key] for key in SOURCE_INFO}

    def step_all(self, actions: Any, resting: Flags) -> Steps:
        """Step each row that is not `resting`. With any bad action, nothing moves."""
        rows = len(self.roots)
        sources = np.asarray(actions)
        if sources.shape != (rows,) or sources.dtype.kind not in "iu":
            raise InputError(
                f"actions must be {rows} whole numbers, one per environment, "
                f"not {sources.dtype} of shape {sources.shape}"
            )
        steps = self._blank_steps()
        bad = self._step_rows(np.ascontiguousarray(sources, np.int64), resting, steps)
        if bad >= 0:
            raise bad_action(sources[bad].item(), self.system, self.may_idle)
        return steps

    def starting_ages(self, options: Mapping[str, Any] | None, *others: str) -> Floats | None:
        """The ages that `reset` was given: one per source, for all rows or for each."""
        for key in (options or {}).keys() - {"ages", *others}:
            raise unknown("reset option", key, ["ages", *others])
        if "ages" not in (options or {}):
            return None
        given = (options or {})["ages"]
        try:
            ages = np.array(given, dtype=float)
        except (TypeError, ValueError):
            ages = np.empty(0)
        shapes = (self.state.born.shape, self.state.born.shape[1:])
        if ages.shape not in shapes or not np.all((ages >= 0) & (ages <= MAX_TIME**2)):
            raise InputError(
                f"ages must be {len(self.system)} finite numbers of 0 or more, one per source, "
                f"not {brief(given)}"
            )
        return ages

    @functools.cached_property
    def _step_rows(self) -> Callable[[Ints, Flags, Steps], int]:
        """Returns the first row with a bad action, or −1 after stepping."""
        return self._bound("rows", np.empty(0, np.int64), np.empty(0, bool), self._blank_steps())

    def _bound(self, name: str, *examples: Any) -> Callable[..., Any]:
        stepper = _steppers(self.step, self.writer, self.may_idle, self.lean_flags)[name]
        return functools.partial(unchecked(stepper, self._resident, *examples), self._resident)

    @functools.cached_property
    def _resident(self) -> Any:
        return resident(self._task)

    def _blank_steps(self) -> Steps:
        rows = len(self.roots)
        sums = np.empty((3 + self.may_idle, rows))  # Polling-v0's cost is its area
        values = np.empty(rows * self.width, np.float32)
        mask, delivered = np.empty(rows * self.mask_width, np.int8), np.empty(rows, bool)
        return Steps(values, mask, sums[0], sums[1], sums[2], sums[-1], delivered)


def stepper_of(simulators: Sequence[Simulator]) -> Callable[[Ints, Steps], None]:
    """Steps `Network-v0` simulators of one row each, and of any systems, with checked actions.

    Each has a row of `values` and of `mask`, at least as long as it needs.
    """
    first, tasks = simulators[0], [simulator._resident for simulator in simulators]
    stepper = _steppers(first.step, first.writer, first.may_idle, first.lean_flags)["apart"]
    return functools.partial(stepper, addresses_of(tasks), tasks[0])


def one_row(observations: Any, row: int = 0) -> Any:
    if isinstance(observations, dict):
        return {key: rows[row] for key, rows in observations.items()}
    return observations[row]


def check_generator(generator: np.random.Generator) -> np.random.Generator:
    if not isinstance(generator, np.random.Generator):
        raise InputError(f"np_random must be a NumPy Generator, not {brief(generator)}")
    return generator


def bad_action(action: object, system: System, may_idle: bool = False) -> InputError:
    idle = f", or {len(system)} to idle" if may_idle else ""
    cure = f"give a whole number from 0 to {len(system) - 1}{idle}"
    return InputError(f"action {brief(action)} is not a source; {cure}")


@inlined
def _first_bad(sources: Ints, resting: Flags, actions: int) -> int:
    """The first row with a bad action, or −1."""
    bad = len(sources)
    for row in range(len(sources)):  # with no early return, so that it uses SIMD
        is_action = (sources[row] >= 0) & (sources[row] < actions)
        bad = min(bad, len(sources) if is_action | resting[row] else row)
    return bad if bad < len(sources) else -1


@specialise
def _steppers(step: Step, observe: Observe, is_network: bool, flags: FixedFlags) -> dict[str, Any]:
    with_flags = flag_setter(flags)

    @inlined
    def rewarded_step(task: _Task, world: World, row: int, action: int) -> Stepped:
        outcome, sums = step(world, row, action), task.world.tallies.path[row]
        reward = reward_of(task.reward, sums, outcome)
        return reward, outcome.duration, sums.step_area, sums.step_cost, outcome.delivered

    @inlined
    def write(task: _Task, world: World, values: Observation, mask: Any) -> None:
        observe(world, pointer_to(Observed(values, mask, task.per_age, task.shown, is_network)))

    @kernel
    def step_first(given: _Task, action: int, values: Observation, mask: Any) -> Stepped:
        task, world = loaded(given), pointer_to(given.world)
        stepped = rewarded_step(task, world, unsigned(0), action)
        write(task, world, values, mask)
        return stepped

    @kernel
    def step_rows(given: _Task, actions: Ints, resting: Flags, steps: Steps) -> int:
        task = loaded(given)
        world = pointer_to(with_flags(task.world))
        bad = _first_bad(actions, resting, task.actions)
        if bad >= 0:
            return bad
        for row in range(len(actions)):
            if is_network:
                ahead, paths = unsigned(min(row + _AHEAD, len(actions) - 1)), task.world.paths
                prefetch(paths.sources[ahead], actions[ahead])
                prefetch(paths.streams[ahead], actions[ahead])
                prefetch(paths.station[ahead], actions[ahead])
            reward, duration, area, cost, delivered = 0.0, 0.0, 0.0, 0.0, False
            if usually(not resting[row]):
                reward, duration, area, cost, delivered = rewarded_step(
                    task, world, unsigned(row), actions[row]
                )
            steps.rewards[row], steps.durations[row], steps.areas[row] = reward, duration, area
            steps.delivered[row] = delivered
            if is_network:
                steps.costs[row] = cost
        write(task, world, steps.values, steps.mask)
        return -1

    @kernel
    def step_apart(tasks: Any, like: _Task, actions: Ints, steps: Steps) -> None:
        for row in range(len(actions)):
            given = pointer_in(tasks, row, like)
            task, world = loaded(given), pointer_to(given.world)
            stepped = rewarded_step(task, world, unsigned(0), actions[row])
            steps.rewards[row], steps.durations[row], steps.areas[row] = stepped[:3]
            steps.costs[row], steps.delivered[row] = stepped[3:]
            write(task, world, steps.values[row], steps.mask[row])

    return {"first": step_first, "rows": step_rows, "apart": step_apart}


# What `get_state` returns.


class EnvState(NamedTuple):
    """It never changes, so it may be set any number of times."""

    system: System
    kind: str  # two simulators can have snapshots of one size, which mean other things
    paths: bytes
    extra: Any = None  # what its kind of environment keeps beside the paths


def state_of(simulator: Simulator, extra: Any = None) -> EnvState:
    return EnvState(simulator.system, type(simulator).__name__, simulator.memory.snapshot(), extra)


def checked_state(state: Any) -> EnvState:
    if not isinstance(state, EnvState):
        raise InputError(f"set_state takes what get_state returned, not {brief(state)}")
    return state


def restore(simulator: Simulator, state: Any) -> None:
    if not (checked_state(state).system is simulator.system or state.system == simulator.system):
        raise InputError(f"the state is of another system, {state.system.name}")
    if state.kind != type(simulator).__name__:
        raise InputError("the state is of another kind of environment")
    simulator.memory.restore(state.paths)
