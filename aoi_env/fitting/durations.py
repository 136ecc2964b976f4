"""Tells durations from the readings of a clock or a counter, by how they move."""

import logging

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import InputError
from aoi_env._support.text import some

log = logging.getLogger(__name__)

_LOOKED_AT = 100_000
_FEW_STEPS, _ENOUGH_STEPS = 4, 7  # shuffled values go one way for 7 steps once in 20,000 times
_CERTAIN_STEPS = 100  # needed to overrule a heading that calls them durations
_ONE_WAY, _BY_ONES = 0.9, 0.6  # shares of the steps
_SORTED = "sorted"
_FAR_OUTSIDE, _NO_TIME = 30, 1e6  # times the others
_EPOCHS = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}  # of the year 2001, in each unit


def unix_unit(value: float) -> str | None:
    """The unit in which this would be a Unix time between 2001 and 2096."""
    return next((unit for unit, first in _EPOCHS.items() if first < value < 4 * first), None)


def likeness(values: Floats, is_named: bool) -> str | None:
    """`"a clock"` or `"a counter"`, `"sorted"` if that is in doubt, or else `None`."""
    values = values[:_LOOKED_AT][values[:_LOOKED_AT] > 0]
    steps = np.diff(values)
    moves = steps[steps != 0]
    rises = np.count_nonzero(moves > 0)
    is_one_way = max(rises, len(moves) - rises) >= _ONE_WAY * len(moves)
    if len(values) and unix_unit(middle := float(np.median(values))):
        spread = float(np.subtract(*np.quantile(values, [0.9, 0.1])))
        is_running = is_one_way and len(moves) >= _ENOUGH_STEPS
        is_narrow = spread < 1e-3 * middle and not is_named
        if is_running or is_narrow or (middle > 1e12 and spread < 0.1 * middle):
            return "a clock"
    if not is_one_way or len(moves) < _FEW_STEPS:
        return None
    if len(moves) >= (_CERTAIN_STEPS if is_named else _ENOUGH_STEPS):
        if np.mean(np.abs(moves) == 1) >= _BY_ONES and 2 * len(moves) > len(steps):
            return "a counter"
        line = np.linspace(values[0], values[-1], len(values))
        if np.abs(values - line).max() <= (0.05 + len(moves) ** -0.5) * np.ptp(values):
            return "a clock"
    return _SORTED


def is_reading(values: Floats, is_named: bool) -> bool:
    return likeness(values, is_named) not in (None, _SORTED)


def check(views: list[Floats], is_named: bool, label: str, file: str) -> str | None:
    """What a column is, if not durations. `views` are its values, as a whole and for one source."""
    found = {likeness(values, is_named) for values in views} - {None}
    if found == {_SORTED}:
        log.warning(
            f"{file}: {label} moves only one way, as a clock or a counter would, but is taken for "
            "durations; if they are, give --sorted"
        )
    return min(filter(None, found - {_SORTED}), default=None)


def name_outliers(times: Floats, sources: Ints, lines: Ints, file: str) -> None:
    """The few times, if any, that a wide gap parts from all the others of their source."""
    arrived = np.flatnonzero(times > 0)
    logs, sources = np.log(times[arrived]), sources[arrived]
    logs -= (np.bincount(sources, logs) / np.maximum(np.bincount(sources), 1))[sources]
    usual = np.median(times[arrived[:_LOOKED_AT]]) if len(arrived) else np.inf
    few = min(3 + len(logs) // 100, len(logs) // 4)
    few = max(few, int(np.count_nonzero(times > _NO_TIME * usual)))
    top = np.argpartition(-logs, few)[: few + 1] if few else arrived[:0]
    top = top[np.argsort(-logs[top])]
    if not len(gaps := np.flatnonzero(-np.diff(logs[top]) > np.log(_FAR_OUTSIDE))):
        return
    rows, rest = np.sort(arrived[top[: gaps[-1] + 1]]), times[arrived[top[gaps[-1] + 1]]]
    places = some([f"line {lines[row]} has {times[row]:.6g}" for row in rows])
    doubt = f"{places}, far outside the other times, which end near {rest:.3g}"
    if times[rows].max() > max(_NO_TIME * rest, _EPOCHS["s"]):
        raise InputError(f"{doubt}. That is a clock's reading or a code; mend or remove it")
    log.warning(f"{file}: {doubt}. It is kept, and weighs heavily on the moments")
