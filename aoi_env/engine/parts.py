"""A feature as one system has it: its numbers for each source, and its hooks in compiled form."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_env._jit.addresses import record_type
from aoi_env._jit.compiled import CFunction, twin
from aoi_env._jit.foreign import all_names, foreign
from aoi_env._util.arrays import Flags, Floats, Records
from aoi_env._util.errors import InputError, blamed, brief, place_of
from aoi_env.engine.hooks import ARRAYS, entry_of
from aoi_env.engine.users_hooks import all_hooks, guarded
from aoi_env.features.age_power import AGE_POWER
from aoi_env.features.deadline import DEADLINE
from aoi_env.features.feature import Feature, hooks_of, is_built_in
from aoi_env.model.objectives import FEATURE_COST
from aoi_env.model.system import System, applies_to, features_of, modelled_sources, objective_of


@dataclass(eq=False)
class Part:
    """What a feature's keys, its state and its `prepare` come to on one system."""

    feature: Feature
    records: Records  # a hook's `source` for each source, as an episode begins
    applies: Flags
    table: Floats
    memory: int  # how many floats of it each path has
    costs: Flags  # the sources whose cost it counts

    def __post_init__(self) -> None:
        # Some hooks are compiled only later, by when the globals that they read may have changed.
        hooks = [] if is_built_in(self.feature) else all_hooks(self.feature)
        self._frozen = {hook: foreign(hook, plain_helpers=True) for hook in hooks}

    def __reduce__(self) -> tuple[Any, ...]:
        return Part, (self.feature, self.records, self.applies, self.table, self.memory, self.costs)

    @functools.cached_property
    def counts_cost(self) -> bool:
        return bool(self.costs.any())

    @property
    def name(self) -> str:
        return self.feature.name

    @property
    def summed_as(self) -> str:
        """The name of its cost in a run's sums. Lateness is counted beside any other cost."""
        return "late" if self.feature is DEADLINE else "cost"

    def describe(self, label: str, hook: Any) -> str:
        """How a message names one of its hooks."""
        place = "" if is_built_in(self.feature) else place_of(hook)
        return f"{label} of the feature {self.name!r}{place}"

    def entry(self, stage: str, hook: Any, what: str) -> CFunction:
        """One of its hooks as a function that the step can call."""
        record = record_type(self.records.dtype)
        if is_built_in(self.feature):
            return _built_in_entry(stage, hook, record)
        frozen = self._frozen[hook]
        arrays = ARRAYS.intersection(all_names(frozen))
        compiled = guarded(frozen, stage, record, arrays, what)
        return entry_of(stage, compiled, record, arrays)


@functools.cache
def _built_in_entry(stage: str, hook: Any, record: np.dtype[Any]) -> CFunction:
    compiled = twin(hook)
    return entry_of(stage, compiled, record, ARRAYS.intersection(all_names(compiled)))


def parts_of(system: System) -> list[Part]:
    """A part for each of the system's features that has something to do, in their order."""
    features = [f for f in features_of(system) if hooks_of(f) or f.fields or f.prepare]
    if objective_of(system) is FEATURE_COST and AGE_POWER not in features:
        features.insert(0, AGE_POWER)  # a source that has no other cost has its age
    parts = [_prepared(system, feature) for feature in features]

    is_free = np.ones(len(system), bool)
    for part in reversed(parts):  # of two costs for one source, the later counts
        if part.feature.cost and part.summed_as == "cost":
            part.costs = part.applies & is_free
            is_free &= ~part.applies
    return [part for part in parts if part.applies.any()]


def _prepared(system: System, feature: Feature) -> Part:
    given: Any = {}
    what = f"prepare of the feature {feature.name!r}"
    if feature.prepare:
        with blamed(what):
            given = feature.prepare(system)
        if hasattr(feature.prepare, "__code__"):
            what += place_of(feature.prepare)
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must return a dict, not {brief(given)}")

    columns = _key_columns(system, feature) | dict.fromkeys(feature.state, 0.0) | dict(given)
    if "applies" not in columns:
        columns["applies"] = applies_to(feature, system)
    table = columns.pop("table", ())
    memory = columns.pop("memory", 0)
    name = "table"
    try:
        table = np.array(table, float).ravel()
        name = "memory"
        memory = len(range(int(memory)))
        name = "applies"
        applies = np.full(len(system), np.asarray(columns[name], float)) != 0
        if is_built_in(feature):  # the smaller a path, the more copies the processor's cache holds
            columns = {name: columns[name] for name in _columns_in_use(feature) if name in columns}
        records = np.zeros(len(system), [(column, float) for column in columns])
        for name, column in columns.items():
            records[name] = np.asarray(column, float)
    except (TypeError, ValueError, OverflowError):
        wanted = {"table": "an array", "memory": "a size"}.get(name, "a number for each source")
        raise InputError(f"{what} must give {wanted} as {name!r}") from None
    return Part(feature, records, applies, table, memory, applies & bool(feature.cost))


@functools.cache
def _columns_in_use(feature: Feature) -> list[str]:
    """Every name in the hooks of a built-in feature."""
    return sorted({name for hook in all_hooks(feature) for name in all_names(twin(hook))})


def _key_columns(system: System, feature: Feature) -> dict[str, Any]:
    """A word is its place among the key's words. A key that is not set and has no default is 0."""
    columns = {}
    for keys, owners in ((feature.keys, modelled_sources(system)), (feature.system_keys, [system])):
        for key in keys:
            values = [owner.extra_keys.get(key.name, key.default) for owner in owners]
            if key.words:
                values = [key.words.index(v) if v in key.words else 0 for v in values]
            if all(isinstance(value, float | int | None) for value in values):
                columns[key.name] = [value or 0.0 for value in values]
    return columns
