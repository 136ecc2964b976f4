"""From an observation to what a rule sees. `predict`, the evaluator and training all go this way.

So a rule meets the same float32 values under each, and gives the same trajectory.
"""

import functools
from collections import namedtuple
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import inlined
from aoi_env._support.errors import InputError
from aoi_env._support.intrinsics import pointer_to
from aoi_env.engine.observation import AGE, Observed
from aoi_env.engine.variants import observable, shown_bits
from aoi_env.envs.network_view import FIELDS, MASK, SERVER, read_view
from aoi_env.model.extended import fields_to_read, shown_fields
from aoi_env.model.system import System
from policies.protocol.rule import Rule, Seen

_CREDIT = "credit"


class RuleInput(NamedTuple):
    """The writer fills `observed` for one path, and `unscale` then completes `seen`."""

    seen: Seen  # its scaled ages and its mask are views of `observed`
    observed: Observed
    age_scale: Floats
    since_poll: Observation  # views too, and empty if they are not written
    failures: Observation
    credit: Observation
    further: Observation  # the fields of `Feature`s, one after another
    further_scale: Floats | None
    further_seen: Floats | None  # `seen` has views of it

    @classmethod
    def blank(
        cls,
        rule: Rule,
        system: System,
        age_scale: Floats,
        has_mask: bool = True,
        writes_mask: bool = True,
        writes_credit: bool = True,
    ) -> "RuleInput":
        """With `has_mask`, `seen` has the mask, credit and server: open, 0 and 0 unless written."""
        size, names = len(age_scale), _names(rule, writes_credit)
        further = fields_to_read(system, rule.feature_fields) if rule.feature_fields else {}
        shown = shown_bits([*names, *further], shown_fields(system) if further else ())
        observed = Observed.blank(shown, 1, 1 / age_scale, writes_mask)
        views = dict(zip(names, observed.values.reshape(-1, size), strict=False))
        mask = observed.mask.view(bool) if writes_mask else np.ones(size + 1, bool)
        history: Any = np.zeros((2, size)) if rule.reads_history else (None, None)
        actions: Any = (mask, np.zeros(size), np.zeros(1, np.int64)) if has_mask else [None] * 3
        ages: Any = np.zeros(size) if "ages" in rule.observes else None
        values = np.zeros((len(further), size))
        parts = {name: np.zeros(size) for name in rule.feature_fields} | dict(
            zip(further, values, strict=True)
        )
        seen = seen_type(*parts)(ages, views.get(AGE.name), *history, *actions, **parts)
        rest: Any = [views.get(name, observed.values[:0]) for name in (*FIELDS[1:], _CREDIT)]
        scales = np.ravel([age_scale**field.is_time for field in further.values()])
        rest.append(observed.values[len(names) * size :])
        rest += (scales, values.ravel()) if further else (None, None)
        return cls(seen, observed, np.array(age_scale), *rest)


@functools.cache
def seen_type(*names: str) -> Any:
    if not (users := [name for name in names if name not in Seen._fields]):
        return Seen
    return namedtuple("Seen", [*Seen._fields, *users], defaults=[None] * (len(users) + 4))


def _names(rule: Rule, credit: bool) -> list[str]:
    wanted = {AGE.name: rule.reads_ages, _CREDIT: credit}
    wanted |= dict.fromkeys(FIELDS[1:], rule.reads_history)
    return [name for name in observable() if wanted.get(name)]


def fields_in(observation: Any) -> list[Observation]:
    """The linear ages of either environment's observation, and the history if it has that."""
    is_view = isinstance(observation, Mapping)
    return read_view(observation) if is_view else [np.array(observation, np.float32, order="C")]


class Rows(NamedTuple):
    """The observations of several paths, with the credit."""

    values: Observation  # by field, path and source, as the writer lays them out
    mask: Any
    server: Ints

    @classmethod
    def of(
        cls, rule: Rule, system: System, observation: Any, fields: dict[str, Observation]
    ) -> "Rows":
        """`fields` are the linear ages and history. `Polling-v0` has no idle action."""
        view = observation if isinstance(observation, Mapping) else {}
        rows, size = fields[AGE.name].shape
        mask, server = np.ones((rows, size + 1), np.int8), np.empty(rows, np.int64)
        credit = read_view(view, (_CREDIT,))[0] if _CREDIT in view else 0
        fields = fields | {_CREDIT: np.empty((rows, size), np.float32)}
        try:
            mask[:], fields[_CREDIT][:] = np.array(view.get(MASK, True), bool), credit
            server[:] = np.argmax(view.get(SERVER, [1]), axis=-1)
        except ValueError:
            raise InputError(
                f"the observation's mask, credit or server is not for {size} sources"
            ) from None
        mask[:, -1] &= bool(view) or not rule.reads_gates
        further = fields_to_read(system, rule.feature_fields) if rule.feature_fields else {}
        listed = [fields[name] for name in _names(rule, True)]
        listed += [each.reshape(rows, size) for each in read_view(view, tuple(further))]
        return cls(np.stack(listed), mask, server)


@inlined
def _convert(scaled: Observation, age_scale: Floats | None, values: Floats | None) -> None:
    if values is not None:
        for n in range(len(scaled)):
            values[n] = scaled[n] if age_scale is None else scaled[n] * age_scale[n]


@inlined
def _set_server(seen: Ints | None, server: int) -> None:
    if seen is not None:
        seen[0] = server


@inlined
def unscale(given: RuleInput, server: int) -> None:
    seen = given.seen
    _convert(seen.scaled_ages, given.age_scale, seen.ages)
    _convert(given.since_poll, given.age_scale, seen.since_poll)
    _convert(given.failures, None, seen.failures)
    _convert(given.credit, given.age_scale, seen.credit)
    _convert(given.further, given.further_scale, given.further_seen)
    _set_server(seen.server, server)


@inlined
def load_row(given: RuleInput, rows: Rows, row: int) -> None:
    fields, _, size = rows.values.shape
    for field in range(fields):
        for n in range(size):
            given.observed.values[field * size + n] = rows.values[field, row, n]
    for k in range(rows.mask.shape[1]):
        given.observed.mask[k] = rows.mask[row, k]
    unscale(pointer_to(given), rows.server[row])
