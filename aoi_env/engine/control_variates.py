"""Control variates: sums with mean 0 under any policy, regressed out to narrow an interval.

Each is a sum of martingale differences: a draw less its conditional mean, times a weight that was
known before the draw. The weights only decide how much of the noise a term explains. The means
must be the true system's, never the assumed one's.
"""

import math
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env.engine.observers import Observer, Outcomes, Tally, float_fields, is_poll, scored_age
from aoi_env.features.state import Model, Outcome, State
from aoi_env.model.capped import capped_each
from aoi_env.model.extended import have_hooks
from aoi_env.model.feature_keys import JUDGING
from aoi_env.model.links import Links
from aoi_env.model.scope import Scope
from aoi_env.model.system import System, modelled_sources

AREA = "excess_area"  # the weighted area less each step's expected area
# Most terms stop a service time at a cap, so that a heavy tail cannot sway their regression.
_CAPPED = "capped", "capped_square", "capped_by_all", "capped_by_own", "capped_by_mean"
_FAILURE = "failure_time", "failure_by_age", "failure_by_gap"
_OUTAGE = "outage_by_age", "outage_length", "outage_by_interval"
EDGES = "edges"  # the rise of `potential` over a batch
TERMS = ("service", *_CAPPED, *_FAILURE, *_OUTAGE, "relay", "arrival")
_CAP = 2  # of the weighted interval
# In these a poll's service time and its failure are independent, of each other and of the past.
# Travel moves the sampling instants, from which the terms of outages and arrivals are worked out.
SCOPE = Scope(
    *("loss", "timeout", "outage", "arrivals", "relay", "credit", "servers", *JUDGING),
    *("queue", "bernoulli", "observed", "travel"),
    where=lambda s: "travel" not in s.features or s.features.isdisjoint(("outage", "arrivals")),
)


def observers_of(system: System, by_ages: bool = True) -> tuple[Observer, ...]:
    """None outside their scope, as under replay, where nothing is drawn.

    The terms `by_ages` cost a third of a pattern's step. Where it has a formula and light tails,
    the others will do.
    """
    features = system.features
    if not SCOPE.holds(system):
        return ()
    wanted = {
        SERVICE: True,
        SERVICE_BY_AGES: by_ages,
        OUTAGE: "outage" in features,
        FAILURE: not features.isdisjoint(("loss", "outage")),
        RELAY: "relay" in features,
        ARRIVAL: "arrivals" in features and not have_hooks(system, "serve"),
        POLL_TIMES: not features.isdisjoint(("loss", "outage", "relay", "arrivals")),
    }
    return tuple(observer for observer, is_wanted in wanted.items() if is_wanted)


def prepare(system: System, intervals: Floats, state: State, tally: Tally) -> None:
    """Fills in what the observers read. `intervals` are rough times between deliveries."""
    links, cap = Links.of(system), _CAP * float(system.weights @ intervals)
    capped = capped_each([source.service for source in modelled_sources(system)], cap)
    steady = system.variances == 0  # so that no rounding passes for a deviation
    known = {
        "mean": system.means,
        "second": system.variances + system.means**2,
        "capped_mean": np.where(steady, np.minimum(system.means, cap), capped.mean),
        "capped_second": np.where(steady, np.minimum(system.means, cap) ** 2, capped.second),
        "interval": intervals,
        "retry_time": (np.where(links.timeout > 0, links.timeout, system.means) + system.poll_time)
        / system.success,
        "outage_share": links.outage_share,
        "memory": links.memory,
        "sample_age": -state.sources["newest"] if "arrivals" in system.features else 0.0,
    }
    for key, column in known.items():
        tally.sources[key] = column
    tally.path["cap"] = cap
    tally.path["running_age"] = (state.path["clock"][:, None] - state.scored) @ system.weights


def potential(system: System, intervals: Floats, ages: Floats) -> float:
    """About the area that these ages leave to the next batch. It is bounded: its rises cancel."""
    waited = np.minimum(ages, intervals)
    return float(system.weights @ (waited * (intervals - waited / 2)))


@inlined
def _gap(tally: Tally, n: int) -> float:
    """Since the start of the source's last poll."""
    return float(tally.path.elapsed - tally.sources[n].started_at)


@inlined
def _has_service(model: Model, tally: Tally, poll: Outcome) -> Any:
    """Whether a poll times out does not depend on the service time that it then goes without."""
    n = poll.source
    return is_poll(tally, n) and (poll.delivered or model.sources[n].timeout == 0)


