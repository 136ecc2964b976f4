"""`arrival_interval` and `arrivals`: a source samples by itself, and a poll takes its newest."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from aoi_env import Feature, Field, Key
from aoi_env.features import looks, sample_times

if TYPE_CHECKING:
    from aoi_env import System


def _prepare(system: System) -> dict[str, Any]:
    """A queue keeps track of its source's samples itself."""
    applies = [bool(source.arrival_interval and not source.queue) for source in system.sources]
    columns = sample_times.columns(system) | looks.NONE_YET
    return columns | {"applies": applies, "kept_until": -math.inf}


def _newest(source: Any, step: Any) -> Any:
    """The time of the newest sample. One that is due at this very instant counts."""
    sample_times.seek(source, step, step.now + step.rounding)
    return source.latest if source.latest > source.kept_until else source.kept


def _serve(source: Any, step: Any, poll: Any) -> None:
    latest = _newest(source, step)
    looks.record_poll(source, latest, step.now + step.rounding)
    poll.sampled_at = latest if latest < step.now else step.now


def _observe(source: Any, step: Any) -> Any:
    """The age of the newest sample."""
    latest = _newest(source, step)
    looks.record_observation(source, latest, step.now + step.rounding)
    return step.now - latest if latest < step.now else 0.0


def _gain(source: Any, step: Any) -> float:
    return sample_times.gain_of(step, _observe(source, step))


def _queued(source: Any, step: Any) -> float:
    return 1.0 if _gain(source, step) > 0 else 0.0


def _backdate(source: Any, step: Any) -> Any:
    """The base station cannot hold a newer sample than the source."""
    return max(step.age, _observe(source, step))


def _reseed(source: Any, step: Any) -> None:
    """Up to the last look the samples stay as they were, and `kept` is the last of those."""
    looks.settle(source, step.now + step.rounding)
    source.kept = source.known
    source.kept_until = source.known_at
    sample_times.forget(source)


ARRIVALS = Feature(
    "arrivals",
    keys=[
        Key(
            "arrival_interval",
            is_time=True,
            may_be_zero=False,
            meaning="the mean time between samples",
        ),
        Key("arrivals", "poisson", words=("poisson", "periodic"), needs="arrival_interval"),
    ],
    state=["kept"],
    prepare=_prepare,
    start=sample_times.draw_phase,
    serve=_serve,
    backdate=_backdate,
    reseed=_reseed,
    fields=[
        Field("gain", _gain, is_time=True, shown=sample_times.are_observed),
        Field("queued", _queued, shown=sample_times.are_observed),
    ],
)
