"""A Gilbert–Elliott link in continuous time: up and down in exponential spells, polled or not.

The spells come from a stream of their own, so under one seed every policy meets the same outages.
"""

import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import helper, inlined, unsigned
from aoi_env._support.streams import exponential, next_word, uniform
from aoi_env.features.core import CoreFeature, Numbers
from aoi_env.features.state import Model, Outcome, State, failed
from aoi_env.model.links import Links
from aoi_env.model.system import System

_OWN_STREAM = np.uint64(0xA0761D6478BD642F)  # any constant, to part it from the source's stream
_FORGOTTEN_AFTER = 64  # cycles of up and down; what is left of the last state is below e⁻²⁵⁶


def _pack(system: System, numbers: Numbers) -> dict[str, Floats]:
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
def _start(model: Model, state: State, n: int) -> None:
    if model.sources[n].down_time > 0:
        _take_stream(state, n)
        _begin_anywhere(model.sources[n], state.sources[n], 0.0)
        state.sources[n].met_at = -np.inf


@inlined
def _reseed(model: Model, state: State, n: int) -> None:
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
def _backdate(model: Model, state: State, n: int) -> None:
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


OUTAGE = CoreFeature(
    "outage",
    parameters=(("down_time", "f8"), ("up_time", "f8")),
    pack=_pack,
    state=(
        ("down", "?"),
        ("earlier_down", "?"),
        ("spell_end", "f8"),
        ("spell_stream", "(1,)u8"),
        ("met_at", "f8"),
        ("earlier_met_at", "f8"),
    ),
    start=_start,
    backdate=_backdate,
    reseed=_reseed,
    instants=("spell_end", "met_at", "earlier_met_at"),
    deliver=_fail_while_down,
)
