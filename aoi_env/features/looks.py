"""The last look at a process that is worked out only when a poll or an observation asks for it.

A reseed keeps the process up to that look, and draws it anew from there. With several servers a
poll may be on its way to a source, and so have looked at an instant that has not come yet. Polls
are therefore recorded apart from observations.
"""

import math
from typing import Any

# Columns for `prepare`: the last observed value and the last that a poll met, with their times.
NONE_YET: dict[str, Any] = {"known": 0.0, "known_at": -math.inf, "met": 0.0, "met_at": -math.inf}


def record_observation(source: Any, value: float, time: float) -> None:
    source.known = value
    source.known_at = time


def record_poll(source: Any, value: float, time: float) -> None:
    if source.met_at > source.known_at:
        record_observation(source, source.met, source.met_at)
    source.met = value
    source.met_at = time


def settle(source: Any, now: float) -> None:
    """Leaves the last look up to `now` in `known`, and forgets a later one."""
    if source.met_at > now:
        source.met_at = -math.inf
    if source.met_at > source.known_at:
        record_observation(source, source.met, source.met_at)
