"""Observers of a run's luck: sums whose mean is 0 under any policy.

Each term is a draw's surprise times something that was fixed before the draw. The weights only
decide how much of the noise a term explains. The means must be true, so they are never `assumed`'s.
"""

import math
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined, specialise, unsigned, usually
from aoi_env.engine.observers import Draws, Observer, Tally
from aoi_env.features.state import Fields, Model, State
from aoi_env.model.capped import capped_each
from aoi_env.model.links import Links
from aoi_env.model.system import System

AREA = "area_luck"  # what the weighted area had above each step's expected area
# Most terms stop a service time at a cap, so that a heavy tail cannot sway their regression.
_CAPPED = "capped", "capped_square", "capped_by_all", "capped_by_own", "capped_by_mean"
_FAILURE = "failure_time", "failure_by_age", "failure_by_gap"
_OUTAGE = "outage_by_age", "outage_length", "outage_by_interval"
EDGES = "edges"  # the rise of `potential` over a batch
TERMS = ("service", *_CAPPED, *_FAILURE, *_OUTAGE, "relay", "arrival")
_CAP = 2  # of the weighted interval


def _floats(*names: str) -> Fields:
    return tuple((name, "f8") for name in names)


def observers_of(system: System, by_ages: bool = True) -> tuple[Observer, ...]:
    """None under replay, where nothing is drawn.

    The terms `by_ages` cost a third of a pattern's step. Where it has a formula and light tails,
    the others will do.
    """
    features = system.features
    if system.replays:
        return ()
    has_gaps = not features.isdisjoint(("loss", "outage", "relay", "arrivals"))
    wanted = {
        _service_luck("timeout" in features, by_ages): True,
        _failure_luck("outage" in features): not features.isdisjoint(("loss", "outage")),
        _RELAY: "relay" in features,
        _ARRIVAL: "arrivals" in features,
        _STARTS: has_gaps,
    }
    return tuple(observer for observer, is_wanted in wanted.items() if is_wanted)


def prepare(system: System, intervals: Floats, state: State, tally: Tally) -> None:
    """Fills in what the observers read. `intervals` are rough times between deliveries."""
    links, cap = Links.of(system), _CAP * float(system.weights @ intervals)
    capped = capped_each([source.service for source in system.sources], cap)
    steady = system.variances == 0  # so that no rounding passes for luck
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
    for key in known.keys() & set(tally.sources.dtype.names or ()):
        tally.sources[key] = known[key]
    tally.path["cap"] = cap
    tally.path["running_age"] = (state.path["clock"][:, None] - state.scored) @ system.weights


def potential(system: System, intervals: Floats, ages: Floats) -> float:
    """About the area that these ages leave to the next batch. It is bounded: its rises cancel."""
    waited = np.minimum(ages, intervals)
    return float(system.weights @ (waited * (intervals - waited / 2)))


@inlined
def _age(state: State, n: int) -> float:
    return float(state.path.clock - state.scored[n])


@inlined
def _gap(tally: Tally, n: int) -> float:
    """Since the start of the source's last poll."""
    return float(tally.path.elapsed - tally.sources[n].started_at)


@inlined
def _is_poll(tally: Tally, source: int) -> Any:
    return usually(source < unsigned(len(tally.sources)))


@inlined
def _count_capped(tally: Tally, n: int, service: float, own_age: float) -> None:
    path, own = tally.path, tally.sources[n]
    capped, all_ages, mean = min(service, path.cap), min(path.running_age, path.cap), own.mean
    surprise = capped - own.capped_mean
    path.capped_square += capped * capped - own.capped_second
    path.capped += surprise
    path.capped_by_all += surprise * all_ages
    path.capped_by_own += surprise * own_age
    path.capped_by_mean += surprise * mean


