"""The fields that a system's features add to what a scheduler observes."""

from collections.abc import Collection
from typing import NamedTuple

from aoi_env._util.errors import NotApplicableError, blamed
from aoi_env.features.feature import Feature, Field, defined
from aoi_env.model.system import System, features_of

# Every padded observation has these fields of features, and every rule may read them.
STANDARD_FIELDS = frozenset(["credit"])


class Shown(NamedTuple):
    """How a feature's field is scaled and bounded in the observation."""

    is_time: bool = False
    is_signed: bool = False


def _further_fields(feature: Feature) -> list[Field]:
    return [each for each in feature.fields if each.name not in STANDARD_FIELDS]


def shown_fields(system: System) -> dict[str, Shown]:
    """What its features add to the standard observation, in the order in which it is written."""
    found: dict[str, Shown] = {}
    for feature in features_of(system.told):
        for each in _further_fields(feature):
            with blamed(f"a field of the feature {feature.name!r}"):
                if each.shown is None or each.shown(system.told):
                    found[each.name] = Shown(each.is_time, each.is_signed)
    return dict(sorted(found.items()))


def fields_to_read(system: System, names: Collection[str]) -> dict[str, Shown]:
    """Those of the names that it shows. Any other must be a field that is 0 without its feature."""
    shown = shown_fields(system)
    for name in sorted({*names} - shown.keys()):
        if any(field.shown for field in known_fields().get(name, [])):
            word = {"channel": "channel", "gain": "samples", "queued": "samples"}.get(name)
            cure = f"; set observed = {word!r}" if word else ""
            raise NotApplicableError(f"it reads {name}, which {system.name} does not show{cure}")
    return {name: field for name, field in shown.items() if name in names}


def known_fields() -> dict[str, list[Field]]:
    """The fields that any defined feature adds to the standard observation, by name."""
    found: dict[str, list[Field]] = {}
    for feature in defined().values():
        for each in _further_fields(feature):
            found.setdefault(each.name, []).append(each)
    return found


def features_behind(system: System, names: Collection[str]) -> set[str]:
    """Those of its features that a policy accounts for by reading these fields."""
    found = set()
    for feature in features_of(system):
        if any(each.name in names for each in _further_fields(feature)):
            found.add(feature.name)
    if "channel" in found:
        found.add("observed")
    if "gain" in names or "queued" in names:
        found |= {"arrivals", "bernoulli"}
        found |= system.features & {"observed"}
    return found
