"""The keys of a system file, and how they become a `System`."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sized
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic

from aoi_env._util import checks
from aoi_env._util.errors import (
    MAX_PATTERN_LENGTH,
    MAX_SOURCES,
    MAX_TIME,
    InputError,
    brief,
    located,
    pointing_at,
    unknown,
)
from aoi_env.features.feature import OF_SOURCE, OF_SYSTEM, keys_of
from aoi_env.features.keys import Key
from aoi_env.files import disk
from aoi_env.model import service
from aoi_env.model.cutoffs import mention_timeouts
from aoi_env.model.identity import FORMAT
from aoi_env.model.measured import Measured
from aoi_env.model.scipy_service import PREFIX, ScipyService
from aoi_env.model.source import Source
from aoi_env.model.system import System

log = logging.getLogger(__name__)

Find = Callable[[Any, Path], System]  # loads a name, or a path relative to the folder

SHARED: tuple[str, ...] = ("idle_time", "servers", "objective")
_TIMING = ("clock", "failure_times")
_SCOV_FROM: dict[str, Callable[[float, float], float]] = {
    "scov": lambda scov, mean: scov,
    "variance": lambda variance, mean: variance / mean**2,
    "std": lambda std, mean: (std / mean) ** 2,
    "second_moment": lambda moment, mean: moment / mean**2 - 1,
}


def _refuse_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Number = Annotated[float, pydantic.BeforeValidator(_refuse_truth_value)]
Whole = Annotated[int, pydantic.BeforeValidator(_refuse_truth_value)]


class Keys(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", coerce_numbers_to_str=True)


KeysT = TypeVar("KeysT", bound=Keys)


class SourceKeys(Keys):
    """The keys of a source in a file, other than those of features."""

    name: str = ""
    weight: Number = 1.0
    mean: Number | None = None
    scov: Number | None = None
    variance: Number | None = None
    std: Number | None = None
    second_moment: Number | None = None
    loss: Number | None = None
    distribution: str | None = None
    parameters: dict[str, float] | list[tuple[str, float]] | None = None
    samples: list[float] | None = None
    lost: list[Whole] = pydantic.Field(default_factory=list)
    trace: str | None = None
    replay: bool = False
    count: Whole = 1
    clock: list[float] | str | None = None
    failure_times: list[float] | str | None = None


class SystemKeys(Keys):
    """The keys of a system in a file, other than those of features."""

    format: Whole = FORMAT
    name: str | None = None
    poll_time: Number = 0.0
    idle_time: Number | None = None
    servers: Whole | None = None
    objective: str | None = None
    unit: str | None = None
    assumed: Any = None  # a system's keys, or its name or file
    sources: list[Any]
    traces: Any = None  # lists by name, or the name of a file that holds them


def validate(keys: type[KeysT], data: object, others: Iterable[str] = ()) -> KeysT:
    """Check `data` against a model, and word its first fault as an `InputError`.

    `others` are keys that the caller has taken out, and that a message may suggest.
    """
    if not isinstance(data, Mapping):
        known = ", ".join([*keys.model_fields, *others])
        raise InputError(f"expected keys and values ({known}), not {brief(data)}")
    for key in data:
        if key not in keys.model_fields:
            raise unknown("key", key, [*keys.model_fields, *others])
        checks.listable(key, data[key], MAX_PATTERN_LENGTH)
    try:
        return keys.model_validate(dict(data))
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        field = str(fault["loc"][0])
        if fault["type"] == "missing":
            raise InputError(f"{field} is missing; add it", field) from None
        need = fault["msg"].removeprefix("Input ").removeprefix("Value error, ").split(",")[0]
        raise InputError(f"{field} {need}, not {brief(fault['input'])}", field) from None


def system_from_dict(
    data: object, find: Find, default_name: str = "custom", folder: Path = Path()
) -> System:
    """The system that a file's data describes.

    `folder` is where a file of traces is looked for, and `find` loads an assumed system.
    """
    keys, further = _system_keys(data)
    traces = _traces(keys.traces, folder)
    used: set[str] = set()

    def build(
        keys: SystemKeys, further: dict[str, Any], name: str, assumed: System | None = None
    ) -> System:
        entries = []
        for number, entry in enumerate(keys.sources):
            with located(f"source {number}", number):
                entries.append(read_source(entry, traces))
        names = (getattr(entry, key) for _, entry in entries for key in ("trace", *_TIMING))
        used.update(name for name in names if isinstance(name, str))
        named = name if keys.name is None else keys.name
        system = assemble(entries, keys.poll_time, named, **further)
        shared = {key: getattr(keys, key) for key in SHARED}
        return with_keys(system, **shared, assumed=assumed, unit=keys.unit)

    assumed = keys.assumed
    with pointing_at("assumed"):
        if isinstance(assumed, Mapping):
            inner, inner_further = _system_keys(assumed)
            if inner.assumed is not None or inner.traces is not None:
                raise InputError("it can have no assumed system and no traces of its own")
            assumed = build(inner, inner_further, "assumed")
        elif not isinstance(assumed, System | None):
            assumed = find(assumed, folder)
    system = build(keys, further, default_name, assumed)
    if unused := sorted(traces.keys() - used, key=str):
        log.warning(f"no source uses the traces {brief(unused)}; give one trace = {unused[0]!r}")
    return system


def with_keys(system: System, **keys: Any) -> System:
    """The system with these keys set, except for those that are `None`."""
    given = {key: value for key, value in keys.items() if value is not None}
    system = replace(system, **given) if given else system
    if given.get("objective") == "deadline" and "age_power" in system.features:
        log.warning("age_power has no effect under the objective 'deadline'")
    return system


def _validated(keys: type[KeysT], data: object, owner: str) -> tuple[KeysT, dict[str, Any]]:
    """The model's keys, and those of features, which check their own values."""
    known = keys_of(owner)
    if not isinstance(data, Mapping):
        return validate(keys, data, known), {}
    given = dict(data)
    if isinstance(given.get("extra_keys"), Mapping):  # as Gymnasium's `spec.to_json()` writes them
        given.update(given.pop("extra_keys"))
    further = {name: _as_meant(known[name].key, given.pop(name)) for name in known if name in given}
    return validate(keys, given, known), further


