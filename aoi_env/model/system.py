"""The system: what is polled, what each poll costs, and the features that it has."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, read_only
from aoi_env._util.errors import (
    MAX_SOURCES,
    MAX_TIME,
    InputError,
    blamed,
    brief,
    located,
    unknown,
)
from aoi_env.features.feature import (
    NO_SETTINGS,
    OF_NETWORKS,
    OF_SYSTEM,
    Feature,
    Settings,
    defined,
    digest_of,
    keys_of,
    place_in_order,
)
from aoi_env.features.observed import SHOWS
from aoi_env.features.replay import REPLAY
from aoi_env.model import service as services
from aoi_env.model.identity import DEFAULTS, head_of, keys_digest, with_code
from aoi_env.model.measured import Measured
from aoi_env.model.objectives import AGE_POWER, AOI, FEATURE_COST, LATENESS, Objective
from aoi_env.model.service import Service
from aoi_env.model.source import Source

OBJECTIVE_WORDS = ("age", "deadline")
UNITS = ("ns", "us", "ms", "s", "min", "h")


@dataclass(frozen=True, init=False, repr=False)
class System:
    """The sources that a base station polls. It is immutable.

    Its arrays are read-only, and have an entry for each source. They allow for any `cutoff`, which
    counts among its `features` as loss and a timeout.

    Args:
        sources: From 1 to 1,000,000, and at least one of positive weight.
        poll_time: The time from a poll to the start of its service.
        name: For tables and figures.
        idle_time: How long a wait lasts. By default, the assumed system's shortest mean slot.
        assumed: The system that a scheduler is told of, if that is not this one.
        servers: How many polls run side by side.
        objective: `"age"`, the weighted cost of the ages, or `"deadline"`, the weighted share of
            time late.
        unit: Of its times: `"ns"`, `"us"`, `"ms"`, `"s"`, `"min"` or `"h"`. It labels the output,
            converts nothing, and does not count for equality.
        extra_keys: What `**keys` have set, as `dataclasses.replace` passes it on.
        **keys: `tick`, `speed`, `switch_time` and `observed`, and those of your own `Feature`. Each
            is an attribute too.

    Raises:
        InputError: For a value out of range, or sources of one name.

    Example:
        >>> fast, slow = aoi_env.Exponential(5), aoi_env.Gamma(15, scov=5)
        >>> system = aoi_env.System([aoi_env.Source(fast, weight=4), aoi_env.Source(slow)])
        >>> len(system), system.weights.tolist()
        (2, [0.8, 0.2])
    """

    sources: tuple[Source, ...]
    poll_time: float
    name: str
    idle_time: float | None
    assumed: System | None
    servers: int
    objective: str
    unit: str | None = field(compare=False)
    extra_keys: Settings

    def __init__(
        self,
        sources: Iterable[Source],
        poll_time: float = 0.0,
        name: str = "custom",
        idle_time: float | None = None,
        assumed: System | None = None,
        servers: int = 1,
        objective: str = "age",
        unit: str | None = None,
        extra_keys: Settings = NO_SETTINGS,
        **keys: Any,
    ):
        listed = checks.listed("sources", sources)
        checks.whole("the number of sources", len(listed), 1, MAX_SOURCES)
        if not all(isinstance(source, Source) for source in listed):
            raise InputError("sources must be Source objects; see also System.from_moments")
        if not any(source.weight for source in listed):
            raise InputError("every weight is 0; give at least one source a positive weight")
        named = tuple(s if s.name else replace(s, name=f"s{n}") for n, s in enumerate(listed))
        if len({source.name for source in named}) < len(named):
            repeated, uses = Counter(source.name for source in named).most_common(1)[0]
            raise InputError(f"{uses} sources have the name {brief(repeated)}; make names unique")
        if checks.whole("servers", servers, 1) > len(named):
            raise InputError(
                f"servers must be at most the number of sources, {len(named)}, not {servers}",
                "servers",
            )
        if objective not in OBJECTIVE_WORDS:
            raise InputError(str(unknown("objective", objective, OBJECTIVE_WORDS)), "objective")
        if objective == "deadline" and not any(s.deadline and s.weight for s in named):
            raise InputError(
                "objective 'deadline' needs a source with a deadline and a weight", "objective"
            )
        if unit is not None and unit not in UNITS:
            raise InputError(str(unknown("unit", unit, UNITS)), "unit")
        if unit and (getattr(assumed, "unit", None) or unit) != unit:
            raise InputError(f"assumed is not in {unit}, as the system is; convert it", "assumed")
        self.__dict__.update(
            sources=named,
            poll_time=checks.non_negative("poll_time", poll_time, MAX_TIME),
            name=checks.text("name", name),
            idle_time=None if idle_time is None else checks.duration("idle_time", idle_time),
            assumed=None if assumed is None else _matched(assumed, named, int(servers)),
            servers=int(servers),
            objective=objective,
            unit=unit,
            extra_keys=extra_keys.changed(keys, OF_SYSTEM, DEFAULTS) if keys else extra_keys,
        )
        self.__dict__["_modelled"] = _without_cutoffs(named)
        self.__dict__["_features"] = _find_features(self)
        _check_features(self)

    def __getattr__(self, key: str) -> Any:
        return self.__dict__.get("extra_keys", NO_SETTINGS).value_of(key, OF_SYSTEM)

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
        idle_time: float | None = None,
        assumed: System | None = None,
        servers: int = 1,
        objective: str = "age",
        unit: str | None = None,
        **keys: Any,
    ) -> System:
        """A system from columns. Each argument for the sources is a list, or one value for all.

        Args:
            weights: Of the sources.
            means: Of their service times.
            scov: Of their service times; by default 1.
            loss: As for `Source`.
            poll_time: As for the class.
            distribution: Such as `"lognormal"`. By default it is deterministic at a scov of 0,
                exponential at 1, and gamma otherwise.
            names: Of the sources.
            name: As for the class.
            idle_time: As for the class.
            assumed: As for the class.
            servers: As for the class.
            objective: As for the class.
            unit: As for the class.
            **keys: Any of the further keywords of `Source`, such as `timeout` or `cost`, and of
                the class, such as `tick`.

        Returns:
            The system.

        Raises:
            InputError: For a value out of range, or lists of unequal lengths.

        Example:
            >>> sorted(aoi_env.System.from_moments([4, 1], [5, 15], loss=0.1, timeout=30).features)
            ['loss', 'timeout']
        """
        shared = {key: keys.pop(key) for key in keys.keys() & keys_of(OF_SYSTEM).keys()}
        shape = {"means": means, "scov": scov, "distribution": distribution}
        columns = _broadcast(**shape, weights=weights, loss=loss, names=names, **keys)
        sources: list[Source] = []
        try:
            for mean, spread, family, weight, lost, label, *values in zip(*columns, strict=True):
                service = services.from_moments(mean, spread, family)
                own_name = f"s{len(sources)}" if names is None else label
                own_keys = dict(zip(keys, values, strict=True))
                sources.append(Source(service, weight, lost, own_name, **own_keys))
        except InputError:
            with located(f"source {len(sources)}"):  # too slow to enter for every source
                raise
        return cls(sources, poll_time, name, idle_time, assumed, servers, objective, unit, **shared)

    def __len__(self) -> int:
        return len(self.sources)

    def __repr__(self) -> str:
        return f"<System {self.name!r}: {len(self)} sources, poll_time={self.poll_time:g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves the cached arrays behind, which would come back writeable.
        return type(self), tuple(getattr(self, member.name) for member in fields(self))

    def __deepcopy__(self, memo: object) -> System:
        return self

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the sources."""
        return tuple(source.name for source in self.sources)

    @cached_property
    def weights(self) -> Floats:
        """Normalised to sum to 1."""
        weights: Floats = np.array([source.weight for source in self.sources])
        return read_only(weights / float(weights.sum()))

    @cached_property
    def means(self) -> Floats:
        """Of the service times."""
        return read_only(np.array([source.service.mean for source in modelled_sources(self)]))

    @cached_property
    def scov(self) -> Floats:
        """Of the service times."""
        return read_only(np.array([source.service.scov for source in modelled_sources(self)]))

    @cached_property
    def variances(self) -> Floats:
        """Of the service times."""
        return read_only(self.scov * self.means**2)

    @cached_property
    def loss(self) -> Floats:
        """The chance that an update is lost while its link is up."""
        return read_only(np.array([source.loss for source in modelled_sources(self)]))

    @cached_property
    def success(self) -> Floats:
        """One less `loss`."""
        return read_only(1 - self.loss)

    @cached_property
    def slots(self) -> Floats:
        """Polling time plus mean service, which is the mean length of a step but for timeouts."""
        return read_only(self.means + self.poll_time)

    @cached_property
    def replays(self) -> bool:
        """Whether any source's measured samples are taken in their order."""
        return "replay" in self.features

    @cached_property
    def features(self) -> frozenset[str]:
        """What it has beyond the paper's model, such as `"loss"`, `"outage"` or `"servers"`."""
        found = {feature.name for feature in features_of(self)}
        if any(source.loss for source in modelled_sources(self)):
            found.add("loss")
        if self.servers > 1:
            found.add("servers")
        return frozenset(found)

    @property
    def scores_aoi(self) -> bool:
        """Whether its objective is the weighted AoI."""
        return objective_of(self) is AOI

    def column(self, key: str, unset: float = 0.0) -> Floats:
        """One numeric key of every source.

        Args:
            key: A keyword of `Source`, such as `"deadline"`.
            unset: What stands for `None`.

        Returns:
            A new array.
        """
        sources = self.sources if key == "cutoff" else modelled_sources(self)
        values = np.array([getattr(source, key) for source in sources], float)
        return np.where(np.isnan(values), unset, values)

    @property
    def told(self) -> System:
        """What policies are made for, which is `assumed` or else the system itself."""
        return self.assumed or self

    @property
    def digest(self) -> str:
        """Changes with anything but the system's own name and its unit."""
        return with_code(self, self._digest_of_keys)

    @cached_property
    def _digest_of_keys(self) -> str:
        listed = [s.to_dict(trace=getattr(s.service, "digest", None)) for s in self.sources]
        return keys_digest(self, listed, self.assumed and self.assumed._digest_of_keys)

    def replaying(self) -> System:
        """The same system, with measured samples taken in their order in place of at random."""
        measured = {s.service for s in self.sources if isinstance(s.service, Measured)}
        if not measured:
            raise InputError("there is no measured trace to replay; make a system with aoi fit")
        ordered: dict[Service, Service] = {m: m.taken(in_order=True) for m in measured}
        sources = (replace(s, service=ordered.get(s.service, s.service)) for s in self.sources)
        return replace(self, sources=tuple(sources))

    def without(self, *features: str) -> System:
        """Take features away.

        Args:
            *features: Names as in `features`, or `"cutoff"`.

        Returns:
            The same system, less those and any that need them.

        Example:
            >>> sorted(aoi_env.load_system("outages").without("outage").features)
            ['loss', 'timeout']
        """
        if "cutoff" in features:
            unset: dict[str, Any] = {"cutoff": None}
            whole = replace(self, sources=tuple(replace(s, **unset) for s in self.sources))
            return whole.without(*{*features} - {"cutoff"})
        _check_are_known(self, features)
        if self.features.isdisjoint(features):
            return self
        gone = _with_dependants(self, self.features.intersection(features))
        # A cutoff is both loss and a timeout, so it must be spelled out for one of them to go.
        is_spelled_out = "loss" in gone or "timeout" in gone
        sources = modelled_sources(self) if is_spelled_out else self.sources
        bare = tuple(_source_without(source, gone) for source in sources)
        return replace(self, sources=bare, **_system_keys_without(self, gone))

    def only(self, *features: str) -> System:
        """Keep some features.

        Args:
            *features: Names as in `features`.

        Returns:
            The same system, less all others.
        """
        _check_are_known(self, features)
        if self.features.issubset(features):
            return self
        return self.without(*self.features.difference(features))

    def weighted(self, values: Floats) -> float:
        """Sum over the sources by weight. Weight 0 counts for nothing, even at infinity.

        Args:
            values: One for each source.

        Returns:
            The sum.
        """
        counted = self.weights > 0
        return float(self.weights[counted] @ values[counted])

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `load_system` turns back into an equal system."""
        self.extra_keys.check_storable()
        assumed = {"assumed": self.assumed.to_dict()} if self.assumed else {}
        return {**head_of(self), "sources": [s.to_dict() for s in self.sources], **assumed}


def modelled_sources(system: System) -> tuple[Source, ...]:
    """The sources with each cutoff as loss and a timeout, as formulas and the engine read them."""
    modelled: tuple[Source, ...] = system._modelled
    return modelled


def features_of(system: System) -> tuple[Feature, ...]:
    """Every `Feature` that the system has, in the order in which their hooks run."""
    features: tuple[Feature, ...] = system._features
    return features


def further_features(system: System) -> list[Feature]:
    """Its features beyond those of a real network: those of other problems, and a user's."""
    return [feature for feature in features_of(system) if feature.name not in OF_NETWORKS]


