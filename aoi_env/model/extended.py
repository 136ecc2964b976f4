"""The `Feature`s that a system has: finding them, checking them, and taking them away."""

from __future__ import annotations

from collections.abc import Collection, Set
from typing import TYPE_CHECKING, Any, NamedTuple

from aoi_env._support.blame import blamed
from aoi_env._support.errors import InputError, NotApplicableError, brief
from aoi_env.extensions.feature import Feature, Field, defined, digest_of, place_in_order
from aoi_env.extensions.network_keys import KEYS_BY_FEATURE
from aoi_env.extensions.observed import SHOWS

if TYPE_CHECKING:
    from aoi_env.model.source import Source
    from aoi_env.model.system import System


def features_of(system: System) -> tuple[Feature, ...]:
    """In the order in which their hooks run."""
    owners: tuple[Any, ...] = system, *system.sources
    held: set[Feature] = {each for owner in owners for each in owner.extra_keys.features}
    by_name = {feature.name: feature for feature in held}
    for feature in held - {*by_name.values()}:
        if digest_of(feature) != digest_of(by_name[feature.name]):
            raise InputError(
                f"its sources were made with two definitions of the feature {feature.name!r}; "
                "make them all anew"
            )
    return tuple(sorted(by_name.values(), key=place_in_order))


def applies_to(feature: Feature, system: System, source: Source) -> bool:
    """Unless its `prepare` says otherwise."""
    held = *system.extra_keys.features, *source.extra_keys.features
    return any(each.name == feature.name for each in held)


def check(system: System) -> None:
    for feature in system.extensions:
        for name in (name for name in feature.needs if name not in system.features):
            raise InputError(f"{feature.name} needs {_first_key(name)}", _first_key(feature.name))
    _check_costs(system)
    for feature in system.extensions:
        if feature.check:
            with blamed(f"the check of the feature {feature.name!r}"):
                feature.check(system)


def _first_key(name: str) -> str:
    feature = defined().get(name)
    keys = (*feature.keys, *feature.system_keys) if feature else KEYS_BY_FEATURE.get(name)
    return keys[0].name if keys else name


def _check_costs(system: System) -> None:
    """A tick only rounds whatever other cost there is."""
    if not (costs := [each for each in system.extensions if each.cost and each.name != "tick"]):
        return
    if system.objective == "deadline":
        raise InputError(
            f"{costs[0].name} has no effect under the objective 'deadline'; remove one", "objective"
        )
    for source in system.sources:
        found = [each.name for each in costs if applies_to(each, system, source)]
        if len(found := found + ["age_power"] * (source.age_power != 1)) > 1:
            raise InputError(
                f"{found[0]} and {found[1]} both set the cost of {brief(source.name)}; keep one",
                _first_key(found[0]),
            )


def keys_to_unset(system: System, names: Set[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of the sources and of the system, to take away these features and those that need them."""
    gone = set(names)
    for _ in system.extensions:
        gone |= {each.name for each in system.extensions if not gone.isdisjoint(each.needs)}
    leaving = [feature for feature in system.extensions if feature.name in gone]
    of_sources = dict.fromkeys(key.name for feature in leaving for key in feature.keys)
    of_system = dict.fromkeys(key.name for feature in leaving for key in feature.system_keys)
    if len(seen := [w for w in system.observed if SHOWS[w] not in gone]) < len(system.observed):
        of_system.setdefault("observed", seen)
    return of_sources, of_system


class Shown(NamedTuple):
    is_time: bool = False
    is_signed: bool = False


def shown_fields(system: System) -> dict[str, Shown]:
    """What its features add to the observation, in the order in which it is written."""
    found: dict[str, Shown] = {}
    for feature in system.told.extensions:
        with blamed(f"a field of the feature {feature.name!r}"):
            shown = (f for f in feature.fields if not f.shown or f.shown(system.told))
            found |= {field.name: Shown(field.is_time, field.is_signed) for field in shown}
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
    """Of all features that are defined."""
    found: dict[str, list[Field]] = {}
    for field in (field for feature in defined().values() for field in feature.fields):
        found.setdefault(field.name, []).append(field)
    return found


def features_behind(system: System, names: Collection[str]) -> set[str]:
    """Those of its features that a policy accounts for by reading these fields."""
    found = {f.name for f in system.extensions if any(field.name in names for field in f.fields)}
    found |= {"observed"} if "channel" in found else set()
    return found | ({"arrivals", "bernoulli"} if {"gain", "queued"} & {*names} else set())


def have_hooks(system: System, *hooks: str) -> list[str]:
    """The names of its features that have any of these."""
    return [each.name for each in system.extensions if any(getattr(each, hook) for hook in hooks)]
