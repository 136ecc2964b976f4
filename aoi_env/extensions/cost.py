"""`cost`: a function of the age that never falls, as a formula, a plant or Python code."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_env import Feature, InputError, Key
from aoi_env.extensions import cost_tables, formulas, plants

if TYPE_CHECKING:
    from aoi_env import Source, System

_AGES = np.append(0, 2.0 ** np.arange(-30, 40, 1 / 16))  # in rounds of polls
_ROUNDING = 1e-9


def _parse(given: Any) -> Any:
    if isinstance(given, Mapping):
        return plants.checked_plant(given)
    if isinstance(given, str):
        formulas.parsed(given)
        return given.strip()
    if not callable(given):
        raise InputError(
            "cost must be a formula in x, a plant with A, C, Q and R, or a function of an array; "
            f"not {repr(given)[:60]}"
        )
    return given if isinstance(given, Hashable) else functools.partial(given)


def _youngest(source: Source) -> float:
    """The least age that it can have after a delivery."""
    method, numbers = source.service.sampler()
    has_least = method in ("constant", "geometric", "uniform", "pareto")
    service = numbers[0] if has_least else np.min(numbers) if method == "samples" else 0.0
    quickest = min(source.channel["slowdown"]) if source.channel else 1.0
    return float(service * quickest + source.relay_delay)


def _check(system: System) -> None:
    youngest: dict[Any, float] = {}
    for source in (source for source in system.sources if source.cost):
        youngest[source.cost] = min(youngest.get(source.cost, np.inf), _youngest(source))
    for cost, age in youngest.items():
        if not isinstance(cost, Mapping):
            _check_shape(cost, age, system.tick, cost_tables.round_of(system))
        elif system.tick is None:
            raise InputError("a cost that is a plant needs tick, the time of its one step", "cost")


@functools.lru_cache(maxsize=4096)
def _check_shape(cost: Any, youngest: float, tick: float | None, scale: float) -> None:
    ages = youngest + scale * _AGES
    ages = tick * np.floor(ages / tick + _ROUNDING) if tick else ages[ages > 0]
    values = cost_tables.function_of(cost, tick)(ages)
    named = f"the cost {getattr(cost, '__name__', cost)!r}"
    highest = np.fmax.accumulate(values)
    usual = abs(np.interp(youngest + scale, ages, highest))
    with np.errstate(invalid="ignore"):
        falls = values < highest - _ROUNDING * (np.abs(highest) + usual)
    for is_bad, fault, cure in (
        (np.isnan(values), "is not a number", "give it a value at every age"),
        (falls, "falls", "an older sample must never cost less"),
        (values < -_ROUNDING * usual, "is below 0", "add a constant, or write max(…, 0)"),
        (values == -np.inf, "is below 0", "write max(…, 0)"),
    ):
        if is_bad.any():
            age = ages[is_bad][0 if fault == "falls" else -1]
            raise InputError(f"{named} {fault} at an age of {age:.3g}; {cure}", "cost")


COST = Feature(
    "cost",
    keys=[Key("cost", parse=_parse)],
    check=_check,
    prepare=lambda system: cost_tables.packed(system, [bool(s.cost) for s in system.sources]),
    cost=cost_tables.integral,
)
