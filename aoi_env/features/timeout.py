"""`timeout`: a poll that fails lasts for a fixed time, in place of its service time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from aoi_env import Feature, Key

if TYPE_CHECKING:
    from aoi_env import System


def _prepare(system: System) -> dict[str, Any]:
    """A replayed failure brings its own duration."""
    if not system.replays:
        return {}
    return {"applies": [not source.replays_losses for source in system.sources]}


def _serve(source: Any, step: Any, poll: Any) -> None:
    poll.timeout = source.timeout


TIMEOUT = Feature(
    "timeout",
    keys=[Key("timeout", is_time=True, may_be_zero=False)],
    prepare=_prepare,
    serve=_serve,
)
