"""`tick`: costs are read at the age rounded down to whole ticks, as in slotted models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from aoi_env import Feature, Key
from aoi_env.features import cost

if TYPE_CHECKING:
    from aoi_env import System


def _prepare(system: System) -> dict[str, Any]:
    """A source's own cost has the ticks in its table already."""
    counts = system.objective == "age"
    return cost.packed(system, [counts and not source.cost for source in system.sources])


TICK = Feature(
    "tick",
    system_keys=[Key("tick", is_time=True, may_be_zero=False)],
    prepare=_prepare,
    cost=cost.integral,
)
