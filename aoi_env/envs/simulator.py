"""Paths as an agent meets them, stepped from Python. The environments are thin shells on this."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import gymnasium
import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Flags, Floats, Ints, Observation
from aoi_env._support.compiled import inlined, kernel, specialise, unchecked, unsigned, usually
from aoi_env._support.errors import InputError, brief, unknown
from aoi_env._support.limits import MAX_TIME
from aoi_env.engine.observers import LAST_STEP, Observer, Tally, one_tally
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import Step
from aoi_env.envs.network_view import Writer
from aoi_env.envs.rewards import Reward, reward_of
from aoi_env.envs.scaling import age_scale
from aoi_env.features.state import Model, State, one_path
from aoi_env.model.system import System

Stepped = tuple[float, float, float, float, bool]  # reward, duration, area, cost and delivery


class Steps(NamedTuple):
    observations: Any  # as they were written; see `Simulator.shown`
    rewards: Floats
    durations: Floats
    areas: Floats
    costs: Floats
    delivered: Flags


class World(NamedTuple):
    model: Model
    paths: State
    tallies: Tally
    reward: Reward
    per_age: Floats


class Simulator(Paths, ABC):
    """Observations are written as rows of `width` floats."""

    no_step: ClassVar[dict[str, Any]] = {"duration": 0.0, "area": 0.0, "delivered": False}
    bytes_per_source: ClassVar[int] = 96  # in each row

    def __init__(
        self,
        system: System,
        rows: int,
        reward: Reward,
        width: int,
        last_step: Observer = LAST_STEP,
        **options: bool,
    ):
        size = rows * (100 + self.bytes_per_source * len(system))
        checks.fits_in_memory(f"{rows:,} environments", size)
        super().__init__(system, rows, (last_step,), **options)
        self.age_scale, self.width = age_scale(system), width
        self._world = World(self.model, self.state, self.tally, reward, 1 / self.age_scale)

    @property
    @abstractmethod
    def writer(self) -> Writer:
        """The compiled function that fills a row."""

    @abstractmethod
    def observation_space(self) -> gymnasium.Space[Any]: ...

    @abstractmethod
    def begin(self, rows: Flags | None = None, ages: Floats | None = None) -> None:
        """Start an episode in the chosen rows, or in all."""

    def shown(self, rows: Any) -> Any:
        """What was written of a row or several, as the agent gets it."""
        return rows

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code does not belong in a copy.
        return {k: v for k, v in vars(self).items() if k not in ("step_first", "_step_rows")}

    def observe(self) -> Observation:
        observations = np.empty((len(self.roots), self.width), np.float32)
        row_observer(self.writer)(self.model, self.state, self._world.per_age, observations)
        return observations

    def observe_all(self) -> Any:
        """Every row, as the agent gets them."""
        return self.shown(self.observe())

    @functools.cached_property
    def step_first(self) -> Callable[[int, Observation], Stepped]:
        """Steps row 0 with a checked source, and fills the observation that it is given."""
        example = self._world, 0, np.empty(self.width, np.float32)
        return functools.partial(
            unchecked(_first_stepper(self.step, self.writer), *example), self._world
        )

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
        bad = self._step_rows(self._world, np.ascontiguousarray(sources, np.int64), resting, steps)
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
    def _step_rows(self) -> Callable[[World, Ints, Flags, Steps], int]:
        """Returns the first row with a bad action, or −1 after stepping."""
        blanks = np.empty(0, np.int64), np.empty(0, bool), self._blank_steps()
        return self._compile_rows(self._world, *blanks)

    def _compile_rows(self, *example: Any) -> Callable[[World, Ints, Flags, Steps], int]:
        return unchecked(_all_stepper(self.step, self.writer), *example)

    def _blank_observations(self) -> Any:
        return np.empty((len(self.roots), self.width), np.float32)

    def _blank_steps(self) -> Steps:
        rows = len(self.roots)
        sums = np.empty((3 + self.may_idle, rows))  # Polling-v0's cost is its area
        delivered = np.empty(rows, bool)
        return Steps(self._blank_observations(), sums[0], sums[1], sums[2], sums[-1], delivered)


def check_generator(generator: np.random.Generator) -> np.random.Generator:
    if not isinstance(generator, np.random.Generator):
        raise InputError(f"np_random must be a NumPy Generator, not {brief(generator)}")
    return generator


def bad_action(action: object, system: System, may_idle: bool = False) -> InputError:
    idle = f", or {len(system)} to idle" if may_idle else ""
    return InputError(
        f"action {brief(action)} is not a source; give a whole number from 0 to {len(system) - 1}"
        + idle
    )


@specialise
def row_observer(observe: Writer) -> Writer:
    @kernel
    def observe_rows(
        model: Model, paths: State, per_age: Floats, observations: Observation
    ) -> None:
        for row in range(len(observations)):
            observe(model, one_path(paths, row), per_age, observations[row])

    return observe_rows


@specialise
def _rewarded(step: Step) -> Callable[[World, int, int], Stepped]:
    @inlined
    def rewarded_step(world: World, row: int, source: int) -> Stepped:
        tally = one_tally(world.tallies, row)
        outcome = step(world.model, one_path(world.paths, row), tally, unsigned(source))
        reward = reward_of(world.reward, tally, outcome)
        return (
            reward,
            outcome.duration,
            tally.path.step_area,
            tally.path.step_cost,
            outcome.delivered,
        )

    return rewarded_step


@specialise
def _first_stepper(step: Step, observe: Writer) -> Callable[[World, int, Observation], Stepped]:
    rewarded_step = _rewarded(step)

    @kernel
    def step_first(world: World, source: int, observation: Observation) -> Stepped:
        stepped = rewarded_step(world, 0, source)
        observe(world.model, one_path(world.paths, 0), world.per_age, observation)
        return stepped

    return step_first


@inlined
def first_bad(sources: Ints, resting: Flags, actions: int) -> int:
    """The first row with a bad action, or −1."""
    bad = len(sources)
    for row in range(len(sources)):  # with no early return, so that it uses SIMD
        is_action = (sources[row] >= 0) & (sources[row] < actions)
        bad = min(bad, len(sources) if is_action | resting[row] else row)
    return bad if bad < len(sources) else -1


@specialise
def row_stepper(step: Step, has_cost: bool) -> Callable[[World, int, int, bool, Steps], None]:
    rewarded_step = _rewarded(step)

    @inlined
    def step_row(world: World, row: int, source: int, is_resting: bool, steps: Steps) -> None:
        reward, duration, area, cost, delivered = 0.0, 0.0, 0.0, 0.0, False
        if usually(not is_resting):
            reward, duration, area, cost, delivered = rewarded_step(world, row, source)
        steps.rewards[row], steps.durations[row], steps.delivered[row] = reward, duration, delivered
        steps.areas[row] = area
        if has_cost:
            steps.costs[row] = cost

    return step_row


@specialise
def _all_stepper(step: Step, observe: Writer) -> Callable[[World, Ints, Flags, Steps], int]:
    step_row = row_stepper(step, False)

    @kernel
    def step_rows(world: World, sources: Ints, resting: Flags, steps: Steps) -> int:
        bad = first_bad(sources, resting, len(world.per_age))
        if bad >= 0:
            return bad
        for row in range(len(sources)):
            step_row(world, row, sources[row], resting[row], steps)
        for row in range(len(sources)):
            observe(world.model, one_path(world.paths, row), world.per_age, steps.observations[row])
        return -1

    return step_rows
