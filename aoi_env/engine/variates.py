"""Control variates: sums with mean 0 under any policy, regressed out to narrow an interval.

Each is a sum of martingale differences: a draw less its conditional mean, times a weight that was
known before the draw. The weights only decide how much of the noise a term explains. The means
must be the true system's, never the assumed one's.
"""

import math
from typing import Any

import numpy as np

from aoi_env._jit.addresses import floats_at, record_at, struct
from aoi_env._jit.compiled import CFunction
from aoi_env._util.arrays import Floats
from aoi_env.engine.layout import hook_at, model_at, path_at, source_at
from aoi_env.engine.measures import TALLY, Measure, scored_age, tally_at
from aoi_env.model.links import Links, Scope
from aoi_env.model.service_maths import capped_each
from aoi_env.model.source import JUDGING
from aoi_env.model.system import System, modelled_sources

AREA = "excess_area"  # the weighted area less each step's expected area
EDGES = "edges"  # the rise of `potential` over a batch
# Most terms stop a service time at a cap, so that a heavy tail cannot sway their regression.
_CAPPED = "capped", "capped_square", "capped_by_all", "capped_by_own", "capped_by_mean"
_FAILURE = "failure_time", "failure_by_age", "failure_by_gap"
_OUTAGE = "outage_by_age", "outage_length", "outage_by_interval"
_OF_LINKS = (*_FAILURE, *_OUTAGE, "relay", "arrival")
TERMS = ("service", *_CAPPED, *_OF_LINKS)
_CAP = 2  # of the weighted interval

# With these, a scheduler may see a source's samples, or a poll need not take the newest.
_SAMPLING = "queue", "bernoulli", "observed"
# Here a poll's service time and its failure are independent, of each other and of the past.
# Travel moves the sampling instants, from which the terms of outages and arrivals are worked out.
SCOPE = Scope(
    *("loss", "timeout", "outage", "arrivals", "relay", "credit", "servers", "travel"),
    *JUDGING,
    *_SAMPLING,
    where=lambda s: "travel" not in s.features or s.features.isdisjoint(("outage", "arrivals")),
)


def variates(system: System, intervals: Floats, by_ages: bool = True) -> list[Measure]:
    """The measures of a system's control variates. There are none outside their scope.

    `intervals` are rough times between deliveries. The terms `by_ages` cost a third of a pattern's
    step. Where it has a formula and light tails, the others will do.
    """
    if not SCOPE.holds(system):
        return []
    measures = [_of_service(system, intervals, by_ages)]
    if not system.features.isdisjoint(("loss", "outage", "relay", "arrivals")):
        measures.append(_of_links(system, intervals))
    return measures


def potential(system: System, intervals: Floats, ages: Floats) -> float:
    """About the area that these ages leave to the next batch. It is bounded: its rises cancel."""
    waited = np.minimum(ages, intervals)
    return float(system.weights @ (waited * (intervals - waited / 2)))


def _floats(*names: str) -> np.dtype[Any]:
    return struct(**dict.fromkeys(names, float))


SERVICE = "the service terms"
_SERVICE_SUMS = _floats(AREA, "service", *_CAPPED, "cap")
_SERVICE_MOMENTS = _floats("mean", "second", "capped_mean", "capped_second")
_service_sums_at = record_at(_SERVICE_SUMS)
_moments_at = record_at(_SERVICE_MOMENTS)


def _of_service(system: System, intervals: Floats, by_ages: bool) -> Measure:
    moments = {"mean": system.means, "second": system.variances + system.means**2}
    measure = Measure(SERVICE, _SERVICE_SUMS, _SERVICE_MOMENTS, (AREA, "service"))
    if not by_ages:
        return measure._replace(of_sources=moments, close=_terms_from_tally, reads=(TALLY, "area"))

    cap = _CAP * float(system.weights @ intervals)
    capped = capped_each([source.service for source in modelled_sources(system)], cap)
    is_steady = system.variances == 0  # so that no rounding passes for a deviation
    steady = np.minimum(system.means, cap)
    moments["capped_mean"] = np.where(is_steady, steady, capped.mean)
    moments["capped_second"] = np.where(is_steady, steady**2, capped.second)
    return measure._replace(
        summed=(*measure.summed, *_CAPPED),
        of_path={"cap": cap},
        of_sources=moments,
        started=_add_service_terms,
    )


@CFunction
def _terms_from_tally(hook: int, address: int, first: int, stop: int, out: int) -> int:
    """Where no poll times out, the two plain terms follow from the sums of a batch."""
    row = hook_at(hook)
    sums = _service_sums_at(address + row.own)
    for n in range(first, stop):
        tallied = tally_at(address + row.column, n)
        known = _moments_at(address + row.records, n)
        if known.second > known.mean * known.mean:
            sums.excess_area += (tallied.square_airtime - tallied.polls * known.second) / 2
            sums.service += tallied.airtime - tallied.polls * known.mean
    return 0


