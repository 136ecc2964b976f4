"""What a live scheduler is told of its sources: names, weights and keys, or a whole system."""

import logging
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from aoi_env._util import checks
from aoi_env._util.errors import InputError, brief, check_known, located
from aoi_env._util.text import some
from aoi_env.features.feature import network_keys
from aoi_env.model.service import Gamma
from aoi_env.model.source import Source
from aoi_env.model.system import System, further_features, modelled_sources

log = logging.getLogger(__name__)

# What no poll can show. The other keys are first beliefs.
FIXED = "deadline", "max_late", "age_power", "duty_cycle", "max_credit", "relay_loss", "relay_delay"
_KNOWN = "weight", "mean", "scov", "loss", "min_interval", *network_keys()


class Settings(NamedTuple):
    """What a scheduler has been told of one source."""

    keys: Any  # a `Source`, whose service stands for nothing
    mean: float | None  # of its replies, if there is a first belief
    scov: float
    min_interval: float  # between two starts

    @property
    def fixed(self) -> dict[str, Any]:
        return {key: getattr(self.keys, key) for key in FIXED}


def settings_of(name: Any, keys: Mapping[str, Any], timeout: float | None) -> Settings:
    """A source's checked settings. `timeout` is the scheduler's, for one with none of its own."""
    if name is None or not str(name).strip() or not isinstance(name, Hashable):
        raise InputError(f"a source's name must be such as text or a number, not {brief(name)}")
    with located(f"source {brief(name)}"):
        check_known("key", keys, _KNOWN)
        given = {key: value for key, value in keys.items() if value is not None}
        mean = given.pop("mean", None)
        scov = given.pop("scov", None)
        min_interval = checks.non_negative("min_interval", given.pop("min_interval", 0.0))
        if mean is None and scov is not None:
            raise InputError("scov needs mean, the mean reply time", "scov")
        service = Gamma(1.0 if mean is None else mean, scov or 0.0)
        given["timeout"] = given.pop("cutoff", None) or given.get("timeout", timeout)
        source = Source(service, name=str(name), **given)
    return Settings(source, mean and service.mean, service.scov, min_interval)


class Told(NamedTuple):
    """What a scheduler has been told of all its sources."""

    sources: list[tuple[Any, Mapping[str, Any]]]  # each name, with its keys
    system: System | None = None  # in seconds
    seconds: float = 1.0  # in the system's unit


def told_by(sources: Any) -> Told:
    is_a_file_s_keys = isinstance(sources, Mapping) and isinstance(sources.get("sources"), list)
    if is_a_file_s_keys or isinstance(sources, System | str | os.PathLike):
        return _told_by_system(sources)
    if isinstance(sources, Mapping):
        return Told(
            [(n, v if isinstance(v, Mapping) else {"weight": v}) for n, v in sources.items()]
        )
    if not isinstance(sources, Iterable):
        raise InputError(
            f"sources must be a list of names, weights by name, or a system, not {brief(sources)}"
        )
    return Told([(name, {}) for name in checks.listed("sources", sources)])


def _told_by_system(given: Any) -> Told:
    from aoi_env.files.load import load_system
    from aoi_env.tables.units import SECONDS

    whole = load_system(given)
    system = whole.told
    unit = whole.unit or whole.told.unit
    if unit is None:
        log.warning(f"{whole.name} states no unit, so its times are taken to be in seconds")
    if ignored := [feature.name for feature in further_features(system)]:
        log.warning(f"the scheduler takes no account of {some(ignored)} in {whole.name}")
    seconds = SECONDS[unit or "s"]
    sources = []
    for source in modelled_sources(system.without(*ignored)):
        keys = {key: getattr(source, key) for key in network_keys()}
        for name, key in network_keys().items():
            if key.is_time and keys[name]:
                keys[name] *= seconds
        keys |= {"mean": source.service.mean * seconds, "scov": source.service.scov}
        sources.append((source.name, keys | {"weight": source.weight, "loss": source.loss}))
    return Told([*sources], system, seconds)
