"""For each feature: how to tell that a system has it, and the same system without it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

from aoi_env.model.measured import Measured
from aoi_env.model.source import Source


class FeatureKeys(NamedTuple):
    is_set: Callable[[Source], bool]
    unset: Callable[[Source], Source]


def _drawn_at_random(source: Source) -> Source:
    return replace(source, service=cast(Measured, source.service).taken(in_order=False))


FEATURE_KEYS = {
    "loss": FeatureKeys(lambda source: source.loss > 0, lambda source: replace(source, loss=0.0)),
    "timeout": FeatureKeys(lambda s: s.timeout is not None, lambda s: replace(s, timeout=None)),
    "outage": FeatureKeys(
        lambda s: s.outage_share > 0, lambda s: replace(s, outage_share=0.0, outage_time=None)
    ),
    "replay": FeatureKeys(lambda source: source.replays, _drawn_at_random),
}