def have_hooks(system: System, hook: str) -> list[str]:
    """The names of those of its `further_features` that have this hook."""
    return [feature.name for feature in further_features(system) if getattr(feature, hook)]


def applies_to(feature: Feature, system: System) -> Flags:
    """Whether each source has the feature, unless the feature's `prepare` says otherwise."""
    if any(each.name == feature.name for each in system.extra_keys.features):
        return np.ones(len(system), bool)
    held = [_features_of_source(source) for source in modelled_sources(system)]
    is_among = {group: any(each.name == feature.name for each in group) for group in set(held)}
    return np.array([is_among[group] for group in held])


def objective_of(system: System) -> Objective:
    """What a run on the system is scored by."""
    if system.objective == "deadline":
        return LATENESS
    if have_hooks(system, "cost"):
        return FEATURE_COST
    return AGE_POWER if "age_power" in system.features else AOI


def _column(given: Any) -> Any:
    """An array with a value for each source, or with no dimension for one value for all.

    The value for a source may be a list itself, as a position is.
    """
    if callable(given):  # such as a NumPy polynomial, which looks like a list too
        return np.fromiter([given], object).reshape(())
    if not isinstance(given, list | tuple):
        return np.asarray(given, dtype=object)
    return np.fromiter(given, object, len(given))


