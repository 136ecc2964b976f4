"""The step is compiled twice: lean for the paper's world, and in full for every other system."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import bits_of, linked
from aoi_env.engine import measures
from aoi_env.engine import measures as variates
from aoi_env.engine.forwarding import EXTENSIONS
from aoi_env.engine.links import ARRIVALS, CREDIT, LOSS, OUTAGE, TIMEOUT
from aoi_env.engine.observation import Observe, Observed, fields_of, writer_with
from aoi_env.engine.replay import REPLAY
from aoi_env.engine.state import CoreFeature, CoreField
from aoi_env.engine.station import HISTORY, RELAY, SERVERS
from aoi_env.engine.step import AGES, GAPS, POLLS, Observer, Step, World, step_with
from aoi_env.model.objectives import AOI

# Within a stage, hooks run in this order. It fixes the order of the draws, and so seeded results.
FEATURES = [REPLAY, LOSS, OUTAGE, RELAY, ARRIVALS, SERVERS, EXTENSIONS, TIMEOUT, CREDIT, HISTORY]
_ON_EVERY_RUN = AGES, POLLS, variates.SERVICE, variates.SERVICE_BY_AGES, GAPS
_OF_FEATURES = variates.OUTAGE, variates.FAILURE, variates.RELAY, variates.ARRIVAL
_OF_COSTS = *measures.STEP_COSTS.values(), *measures.RUN_COSTS.values(), measures.TAILS
OBSERVERS = *_ON_EVERY_RUN, *_OF_FEATURES, variates.POLL_TIMES, *_OF_COSTS


class Variant(NamedTuple):
    """What one compiled step has. A feature or observer that is not enabled costs a branch."""

    features: tuple[CoreFeature, ...]
    observers: tuple[Observer, ...]

    @classmethod
    def full(cls, extra_observers: tuple[Observer, ...] = ()) -> "Variant":
        return cls(tuple(FEATURES), (*OBSERVERS, *extra_observers))

    def covers(self, features: Collection[CoreFeature], observers: Collection[Observer]) -> bool:
        return {*features, *observers} <= {*self.features, *self.observers}

    def compiled(self, world: World) -> tuple[Step, Observe]:
        """Loops inline the lean ones, where a call would be a good part of a step's time."""
        if (key := (self, world.paths.sources.dtype, world.tallies.sources.dtype)) not in _compiled:
            step, observe = step_with(self.features, self.observers), writer_with(self.features)
            if self is not LEAN:
                observed = Observed.blank(0, 0, np.empty(0), False)
                step, observe = linked(step, world, 0, 0), linked(observe, world, observed)
            _compiled[key] = step, observe
        return _compiled[key]


_compiled: dict[object, tuple[Step, Observe]] = {}


def observable() -> dict[str, CoreField]:
    """Every field, in the order in which they are written."""
    return {field.name: field for field in fields_of(tuple(FEATURES))}


def shown_bits(names: Collection[str], further: Collection[str] = ()) -> int:
    """`further` are all the fields that the system's `Feature`s show. They are written last."""
    return bits_of(names, [*observable(), *further])


LEAN = Variant(
    (LOSS,), (*_ON_EVERY_RUN, variates.FAILURE, variates.POLL_TIMES, measures.STEP_COSTS[AOI])
)
