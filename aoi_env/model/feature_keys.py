"""For each feature of a source: how to tell that it has it, and the same source without it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

from aoi_env.model.measured import Measured
from aoi_env.model.source import Source
from aoi_env.model.source_keys import DEFAULTS


class FeatureKeys(NamedTuple):
    is_set: Callable[[Source], bool]
    unset: Callable[[Source], Source]


def _drawn_at_random(source: Source) -> Source:
    return replace(source, service=cast(Measured, source.service).taken(in_order=False))


def _resetting(*keys: str) -> Callable[[Source], Source]:
    return lambda source: replace(source, **{key: DEFAULTS[key] for key in keys})


FEATURE_KEYS = {
    "loss": FeatureKeys(lambda source: source.loss > 0, lambda source: replace(source, loss=0.0)),
    "timeout": FeatureKeys(lambda s: s.timeout is not None, _resetting("timeout")),
    "outage": FeatureKeys(lambda s: s.outage_share > 0, _resetting("outage_share", "outage_time")),
    "replay": FeatureKeys(lambda source: source.replays, _drawn_at_random),
    "arrivals": FeatureKeys(
        lambda s: s.arrival_interval is not None, _resetting("arrival_interval", "arrivals")
    ),
    "relay": FeatureKeys(
        lambda s: s.relay_loss + s.relay_delay > 0, _resetting("relay_loss", "relay_delay")
    ),
    "deadline": FeatureKeys(lambda s: s.deadline is not None, _resetting("deadline", "max_late")),
    "age_power": FeatureKeys(lambda source: source.age_power != 1, _resetting("age_power")),
    "duty_cycle": FeatureKeys(lambda source: source.duty_cycle < 1, _resetting("duty_cycle")),
    "credit": FeatureKeys(lambda s: s.max_credit is not None, _resetting("max_credit")),
}
FEATURE_NAMES = (*FEATURE_KEYS, "servers")
# These change how a run is judged, and not the run.
JUDGING = ("deadline", "age_power", "duty_cycle")
