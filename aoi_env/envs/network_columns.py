"""`Network-v0`'s observations for many copies, written with SIMD.

The state has a record for each source, which suits the step. Here what is shown of it is kept
again with the copies side by side, so that one instruction serves several of them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import helper, inlined, unsigned
from aoi_env.envs.network_view import KNEE, Layout, View, compressed
from aoi_env.features.state import Model, State

_BORN, _POLLED_AT, _BALANCE, _CHARGED_AT = _KEPT = range(4)
_AGE, _SINCE_POLL, _FAILURES, _CREDIT = _SHOWN = range(4)
_WORD = 8  # bytes


class Columns(NamedTuple):
    """The last axis of each runs over the copies, and the one before it over the sources."""

    kept: Floats
    failures: Observation
    clocks: Floats
    high: NDArray[np.uint8]  # scratch: which copies have a value to compress
    listed: NDArray[np.uint32]  # scratch: the words of `high` that are set, and those copies

    @classmethod
    def blank(cls, rows: int, sources: int) -> "Columns":
        length = rows | 16 if rows > 64 else rows  # columns 2ᵏ apart would evict each other
        kept = np.zeros((len(_KEPT), sources, length)), np.zeros((sources, length), np.float32)
        high = np.zeros(_WORD * math.ceil(rows / _WORD), np.uint8)
        return cls(*kept, np.zeros(rows), high, np.zeros((2, len(high)), np.uint32))


class Shown(NamedTuple):
    """Laid out as the columns are."""

    fields: Observation
    masks: NDArray[np.int8]

    @classmethod
    def blank(cls, rows: int, sources: int) -> "Shown":
        fields = np.empty((len(_SHOWN), sources, rows), np.float32)
        return cls(fields, np.empty((sources + 1, rows), np.int8))

    def view(self, layout: Layout, paths: State) -> View:
        fields = self.fields.transpose(0, 2, 1)
        view: View = {"action_mask": self.masks.T, "age": fields[_AGE]}
        if layout.shows_credit:
            view["credit"] = fields[_CREDIT]
        view["failures"] = fields[_FAILURES]
        if layout.servers > 1:
            is_free = paths.path["server"][:, None] == np.arange(layout.servers)
            view["server"] = is_free.astype(np.float32)
        view["since_poll"] = fields[_SINCE_POLL]
        return view


@inlined
def keep(columns: Columns, state: State, row: int, n: int) -> None:
    """Call it for each source that has changed, and at least once for the clock."""
    row, n = unsigned(row), unsigned(n)
    kept, own = columns.kept, state.sources[n]
    kept[_BORN, n, row], kept[_POLLED_AT, n, row] = state.born[n], own.polled_at
    kept[_BALANCE, n, row], kept[_CHARGED_AT, n, row] = own.credit, own.charged_at
    columns.failures[n, row], columns.clocks[row] = own.failures, state.path.clock


@inlined
def _write_source(columns: Columns, source: Any, per_age: float, n: int, shown: Shown) -> None:
    kept, fields = columns.kept, shown.fields
    duty_cycle, most, least = source.duty_cycle, source.max_credit, source.least_credit
    for row in range(len(columns.clocks)):
        clock, failures = columns.clocks[row], columns.failures[n, row]
        age = np.float32(max((clock - kept[_BORN, n, row]) * per_age, 0.0))
        waited = np.float32(max((clock - kept[_POLLED_AT, n, row]) * per_age, 0.0))
        left = min(most, kept[_BALANCE, n, row] + duty_cycle * (clock - kept[_CHARGED_AT, n, row]))
        credit = np.float32((left if left < math.inf else 0.0) * per_age)
        fields[_AGE, n, row], fields[_SINCE_POLL, n, row] = age, waited
        fields[_FAILURES, n, row], fields[_CREDIT, n, row] = failures, credit
        shown.masks[n, row] = left >= least
        columns.high[row] = max(age, waited, failures, abs(credit)) > np.float32(KNEE)


@inlined
def _compress(columns: Columns, n: int, fields: Observation) -> None:
    """Lists the few high values first, since a branch on each could not be predicted."""
    words, set_words, rows = columns.high.view(np.uint64), columns.listed[0], columns.listed[1]
    found, count = unsigned(0), unsigned(0)
    for word in range(len(words)):
        set_words[found] = word
        found += unsigned(words[word] != 0)
    for word in set_words[:found]:
        for k in range(_WORD):
            row = unsigned(_WORD * word + k)
            rows[count] = row
            count += unsigned(columns.high[row])
    for row in rows[:count]:
        for field in range(len(fields)):
            fields[field, n, row] = compressed(fields[field, n, row])


@helper
def write_all(columns: Columns, model: Model, paths: State, per_age: Floats, shown: Shown) -> None:
    rows, size = len(columns.clocks), len(per_age)
    for n in range(size):
        _write_source(columns, model.sources[n], per_age[n], unsigned(n), shown)
        _compress(columns, unsigned(n), shown.fields)
    for row in range(rows):
        shown.masks[size, row] = 1
    for row in range(rows if model.servers > 1 else 0):
        for n in range(size):
            shown.masks[n, row] &= not paths.sources[row, n].busy