def _as_meant(key: Key, value: object) -> object:
    """A number may be written as text, which is how YAML reads 1e3."""
    if isinstance(value, str) and not (key.parse or key.words or key.default is False):
        with suppress(ValueError):  # the key's own check names the fault
            return float(value)
    return value


def _system_keys(data: object) -> tuple[SystemKeys, dict[str, Any]]:
    checks.file_format(data, FORMAT)
    if isinstance(data, Mapping) and isinstance(data.get("sources"), Sized):
        checks.whole("the number of sources", len(data["sources"]), 0, MAX_SOURCES)
    return _validated(SystemKeys, data, OF_SYSTEM)


def read_source(
    entry: object, traces: Mapping[str, Any] | None = None
) -> tuple[Source, SourceKeys]:
    """The source that an entry of a file describes, and the entry's checked keys."""
    if isinstance(entry, Mapping) and isinstance(entry.get("service"), Mapping):
        # The nested form is what Gymnasium's `spec.to_json()` makes of a System.
        entry = {key: value for key, value in entry.items() if key != "service"} | entry["service"]
    keys, further = _validated(SourceKeys, entry, OF_SOURCE)
    checks.whole("count", keys.count, 1, MAX_SOURCES)
    source = Source(_service(keys, traces or {}), keys.weight, keys.loss, keys.name, **further)
    return source, keys


def assemble(
    entries: list[tuple[Source, SourceKeys]], poll_time: float, name: str, **further: Any
) -> System:
    """The system of the entries, each repeated by its count. It warns of keys without effect."""
    checks.whole("the number of sources", sum(keys.count for _, keys in entries), 1, MAX_SOURCES)
    sources = []
    for source, keys in entries:
        if keys.count == 1 or not source.name:
            sources += [source] * keys.count
        else:
            sources += [replace(source, name=f"{source.name}-{k}") for k in range(keys.count)]
    shape_keys = {*_SCOV_FROM, "distribution", "samples", "trace"}
    if assumed := sum(keys.count for _, keys in entries if not keys.model_fields_set & shape_keys):
        log.info(f"no scov for {assumed} of the sources: taking 1 (exponential); 0 is a fixed time")
    if any(s.outage_time for s, _ in entries) and not any(s.outage_share for s, _ in entries):
        log.warning("outage_time has no effect without an outage_share")
    for source, _ in entries:
        can_fail = source.loss or source.outage_share
        if isinstance(source.service, Measured) and source.service.loss and not can_fail:
            log.warning(
                f"{brief(source.name) if source.name else 'a source'} has loss = 0, so the "
                f"{source.service.loss:.1%} of its samples that were lost are ignored; remove "
                "loss to count them"
            )
    mention_timeouts(sources)
    return System(sources, poll_time, name, **further)


