"""A `cutoff` in the model's own terms: a truncated service time, more loss, and a timeout."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError, brief, located
from aoi_env._util.text import some
from aoi_env.model.measured import LOST_MARK, Measured
from aoi_env.model.service import Service, tabulate
from aoi_env.model.service_maths import exceeded_up_to, parts_at
from aoi_env.model.source import Source

log = logging.getLogger(__name__)

OFTEN = 0.05  # of the replies
_ON_THE_DOT = 1 + 1e-12  # three slots of 0.1 are within a cutoff of 0.3
_LEAST_IN_TIME = 1e-6


@dataclass(frozen=True)
class Truncated(Service):
    """`whole`, given that it does not pass the cutoff."""

    whole: Service
    cutoff: float
    beyond: float  # the chance that it would have

    def _random_sampler(self) -> tuple[str, Floats]:
        return "quantiles", self._table

    @cached_property
    def _table(self) -> Floats:
        return tabulate(self._quantile, self.mean)

    def _quantile(self, chances: Floats) -> Floats:
        """The time t at which `P(whole ≤ t) = chance · P(whole ≤ cutoff)`."""
        passed_with = self.beyond + (1 - chances) * (1 - self.beyond)
        return exceeded_up_to(self.whole, passed_with, self.cutoff)

    def _tail_rate(self) -> float:
        """No time passes the cutoff."""
        return math.inf


def as_modelled(source: Source) -> Source:
    """The same source, without the key."""
    if source.cutoff is None:
        return source
    with located(f"source {brief(source.name)}"):
        if source.channel and set(source.channel["slowdown"]) != {1}:
            raise InputError("cutoff does not go with a channel's slowdown; keep one", "cutoff")
        service, beyond = _truncated(source.service, source.cutoff)
    keys: dict[str, Any] = {"timeout": source.cutoff, "cutoff": None}
    if source.duty_cycle < 1 or source.max_credit is not None:
        keys["duty_cycle"] = source.duty_cycle / airtime_factor(source)
    if source.max_credit is not None:
        keys["max_credit"] = source.max_credit / airtime_factor(source)
    return replace(source, service=service, loss=source.loss + (1 - source.loss) * beyond, **keys)


def airtime_factor(source: Source) -> float:
    """How many times longer a source transmits than its modelled service times add up to.

    It sends the whole of a reply that the poller abandons, and the model draws one that is in
    time. A duty is that of the model times this, and the model's duty cycle and credit are lower
    by as much.
    """
    if source.cutoff is None:
        return 1.0
    in_time, _ = _truncated(source.service, source.cutoff)
    return source.service.mean / in_time.mean


@lru_cache(maxsize=256)  # copies of a source share one table
def _truncated(service: Service, cutoff: float) -> tuple[Service, float]:
    is_measured = isinstance(service, Measured)
    parts = parts_at(service, np.array([cutoff if is_measured else cutoff * _ON_THE_DOT]))
    beyond, mean_below, second_below = (float(part[0]) for part in parts)
    if 1 - beyond < _LEAST_IN_TIME or not mean_below:
        raise InputError(
            f"cutoff {cutoff:g} is shorter than its replies, of mean {service.mean:g}, so it would "
            "never deliver; raise it",
            "cutoff",
        )
    if beyond <= 0:
        return service, 0.0
    if isinstance(service, Measured):
        trace = np.where(service.trace > cutoff, LOST_MARK, service.trace)
        return Measured.from_trace(trace, service.replay, service.instants), beyond
    mean = mean_below / (1 - beyond)
    scov = max(second_below / mean_below / mean - 1, 0.0)
    return Truncated(mean, scov, service, cutoff, beyond), beyond


def outlasts_its_timeout(source: Source) -> bool:
    """Whether its replies often take longer than its `timeout`."""
    if not source.timeout or source.cutoff:
        return False
    # By Cantelli's inequality most cannot, whatever their shape.
    service = source.service
    margin = source.timeout - source.service.mean
    if margin >= 0 and service.variance <= OFTEN * (service.variance + margin**2):
        return False
    return bool(parts_at(service, np.array([source.timeout])).beyond[0] > OFTEN)


def mention_timeouts(sources: Iterable[Source]) -> None:
    """Says where `timeout` or `cutoff` does not mean what an engineer would expect."""
    found: dict[str, list[str]] = {}
    for number, source in enumerate(sources):
        if not (source.timeout or source.cutoff):
            continue
        for doubt in _doubts(source):
            found.setdefault(doubt, []).append(brief(source.name or f"s{number}"))
    for doubt, names in found.items():
        log.warning(doubt.format(some(names)))


def _doubts(source: Source) -> Iterable[str]:
    recorded = getattr(source.service, "timeout", None)
    if not (recorded and source.replays_waits) and outlasts_its_timeout(source):
        yield (
            "the replies of {} often take longer than the timeout, which cuts nothing short: it is "
            "only how long a failure lasts. For a poller that abandons a slow reply, set cutoff"
        )
    if source.cutoff and source.timeout and source.timeout != source.cutoff:
        yield "the timeout of {} has no effect, as with a cutoff every failure lasts until that"
    if source.cutoff and recorded and source.cutoff > 1.05 * max(recorded, _longest(source)):
        yield (
            "the cutoff of {} is longer than the timeout of its log, which shows nothing of slower "
            "replies; they still count as lost"
        )


def _longest(source: Source) -> float:
    return float(np.max(source.service.sampler()[1]))
