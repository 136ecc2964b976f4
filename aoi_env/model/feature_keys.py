"""For each feature of a source: how to tell that it has it, and the same source without it."""

import operator
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

from aoi_env.extensions.key import Key
from aoi_env.extensions.network_keys import DEFAULTS, IDLE_ALONE, KEYS_BY_FEATURE
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source


class FeatureKeys(NamedTuple):
    is_set: Callable[[Source], bool]
    unset: Callable[[Source], Source]


def _drawn_at_random(source: Source) -> Source:
    return replace(source, service=cast(Measured, source.service).taken(in_order=False))


def _set_by(keys: list[Key]) -> FeatureKeys:
    telling = [key for key in keys if key.name not in IDLE_ALONE]
    read = operator.attrgetter(*(key.name for key in telling))
    unset = read(SimpleNamespace(**DEFAULTS))
    defaults: dict[str, Any] = {key.name: key.default for key in keys}
    return FeatureKeys(lambda s: read(s) != unset, lambda source: replace(source, **defaults))


FEATURE_KEYS = {
    "loss": FeatureKeys(lambda source: source.loss > 0, lambda source: replace(source, loss=0.0)),
    "replay": FeatureKeys(lambda source: source.replays, _drawn_at_random),
    **{feature: _set_by(keys) for feature, keys in KEYS_BY_FEATURE.items()},
}
# These change how a run is judged, and not the run.
JUDGING = ("deadline", "age_power", "duty_cycle", "cost", "tick")
