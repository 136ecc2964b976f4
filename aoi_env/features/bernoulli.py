"""`arrivals = "bernoulli"`: a sample comes at each tick, with a chance. `arrivals` runs it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from aoi_env import Feature, InputError, Key

if TYPE_CHECKING:
    from aoi_env import System


def _check(system: System) -> None:
    for source in system.sources:
        if source.arrivals == "bernoulli" and source.arrival_interval < system.tick * (1 - 1e-12):
            raise InputError(
                "Bernoulli arrivals come at most once a tick, so arrival_interval must be at least "
                f"{system.tick:g}, not {source.arrival_interval:g}",
                "arrival_interval",
            )


BERNOULLI = Feature(
    "bernoulli",
    keys=[Key("arrivals", words=("bernoulli",))],
    needs=["arrivals", "tick"],
    check=_check,
)
