"""`relaxed-index`: polls the source whose index, read from its table, is highest."""

from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Records
from aoi_env._support.compiled import inlined
from aoi_env.features.state import record_type
from aoi_env.model.extended import shown_fields
from aoi_env.model.links import idle_slot, may_idle
from aoi_env.model.system import System
from aoi_env.theory.relaxation.problems import Axis
from policies.design_cache import cached
from policies.indices.relaxed.tables import Columns, tables_of
from policies.protocol.argmax import first_highest
from policies.protocol.policy import Policy
from policies.protocol.rule import Memory, Rule, Seen, lazy_rule

_LINK, _LOOKED, _GAIN = map(float, (Axis.LINK, Axis.LOOKED, Axis.GAIN))
_LEAST = 1e-200


class Tables(NamedTuple):
    sources: Records
    numbers: Floats
    poll_time: float
    sees_samples: bool
    idle_time: float  # 0 if it may not idle


class RelaxedIndex(Policy):
    name = "relaxed-index"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        told = system.told
        rows, numbers = cached(self.name, told, (), lambda: tables_of(told))
        sources = rows.view(record_type(tuple((name, "f8") for name in Columns._fields)))[:, 0]
        sees_samples, idle_time = "samples" in told.observed, may_idle(told) * idle_slot(told)
        self.tables = Tables(sources, numbers, told.poll_time, sees_samples, idle_time)

    @lazy_rule
    def rule(self) -> Rule:
        sources, fields = self.tables.sources, shown_fields(self.system)
        observes = [
            "ages",
            "mask",
            *(name for name in ("channel", "gain", "queued", "travel") if name in fields),
        ]
        observes += ["since_poll", "failures"] * bool(
            np.isin(sources["axis"], (_LINK, _LOOKED)).any()
        )
        size = len(sources)
        return Rule(
            _decide,
            self.tables,
            observes,
            scratch_size=size,
            work=1 + 5 * size,
            idles=self.tables.idle_time > 0,
        )


@inlined
def _or_zero(values: Floats | None, n: int) -> float:
    if values is None:
        return 0.0
    return float(values[n])


@inlined
def _cell(source: Any, numbers: Floats, age: float) -> tuple[int, float]:
    first, low, high = int(source.ages), 0, int(source.points) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if numbers[first + middle] <= age else (low, middle)
    below = numbers[first + low]
    return low, min((age - below) / (numbers[first + low + 1] - below), 1.0)


@inlined
def _read(source: Any, numbers: Floats, age: float, earlier: float, mode: float) -> float:
    """Between the points of the table, which is a triangle if it has an earlier age as its axis."""
    low, part = _cell(source, numbers, age)
    modes, first = int(source.modes), int(source.indices + mode)
    if not source.axis:
        below, above = numbers[first + low * modes], numbers[first + (low + 1) * modes]
        return float(below + part * (above - below))
    side, way = _cell(source, numbers, min(max(earlier, 0.0), age))
    below = first + (low * (low + 1) // 2 + side) * modes
    above = below + (low + 2) * modes
    middle = below + modes if way > part else above - modes
    rest = abs(part - way) * numbers[middle] + min(part, way) * numbers[above]
    return float((1 - max(part, way)) * numbers[below] + rest)


@inlined
def _index(tables: Tables, seen: Seen, n: int, wait: float) -> float:
    """After a wait in which nothing happens. It is at most 0 where a poll would bring no news."""
    source, travel, gain = tables.sources[n], _or_zero(seen.travel, n), _or_zero(seen.gain, n)
    age, mode = seen.ages[n] + tables.poll_time + wait, _or_zero(seen.channel, n)
    beyond = max(age - source.trusted, 0.0)
    earlier, failures = seen.ages[n] - _or_zero(seen.since_poll, n), _or_zero(seen.failures, n)
    is_backlog = source.is_queued and _or_zero(seen.queued, n) > 0
    if source.axis == _GAIN:  # the head of a queue holds up those behind it, and shares their gain
        shared = age / (_or_zero(seen.queued, n) + 1) if is_backlog else 0.0
        earlier = max(gain, shared) * min(source.trusted / age, 1.0) if age > 0 else 0.0
    elif source.axis == _LINK:
        earlier, mode = earlier - beyond, 1.0 if failures >= source.down_after else 0.0
    else:
        earlier = 0.0 if failures else earlier - beyond
    mode = min(mode, source.modes - 1)
    index = source.weight * _read(source, tables.numbers, age - beyond, earlier, mode)
    has_news = _or_zero(seen.queued, n) > 0 if tables.sees_samples else age - wait >= source.period
    if not (has_news or travel):
        return float(min(index, 0.0))
    if is_backlog or beyond:  # better than to idle, whatever the table says
        index = max(index * (1 + beyond / source.trusted), _LEAST * age)
    # The index falls with a poll's length. A trip counts once more, as it can be saved.
    slot = tables.numbers[int(source.slots + mode)]
    return float(index * (slot / (slot + travel)) ** 2 if index > 0 else index)


@inlined
def _decide(seen: Seen, tables: Tables, memory: Memory, scratch: Floats) -> int:
    """A wait is a whole idle slot. It is not taken if some index would, on average, be above 0."""
    size, chosen = len(scratch), 0
    for wait in (0.0, tables.idle_time):
        for n in range(size):
            so_far = scratch[n] if wait else 0.0
            scratch[n] = so_far + _index(tables, seen, n, wait) if seen.mask[n] else np.nan
        chosen = first_highest(scratch)
        if scratch[chosen] > 0 or not (tables.idle_time and seen.mask[size]):
            return chosen
    return size
