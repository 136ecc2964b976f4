"""A cost of the age as a table of its integral, so that no cost needs compiling.

A row has an age, the integral up to there, and the three coefficients of the cost from there on.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import InputError
from aoi_env.extensions import formulas, plants
from aoi_env.extensions.numbers import Floats

if TYPE_CHECKING:
    from aoi_env import Source, System

CEILING = 1e100  # of a cost, so that its square is still a number
WIDTH = 5
_STAIRS = 2048  # ticks. From there on the steps are smoothed, which keeps the sum over each.
_SHORTEST, _LONGEST, _USUAL = 2.0**-40, 2.0**50, 2.0**5  # ages, in rounds of polls
_TOLERANCE, _FAR_TOLERANCE = 1e-7, 1e-3  # relative, up to the usual ages and far beyond
_MOST_ROWS, _MOST_HALVINGS = 50_000, 45

Cost = Callable[[Floats], Floats]


def cost_key(source: Source) -> Any:
    """A source without a cost has its age, or its power of that."""
    return source.cost or f"x**{source.age_power!r}"


def function_of(cost: Any, tick: float | None) -> Cost:
    """Of an array of ages. It is NaN where it is not defined, and at most the ceiling."""
    if isinstance(cost, Mapping):
        return lambda ages: np.minimum(plants.error_at(cost)(ages / (tick or 1.0)), CEILING)
    function = formulas.parsed(cost) if isinstance(cost, str) else cost

    def evaluated(ages: Floats) -> Floats:
        overflows: list[str] = []
        with np.errstate(all="ignore", over="call", call=lambda kind, flag: overflows.append(kind)):
            values = np.array(function(ages.copy()), float)
        if values.shape != ages.shape:
            raise InputError("cost must return an array with a value for each age", "cost")
        if overflows and np.isfinite(values).any():  # as in exp(x) / (1 + exp(x))
            is_beyond = np.isnan(values) & (ages > ages[np.isfinite(values)].max())
            values[is_beyond] = np.nanmax(values)
        return np.asarray(np.minimum(values, CEILING))

    return evaluated


def round_of(system: System) -> float:
    """About the time to poll every source once. As a power of 2, it lets systems share tables."""
    return float(2.0 ** round(math.log2(system.slots.sum())))


def table_of(system: System, source: Source) -> Floats:
    cost = cost_key(source)
    build = _table.__wrapped__ if callable(cost) else _table  # a function's globals may change
    return build(cost, system.tick, round_of(system))


@functools.lru_cache(maxsize=2048)
def _table(cost: Any, tick: float | None, scale: float) -> Floats:
    function = function_of(cost, tick)

    def at(ages: Any) -> Floats:
        """A cost is below 0, or undefined, only at ages that just the start of a run has."""
        return np.fmax(function(ages), 0.0)

    if tick is None:
        rows = _pieces(at, np.append(0, _ladder(scale * _SHORTEST, scale * _LONGEST)), scale)
    else:
        ticks, end = np.arange(_STAIRS, dtype=float) * tick, tick * _STAIRS
        stairs = np.column_stack([ticks, 0 * ticks, at(ticks), 0 * ticks, 0 * ticks])
        rest = _ladder(end, max(scale * _LONGEST, 4 * end))
        rows = np.vstack([stairs, _pieces(lambda ages: at(ages - tick / 2), rest, scale)])
    spans, (level, slope, bend) = np.diff(rows[:, 0]), rows[:-1, 2:].T
    rows[1:, 1] = np.cumsum(area_of_piece(level, slope, bend, spans))
    return rows


def _ladder(first: float, last: float) -> Floats:
    return first * 2.0 ** np.arange(math.ceil(math.log2(last / first)) + 1)


def _pieces(at: Cost, edges: Floats, scale: float) -> Floats:
    """Parabolas, each halved until it fits at its quarters. The last row is level."""
    starts, spans = edges[:-1], np.diff(edges)
    done = [np.array([[edges[-1], 0.0, at(edges[-1:])[0], 0.0, 0.0]])]
    for halvings in range(_MOST_HALVINGS + 1):
        ages = starts + spans * np.linspace(0, 1, 5)[:, None]
        low, first, middle, third, high = at(ages.ravel()).reshape(ages.shape)
        rise, bend = high - low, 2 * (high + low - 2 * middle)
        off = np.maximum(
            np.abs(first - low - rise / 4 + 3 * bend / 16),
            np.abs(third - low - 3 * rise / 4 + 3 * bend / 16),
        )
        distance = np.maximum(starts / (_USUAL * scale), 1.0)
        nearness = np.maximum(scale / (_USUAL**2 * (starts + spans)), 1.0)
        allowed = np.minimum(_TOLERANCE * distance**2, _FAR_TOLERANCE) * nearness * high
        is_last = halvings == _MOST_HALVINGS or sum(map(len, done)) + len(starts) > _MOST_ROWS
        fits = (off <= allowed) | is_last
        pieces = starts, 0 * starts, low, (rise - bend) / spans, bend / spans**2
        done.append(np.column_stack(pieces)[fits])
        if fits.all():
            break
        halves = spans[~fits] / 2
        starts, spans = np.append(starts[~fits], starts[~fits] + halves), np.tile(halves, 2)
    rows = np.vstack(done)
    return rows[np.argsort(rows[:, 0], kind="stable")]


def packed(system: System, applies: list[bool]) -> dict[str, Any]:
    """What `prepare` returns. Sources of one cost share its rows."""
    tables: dict[Any, Floats] = {}
    for source, is_wanted in zip(system.sources, applies, strict=True):
        if is_wanted and cost_key(source) not in tables:
            tables[cost_key(source)] = table_of(system, source)
    ends = np.cumsum([len(table) for table in tables.values()]).tolist()
    places = {key: (end - len(tables[key]), end) for key, end in zip(tables, ends, strict=True)}
    first_row, end_row = zip(
        *(places.get(cost_key(s), (0, 0)) for s in system.sources), strict=True
    )
    table = np.vstack([np.empty((0, WIDTH)), *tables.values()])
    return {"applies": applies, "first_row": first_row, "end_row": end_row, "table": table.ravel()}


def area_of_piece(level: Any, slope: Any, bend: Any, span: Any) -> Any:
    return ((bend / 3 * span + slope / 2) * span + level) * span


def _area_up_to(source: Any, table: Floats, age: float) -> float:
    low, high = int(source.first_row), int(source.end_row)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[WIDTH * middle] <= age else (low, middle)
    row = WIDTH * low
    rest = area_of_piece(table[row + 2], table[row + 3], table[row + 4], age - table[row])
    return float(table[row + 1] + rest)


def integral(source: Any, step: Any, duration: float) -> float:
    """The hook."""
    before = _area_up_to(source, step.table, step.age)
    return max(_area_up_to(source, step.table, step.age + duration) - before, 0.0)
