"""The one loop that runs a compiled rule, on a simulated path or on observations that it is given.

Both ways the rule meets the same float32 values, and so `predict` and the evaluator give the same
trajectory. The loop holds only the rule, and calls all else by its address.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np

from aoi_env._jit.addresses import (
    IS_COMPILING,
    address_of,
    call,
    flags_at,
    floats_at,
    ints_at,
    record_at,
    singles_at,
    struct,
)
from aoi_env._jit.compiled import CFunction, helper, kernel, linked, specialise
from aoi_env._jit.foreign import is_foreign, reason_of
from aoi_env._util.arrays import Floats, Ints, Observation, Records
from aoi_env._util.errors import InputError
from aoi_env.engine.layout import path_at
from aoi_env.engine.model import Model
from aoi_env.engine.observation import STANDARD, write_fields, write_mask, writer_of
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import step
from aoi_env.envs.simulator import bad_action
from aoi_env.envs.spaces import AGE, CREDIT, FIELDS, MASK, SERVER, read_view
from aoi_env.model.links import masks_actions
from aoi_env.model.shown import Shown, fields_to_read
from aoi_env.model.system import System
from policies.rule import Decide, Memory, Rule, Seen, seen_type

_SIGHT = struct(
    writer=np.int64,
    writes_mask=np.int64,
    size=np.int64,
    # The values from `first` up to `count` are multiplied by their scales, and so become unscaled.
    first=np.int64,
    count=np.int64,
    # Addresses of the arrays.
    values=np.int64,
    scales=np.int64,
    unscaled=np.int64,
    mask=np.int64,
    server=np.int64,
)
_sight_at = record_at(_SIGHT)
_ROW_HEAD = struct(action=np.int64, server=np.int64)  # the values follow, and then the mask
_ROW_HEAD_SIZE = _ROW_HEAD.itemsize
_row_at = record_at(_ROW_HEAD)


class Sight:
    """The arrays behind a rule's `seen`, which are filled anew for each decision."""

    def __init__(self, rule: Rule, system: System, age_scale: Floats) -> None:
        self._system = system
        self._age_scale = age_scale
        needs = rule.needs
        names = [AGE] if needs.scaled_ages else []
        if needs.history:
            names += FIELDS[1:]
        # A user's rule gets the credit unasked.
        if CREDIT in rule.observes or is_foreign(rule.decide):
            names.append(CREDIT)
        self._further = fields_to_read(system, rule.feature_fields) if rule.feature_fields else {}
        self.fields = {name: STANDARD[name] for name in names} | self._further

        size = len(age_scale)
        self._values = np.zeros((len(self.fields), size), np.float32)
        self._scales = np.array([age_scale**shown.is_time for shown in self.fields.values()])
        self._unscaled = np.zeros(self._values.shape)
        self._mask = np.ones(size + 1, bool)
        self._server = np.zeros(1, np.int64)
        unscaled = dict(zip(self.fields, self._unscaled, strict=True))
        of_features = {name: unscaled.get(name, np.zeros(size)) for name in rule.feature_fields}
        self.seen: Seen = seen_type(*of_features)(
            ages=unscaled[AGE] if needs.ages else None,
            scaled_ages=self._values[0] if needs.scaled_ages else None,
            since_poll=unscaled.get("since_poll"),
            failures=unscaled.get("failures"),
            mask=self._mask,
            credit=unscaled.get(CREDIT, np.zeros(size)),
            server=self._server,
            **of_features,
        )

        first = size if needs.scaled_ages and not needs.ages else 0
        arrays = self._values, self._scales, self._unscaled, self._mask, self._server
        fields = 0, False, size, first, self._values.size, *map(address_of, arrays)
        self._record = np.array([fields], _SIGHT)
        self.address = address_of(self._record)

    def watch(self, model: Model) -> None:
        """Let `look_at_path` fill it from paths of this model."""
        fields: dict[str, Shown | None] = dict(self.fields)
        if CREDIT in fields and "credit" not in self._system.told.features:
            fields[CREDIT] = None
        self._record["writer"] = writer_of(model, fields, self._age_scale)
        self._record["writes_mask"] = masks_actions(self._system)

    def rows_of(self, observation: Any, standard: Mapping[str, Observation]) -> Records:
        """Observations in the form that `look_at_row` takes.

        `standard` has their linear ages, and any history, with a row for each.
        """
        view = observation if isinstance(observation, Mapping) else {}
        count, size = standard[AGE].shape
        layout = [
            *_ROW_HEAD.descr,
            ("values", "f4", self._values.shape),
            ("mask", "?", (size + 1,)),
        ]
        rows = np.zeros(count, np.dtype(layout, align=True))
        fields = dict(standard)
        for name, values in zip(self._further, read_view(view, tuple(self._further)), strict=True):
            fields[name] = values.reshape(count, size)
        try:
            credit = read_view(view, (CREDIT,))[0] if CREDIT in view else np.zeros(size, np.float32)
            fields[CREDIT] = np.broadcast_to(credit, (count, size))
            rows["mask"] = np.array(view.get(MASK, True), bool)
            rows["server"] = np.argmax(view.get(SERVER, [1]), axis=-1)
        except ValueError:
            raise InputError(
                f"the observation's mask, credit or server is not for {size} sources"
            ) from None
        for k, name in enumerate(self.fields):
            rows["values"][:, k] = fields[name]
        return rows


