"""`Network-v0`'s observations for many copies, written with SIMD.

The state has a record for each source, which suits the step. Here what is shown of it is kept
again, a field at a time. Each copy has one more column, for the wait, so that the mask lines up.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_env._support.arrays import Floats, Observation
from aoi_env._support.compiled import helper, inlined, unsigned
from aoi_env.envs.network_view import KNEE, Layout, View, compressed
from aoi_env.features.state import Model, State

_BLOCK = 512  # numbers of each field at most, so that a block stays in the fastest cache
_BORN, _POLLED_AT, _BALANCE, _CHARGED_AT = _KEPT = range(4)
_MAX_CREDIT, _DUTY_CYCLE, _LEAST_CREDIT, _PER_AGE, _CLOCK = _TILED = range(5)
_AGE, _SINCE_POLL, _FAILURES, _CREDIT = _SHOWN = range(4)


class Columns(NamedTuple):
    """The last axis of each runs over the copies, and within those over the sources."""

    kept: Floats
    failures: Observation
    tiled: Floats  # the parameters and the clocks, for one block of copies
    high: NDArray[np.uint32]  # where that block has a value to compress

    @classmethod
    def of(cls, model: Model, per_age: Floats, rows: int) -> "Columns":
        width, credit = len(per_age) + 1, ("max_credit", "duty_cycle", "least_credit")
        one = np.zeros((len(_TILED), width))
        one[:_CLOCK, :-1] = *(model.sources[key] for key in credit), per_age
        tiled = np.tile(one, 1 << max((_BLOCK // width).bit_length() - 1, 0))  # whole vectors
        kept = np.zeros((len(_KEPT), rows * width)), np.zeros(rows * width, np.float32)
        return cls(*kept, tiled, np.zeros(tiled.shape[1], np.uint32))


class Shown(NamedTuple):
    """Laid out as the columns are."""

    fields: Observation
    masks: NDArray[np.int8]

    @classmethod
    def blank(cls, rows: int, actions: int) -> "Shown":
        fields = np.empty((len(_SHOWN), rows * actions), np.float32)
        return cls(fields, np.empty(rows * actions, np.int8))

    def view(self, layout: Layout, paths: State) -> View:
        width = layout.sources + 1
        fields = self.fields.reshape(len(_SHOWN), -1, width)[..., :-1]
        view: View = {"action_mask": self.masks.reshape(-1, width), "age": fields[_AGE]}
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
    """Call it for each source that has changed."""
    kept, own, place = columns.kept, state.sources[n], unsigned(row * (len(state.born) + 1) + n)
    kept[_BORN, place], kept[_POLLED_AT, place] = state.born[n], own.polled_at
    kept[_BALANCE, place], kept[_CHARGED_AT, place] = own.credit, own.charged_at
    columns.failures[place] = own.failures


@inlined
def rows_at_once(columns: Columns, paths: State) -> int:
    return len(columns.high) // (int(paths.born.shape[1]) + 1)


@inlined
def _write_waits(tiled: Floats, since: Floats, out: Observation) -> None:
    for k in range(len(out)):
        out[k] = max((tiled[_CLOCK, k] - since[k]) * tiled[_PER_AGE, k], 0.0)


@inlined
def _write_credit(columns: Columns, start: int, stop: int, shown: Shown) -> None:
    tiled, credit, masks = columns.tiled, shown.fields[_CREDIT, start:stop], shown.masks[start:stop]
    balance, charged_at = columns.kept[_BALANCE, start:stop], columns.kept[_CHARGED_AT, start:stop]
    for k in range(len(credit)):
        earned = tiled[_DUTY_CYCLE, k] * (tiled[_CLOCK, k] - charged_at[k])
        left = min(tiled[_MAX_CREDIT, k], balance[k] + earned)
        credit[k] = (left if left < math.inf else 0.0) * tiled[_PER_AGE, k]
        masks[k] = left >= tiled[_LEAST_CREDIT, k]


@inlined
def _compress(high: NDArray[np.uint32], fields: Observation, start: int, stop: int) -> None:
    """Lists the few high values first, since a branch on each could not be predicted."""
    age, waited = fields[_AGE, start:stop], fields[_SINCE_POLL, start:stop]
    failures, credit = fields[_FAILURES, start:stop], fields[_CREDIT, start:stop]
    for k in range(len(age)):
        high[k] = max(age[k], waited[k], failures[k], abs(credit[k])) > np.float32(KNEE)
    count = unsigned(0)
    for k in range(len(age)):
        is_high = high[k]
        high[count] = k
        count += unsigned(is_high)
    for k in high[:count]:
        age[k], waited[k] = compressed(age[k]), compressed(waited[k])
        failures[k], credit[k] = compressed(failures[k]), compressed(credit[k])


@helper
def write_rows(
    columns: Columns, paths: State, servers: int, first: int, last: int, shown: Shown
) -> None:
    """At most `rows_at_once` of them."""
    size, tiled, fields = paths.born.shape[1], columns.tiled, shown.fields
    start, stop = first * (size + 1), last * (size + 1)
    for row in range(first, last):
        clock, place = paths.path[row].clock, row * (size + 1) - start
        for n in range(size):
            tiled[_CLOCK, unsigned(place + n)] = clock
    _write_waits(tiled, columns.kept[_BORN, start:stop], fields[_AGE, start:stop])
    _write_waits(tiled, columns.kept[_POLLED_AT, start:stop], fields[_SINCE_POLL, start:stop])
    failures, kept = fields[_FAILURES, start:stop], columns.failures[start:stop]
    for k in range(len(kept)):
        failures[k] = kept[k]
    _write_credit(columns, start, stop, shown)
    _compress(columns.high, fields, start, stop)
    for row in range(first, last if servers > 1 else first):
        for n in range(size):
            shown.masks[row * (size + 1) + n] &= not paths.sources[row, n].busy
