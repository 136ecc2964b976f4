"""The dynamics, written once. Both environments and the evaluator call `poll`.

A path's state is a clock, and for each source a random stream and the time `born` at which its
newest delivered sample was taken. An age is the clock less `born`, so a step costs O(1).
"""

from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Observation, Records, Streams
from aoi_env._support.compiled import inlined, usually
from aoi_env._support.streams import uniform
from aoi_env.engine.sampling import draw_service, pack_channels
from aoi_env.model.system import System

MAX_OBSERVATION = float(np.finfo(np.float32).max)


class Model(NamedTuple):
    """A system in the form that compiled code reads."""

    channels: Records
    numbers: Floats
    poll_time: float
    horizon: float  # the clock returns to 0 past this, so that long runs lose no precision

    @classmethod
    def of(cls, system: System) -> "Model":
        return cls(*pack_channels(system), system.poll_time, 64 * float(system.slots.sum()))


@inlined
def poll(
    model: Model, clock: float, born: Floats, streams: Streams, source: int
) -> tuple[float, float, bool]:
    """Take one step. Returns the new clock, the step's duration, and whether it delivered."""
    if not usually(clock <= model.horizon):
        for n in range(len(born)):
            born[n] -= clock
        clock = 0.0
    channel = model.channels[source]
    service = draw_service(channel, model.numbers, streams, source)
    duration = model.poll_time + abs(service)
    delivered = service >= 0 and (channel.loss == 0 or uniform(streams, source) >= channel.loss)
    if delivered:
        born[source] = clock + model.poll_time
    return clock + duration, duration, delivered


@inlined
def observe(clock: float, born: Floats, per_age: Floats, observation: Observation) -> None:
    for n in range(len(born)):
        observation[n] = min((clock - born[n]) * per_age[n], MAX_OBSERVATION)