@specialise
def _service_luck(has_timeouts: bool, by_ages: bool) -> Observer:
    @inlined
    def record(model: Model, state: State, tally: Tally, draws: Draws) -> None:
        path, (started, _, scored) = tally.path, draws
        n, service, all_ages = started.source, started.service, path.running_age
        # Whether a poll times out does not depend on the service time that it then goes without.
        if _is_poll(tally, n) and (
            not has_timeouts or started.delivered or model.sources[n].timeout == 0
        ):
            own = tally.sources[n]
            surprise, area = service - own.mean, (service * service - own.second) / 2
            if by_ages:
                area += surprise * (all_ages + model.poll_time)
                _count_capped(tally, n, service, model.weights[n] * _age(state, n))
            path.area_luck += area
            path.service += surprise
        if by_ages:
            all_ages += scored.duration
            if scored.delivered:
                n = scored.source
                all_ages -= model.weights[n] * (_age(state, n) + scored.sampled)
            path.running_age = all_ages

    terms = AREA, "service", *(_CAPPED if by_ages else ())
    return Observer(
        record_draws=record,
        per_path=_floats(*terms, "running_age", "cap"),
        per_source=_floats(
            "mean", "second", *(("capped_mean", "capped_second") if by_ages else ())
        ),
        summed=terms,
    )


@inlined
def _chance_down(model: Model, state: State, tally: Tally, n: int) -> float:
    """Given the link's state at its last poll. Counts the luck of the state that it has now."""
    own, path = tally.sources[n], tally.path
    if own.outage_share == 0:
        return 0.0
    chance = own.outage_share + own.last_excess * math.exp(-_gap(tally, n) / own.memory)
    own.last_excess = state.sources[n].down - own.outage_share
    surprise = (state.sources[n].down - chance) * model.weights[n] * own.memory
    path.outage_by_age += surprise * _age(state, n)
    path.outage_length += surprise * model.sources[n].down_time
    path.outage_by_interval += surprise * own.interval
    return float(chance)


@specialise
def _failure_luck(has_outages: bool) -> Observer:
    @inlined
    def record(model: Model, state: State, tally: Tally, draws: Draws) -> None:
        n, path = draws.started.source, tally.path
        if _is_poll(tally, n):
            own, success = tally.sources[n], 1 - model.sources[n].loss
            up = 1 - _chance_down(model, state, tally, n) if has_outages else 1.0
            surprise, age = draws.started.delivered - success * up, _age(state, n)
            path.failure_time += surprise * own.retry_time
            at_stake = surprise * model.weights[n] * age
            path.failure_by_age += at_stake * min(age, own.interval)
            path.failure_by_gap += at_stake * _gap(tally, n) / success

    terms = (*_FAILURE, *(_OUTAGE if has_outages else ()))
    of_outages = ("outage_share", "memory", "last_excess") if has_outages else ()
    return Observer(
        record_draws=record,
        per_path=_floats(*terms),
        per_source=_floats("interval", "retry_time", *of_outages),
        summed=terms,
    )


@inlined
def _record_relay(model: Model, state: State, tally: Tally, draws: Draws) -> None:
    n, ended = draws.ended.source, draws.ended
    if ended.delivered and model.sources[n].relay_loss > 0:
        forwarded = 1 - model.sources[n].relay_loss
        gain = max(_age(state, n) + ended.sampled - model.sources[n].relay_delay, 0.0)
        surprise = draws.scored.delivered / forwarded - 1
        tally.path.relay += surprise * model.weights[n] * gain * _gap(tally, n)


@inlined
def _record_arrival(model: Model, state: State, tally: Tally, draws: Draws) -> None:
    n = draws.started.source
    if _is_poll(tally, n) and model.sources[n].interval > 0 and not model.sources[n].is_periodic:
        own, interval, gap = tally.sources[n], model.sources[n].interval, _gap(tally, n)
        none_came = math.exp(-gap / interval)
        expected = interval * (1 - none_came) + none_came * own.sample_age
        own.sample_age = state.path.clock + model.poll_time - state.sources[n].newest
        tally.path.arrival += (own.sample_age - expected) * model.weights[n] * gap


@inlined
def _record_starts(model: Model, state: State, tally: Tally, draws: Draws) -> None:
    if _is_poll(tally, draws.started.source):
        tally.sources[draws.started.source].started_at = tally.path.elapsed
    tally.path.elapsed += draws.ended.duration


_RELAY = Observer(record_draws=_record_relay, per_path=_floats("relay"), summed=("relay",))
_ARRIVAL = Observer(
    record_draws=_record_arrival,
    per_path=_floats("arrival"),
    per_source=_floats("sample_age"),
    summed=("arrival",),
)
_STARTS = Observer(
    record_draws=_record_starts, per_path=_floats("elapsed"), per_source=_floats("started_at")
)
FOR_EVERY_FEATURE = _service_luck(True, True), _failure_luck(True), _RELAY, _ARRIVAL, _STARTS
