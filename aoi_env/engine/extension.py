"""Lays out a system's `Feature`s as `dispatch.py` reads them."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.blame import blamed
from aoi_env._support.compiled import address_of, unsigned
from aoi_env._support.errors import InputError, brief
from aoi_env._support.origins import place_of
from aoi_env.engine import dispatch, forwarding
from aoi_env.engine.hooks import address_for
from aoi_env.engine.observation import Observed
from aoi_env.engine.step import World
from aoi_env.engine.variants import observable
from aoi_env.extensions.feature import HOOKS, Feature, hooks_of
from aoi_env.features.core import Numbers
from aoi_env.features.state import Outcome, record_type, records
from aoi_env.model.extended import applies_to, shown_fields
from aoi_env.model.objectives import FEATURE_COST
from aoi_env.model.system import System, objective_of

_MOST_FIELDS = 48  # each has a bit of one word


class Extension:
    """A path's block starts as `first`, and has `size` floats with the features' memory."""

    def __init__(self, system: System, numbers: Numbers) -> None:
        self.counts_cost, self._sources = objective_of(system) is FEATURE_COST, len(system)
        own = np.zeros((len(system), dispatch.PER_SOURCE))
        own[:, dispatch.PREVIOUS] = np.arange(len(system))
        own[:, dispatch.COST_HOOK] = -1 if self.counts_cost else dispatch.NO_COST
        parts, self._fields = [np.zeros(dispatch.HEADER), own], list(shown_fields(system))
        if len(self._fields) > _MOST_FIELDS:
            raise InputError(f"features may show {_MOST_FIELDS} fields, not {len(self._fields)}")
        self._rows: list[dict[str, Any]] = []
        self._hooks: list[tuple[Feature, str, Any, tuple[str, ...]]] = []
        memory = 0
        for feature in system.extensions:
            columns, applies, table, size = _prepared(system, feature)
            kept = np.zeros((len(system), dispatch.PER_RECORD))
            kept[:, dispatch.APPLIES], start = applies, sum(part.size for part in parts)
            places = {"own": start, "records": start + kept.size, "width": len(columns)}
            places["table"], places["table_end"] = numbers.place(feature, table)
            places |= {"memory": memory, "memory_end": (memory := memory + size)}
            parts += [kept, np.column_stack(list(columns.values()))]
            self._add(feature, places, tuple(columns))
            if feature.cost and self.counts_cost:
                stages = [row["stage"] for row in self._rows]
                own[applies, dispatch.COST_HOOK] = np.flatnonzero(
                    np.equal(stages, forwarding.COST)
                )[-1]
        if unread := {*self._fields} - {name for _, name, *_ in self._hooks}:
            # Only the assumed system has these fields. Their hook applies nowhere, and gives 0.
            nowhere = {
                "own": sum(part.size for part in parts),
                "stage": forwarding.READ,
                "is_first": 1,
            }
            self._rows += [
                nowhere | {"field_bit": self._fields.index(name)} for name in sorted(unread)
            ]
            parts.append(np.zeros(len(system) * dispatch.PER_RECORD))
        self.first = np.concatenate([part.ravel() for part in parts])
        self.size = len(self.first) + memory
        self.hooks = records(len(self._rows), dispatch.HOOK_FIELDS)
        for number, row in enumerate(self._rows):
            for name, value in row.items():
                self.hooks[name][number] = value + len(self.first) * name.startswith("memory")

    def link(self, world: World) -> None:
        """Addresses hold in one process only."""
        for row, (feature, name, hook, names) in enumerate(self._hooks):
            record = record_type(tuple((each, "f8") for each in names))
            self.hooks["address"][row] = address_for(feature, name, hook, record)
        self.hooks["dispatch"], self.hooks["write"] = _entries(world)

    def run_costs(self, block: Floats) -> Floats:
        """A view of each source's cost since it was last set to 0."""
        start = dispatch.HEADER + dispatch.RUN_COST
        return block[start :: dispatch.PER_SOURCE][: self._sources]

    def __getstate__(self) -> dict[str, Any]:
        """Each feature pickles its own hooks."""
        return vars(self) | {"_hooks": [(f, name, names) for f, name, _, names in self._hooks]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._hooks = [(f, name, _all_hooks(f)[name], names) for f, name, names in state["_hooks"]]

    def _add(self, feature: Feature, places: dict[str, int], names: tuple[str, ...]) -> None:
        fields = {field.name: field for field in feature.fields}
        for name, hook in _all_hooks(feature).items():
            row = places | {"salt": zlib.crc32(feature.name.encode())}
            if name in HOOKS:
                row["stage"] = getattr(forwarding, name.upper())
            elif name in self._fields:
                row |= {"stage": forwarding.READ, "field_bit": self._fields.index(name)}
                row |= {"is_time": fields[name].is_time, "is_signed": fields[name].is_signed}
                row["is_first"] = all(name != earlier for _, earlier, *_ in self._hooks)
            else:
                continue
            self._rows.append(row)
            self._hooks.append((feature, name, hook, names))


def _all_hooks(feature: Feature) -> dict[str, Any]:
    return hooks_of(feature) | {field.name: field.read for field in feature.fields}


def _prepared(system: System, feature: Feature) -> tuple[dict[str, Any], Any, Floats, int]:
    """The columns of its records, the sources that it applies to, its table and its memory."""
    given: Any = {}
    what = f"prepare of the feature {feature.name!r}"
    if feature.prepare:
        with blamed(what):
            given = feature.prepare(system)
        what += place_of(feature.prepare) if hasattr(feature.prepare, "__code__") else ""
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must return a dict, not {brief(given)}")
    columns = _key_columns(system, feature) | dict.fromkeys(feature.state, 0.0) | dict(given)
    if "applies" not in columns:
        columns["applies"] = [applies_to(feature, system, source) for source in system.sources]
    table, memory = columns.pop("table", ()), columns.pop("memory", 0)
    name = "table"
    try:
        table, name = np.array(table, float).ravel(), "memory"
        size = len(range(int(memory)))
        for name, column in columns.items():
            columns[name] = np.broadcast_to(np.asarray(column, float), len(system))
    except (TypeError, ValueError, OverflowError):
        wanted = {"table": "an array", "memory": "a size"}.get(name, "a number for each source")
        raise InputError(f"{what} must give {wanted} as {name!r}") from None
    return columns, columns["applies"] != 0, table, size


def _key_columns(system: System, feature: Feature) -> dict[str, Any]:
    """A word is its place among the key's words. A key that is not set and has no default is 0."""
    columns = {}
    for keys, owners in ((feature.keys, system.sources), (feature.system_keys, [system])):
        for key in keys:
            values = [owner.extra_keys.get(key.name, key.default) for owner in owners]
            if key.words:
                values = [key.words.index(v) if v in key.words else 0 for v in values]
            if all(isinstance(value, float | int | None) for value in values):
                columns[key.name] = [value or 0.0 for value in values]
    return columns


_addresses: list[int] = []


def _entries(world: World) -> list[int]:
    if not _addresses:
        outcome = Outcome(unsigned(0), 0.0, 0.0, 0.0, True)
        observed = Observed.blank(0, 0, np.empty(0), False)
        _addresses[:] = [
            address_of(dispatch.dispatch, world.model, 0, 0, outcome),
            address_of(dispatch.writer_after(len(observable())), world, observed, 0.0),
        ]
    return _addresses
