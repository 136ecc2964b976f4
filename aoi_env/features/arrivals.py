"""A source samples by itself, and a poll returns its newest sample, old or not."""

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support.compiled import inlined
from aoi_env._support.streams import exponential, uniform
from aoi_env.features.core import CoreFeature, Numbers
from aoi_env.features.state import Model, Outcome, State, failed, sampled_at
from aoi_env.model.system import System

_ROUNDING = 1e-11  # of the times on the clock: a sample that is no newer than this is the same one


def _pack(system: System, numbers: Numbers) -> dict[str, ArrayLike]:
    is_periodic = [source.arrivals == "periodic" for source in system.sources]
    interval = system.column("arrival_interval")
    return {"interval": interval, "is_periodic": is_periodic, "may_be_old": interval > 0}


@inlined
def _start(model: Model, state: State, n: int) -> None:
    source = model.sources[n]
    if source.is_periodic:
        state.sources[n].newest = -source.interval * uniform(state.streams, n)
    elif source.interval > 0:
        state.sources[n].newest = -source.interval * exponential(state.streams, n)


@inlined
def _backdate(model: Model, state: State, n: int) -> None:
    state.born[n] = min(state.born[n], state.sources[n].newest)


@inlined
def _take_newest(model: Model, state: State, outcome: Outcome) -> Outcome:
    n = outcome.source
    source, samples = model.sources[n], state.sources[n]
    if source.interval == 0:
        return outcome
    now = state.path.clock + state.path.poll_time
    if source.is_periodic:
        periods = np.floor((now - samples.newest) / source.interval)
        samples.newest += source.interval * max(periods, 0.0)
    else:  # looking back from now, the last arrival lies an exponential time away
        samples.earlier_newest = samples.newest
        samples.earlier_look = samples.looked_at
        last = now - source.interval * exponential(state.streams, n)
        samples.newest = last if last > samples.looked_at else samples.newest
        samples.looked_at = now
    return sampled_at(outcome, max(samples.newest, state.born[n]) - state.path.clock)


@inlined
def _reseed(model: Model, state: State, n: int) -> None:
    """Only a poll that is still on its way to the source has looked ahead."""
    samples = state.sources[n]
    if samples.looked_at > state.path.clock:
        samples.newest = samples.earlier_newest
        samples.looked_at = samples.earlier_look


@inlined
def only_if_newer(model: Model, state: State, outcome: Outcome) -> Outcome:
    if outcome.delivered and model.sources[outcome.source].may_be_old:
        held = state.scored[outcome.source]
        if state.path.clock + outcome.sampled <= held + _ROUNDING * (model.horizon + abs(held)):
            return failed(outcome)
    return outcome


_INSTANTS = "newest", "looked_at", "earlier_newest", "earlier_look"

ARRIVALS = CoreFeature(
    "arrivals",
    parameters=(("interval", "f8"), ("is_periodic", "?"), ("may_be_old", "?")),
    pack=_pack,
    state=tuple((name, "f8") for name in _INSTANTS),
    start=_start,
    backdate=_backdate,
    reseed=_reseed,
    instants=_INSTANTS,
    settle=_take_newest,
    score=only_if_newer,
)
