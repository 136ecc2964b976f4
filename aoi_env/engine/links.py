"""The features of real links in the step: loss, timeouts, outages, credit and arrivals."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._jit.compiled import helper, inlined, unsigned
from aoi_env._jit.streams import exponential, next_word, uniform
from aoi_env._util.arrays import Floats, Records
from aoi_env.engine.state import (
    CoreFeature,
    CoreField,
    Model,
    Numbers,
    Outcome,
    State,
    failed,
    is_source,
    lasting,
    sampled_at,
)
from aoi_env.model import station
from aoi_env.model.links import Links
from aoi_env.model.system import System

# Each update is lost with its source's own chance, independently.


def _pack_loss(system: System, numbers: Numbers) -> dict[str, list[float]]:
    """A replay brings its own slow replies, and as a rule its own losses."""
    pairs = zip(system.sources, system.loss.tolist(), strict=True)
    return {"loss": [0.0 if s.replays_losses else s.loss if s.replays else p for s, p in pairs]}


@inlined
def _draw_loss(model: Model, state: State, outcome: Outcome) -> Outcome:
    loss = model.sources[outcome.source].loss
    if loss > 0 and uniform(state.streams, outcome.source) < loss:
        return failed(outcome)
    return outcome


LOSS: CoreFeature = CoreFeature(
    "loss", parameters=(("loss", "f8"),), pack=_pack_loss, deliver=_draw_loss
)


# A failed poll lasts its timeout, in place of a service time.


def _pack_timeout(system: System, numbers: Numbers) -> dict[str, list[float]]:
    """A replayed failure brings its own duration."""
    pairs = zip(system.sources, system.column("timeout").tolist(), strict=True)
    return {"timeout": [0.0 if source.replays_losses else timeout for source, timeout in pairs]}


@inlined
def _wait_it_out(model: Model, state: State, outcome: Outcome) -> Outcome:
    timeout = model.sources[outcome.source].timeout
    if timeout > 0 and not outcome.delivered:
        return lasting(outcome, state.path.poll_time + timeout)
    return outcome


TIMEOUT: CoreFeature = CoreFeature(
    "timeout", parameters=(("timeout", "f8"),), pack=_pack_timeout, settle=_wait_it_out
)


# A Gilbert–Elliott link in continuous time: up and down in exponential spells, polled or not.
#
# The spells come from a stream of their own, so under one seed every policy meets the same outages.

_OWN_STREAM = np.uint64(0xA0761D6478BD642F)  # any constant, to part it from the source's stream
_FORGOTTEN_AFTER = 64  # cycles of up and down; what is left of the last state is below e⁻²⁵⁶


def _pack_outage(system: System, numbers: Numbers) -> dict[str, Floats]:
    links = Links.of(system)
    is_drawn = (links.outage_share > 0) & ~np.array([s.replays_outages for s in system.sources])
    down_time = np.where(is_drawn, links.outage_time, 0.0)
    up_time = down_time * (1 - links.outage_share) / np.where(is_drawn, links.outage_share, 1.0)
    return {"down_time": down_time, "up_time": up_time}


@inlined
def _begin_spell(source: Records, link: Records, now: float, down: bool) -> None:
    link.down = down
    mean = source.down_time if down else source.up_time
    link.spell_end = now + mean * exponential(link.spell_stream, unsigned(0))


@inlined
def _begin_anywhere(source: Records, link: Records, now: float) -> None:
    share = source.down_time / (source.down_time + source.up_time)
    _begin_spell(source, link, now, uniform(link.spell_stream, unsigned(0)) < share)


@helper
def _catch_up(source: Records, link: Records, now: float) -> None:
    if now - link.spell_end > _FORGOTTEN_AFTER * (source.down_time + source.up_time):
        _begin_anywhere(source, link, now)
    # The count ends it where spells are too short to move the clock's last bit.
    for _ in range(16 * _FORGOTTEN_AFTER):
        if link.spell_end > now:
            return
        _begin_spell(source, link, link.spell_end, not link.down)
    _begin_anywhere(source, link, now)


@inlined
def is_down(model: Model, state: State, n: int, now: float) -> bool:
    """`now` never falls from one call to the next."""
    source, link = model.sources[n], state.sources[n]
    if source.down_time == 0:
        return False
    if link.spell_end <= now:
        _catch_up(source, link, now)
    return bool(link.down)


@inlined
def _take_stream(state: State, n: int) -> None:
    stream = state.sources[n].spell_stream
    stream[0] = state.streams[n] ^ _OWN_STREAM
    stream[0] = next_word(stream, unsigned(0))


@inlined
def _start_outage(model: Model, state: State, n: int) -> None:
    if model.sources[n].down_time > 0:
        _take_stream(state, n)
        _begin_anywhere(model.sources[n], state.sources[n], 0.0)
        state.sources[n].met_at = -np.inf


@inlined
def _reseed_outage(model: Model, state: State, n: int) -> None:
    """The link is as the last poll met it, and goes on from there with new spells."""
    source = model.sources[n]
    link = state.sources[n]
    if source.down_time == 0:
        return
    if link.met_at > state.path.clock:  # that poll is still on its way
        link.down = link.earlier_down
        link.met_at = link.earlier_met_at
    _take_stream(state, n)
    if link.met_at == -np.inf:
        _begin_anywhere(source, link, state.path.clock)
    else:
        _begin_spell(source, link, link.met_at, link.down)


@inlined
def _backdate_outage(model: Model, state: State, n: int) -> None:
    """A link that starts down has been so for an exponential time."""
    state.sources[n].met_at = 0.0
    if is_down(model, state, n, 0.0):
        state.born[n] -= model.sources[n].down_time * exponential(
            state.sources[n].spell_stream, unsigned(0)
        )


@inlined
def _fail_while_down(model: Model, state: State, outcome: Outcome) -> Outcome:
    link = state.sources[outcome.source]
    link.earlier_down = link.down
    link.earlier_met_at = link.met_at
    link.met_at = state.path.clock + state.path.poll_time
    if is_down(model, state, outcome.source, link.met_at):
        return failed(outcome)
    return outcome


OUTAGE: CoreFeature = CoreFeature(
    "outage",
    parameters=(("down_time", "f8"), ("up_time", "f8")),
    pack=_pack_outage,
    state=(
        ("down", "?"),
        ("earlier_down", "?"),
        ("spell_end", "f8"),
        ("spell_stream", "(1,)u8"),
        ("met_at", "f8"),
        ("earlier_met_at", "f8"),
    ),
    start=_start_outage,
    backdate=_backdate_outage,
    reseed=_reseed_outage,
    instants=("spell_end", "met_at", "earlier_met_at"),
    deliver=_fail_while_down,
)


# A token bucket: credit grows at the duty cycle, a poll costs its service, and debt bars one.

ROUNDING = 1e-9  # of a mean service time: no more debt than this is none

_refilled = inlined(station.refilled)


def _pack_credit(system: System, numbers: Numbers) -> dict[str, Floats]:
    return {
        "duty_cycle": system.column("duty_cycle"),
        "max_credit": system.column("max_credit", math.inf),
        "least_credit": -ROUNDING * system.means,
    }


@inlined
def credit_at(model: Model, state: State, n: int, now: float) -> float:
    """Infinite for a source without a budget."""
    source, bucket = model.sources[n], state.station[n]
    elapsed = now - bucket.charged_at
    return _refilled(bucket.credit, elapsed, source.duty_cycle, source.max_credit)


@inlined
def _observed_credit(model: Model, state: State, n: int) -> float:
    """0 for a source without a budget."""
    credit = credit_at(model, state, n, state.path.clock)
    return credit if credit < math.inf else 0.0


@inlined
def _start_credit(model: Model, state: State, n: int) -> None:
    state.station[n].credit = model.sources[n].max_credit


@inlined
def _is_solvent(model: Model, state: State, n: int) -> bool:
    return bool(credit_at(model, state, n, state.path.clock) >= model.sources[n].least_credit)


@inlined
def _charge(model: Model, state: State, outcome: Outcome) -> Outcome:
    if is_source(state, outcome.source):
        bucket, end = state.station[outcome.source], state.path.clock + outcome.duration
        bucket.credit = credit_at(model, state, outcome.source, end) - outcome.service
        bucket.charged_at = end
    return outcome


CREDIT: CoreFeature = CoreFeature(
    "credit",
    parameters=(("duty_cycle", "f8"), ("max_credit", "f8"), ("least_credit", "f8")),
    pack=_pack_credit,
    station=(("credit", "f8"), ("charged_at", "f8")),
    observed=(CoreField("credit", _observed_credit, is_time=True, is_signed=True),),
    start=_start_credit,
    instants=("charged_at",),
    allows=_is_solvent,
    finish=_charge,
)


# A source samples by itself, and a poll returns its newest sample, old or not.

_ROUNDING = 1e-11  # of the times on the clock: a sample that is no newer than this is the same one


def _pack_arrivals(system: System, numbers: Numbers) -> dict[str, ArrayLike]:
    is_periodic = [source.arrivals == "periodic" for source in system.sources]
    interval = system.column("arrival_interval")
    return {"interval": interval, "is_periodic": is_periodic, "may_be_old": interval > 0}


@inlined
def _start_arrivals(model: Model, state: State, n: int) -> None:
    source = model.sources[n]
    if source.is_periodic:
        state.sources[n].newest = -source.interval * uniform(state.streams, n)
    elif source.interval > 0:
        state.sources[n].newest = -source.interval * exponential(state.streams, n)


@inlined
def _backdate_arrivals(model: Model, state: State, n: int) -> None:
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
def _reseed_arrivals(model: Model, state: State, n: int) -> None:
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

ARRIVALS: CoreFeature = CoreFeature(
    "arrivals",
    parameters=(("interval", "f8"), ("is_periodic", "?"), ("may_be_old", "?")),
    pack=_pack_arrivals,
    state=tuple((name, "f8") for name in _INSTANTS),
    start=_start_arrivals,
    backdate=_backdate_arrivals,
    reseed=_reseed_arrivals,
    instants=_INSTANTS,
    settle=_take_newest,
    score=only_if_newer,
)
