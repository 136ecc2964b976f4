"""The inputs that a system fixes, and what else the agent needs of it."""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Observation, Records
from aoi_env.model.links import idle_slot, may_idle
from aoi_env.model.objectives import LATENESS
from aoi_env.model.system import System, objective_of
from policies.indices.adaptive.tables import Constants, IndexTables
from policies.learned.network.fields import KINDS, Fixed

_OVERDUE = 6.0  # usual waits, after which the index's choice stands


def kind_of(system: System) -> str:
    troubles = system.features - {"loss", "deadline"}
    if objective_of(system) is LATENESS:
        return "deadline" if troubles <= {"arrivals"} else "harsh"
    if troubles <= {"timeout", "outage"}:
        return "links"
    return "samples" if troubles == {"arrivals"} else "age"


class NetworkTables(NamedTuple):
    """A system, as `describe` needs it."""

    sources: Records
    constants: Constants
    fixed: Observation  # a row for each source
    overall: Floats  # the fixed end of the last row
    longest_wait: Floats
    per_step: float  # by about this share an index grows in one poll
    usual_delay: float  # what it costs to put off a source that is due by one poll
    may_idle: bool
    kind: int

    @property
    def prior(self) -> IndexTables:
        return IndexTables(self.sources, self.constants)

    @classmethod
    def made(cls, system: System, sources: Records, constants: Constants) -> "NetworkTables":
        size, slot, weights = len(system), constants.slot, system.weights
        cycle, duty = float(weights @ sources.interval), sources.duty_cycle

        def ratio(values: Floats | float, is_set: np.ndarray | bool = True) -> Floats:
            return np.where(is_set, np.log(np.clip(values, 1e-3, 1e3)) / 2, 0.0)

        fixed = Fixed(
            served=2 * ratio(sources.served / slot),
            scov=2 * ratio(1 + system.scov),
            failed=ratio(sources.failed / slot),
            loss=ratio(sources.success**-6),
            weight=2 * ratio(weights * size),
            interval=2 * ratio(sources.interval / cycle),
            urgency=2 * ratio(weights * size * slot / sources.served),
            outage_share=3 * sources.outage_share,
            outage_time=ratio(1 + sources.outage_time / sources.interval),
            period=2 * ratio(1 + sources.period / sources.interval),
            arrival=2 * ratio(1 + sources.arrival / sources.interval),
            relay_loss=3 * sources.relay_loss,
            duty_cycle=2 * ratio(1 + sources.airtime / (duty * cycle), duty < 1),
            deadline=2 * ratio(sources.deadline / (size * slot), sources.deadline > 0),
        )
        rest = np.max([sources.period, sources.arrival, sources.airtime / duty, sources.served], 0)
        # Timeouts can use up the time that the duty cycles seem to leave.
        success = sources.success * (1 - sources.outage_share)
        polls = sources.failed + success * (sources.served - sources.failed)
        needed = np.where(sources.deadline > 0, polls / np.maximum(sources.deadline, polls), 0.0)
        overall = [
            ratio(idle_slot(system) / slot),
            ratio(size / 8),
            2 * ratio(system.servers),
            KINDS.index(kind_of(system)),
            weights @ sources.age_power - 1,
            2 * ratio(1 + weights @ system.scov),
            2 * ratio(1 + needed.sum() / system.servers),
            2 * ratio(min(np.sum(polls / np.maximum(rest, polls)) / system.servers, 3.0)),
            max(constants.idle_below, -0.2),
            math.sqrt(constants.thrift) - 1,
            constants.staleness - 0.5,
            constants.freshness / 2,
            math.sqrt(constants.lead) / 2 - 0.5,
            ratio(constants.ramp / 2),
            constants.reach / 2,
            constants.patience / 2,
            ratio(constants.lateness),
        ]
        return cls(
            sources,
            constants,
            np.stack(fixed, axis=1).astype(np.float32),
            np.array(overall, float),
            _OVERDUE * np.maximum.reduce([sources.interval, sources.deadline, rest]),
            0.12 if constants.by_deadline else min(slot / (cycle * system.servers), 0.3),
            float(sources.weight @ sources.interval) * slot / size,
            may_idle(system),
            KINDS.index(kind_of(system)),
        )
