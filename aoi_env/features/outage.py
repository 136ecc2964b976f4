"""`outage_share` and `outage_time`: a link goes down, and loses every update until it is up.

It is a Gilbert–Elliott link in continuous time: up and down in exponential spells, polled or not.
The spells have a stream of their own, so under one seed every policy meets the same outages.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature, Key
from aoi_env.features import looks
from aoi_env.features.numbers import BELOW_ONE

if TYPE_CHECKING:
    from aoi_env import System

_FORGOTTEN_AFTER = 64  # cycles of up and down; what is left of the last state is below e⁻²⁵⁶


def _prepare(system: System) -> dict[str, Any]:
    shares = system.column("outage_share")
    applies = (shares > 0) & ~np.array([source.replays_outages for source in system.sources])
    return looks.NONE_YET | {"applies": applies, "spell_end": -math.inf}


def _begin_spell(source: Any, step: Any, time: float) -> None:
    mean = source.outage_time
    if not source.down:
        mean *= (1 - source.outage_share) / source.outage_share
    source.spell_end = time - mean * math.log(1 - step.random())


def is_down(source: Any, step: Any) -> Any:
    """Follow the link up to now, which is never earlier than at the last call."""
    while source.spell_end <= step.now:
        is_first = source.spell_end < 0
        began = 0.0 if is_first else source.spell_end
        cycles = (step.now + step.rounding - began) * source.outage_share / source.outage_time
        is_forgotten = cycles > _FORGOTTEN_AFTER
        if is_first or is_forgotten:
            source.down = step.random() < source.outage_share
        else:
            source.down = not source.down
        _begin_spell(source, step, step.now if is_forgotten else began)
        if is_forgotten:
            break
    return source.down


def _serve(source: Any, step: Any, poll: Any) -> None:
    looks.record_poll(source, is_down(source, step), step.now)
    if source.down:
        poll.delivered = False


def _backdate(source: Any, step: Any) -> Any:
    """A link that starts down has been so for an exponential time."""
    looks.record_observation(source, is_down(source, step), step.now)
    if not source.down:
        return step.age
    return step.age - source.outage_time * math.log(1 - step.random())


def _reseed(source: Any, step: Any) -> None:
    """The link is as the last poll met it, and goes on from there with new spells."""
    looks.settle(source, step.now + step.rounding)
    source.spell_end = -math.inf
    if source.known_at > -math.inf:
        source.down = source.known
        _begin_spell(source, step, source.known_at)


OUTAGE = Feature(
    "outage",
    keys=[
        Key(
            "outage_share",
            0.0,
            is_share=True,
            most=BELOW_ONE,
            range="a share of the time below 1 (0.1 for 10%)",
            needs="outage_time",
        ),
        Key(
            "outage_time",
            is_time=True,
            may_be_zero=False,
            meaning="the mean length of an outage",
            enables=False,
        ),
    ],
    state=["down"],
    prepare=_prepare,
    serve=_serve,
    backdate=_backdate,
    reseed=_reseed,
)
