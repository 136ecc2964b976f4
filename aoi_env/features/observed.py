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
    for word in {*system.told.observed} - {*system.observed}:
        raise InputError(f"assumed observes {word!r}, and the system does not", "assumed")


def _prepare(system: System) -> dict[str, Any]:
    """A channel and a queue show themselves."""
    is_seen = sample_times.are_observed(system)
    applies = [is_seen and not source.queue for source in system.sources]
    return sample_times.columns(system) | {"applies": applies}


def _gain(source: Any, step: Any) -> float:
    """A source without arrivals always has a fresh sample."""
    sampled_at = sample_times.observe_newest(source, step) if source.gap else step.now
    return sample_times.gain_of(step, sampled_at)


def _queued(source: Any, step: Any) -> float:
    return 1.0 if not source.gap or _gain(source, step) > 0 else 0.0


OBSERVED = Feature(
    "observed",
    system_keys=[Key("observed", (), parse=_parse)],
    state=sample_times.STATE,
    check=_check,
    prepare=_prepare,
    start=sample_times.start,
    serve=sample_times.take_newest,
    reseed=sample_times.reseed,
    fields=[
        Field("gain", _gain, is_time=True, shown=sample_times.are_observed),
        Field("queued", _queued, shown=sample_times.are_observed),
    ],
)
