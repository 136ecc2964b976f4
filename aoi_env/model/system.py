"""The system: what is polled, and what each poll costs."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support import checks
from aoi_env._support.arrays import Floats, read_only
from aoi_env._support.errors import InputError, brief, located, unknown
from aoi_env._support.limits import MAX_SOURCES, MAX_TIME
from aoi_env.model import service as services
from aoi_env.model.feature_keys import FEATURE_KEYS
from aoi_env.model.measured import Measured
from aoi_env.model.scipy_service import ScipyService
from aoi_env.model.service import Service
from aoi_env.model.source import Source

FORMAT = 1


@dataclass(frozen=True, init=False, repr=False)
class System:
    """Sources, and the time that each poll takes before its service starts. Immutable.

    The array properties have an entry per source and are read-only.
    """

    sources: tuple[Source, ...]
    poll_time: float
    name: str

    def __init__(self, sources: Iterable[Source], poll_time: float = 0.0, name: str = "custom"):
        listed = checks.listed("sources", sources)
        checks.whole("the number of sources", len(listed), 1, MAX_SOURCES)
        if not all(isinstance(source, Source) for source in listed):
            raise InputError("sources must be Source objects; see also System.from_moments")
        if not any(source.weight for source in listed):
            raise InputError("every weight is 0; give at least one source a positive weight")
        named = tuple(s if s.name else replace(s, name=f"s{n}") for n, s in enumerate(listed))
        repeated, uses = Counter(source.name for source in named).most_common(1)[0]
        if uses > 1:
            raise InputError(f"{uses} sources have the name {brief(repeated)}; make names unique")
        self.__dict__.update(
            sources=named,
            poll_time=checks.non_negative("poll_time", poll_time, MAX_TIME),
            name=checks.text("name", name),
        )

    @classmethod
    def from_moments(
        cls,
        weights: ArrayLike = 1.0,
        means: ArrayLike = 1.0,
        scov: ArrayLike | None = None,
        *,
        loss: ArrayLike = 0.0,
        poll_time: float = 0.0,
        distribution: str | Sequence[str] | None = None,
        names: Sequence[str] | None = None,
        name: str = "custom",
    ) -> "System":
        """Each per-source argument is a list, or one value for all. `scov` defaults to 1."""
        columns = _broadcast(
            means=means,
            scov=scov,
            distribution=distribution,
            weights=weights,
            loss=loss,
            names="" if names is None else names,
        )
        sources = []
        for n, (mean, spread, family, *rest) in enumerate(zip(*columns, strict=True)):
            with located(f"source {n}"):
                sources.append(Source(services.from_moments(mean, spread, family), *rest))
        return cls(sources, poll_time, name)

    def __len__(self) -> int:
        return len(self.sources)

    def __repr__(self) -> str:
        return f"<System {self.name!r}: {len(self)} sources, poll_time={self.poll_time:g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves the cached arrays behind, which would come back writeable.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __deepcopy__(self, memo: object) -> "System":
        return self

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(source.name for source in self.sources)

    @cached_property
    def weights(self) -> Floats:
        """Normalised to sum to 1."""
        weights: Floats = np.array([source.weight for source in self.sources])
        return read_only(weights / float(weights.sum()))

    @cached_property
    def means(self) -> Floats:
        return read_only(np.array([source.service.mean for source in self.sources]))

    @cached_property
    def scov(self) -> Floats:
        return read_only(np.array([source.service.scov for source in self.sources]))

    @cached_property
    def variances(self) -> Floats:
        return read_only(self.scov * self.means**2)

    @cached_property
    def loss(self) -> Floats:
        return read_only(np.array([source.loss for source in self.sources]))

    @cached_property
    def success(self) -> Floats:
        return read_only(1 - self.loss)

    @cached_property
    def slots(self) -> Floats:
        """The mean length of a step that polls each source: polling time plus mean service."""
        return read_only(self.means + self.poll_time)

    @cached_property
    def replays(self) -> bool:
        return "replay" in self.features

    @cached_property
    def features(self) -> frozenset[str]:
        """What it has beyond the paper's model and a polling time: `"loss"`, `"replay"`."""
        return frozenset(
            name for name, keys in FEATURE_KEYS.items() if any(map(keys.is_set, self.sources))
        )

    @cached_property
    def digest(self) -> str:
        """Changes with anything but the system's own name."""
        listed = [s.to_dict(trace=getattr(s.service, "digest", None)) for s in self.sources]
        return hashlib.sha256(json.dumps([self.poll_time, listed]).encode()).hexdigest()

    def replaying(self) -> "System":
        """The same system, with measured samples taken in their order in place of at random."""
        measured = {s.service for s in self.sources if isinstance(s.service, Measured)}
        if not measured:
            raise InputError("there is no measured trace to replay; make a system with aoi fit")
        ordered: dict[Service, Service] = {m: m.taken(in_order=True) for m in measured}
        sources = (replace(s, service=ordered.get(s.service, s.service)) for s in self.sources)
        return System(sources, self.poll_time, self.name)

    def without(self, *features: str) -> "System":
        """The same system, less these features."""
        for name in set(features) - FEATURE_KEYS.keys():
            raise unknown("feature", name, FEATURE_KEYS)
        if self.features.isdisjoint(features):
            return self
        sources: Iterable[Source] = self.sources
        for keys in (FEATURE_KEYS[name] for name in features):
            sources = [keys.unset(source) if keys.is_set(source) else source for source in sources]
        return replace(self, sources=tuple(sources))

    def only(self, *features: str) -> "System":
        """The same system, less all other features."""
        for name in set(features) - FEATURE_KEYS.keys():
            raise unknown("feature", name, FEATURE_KEYS)
        return self.without(*self.features.difference(features))

    def weighted(self, values: Floats) -> float:
        """The weighted sum of per-source values. Weight 0 counts for nothing, even at infinity."""
        counted = self.weights > 0
        return float(self.weights[counted] @ values[counted])

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `load_system` turns back into an equal system."""
        sources = [source.to_dict() for source in self.sources]
        head = {"format": FORMAT, "name": self.name, "poll_time": self.poll_time}
        return {**head, "sources": sources}


def portable_digest(system: System) -> str:
    """`System.digest` without computed moments, whose last bit differs between processors."""
    listed = []
    for source in system.sources:
        keys = source.to_dict(trace=getattr(source.service, "digest", None))
        if isinstance(source.service, Measured | ScipyService):
            del keys["mean"], keys["scov"]
        listed.append(keys)
    return hashlib.sha256(json.dumps([system.poll_time, listed]).encode()).hexdigest()


def _broadcast(**columns: Any) -> list[list[Any]]:
    arrays = {
        key: np.asarray(checks.listable(key, value), dtype=object) for key, value in columns.items()
    }
    lengths = {key: len(array) for key, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise InputError(f"give one value per source, or one for all: {found}")
    size = checks.whole("the number of sources", max(lengths.values(), default=1), 1, MAX_SOURCES)
    return [array.tolist() if array.ndim else [array.item()] * size for array in arrays.values()]
