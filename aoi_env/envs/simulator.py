"""Sample paths of one system, stepped from Python. The environments are thin shells on this."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Floats, Ints, Observation, Streams
from aoi_env._support.compiled import inlined, kernel, unsigned, usually, vectorised
from aoi_env._support.errors import InputError, brief, unknown
from aoi_env._support.limits import MAX_TIME
from aoi_env._support.streams import branch
from aoi_env.engine.step import Model, observe, poll
from aoi_env.envs.scaling import Reward, age_scale
from aoi_env.model.system import System

_WEIGHT, _PER_AGE, _SLOT, _VARIANCE = range(4)  # rows of a simulator's constants


class Steps(NamedTuple):
    observations: Observation
    rewards: Floats
    durations: Floats
    areas: Floats
    delivered: Flags


class Simulator:
    """The state of `rows` independent paths. Each row draws its sources' streams from its root."""

    def __init__(self, system: System, rows: int, reward: str = "expected") -> None:
        self.system = system
        self.model = Model.of(system)
        self.age_scale = age_scale(system)
        self.reward = Reward.named(reward, system)
        self.roots = np.zeros(rows, np.uint64)
        self.clocks = np.zeros(rows)
        self.born = np.zeros((rows, len(system)))
        self.streams = np.zeros((rows, len(system)), np.uint64)
        constants = np.stack([system.weights, 1 / self.age_scale, system.slots, system.variances])
        # A plain tuple, because a named tuple is slow to pass to compiled code.
        self._parts = (*self.model, *self.reward, constants, self.clocks, self.born, self.streams)

    @property
    def ages(self) -> Floats:
        return self.clocks[:, None] - self.born

    def restart(self, rows: Flags | None = None, ages: Floats | float = 0.0) -> None:
        """Begin a new episode in the chosen rows, or in all."""
        chosen = np.ones(len(self.roots), bool) if rows is None else rows
        self.clocks[chosen] = 0.0
        self.born[chosen] = -np.broadcast_to(ages, self.born.shape)[chosen]
        _branch_rows(self.roots, chosen, self.streams)

    def observe(self) -> Observation:
        observations = np.empty(self.born.shape, np.float32)
        _observe_rows(self._parts, observations)
        return observations

    def step_first(self, source: int, observation: Observation) -> tuple[float, float, float, bool]:
        """Step row 0, and fill `observation`. Returns reward, duration, area and delivery."""
        return _step_first(self._parts, source, observation)

    def step(self, actions: Any, resting: Flags) -> Steps:
        """Step each row that is not `resting`. With any bad action, nothing moves."""
        rows = len(self.roots)
        sources = np.asarray(actions)
        if sources.shape != (rows,) or sources.dtype.kind not in "iu":
            raise InputError(
                f"actions must be {rows} whole numbers, one per environment, "
                f"not {sources.dtype} of shape {sources.shape}"
            )
        steps = Steps(
            np.empty(self.born.shape, np.float32),
            np.empty(rows),
            np.empty(rows),
            np.empty(rows),
            np.empty(rows, bool),
        )
        bad = _step_rows(
            self._parts, np.ascontiguousarray(sources, np.int64), resting, tuple(steps)
        )
        if bad >= 0:
            raise bad_action(sources[bad].item(), self.system)
        return steps

    def starting_ages(self, options: Mapping[str, Any] | None, *others: str) -> Floats:
        """The ages that `reset` was given: one per source, for all rows or for each."""
        for key in (options or {}).keys() - {"ages", *others}:
            raise unknown("reset option", key, ["ages", *others])
        given = (options or {}).get("ages", np.zeros(len(self.system)))
        try:
            ages = np.array(given, dtype=float)
        except (TypeError, ValueError):
            ages = np.empty(0)
        shapes = (self.born.shape, self.born.shape[1:])
        if ages.shape not in shapes or not np.all((ages >= 0) & (ages <= MAX_TIME**2)):
            raise InputError(
                f"ages must be {len(self.system)} finite numbers of 0 or more, one per source, "
                f"not {brief(given)}"
            )
        return ages


def bad_action(action: object, system: System) -> InputError:
    return InputError(
        f"action {brief(action)} is not a source; give a whole number from 0 to {len(system) - 1}"
    )


@vectorised
def _weighted_age(clock: float, born: Floats, weights: Floats) -> float:
    total = 0.0
    for n in range(len(born)):
        total += weights[n] * (clock - born[n])
    return total


@inlined
def _step(parts: Any, row: int, source: int) -> tuple[float, float, float, bool]:
    """Returns reward, duration, area and delivery."""
    channels, numbers, poll_time, horizon, per_time, per_area, is_expected = parts[:7]
    constants, clocks, born, streams = parts[7:]
    model = Model(channels, numbers, poll_time, horizon)
    weighted_age = _weighted_age(clocks[row], born[row], constants[_WEIGHT])
    clocks[row], duration, delivered = poll(model, clocks[row], born[row], streams[row], source)
    area = (weighted_age + duration / 2) * duration
    if is_expected:
        slot = constants[_SLOT, source]
        mean_area = (weighted_age + slot / 2) * slot + constants[_VARIANCE, source] / 2
        return per_time * slot - per_area * mean_area, duration, area, delivered
    return per_time * duration - per_area * area, duration, area, delivered


@inlined
def _observe(parts: Any, row: int, observation: Observation) -> None:
    constants, clocks, born, _ = parts[7:]
    observe(clocks[row], born[row], constants[_PER_AGE], observation)


@kernel
def _step_first(
    parts: Any, source: int, observation: Observation
) -> tuple[float, float, float, bool]:
    outcome = _step(parts, 0, source)
    _observe(parts, 0, observation)
    return outcome


@kernel
def _step_rows(parts: Any, sources: Ints, resting: Flags, outputs: Any) -> int:
    """Returns the first row with a bad action, or −1 after stepping."""
    observations, rewards, durations, areas, delivered = outputs
    bad = len(sources)
    for row in range(len(sources)):  # with no early return, so that it uses SIMD
        is_source = (sources[row] >= 0) & (sources[row] < observations.shape[1])
        bad = min(bad, len(sources) if is_source | resting[row] else row)
    if bad < len(sources):
        return bad
    for row in range(len(sources)):
        outcome = (0.0, 0.0, 0.0, False)
        if usually(not resting[row]):
            outcome = _step(parts, row, unsigned(sources[row]))
        rewards[row], durations[row], areas[row], delivered[row] = outcome
    for row in range(len(sources)):
        _observe(parts, row, observations[row])
    return -1


@kernel
def _observe_rows(parts: Any, observations: Observation) -> None:
    for row in range(len(observations)):
        _observe(parts, row, observations[row])


@kernel
def _branch_rows(roots: Streams, chosen: Flags, streams: Streams) -> None:
    for row in range(len(roots)):
        if chosen[row]:
            branch(roots, row, streams[row])