@CFunction
def _add_service_terms(hook: int, address: int, n: int, stop: int, out: int) -> int:
    path = path_at(address)
    # Whether a poll times out does not depend on the service time that it then goes without.
    if path.poll.timeout > 0 and not path.poll.delivered:
        return 0
    service = path.poll.service
    sums = _service_sums_at(address + hook_at(hook).own)
    known = _moments_at(address + hook_at(hook).records, n)
    weight = floats_at(model_at(path.model).weights)[n]
    sums.service += service - known.mean
    sums.excess_area += (service * service - known.second) / 2
    sums.excess_area += (service - known.mean) * (path.weighted_age + path.poll.poll_time)
    capped = service if service < sums.cap else sums.cap
    deviation = capped - known.capped_mean
    sums.capped += deviation
    sums.capped_square += capped * capped - known.capped_second
    sums.capped_by_all += deviation * (
        path.weighted_age if path.weighted_age < sums.cap else sums.cap
    )
    sums.capped_by_own += deviation * weight * scored_age(address, n)
    sums.capped_by_mean += deviation * known.mean
    return 0


LINKS = "the link terms"
_LINK_SUMS = _floats(*_OF_LINKS)
_LINK = _floats(
    *("interval", "retry_time", "started_at", "gap"),
    *("outage_share", "outage_time", "memory", "last_excess"),
    *("arrival_interval", "sample_age", "relay_loss"),
)
_link_sums_at = record_at(_LINK_SUMS)
_link_at = record_at(_LINK)


def _of_links(system: System, intervals: Floats) -> Measure:
    links = Links.of(system)
    failure_time = np.where(links.timeout > 0, links.timeout, system.means) + system.poll_time
    known = {
        "interval": intervals,
        "retry_time": failure_time / system.success,
        "outage_share": links.outage_share,
        "outage_time": links.outage_time,
        "memory": links.memory,
    }
    if "arrivals" in system.features and system.features.isdisjoint(_SAMPLING):
        is_poisson = [source.arrivals == "poisson" for source in system.sources]
        known["arrival_interval"] = np.where(is_poisson, system.column("arrival_interval"), 0.0)
        known["sample_age"] = known["arrival_interval"]
    is_relayed = "relay" in system.features
    if is_relayed:
        known["relay_loss"] = system.column("relay_loss")
    return Measure(
        LINKS,
        _LINK_SUMS,
        _LINK,
        summed=_OF_LINKS,
        of_sources=known,
        started=_add_link_terms,
        ended=_add_relay_term if is_relayed else None,
        reads=("outage", "down"),
    )


@CFunction
def _add_link_terms(hook: int, address: int, n: int, stop: int, out: int) -> int:
    row = hook_at(hook)
    path = path_at(address)
    model = model_at(path.model)
    sums = _link_sums_at(address + row.own)
    link = _link_at(address + row.records, n)
    weight = floats_at(model.weights)[n]
    age = scored_age(address, n)
    now = path.origin + path.clock
    link.gap = now - link.started_at
    link.started_at = now

    chance_down = 0.0  # given the link's state at its last poll
    if link.outage_share > 0:
        down = floats_at(address + row.column + n * row.stride)[0]
        chance_down = link.outage_share + link.last_excess * math.exp(-link.gap / link.memory)
        link.last_excess = down - link.outage_share
        deviation = (down - chance_down) * weight * link.memory
        sums.outage_by_age += deviation * age
        sums.outage_length += deviation * link.outage_time
        sums.outage_by_interval += deviation * link.interval

    success = 1 - source_at(model.sources, n).loss
    deviation = path.poll.delivered - success * (1 - chance_down)
    sums.failure_time += deviation * link.retry_time
    deviation *= weight * age
    sums.failure_by_age += deviation * (age if age < link.interval else link.interval)
    sums.failure_by_gap += deviation * link.gap / success

    if link.arrival_interval > 0:
        none_came = math.exp(-link.gap / link.arrival_interval)
        expected = link.arrival_interval * (1 - none_came) + none_came * link.sample_age
        link.sample_age = path.poll.poll_time - path.poll.sampled
        sums.arrival += (link.sample_age - expected) * weight * link.gap
    return 0


@CFunction
def _add_relay_term(hook: int, address: int, n: int, stop: int, out: int) -> int:
    path = path_at(address)
    poll = path.poll
    if not poll.delivered:
        return 0
    link = _link_at(address + hook_at(hook).records, n)
    gain = scored_age(address, n) + poll.scored_sample
    if link.relay_loss > 0 and gain > 0:
        deviation = poll.lowers_age / (1 - link.relay_loss) - 1
        weight = floats_at(model_at(path.model).weights)[n]
        _link_sums_at(address + hook_at(hook).own).relay += deviation * weight * gain * link.gap
    return 0