def _traces(given: object, folder: Path) -> Mapping[str, Any]:
    if isinstance(given, str):
        with located("traces must stay beside the system file"):
            return disk.read(folder / given)
    if not isinstance(given, Mapping | None):
        raise InputError(f"traces must be lists by name, or a file, not {brief(given)}", "traces")
    return given or {}


def _measured(keys: SourceKeys, traces: Mapping[str, Any]) -> Measured:
    def listed(key: str) -> Any:
        given = getattr(keys, key)
        if isinstance(given, str) and given not in traces:
            raise InputError(str(unknown(key, given, list(traces)[:50])), key)
        return traces[given] if isinstance(given, str) else given

    timing = {key: listed(key) for key in _TIMING}
    if keys.trace is None:
        return Measured(keys.samples or [], keys.lost, keys.replay, **timing)
    if keys.samples is not None or keys.lost:
        raise InputError("a trace holds the samples and the losses; keep one or the other", "trace")
    return Measured.from_trace(listed("trace"), keys.replay, **timing)


def _service(keys: SourceKeys, traces: Mapping[str, Any]) -> service.Service:
    distribution = None if keys.distribution is None else keys.distribution.strip().lower()
    is_scipy = (distribution or "").startswith(PREFIX)
    if keys.parameters is not None and not is_scipy:
        raise InputError(f'parameters go with distribution = "{PREFIX}NAME"', "parameters")
    if keys.samples is not None or keys.trace is not None or distribution == "measured":
        if distribution not in (None, "measured"):
            raise InputError("samples set the distribution; remove one of the two", "distribution")
        return _agreeing(_measured(keys, traces), keys)
    for key in _TIMING:
        if getattr(keys, key) is not None:
            raise InputError(f"{key} goes with samples", key)
    if keys.lost or keys.replay:
        raise InputError("lost and replay go with samples", "lost" if keys.lost else "replay")
    if distribution and is_scipy:
        return _agreeing(ScipyService.from_name(distribution, dict(keys.parameters or {})), keys)
    if keys.mean is None:
        raise InputError("mean is missing; give the mean service time", "mean")
    mean = checks.duration("mean", keys.mean)
    return service.from_moments(mean, _scov(keys, mean), distribution)


def _scov(keys: SourceKeys, mean: float) -> float | None:
    given = [key for key in _SCOV_FROM if getattr(keys, key) is not None]
    if not given:
        return None
    values = [checks.non_negative(key, getattr(keys, key), MAX_TIME**2) for key in given]
    scov, *others = (_SCOV_FROM[key](value, mean) for key, value in zip(given, values, strict=True))
    if not all(math.isclose(scov, other, rel_tol=1e-6, abs_tol=1e-9) for other in others):
        raise InputError(f"{' and '.join(given)} disagree; keep one of them", given[1])
    if scov < -1e-12:
        raise InputError(
            f"second_moment must be at least the mean squared, {mean**2:g}, "
            "or the variance would be negative",
            "second_moment",
        )
    if given[0] != "scov" and abs(scov - round(scov)) < 1e-12:
        return float(round(scov))  # rounding must not turn an exponential into a gamma
    return scov


def _agreeing(found: service.Service, keys: SourceKeys) -> service.Service:
    """Moments written beside samples or parameters must not contradict them."""
    for field, given, actual in (
        ("mean", keys.mean, found.mean),
        ("scov", _scov(keys, found.mean), found.scov),
    ):
        if given is not None and not math.isclose(given, actual, rel_tol=1e-4, abs_tol=1e-12):
            raise InputError(
                f"{field} is {given:g}, but the {found.distribution} distribution has "
                f"{actual:g}; remove {field}, or to use your own, remove what it comes from",
                field,
            )
    return found