@helper
def _unscale(sight: Any) -> None:
    for k in range(sight.first, sight.count):
        floats_at(sight.unscaled)[k] = singles_at(sight.values)[k] * floats_at(sight.scales)[k]


@CFunction
def look_at_path(sight_address: int, address: int) -> int:
    """Fill a sight from a path. It returns `path.fault`."""
    sight = _sight_at(sight_address)
    path = path_at(address)
    write_fields(sight.writer, address, sight.values, 4 * sight.size)
    if sight.writes_mask:
        write_mask(address, sight.mask)
    ints_at(sight.server)[0] = path.server
    _unscale(sight)
    return path.fault  # type: ignore[no-any-return]


@CFunction
def look_at_row(sight_address: int, row: int) -> int:
    """Fill a sight from one of its `rows_of`."""
    sight = _sight_at(sight_address)
    values = row + _ROW_HEAD_SIZE
    for k in range(sight.count):
        singles_at(sight.values)[k] = singles_at(values)[k]
    for k in range(sight.size + 1):
        flags_at(sight.mask)[k] = flags_at(values + 4 * sight.count)[k]
    ints_at(sight.server)[0] = _row_at(row).server
    _unscale(sight)
    return 0


@CFunction
def _keep_action(row: int, action: int) -> int:
    _row_at(row).action = action
    return 0


@specialise
def _loop_of(decide: Decide) -> Callable[..., tuple[int, int]]:
    @kernel(nogil=True)
    def follow(
        look: int,
        act: int,
        sight: int,
        place: int,
        stride: int,
        count: int,
        choices: int,
        seen: Seen,
        tables: Any,
        memory: Memory,
        scratch: Floats,
    ) -> tuple[int, int]:
        """Look at a place, decide and act on it, so many times. The place moves on by `stride`.

        It returns how many decisions it has carried out, and the last one that it made.
        """
        action: Any = 0
        for k in range(count):
            if look and call(look, sight, place):
                return k, 0
            action = np.int64(decide(seen, tables, memory[k if stride else 0], scratch))
            if not 0 <= action < choices or call(act, place, action):
                return k, action
            place += stride
        return count, action

    return follow


class Follower:
    """A rule that drives one path, with its memory."""

    def __init__(
        self, rule: Rule, memory: Memory, path: Paths, age_scale: Floats, choices: int
    ) -> None:
        """`memory` has one row, and the rule may return any action below `choices`."""
        model = path.models[0]
        self._rule = rule
        self._path = path
        self._choices = choices
        self._sight = Sight(rule, model.system, age_scale)
        _check_compiles(rule, self._sight.seen, memory[0])
        # Of the project's own rules, only those that choose by the ages look at the mask unasked.
        look = 0
        if rule.reads_ages or rule.reads_gates or is_foreign(rule.decide):
            self._sight.watch(model)
            look = look_at_path.address
        self._addresses = look, step.address, self._sight.address, int(path.addresses[0])
        self._given = self._sight.seen, linked(rule.tables), memory, np.empty(rule.scratch_size)

    def __call__(self, steps: int) -> None:
        """Take so many steps, in one compiled call."""
        follow = _loop_of(self._rule.decide)
        done, action = follow(*self._addresses, 0, int(steps), self._choices, *self._given)
        if done < steps and self._path.header["fault"].any():
            raise self._path.mistake()
        if done < steps:
            raise _bad_decision(action, len(self._sight.seen.mask) - 1, self._rule)


def decide_rows(rule: Rule, sight: Sight, rows: Records, memory: Memory) -> Ints:
    """The rule's action for each of a sight's `rows_of`. One that is closed becomes N, to wait."""
    size = len(sight.seen.mask) - 1
    if len(rows):
        _check_compiles(rule, sight.seen, memory[0])
    may_wait = rule.idles or rule.reads_gates or not rows["mask"].all()
    addresses = look_at_row.address, _keep_action.address, sight.address, address_of(rows)
    counts = rows.itemsize, len(rows), size + 1 if may_wait else size
    given = sight.seen, linked(rule.tables), memory, np.empty(rule.scratch_size)
    done, action = _loop_of(rule.decide)(*addresses, *counts, *given)
    if done < len(rows):
        raise _bad_decision(action, size, rule)
    is_open = rows["mask"][np.arange(len(rows)), rows["action"]]
    return np.where(is_open, rows["action"], size)


def _bad_decision(action: int, sources: int, rule: Rule) -> InputError:
    """The error for a rule that returned something which is not one of its actions."""
    if action == sources and not rule.idles:
        return InputError(
            f"the rule returned {action}, which is no source; if that is meant as a wait, "
            "give its Rule idles=True"
        )
    return bad_action(action, sources, rule.idles)


def _check_compiles(rule: Rule, seen: Seen, memory: Memory) -> None:
    """A user's `decide` is tried alone, so that its faults are told apart from ours."""
    if not (IS_COMPILING and is_foreign(rule.decide)):
        return
    decide: Any = rule.decide
    try:
        types = tuple(map(numba.typeof, (seen, linked(rule.tables), memory, np.empty(0))))
        decide.compile(types)
    except Exception as error:  # numba lets plain errors through too
        raise InputError(
            "numba cannot compile the rule's decide(seen, tables, memory, scratch), in which "
            f"tables are read-only and seen has only {list(rule.observes)}: {reason_of(error)}"
        ) from None
    returned = decide.overloads[types].signature.return_type
    if not isinstance(returned, numba.types.Integer | numba.types.Boolean):
        raise InputError(f"the rule's decide must always return a whole number, not {returned}")
