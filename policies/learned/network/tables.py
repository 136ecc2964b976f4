"""The inputs that a system fixes, and what else the agent needs of it."""

import math
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env.model.links import idle_slot, may_idle
from aoi_env.model.system import System
from policies.indices.adaptive.tables import Constants, Sources
from policies.learned.network.fields import KINDS, Fixed

_OVERDUE = 6.0  # usual waits, after which the index's choice stands


def kind_of(system: System) -> str:
    troubles = system.features - {"loss", "deadline"}
    if system.objective == "deadline":
        return "deadline" if troubles <= {"arrivals"} else "harsh"
    if troubles <= {"timeout", "outage"}:
        return "links"
    return "samples" if troubles == {"arrivals"} else "age"


class NetworkTables(NamedTuple):
    """A system, as `describe` needs it."""

    of: Sources
    k: Constants
    fixed: Observation  # a row for each source
    overall: Floats  # the fixed end of the last row
    longest_wait: Floats
    per_step: float  # by about this share an index grows in one poll
    usual_delay: float  # what it costs to put off a source that is due by one poll
    may_idle: bool
    kind: int

    @classmethod
    def made(cls, system: System, of: Sources, k: Constants) -> "NetworkTables":
        size, slot, weights = len(system), k.slot, system.weights
        cycle = float(weights @ of.interval)

        def ratio(values: Floats | float, is_set: np.ndarray | bool = True) -> Floats:
            return np.where(is_set, np.log(np.clip(values, 1e-3, 1e3)) / 2, 0.0)

        fixed = Fixed(
            served=2 * ratio(of.served / slot),
            scov=2 * ratio(1 + system.scov),
            failed=ratio(of.failed / slot),
            loss=ratio(of.success**-6),
            weight=2 * ratio(weights * size),
            interval=2 * ratio(of.interval / cycle),
            urgency=2 * ratio(weights * size * slot / of.served),
            outage_share=3 * of.outage_share,
            outage_time=ratio(1 + of.outage_time / of.interval),
            period=2 * ratio(1 + of.period / of.interval),
            arrival=2 * ratio(1 + of.arrival / of.interval),
            relay_loss=3 * of.relay_loss,
            duty_cycle=2 * ratio(1 + of.airtime / (of.duty_cycle * cycle), of.duty_cycle < 1),
            deadline=2 * ratio(of.deadline / (size * slot), of.deadline > 0),
        )
        rest = np.maximum.reduce([of.period, of.arrival, of.airtime / of.duty_cycle, of.served])
        # Timeouts can use up the time that the duty cycles seem to leave.
        polls = of.failed + of.success * (1 - of.outage_share) * (of.served - of.failed)
        needed = np.where(of.deadline > 0, polls / np.maximum(of.deadline, polls), 0.0)
        overall = [
            ratio(idle_slot(system) / slot),
            ratio(size / 8),
            2 * ratio(system.servers),
            KINDS.index(kind_of(system)),
            weights @ of.age_power - 1,
            2 * ratio(1 + weights @ system.scov),
            2 * ratio(1 + needed.sum() / system.servers),
            2 * ratio(min(np.sum(polls / np.maximum(rest, polls)) / system.servers, 3.0)),
            max(k.idle_below, -0.2),
            math.sqrt(k.thrift) - 1,
            k.staleness - 0.5,
            k.freshness / 2,
            math.sqrt(k.lead) / 2 - 0.5,
            ratio(k.ramp / 2),
            k.reach / 2,
            k.patience / 2,
            ratio(k.lateness),
        ]
        return cls(
            of,
            k,
            np.stack(fixed, axis=1).astype(np.float32),
            np.array(overall, float),
            _OVERDUE * np.maximum.reduce([of.interval, of.deadline, rest]),
            0.12 if k.by_deadline else min(slot / (cycle * system.servers), 0.3),
            float(of.weight @ of.interval) * slot / size,
            may_idle(system),
            KINDS.index(kind_of(system)),
        )
