"""`deadline` and `max_late`: a source is late while its age is above its deadline."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature, Key
from aoi_env.features.numbers import Floats

if TYPE_CHECKING:
    from aoi_env import System


def deadlines(system: System) -> Floats:
    """The age from which each source is late, or infinity. With ticks it is read rounded down."""
    given = system.column("deadline", np.inf)
    tick = system.tick
    return tick * (np.floor(given / tick + 1e-9) + 1) if tick else given


def _time_late(source: Any, step: Any, duration: float) -> Any:
    late = step.age + duration - source.late_from
    late = late if late > 0 else 0.0
    return late if late < duration else duration


DEADLINE = Feature(
    "deadline",
    keys=[
        Key(
            "deadline",
            is_time=True,
            may_be_zero=False,
            meaning="the age above which the source is late",
        ),
        Key(
            "max_late",
            is_share=True,
            most=1.0,
            range="a share of the time, up to 1 (0.01 for 1%)",
            needs="deadline",
        ),
    ],
    prepare=lambda system: {"late_from": deadlines(system)},
    cost=_time_late,
)
