"""`Network-v0`'s observation: its space, how it is written, and how it is read back."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import helper, inlined, specialise, unsigned, usually
from aoi_env._support.errors import InputError
from aoi_env.features.credit import credit_at
from aoi_env.features.feature import Gate
from aoi_env.features.state import Model, State
from aoi_env.model.links import is_gated
from aoi_env.model.system import System

FIELDS = ("age", "since_poll", "failures")

# Values are linear up to the knee, and logarithmic from there. So the bound is low enough for
# wrappers that rescale by it, and yet a value of 300,000 is told from a smaller one.
KNEE, _WIDTH, HIGHEST = 16.0, 2.0, 40.0

View = dict[str, Any]
Writer = Callable[[Model, State, Floats, Observation], None]


class Layout(NamedTuple):
    """A row holds `FIELDS`; and if sources can be closed, the credit, the server and the mask.

    The mask is packed as bytes, so that showing it needs no copy.
    """

    sources: int
    servers: int = 1
    is_gated: bool = False
    shows_credit: bool = False

    @classmethod
    def of(cls, system: System) -> "Layout":
        shows_credit = "credit" in system.told.features
        return cls(len(system), system.servers, is_gated(system) or shows_credit, shows_credit)

    @property
    def width(self) -> int:
        size = self.sources
        return 4 * size + self.servers + size // 4 + 1 if self.is_gated else 3 * size

    def space(self) -> gymnasium.spaces.Dict:
        box, size = gymnasium.spaces.Box, self.sources
        spaces: dict[str, Any] = {key: box(0.0, HIGHEST, (size,), np.float32) for key in FIELDS}
        spaces["action_mask"] = box(0, 1, (size + 1,), np.int8)
        if self.shows_credit:
            spaces["credit"] = box(-HIGHEST, HIGHEST, (size,), np.float32)
        if self.servers > 1:
            spaces["server"] = box(0.0, 1.0, (self.servers,), np.float32)
        return gymnasium.spaces.Dict(spaces)

    def writer(self, is_open: Gate) -> Writer:
        return _with_gates(is_open) if self.is_gated else _write_plain

    def view(self, rows: Observation) -> View:
        """Of one row or of many."""
        size = self.sources
        if self.is_gated:
            start = 4 * (4 * size + self.servers)
            mask = rows.view(np.int8)[..., start : start + size + 1]
        else:
            mask = np.ones((*rows.shape[:-1], size + 1), np.int8)
        view = {"action_mask": mask, "age": rows[..., :size]}
        if self.shows_credit:
            view["credit"] = rows[..., 3 * size : 4 * size]
        view["failures"] = rows[..., 2 * size : 3 * size]
        if self.servers > 1:
            view["server"] = rows[..., 4 * size : 4 * size + self.servers]
        view["since_poll"] = rows[..., size : 2 * size]
        return view


@inlined
def compressed(value: float) -> float:
    if abs(value) <= KNEE:
        return float(value)
    size = KNEE + _WIDTH * math.log(1 + (abs(float(value)) - KNEE) / _WIDTH)
    return math.copysign(min(size, HIGHEST), value)


@helper
def _compress(row: Observation, n: int, stop: int, stride: int) -> None:
    while n < stop:
        row[n] = compressed(row[n])
        n += stride


def bounded(values: Floats) -> Observation:
    """`compressed`, for arrays of 0 or more."""
    beyond = _WIDTH * np.log1p(np.maximum(values - KNEE, 0) / _WIDTH)
    return np.minimum(np.minimum(values, KNEE) + beyond, HIGHEST).astype(np.float32)


@inlined
def _write_source(state: State, per_age: Floats, n: int, row: Observation) -> float:
    """Returns the highest of its values, which are not compressed yet."""
    clock, size, own = state.path.clock, len(per_age), state.sources[n]
    age, waited = (clock - state.born[n]) * per_age[n], (clock - own.polled_at) * per_age[n]
    row[n] = max(age, 0.0)
    row[unsigned(size + n)] = max(waited, 0.0)
    row[unsigned(2 * size + n)] = own.failures
    return float(max(age, waited, float(own.failures)))


@inlined
def _write_plain(model: Model, state: State, per_age: Floats, row: Observation) -> None:
    size = len(per_age)
    for n in range(size):
        if not usually(_write_source(state, per_age, n, row) <= KNEE):
            _compress(row, n, 3 * size, size)


@inlined
def shown_credit(model: Model, state: State, n: int) -> float:
    """0 for a source without a budget."""
    credit = credit_at(model, state, n, state.path.clock)
    return credit if credit < math.inf else 0.0


@specialise
def _with_gates(is_open: Gate) -> Writer:
    @inlined
    def write(model: Model, state: State, per_age: Floats, row: Observation) -> None:
        size = len(per_age)
        mask = row[4 * size + model.servers :].view(np.int8)
        for n in range(size):
            credit, is_allowed = (
                shown_credit(model, state, n) * per_age[n],
                is_open(model, state, n),
            )
            highest = max(_write_source(state, per_age, n, row), abs(credit))
            row[unsigned(3 * size + n)], mask[n] = credit, is_allowed
            if not usually(highest <= KNEE):
                _compress(row, n, 4 * size, size)
        mask[size] = 1
        for k in range(model.servers):
            row[4 * size + k] = k == state.path.server

    return write


def read_view(view: Mapping[str, Any], keys: tuple[str, ...] = FIELDS) -> list[Observation]:
    """Each of these fields, linear again."""
    if missing := [key for key in keys if key not in view]:
        raise InputError(f"observation lacks {missing[0]!r}; give one from aoi_env/Network-v0")
    fields = [np.array(view[key], np.float32, order="C") for key in keys]
    if len({field.shape for field in fields}) > 1:
        raise InputError(f"the observation's {', '.join(keys)} must have one shape")
    for key, field in zip(keys, fields, strict=True):
        size = np.abs(field)
        if (high := (size > KNEE) & (size < np.inf)).any():
            linear = KNEE + _WIDTH * np.expm1((np.minimum(size[high], HIGHEST) - KNEE) / _WIDTH)
            field[high] = np.copysign(
                np.round(linear) if key == "failures" else linear, field[high]
            )
    return fields
