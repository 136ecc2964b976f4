"""`observed`: the scheduler also sees each channel's state, or the samples that wait."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from aoi_env import Feature, Field, InputError, Key
from aoi_env.features import sample_times

if TYPE_CHECKING:
    from aoi_env import System

SHOWS = {"channel": "channel", "samples": "arrivals"}  # each word, and the feature that it needs
_WORD = Key("observed", words=tuple(SHOWS))


def _parse(given: Any) -> list[str]:
    words = given.replace(",", " ").split() if isinstance(given, str) else given
    if not isinstance(words, list | tuple | set | frozenset):
        raise InputError(f"observed must be 'channel', 'samples' or both, not {repr(given)[:60]}")
    return sorted({_WORD.check(word) for word in words})


def _check(system: System) -> None:
    for word in system.observed:
        if SHOWS[word] not in system.features:
            key = "a channel" if word == "channel" else "an arrival_interval"
            raise InputError(f"observed has {word!r}, but no source has {key}", "observed")
    for word in system.told.observed:
        if word not in system.observed:
            raise InputError(f"assumed observes {word!r}, and the system does not", "assumed")


def _prepare(system: System) -> dict[str, Any]:
    """Channels, arrivals and queues show themselves. Any other source has a fresh sample."""
    is_seen = sample_times.are_observed(system)
    return {"applies": [is_seen and not source.arrival_interval for source in system.sources]}


def _gain(source: Any, step: Any) -> float:
    return sample_times.gain_of(step, 0.0)


def _queued(source: Any, step: Any) -> float:
    return 1.0


OBSERVED = Feature(
    "observed",
    system_keys=[Key("observed", (), parse=_parse)],
    check=_check,
    prepare=_prepare,
    fields=[
        Field("gain", _gain, is_time=True, shown=sample_times.are_observed),
        Field("queued", _queued, shown=sample_times.are_observed),
    ],
)