def _broadcast(**columns: Any) -> list[list[Any]]:
    """Lists of one length, from columns of which each is a list or one value for all."""
    arrays = {key: _column(checks.listable(key, value)) for key, value in columns.items()}
    lengths = {key: len(array) for key, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise InputError(f"give one value per source, or one for all: {found}")
    size = checks.whole("the number of sources", max(lengths.values(), default=1), 1, MAX_SOURCES)
    return [array.tolist() if array.ndim else [array.item()] * size for array in arrays.values()]


def _without_cutoffs(sources: tuple[Source, ...]) -> tuple[Source, ...]:
    if not any(source.cutoff for source in sources):
        return sources
    from aoi_env.model.cutoffs import as_modelled  # it loads SciPy

    return tuple(map(as_modelled, sources))


def _features_of_source(source: Source) -> tuple[Feature, ...]:
    """Those that its keys give it, and replay, which its service does."""
    features = source.extra_keys.features
    return (*features, REPLAY) if source.replays else features


def _find_features(system: System) -> tuple[Feature, ...]:
    groups = {_features_of_source(source) for source in modelled_sources(system)}
    by_name: dict[str, Feature] = {}
    for feature in set(system.extra_keys.features).union(*groups):
        first = by_name.setdefault(feature.name, feature)
        if first is not feature and digest_of(first) != digest_of(feature):
            raise InputError(
                f"its sources were made with two definitions of the feature {feature.name!r}; "
                "make them all anew"
            )
    return tuple(sorted(by_name.values(), key=place_in_order))


def _check_features(system: System) -> None:
    for feature in features_of(system):
        for name in feature.needs:
            if name not in system.features:
                message = f"{feature.name} needs {_first_key(name)}"
                raise InputError(message, _first_key(feature.name))
    _check_costs(system)
    for feature in features_of(system):
        if feature.check:
            with blamed(f"the check of the feature {feature.name!r}"):
                feature.check(system)


def _first_key(name: str) -> str:
    """The key by which a message names a feature."""
    feature = defined().get(name)
    keys = (*feature.keys, *feature.system_keys) if feature else ()
    return keys[0].name if keys else name


def _check_costs(system: System) -> None:
    """Each source may have one cost. A tick only rounds whatever other cost there is."""
    costs = [each for each in further_features(system) if each.cost and each.name != "tick"]
    if not costs:
        return
    if system.objective == "deadline":
        raise InputError(
            f"{costs[0].name} has no effect under the objective 'deadline'; remove one", "objective"
        )
    costs.append(defined()["age_power"])
    applies = np.array([applies_to(each, system) for each in costs])
    has_several = applies.sum(axis=0) > 1
    if has_several.any():
        n = int(has_several.argmax())
        first, second, *_ = (costs[k].name for k in np.flatnonzero(applies[:, n]))
        raise InputError(
            f"{first} and {second} both set the cost of {brief(system.names[n])}; keep one",
            _first_key(first),
        )


def _check_are_known(system: System, features: Iterable[str]) -> None:
    # A cutoff counts as loss and a timeout, so it is not a feature that could be kept alone.
    known = {"loss", "servers", *defined(), *system.features} - {"cutoff"}
    for name in features:
        if not isinstance(name, str) or name not in known:
            raise unknown("feature", name, sorted(known))


def _with_dependants(system: System, names: frozenset[str]) -> frozenset[str]:
    """These features, and those of the system that need any of them, directly or not."""
    more = names.union(f.name for f in features_of(system) if not names.isdisjoint(f.needs))
    return names if more == names else _with_dependants(system, more)


def _source_without(source: Source, gone: frozenset[str]) -> Source:
    changes: dict[str, Any] = {}
    for feature in source.extra_keys.features:
        if feature.name in gone:
            changes |= {key.name: None for key in feature.keys}
    if "loss" in gone and source.loss:
        changes["loss"] = 0.0
    if "replay" in gone and isinstance(source.service, Measured) and source.replays:
        changes["service"] = source.service.taken(in_order=False)
    return replace(source, **changes) if changes else source


def _system_keys_without(system: System, gone: frozenset[str]) -> dict[str, Any]:
    """What changes in the system itself, and in the assumed one, as these features go."""
    changes: dict[str, Any] = {}
    for feature in features_of(system):
        if feature.name in gone:
            changes |= {key.name: None for key in feature.system_keys}
    if "deadline" in gone:
        changes["objective"] = "age"
    assumed = system.assumed
    if "servers" in gone:
        changes["servers"] = 1
        assumed = assumed and assumed.without("servers")
    seen = {word for word in system.observed if gone.isdisjoint(("observed", SHOWS[word]))}
    if len(seen) < len(system.observed):
        changes["observed"] = seen
        told: dict[str, Any] = {"observed": seen.intersection(system.told.observed)}
        assumed = assumed and replace(assumed, **told)
    return changes | {"assumed": assumed}


def _matched(assumed: Any, sources: tuple[Source, ...], servers: int) -> System:
    """The assumed system, under the true one's names and with its servers."""
    if not isinstance(assumed, System):
        raise InputError(
            f"assumed must be a System, as from aoi_env.load_system, not {brief(assumed)}",
            "assumed",
        )
    if assumed.assumed:
        raise InputError("assumed has an assumed system of its own; remove that one", "assumed")
    if len(assumed) != len(sources):
        raise InputError(
            f"assumed has {len(assumed)} sources, and the system {len(sources)}; "
            "they must have the same",
            "assumed",
        )
    if assumed.servers not in (1, servers):
        raise InputError(
            f"assumed has {assumed.servers} servers, and the system {servers}", "assumed"
        )
    matched: System = assumed if assumed.servers == servers else replace(assumed, servers=servers)
    names = tuple(source.name for source in sources)
    if matched.names == names:
        return matched
    places = {name: n for n, name in enumerate(names)}
    for n, name in enumerate(assumed.names):
        if places.get(name, n) != n:
            raise InputError(
                f"assumed has {brief(name)} as source {n}, and the system as source "
                f"{places[name]}; list them in one order",
                "assumed",
            )
    pairs = zip(assumed.sources, names, strict=True)
    return replace(matched, sources=tuple(replace(source, name=name) for source, name in pairs))
