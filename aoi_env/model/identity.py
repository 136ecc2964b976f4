"""What identifies a system when it is stored: its format, its own keys and its digests."""

from __future__ import annotations

import hashlib
import json
from typing import TYPE_CHECKING, Any

from aoi_env._util.errors import InputError
from aoi_env.features.feature import Feature, digest_of, is_built_in
from aoi_env.model.measured import Measured
from aoi_env.model.scipy_service import ScipyService

if TYPE_CHECKING:
    from aoi_env.model.system import System

FORMAT = 3  # each format has only added keys, so an earlier file needs no upgrade
DEFAULTS = {"idle_time": None, "servers": 1, "objective": "age"}


def head_of(system: System) -> dict[str, Any]:
    """The plain keys with which a system is written."""
    head = {"format": FORMAT, "name": system.name, "poll_time": system.poll_time}
    head |= _keys_set(system)
    if system.unit:
        head["unit"] = system.unit
    return head


def _keys_set(system: System) -> dict[str, Any]:
    """The system's own keys that differ from their defaults, and those of its features."""
    keys = {key: value for key in DEFAULTS if (value := getattr(system, key)) != DEFAULTS[key]}
    return keys | system.extra_keys.described()


def users_features(system: System) -> list[Feature]:
    """The features that are not built in, of the system and of the assumed one."""
    # `features_of` cannot be imported here, as its module imports this one.
    both = dict.fromkeys((*system._features, *system.told._features))
    return [feature for feature in both if not is_built_in(feature)]


def cache_key(system: System) -> str | None:
    """A key under which results for the system may be kept.

    It is `None` for a user's own distribution, feature or cost, whose code may read anything.
    """
    kinds = {type(source.service) for source in (*system.sources, *system.told.sources)}
    if users_features(system) or not all(kind.__module__.startswith("aoi_env.") for kind in kinds):
        return None
    try:
        return f"{system.digest} {sorted(system.features)}"
    except InputError:
        return None


def with_code(system: System, digest: str) -> str:
    """The digest, changed by the code of any features of a user's that the system has."""
    code = [digest_of(feature) for feature in users_features(system)]
    return hashlib.sha256(f"{digest} {code}".encode()).hexdigest() if code else digest


def portable_digest(system: System) -> str:
    """`System.digest` without computed moments, whose last bit differs between processors."""
    listed = []
    for source in system.sources:
        keys = source.to_dict(trace=getattr(source.service, "digest", None))
        if isinstance(source.service, Measured | ScipyService):
            del keys["mean"], keys["scov"]
        listed.append(keys)
    assumed = system.assumed and portable_digest(system.assumed)
    return with_code(system, keys_digest(system, listed, assumed))


def keys_digest(system: System, sources: list[dict[str, Any]], assumed: object) -> str:
    """A hash of the system's own keys, of its sources' and of the assumed system's digest."""
    system.extra_keys.check_storable()
    more = [_keys_set(system), assumed] if _keys_set(system) or assumed else []
    return hashlib.sha256(json.dumps([system.poll_time, sources, *more]).encode()).hexdigest()
