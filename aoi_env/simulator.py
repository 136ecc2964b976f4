"""Sample paths of one system, stepped from Python. The environments are thin shells on this."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_env.arrays import Flags, Floats, Ints, Observation, Records, Streams
from aoi_env.compiled import inlined, kernel, vectorised
from aoi_env.dynamics import Model, observe, poll
from aoi_env.errors import InputError, brief, unknown
from aoi_env.limits import MAX_TIME
from aoi_env.streams import branch
from aoi_env.system import System
from aoi_env.view import Reward, age_scale

_WEIGHT, _PER_AGE = range(2)  # rows of a simulator's constants


class Steps(NamedTuple):
    observations: Observation
    rewards: Floats
    durations: Floats
    areas: Floats
    delivered: Flags


class Simulator:
    """The state of `rows` independent paths. Each row draws its sources' streams from its root."""

    def __init__(self, system: System, rows: int, reward: str = "relative") -> None:
        self.system = system
        self.model = Model.of(system)
        self.age_scale = age_scale(system)
        self.reward = Reward.named(reward, system)
        self.roots = np.zeros(rows, np.uint64)
        self.clocks = np.zeros(rows)
        self.born = np.zeros((rows, len(system)))
        self.streams = np.zeros((rows, len(system)), np.uint64)
        constants = np.stack([system.weights, 1 / self.age_scale])
        # Unpacked, because a named tuple is slow to pass to compiled code.
        self._arguments = (*self.model, constants, self.clocks, self.born, self.streams)

    @property
    def ages(self) -> Floats:
        return self.clocks[:, None] - self.born

    def restart(self, rows: Flags | None = None, ages: Floats | float = 0.0) -> None:
        """Begin a new episode in the chosen rows, or in all."""
        chosen = np.ones(len(self.roots), bool) if rows is None else rows
        self.clocks[chosen] = 0.0
        self.born[chosen] = -np.broadcast_to(ages, self.born.shape)[chosen]
        _branch_rows(self.roots, chosen, self.streams)

    def observe(self, scale: Floats | None = None) -> Observation:
        observations = np.empty(self.born.shape, np.float32)
        per_age = 1 / (self.age_scale if scale is None else scale)
        _observe_rows(self.clocks, self.born, per_age, observations)
        return observations

    def step_first(self, source: int, observation: Observation) -> tuple[float, float, float, bool]:
        """Step row 0, and fill `observation`. Returns reward, duration, area and delivery."""
        return _step_first(*self._arguments, *self.reward, source, observation)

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
        bad = _step_rows(*self._arguments, *self.reward, sources.astype(np.int64), resting, *steps)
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
def _step(
    model: Model,
    constants: Floats,
    clock: float,
    born: Floats,
    streams: Streams,
    source: int,
) -> tuple[float, float, float, bool]:
    weighted_age = _weighted_age(clock, born, constants[_WEIGHT])
    clock, duration, delivered = poll(model, clock, born, streams, source)
    return clock, duration, (weighted_age + duration / 2) * duration, delivered


@kernel
def _step_first(
    channels: Records,
    numbers: Floats,
    poll_time: float,
    horizon: float,
    constants: Floats,
    clocks: Floats,
    born: Floats,
    streams: Streams,
    per_time: float,
    per_area: float,
    source: int,
    observation: Observation,
) -> tuple[float, float, float, bool]:
    model = Model(channels, numbers, poll_time, horizon)
    clocks[0], duration, area, delivered = _step(
        model, constants, clocks[0], born[0], streams[0], source
    )
    observe(clocks[0], born[0], constants[_PER_AGE], observation)
    return per_time * duration - per_area * area, duration, area, delivered


@kernel
def _step_rows(
    channels: Records,
    numbers: Floats,
    poll_time: float,
    horizon: float,
    constants: Floats,
    clocks: Floats,
    born: Floats,
    streams: Streams,
    per_time: float,
    per_area: float,
    sources: Ints,
    resting: Flags,
    observations: Observation,
    rewards: Floats,
    durations: Floats,
    areas: Floats,
    delivered: Flags,
) -> int:
    """Returns the first row with a bad action, or −1 after stepping."""
    model = Model(channels, numbers, poll_time, horizon)
    for row in range(len(sources)):
        if not 0 <= sources[row] < len(channels) and not resting[row]:
            return row
    for row in range(len(sources)):
        if resting[row]:
            durations[row], areas[row], delivered[row] = 0.0, 0.0, False
        else:
            clocks[row], durations[row], areas[row], delivered[row] = _step(
                model, constants, clocks[row], born[row], streams[row], sources[row]
            )
        rewards[row] = per_time * durations[row] - per_area * areas[row]
    for row in range(len(sources)):
        observe(clocks[row], born[row], constants[_PER_AGE], observations[row])
    return -1


@kernel
def _observe_rows(clocks: Floats, born: Floats, per_age: Floats, observations: Observation) -> None:
    for row in range(len(clocks)):
        observe(clocks[row], born[row], per_age, observations[row])


@kernel
def _branch_rows(roots: Streams, chosen: Flags, streams: Streams) -> None:
    for row in range(len(roots)):
        if chosen[row]:
            branch(roots, row, streams[row])