@inlined
def _record_service(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    if _has_service(model, tally, outcomes.started):
        known, service = tally.sources[outcomes.started.source], outcomes.started.service
        tally.path.excess_area += (service * service - known.second) / 2
        tally.path.service += service - known.mean


@inlined
def _record_service_by_ages(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    path, (started, _, scored) = tally.path, outcomes
    weighted_age = path.running_age
    if _has_service(model, tally, started):
        n, known = started.source, tally.sources[started.source]
        travel = max(started.sampled - model.poll_time, 0.0)
        waited = weighted_age + model.poll_time + travel
        path.excess_area += (started.service - known.mean) * waited
        capped = min(started.service, path.cap)
        deviation = capped - known.capped_mean
        path.capped_square += capped * capped - known.capped_second
        path.capped += deviation
        path.capped_by_all += deviation * min(weighted_age, path.cap)
        path.capped_by_own += deviation * (model.weights[n] * scored_age(state, n))
        path.capped_by_mean += deviation * known.mean
    weighted_age += scored.duration
    if scored.delivered:
        n = scored.source
        weighted_age -= model.weights[n] * (scored_age(state, n) + scored.sampled)
    path.running_age = weighted_age


@inlined
def _record_outage(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    """It leaves the chance that the link was down, given its state at its last poll."""
    n, path = outcomes.started.source, tally.path
    path.chance_down = 0.0
    if is_poll(tally, n) and tally.sources[n].outage_share > 0:
        known, down = tally.sources[n], state.sources[n].down
        kept = math.exp(-_gap(tally, n) / known.memory)
        path.chance_down = known.outage_share + known.last_excess * kept
        known.last_excess = down - known.outage_share
        deviation = (down - path.chance_down) * model.weights[n] * known.memory
        path.outage_by_age += deviation * scored_age(state, n)
        path.outage_length += deviation * model.sources[n].down_time
        path.outage_by_interval += deviation * known.interval


@inlined
def _record_failure(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    n, path = outcomes.started.source, tally.path
    if is_poll(tally, n):
        known, success = tally.sources[n], 1 - model.sources[n].loss
        up = 1 - path.chance_down
        deviation, age = outcomes.started.delivered - success * up, scored_age(state, n)
        path.failure_time += deviation * known.retry_time
        weighted = deviation * model.weights[n] * age
        path.failure_by_age += weighted * min(age, known.interval)
        path.failure_by_gap += weighted * _gap(tally, n) / success


@inlined
def _record_relay(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    n, ended = outcomes.ended.source, outcomes.ended
    if ended.delivered and model.sources[n].relay_loss > 0:
        forwarded = 1 - model.sources[n].relay_loss
        gain = max(scored_age(state, n) + ended.sampled - model.sources[n].relay_delay, 0.0)
        deviation = outcomes.scored.delivered / forwarded - 1
        tally.path.relay += deviation * model.weights[n] * gain * _gap(tally, n)


@inlined
def _record_arrival(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    n = outcomes.started.source
    if is_poll(tally, n) and model.sources[n].interval > 0 and not model.sources[n].is_periodic:
        known, interval, gap = tally.sources[n], model.sources[n].interval, _gap(tally, n)
        none_came = math.exp(-gap / interval)
        expected = interval * (1 - none_came) + none_came * known.sample_age
        known.sample_age = state.path.clock + model.poll_time - state.sources[n].newest
        tally.path.arrival += (known.sample_age - expected) * model.weights[n] * gap


@inlined
def _record_poll_times(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    if is_poll(tally, outcomes.started.source):
        tally.sources[outcomes.started.source].started_at = tally.path.elapsed
    tally.path.elapsed += outcomes.ended.duration


def _summing(record: Any, terms: tuple[str, ...], known: str, kept: str = "") -> Observer:
    """`known` names what it keeps for each source, and `kept` for the path."""
    per_path, per_source = float_fields(*terms, *kept.split()), float_fields(*known.split())
    return Observer(record, per_path, per_source, summed=terms)


SERVICE: Observer = _summing(_record_service, (AREA, "service"), "mean second")
SERVICE_BY_AGES: Observer = _summing(
    _record_service_by_ages, _CAPPED, "capped_mean capped_second", "running_age cap"
)
OUTAGE: Observer = _summing(
    _record_outage, _OUTAGE, "outage_share memory last_excess", "chance_down"
)
FAILURE: Observer = _summing(_record_failure, _FAILURE, "interval retry_time")  # runs after OUTAGE
RELAY: Observer = _summing(_record_relay, ("relay",), "")
ARRIVAL: Observer = _summing(_record_arrival, ("arrival",), "sample_age")
POLL_TIMES: Observer = _summing(
    _record_poll_times, (), "started_at", "elapsed"
)  # runs after the others
