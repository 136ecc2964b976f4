"""What a scheduler may do, in the form that the proofs need."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from aoi_env.model.links import idle_slot, may_idle
from aoi_env.model.quantile_table import moments_of
from aoi_env.model.service import Deterministic, Service
from aoi_env.model.system import System, modelled_sources


class Way(NamedTuple):
    """An outcome of an action: the step lasts `lead` plus a service, which is a delivery's age."""

    chance: float
    lead: float
    service: Service
    delivers: bool = False


class Action(NamedTuple):
    ways: tuple[Way, ...]

    @property
    def mean(self) -> float:
        return sum(way.chance * (way.lead + drawn_moments(way.service)[0]) for way in self.ways)

    @property
    def second(self) -> float:
        moments = ((way, *drawn_moments(way.service)) for way in self.ways)
        return sum(
            w.chance * (w.lead * (w.lead + 2 * mean) + second) for w, mean, second in moments
        )

    @property
    def success(self) -> float:
        return sum(way.chance for way in self.ways if way.delivers)

    @property
    def to_others(self) -> "Action":
        """The action as the other sources see it, which is only its duration."""
        chances: dict[tuple[float, Service], float] = defaultdict(float)
        for way in self.ways:
            chances[way.lead, way.service] += way.chance
        is_sure = len(chances) == 1
        return Action(tuple(Way(1.0 if is_sure else p, *key) for key, p in chances.items()))


def actions_of(system: System) -> list[Action]:
    """A poll of each source, and then the ways to wait.

    Outages, arrivals and relays only take freshness away, and credit only takes choices away. What
    they add is ways to pass time: idling, and timing out on a link that is down.
    """
    polls, waits = [], {Way(1.0, 0.0, Deterministic(idle_slot(system))): may_idle(system)}
    for source in modelled_sources(system):
        failure = Deterministic(source.timeout) if source.timeout else source.service
        ways = (
            Way(1 - source.loss, system.poll_time, source.service, delivers=True),
            Way(source.loss, system.poll_time, failure),
        )
        polls.append(Action(tuple(way for way in ways if way.chance > 0)))
        if source.outage_share > 0 and source.timeout:
            waits[Way(1.0, system.poll_time, failure)] = True
    return polls + [Action((way,)) for way, is_possible in waits.items() if is_possible]


def drawn_moments(service: Service) -> tuple[float, float]:
    """A table of quantiles may miss the stated moments a little, so a proof uses the table's."""
    method, numbers = service.sampler()
    if method == "quantiles":
        return moments_of(np.asarray(numbers))
    return service.mean, service.second_moment
