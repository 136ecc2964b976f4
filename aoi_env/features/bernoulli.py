"""`arrivals = "bernoulli"`: a sample comes at each tick, with a chance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from aoi_env import Feature, InputError, Key
from aoi_env.features import sample_times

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


def _prepare(system: System) -> dict[str, Any]:
    """A queue, or a scheduler that sees the samples, keeps track of them in its place."""
    is_hidden = not sample_times.are_observed(system)
    applies = [is_hidden and s.arrivals == "bernoulli" and not s.queue for s in system.sources]
    return sample_times.columns(system) | {"applies": applies}


BERNOULLI = Feature(
    "bernoulli",
    keys=[Key("arrivals", words=("bernoulli",))],
    state=sample_times.STATE,
    needs=["arrivals", "tick"],
    check=_check,
    prepare=_prepare,
    start=sample_times.start,
    serve=sample_times.take_newest,
    reseed=sample_times.reseed,
)
