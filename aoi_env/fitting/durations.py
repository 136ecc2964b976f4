"""Tells durations from the readings of a clock or a counter, by how they move."""

import logging

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env.fitting.clocks import unix_unit

log = logging.getLogger(__name__)

_LOOKED_AT = 100_000
_FEW_STEPS, _ENOUGH_STEPS = 4, 7  # shuffled values go one way for 7 steps once in 20,000 times
_CERTAIN_STEPS = 100  # needed to overrule a heading that calls them durations
_ONE_WAY, _BY_ONES = 0.9, 0.6  # shares of the steps
_SORTED = "sorted"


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


def check(views: list[Floats], is_named: bool, label: str, file: str) -> None:
    """`views` are a column's values, as a whole and for one source."""
    found = {likeness(values, is_named) for values in views} - {None}
    for kind in sorted(filter(None, found - {_SORTED})):
        raise InputError(
            f"{label} runs like {kind}, not like durations. Two clocks make a duration: give "
            "--start-column and --end-column. If these are durations in sorted order, give --sorted"
        )
    if found:
        log.warning(
            f"{file}: {label} moves only one way, as a clock or a counter would, but is taken for "
            "durations; if it is one, see --start-column and --end-column, and if not, --sorted"
        )
