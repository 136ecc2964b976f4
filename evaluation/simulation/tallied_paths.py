"""Sample paths that keep, per source, the sums that time averages need."""

from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation, Records, Streams
from aoi_env._support.compiled import inlined, kernel, specialise, unsigned
from aoi_env._support.streams import new_streams
from aoi_env.engine.step import Model, observe, poll
from aoi_env.envs.simulator import Simulator
from aoi_env.model.system import System
from policies.protocol.policy import Rule, decide

_TALLY = np.dtype(
    [
        ("area", "f8"),  # counted up to the moment when the age was `counted_age`
        ("counted_age", "f8"),
        ("peaks", "f8"),
        ("deliveries", "i8"),
        ("polls", "i8"),
        ("last_poll", "i8"),
        ("longest_gap", "i8"),
    ]
)


class Batch(NamedTuple):
    """Sums over a stretch of one path. All but `time` are per source."""

    time: Floats
    area: Floats
    peaks: Floats
    deliveries: Floats
    polls: Floats


class Paths:
    """Row 0 meets the same service times and losses as an environment reset with `seed`."""

    def __init__(self, system: System, rows: int, seed: int) -> None:
        self.simulator = simulator = Simulator(system, rows)
        simulator.roots[:] = new_streams(np.random.default_rng(seed), rows)
        simulator.restart()
        self.steps = 0
        self.tallies: Records = np.zeros((rows, len(system)), _TALLY)
        self._times = np.zeros(rows)
        state = simulator.clocks, simulator.born, simulator.streams, self.tallies, self._times
        self._arguments = (tuple(simulator.model), state)

    def step(self, sources: Ints) -> None:
        """Poll one source in each row. The caller has checked them."""
        _step_rows(*self._arguments, self.steps, sources)
        self.steps += 1

    def follow(self, rule: Rule, memory: Streams, age_scale: Floats, steps: int) -> None:
        """Let a compiled rule drive row 0."""
        per_age = 1 / age_scale if rule.reads_ages else np.empty(0)
        view = per_age, np.empty(len(per_age), np.float32), np.empty(rule.scratch_size)
        look = observe if rule.reads_ages else _look_away
        follow = specialise(_follow, decide=rule.decide, observe=look)
        follow(*self._arguments, self.steps, steps, rule.tables, memory, *view)
        self.steps += steps

    def harvest(self, row: int) -> Batch:
        """The sums of a row since its last harvest."""
        tally = self.tallies[row]
        ages = self.simulator.clocks[row] - self.simulator.born[row]
        tally["area"] += (ages - tally["counted_age"]) * (ages + tally["counted_age"]) / 2
        tally["counted_age"] = ages
        summed = list(Batch._fields[1:])
        batch = Batch(self._times[row].copy(), *(tally[key].astype(float) for key in summed))
        tally[summed] = 0
        self._times[row] = 0.0
        return batch


@inlined
def _look_away(clock: float, born: Floats, per_age: Floats, observation: Observation) -> None:
    """In place of `observe`, for a rule that reads no ages."""


@inlined
def _tallied_poll(
    model: Model,
    clock: float,
    born: Floats,
    streams: Streams,
    tallies: Records,
    step: int,
    source: int,
) -> tuple[float, float]:
    age = clock - born[source]
    clock, duration, delivered = poll(model, clock, born, streams, source)
    tally = tallies[source]
    tally.polls += 1
    tally.longest_gap = max(tally.longest_gap, step - tally.last_poll)
    tally.last_poll = step
    if delivered:
        peak = age + duration
        tally.area += (peak - tally.counted_age) * (peak + tally.counted_age) / 2
        tally.counted_age = duration - model.poll_time
        tally.peaks += peak
        tally.deliveries += 1
    return clock, duration


@kernel
def _step_rows(parts: Any, state: Any, step: int, sources: Ints) -> None:
    model = Model(*parts)
    clocks, born, streams, tallies, times = state
    for row in range(len(sources)):
        clocks[row], duration = _tallied_poll(
            model, clocks[row], born[row], streams[row], tallies[row], step, sources[row]
        )
        times[row] += duration


@kernel
def _follow(
    parts: Any,
    state: Any,
    first_step: int,
    steps: int,
    tables: Any,
    memory: Streams,
    per_age: Floats,
    observation: Observation,
    scratch: Floats,
) -> None:
    model = Model(*parts)
    clock, born, streams, tallies = state[0][0], state[1][0], state[2][0], state[3][0]
    time = 0.0
    for step in range(first_step, first_step + steps):
        observe(clock, born, per_age, observation)
        source = unsigned(decide(observation, tables, memory, scratch))
        clock, duration = _tallied_poll(model, clock, born, streams, tallies, step, source)
        time += duration
    state[0][0] = clock
    state[4][0] += time
