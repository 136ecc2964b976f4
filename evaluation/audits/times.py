"""Durations and instants as users give them, in a log's unit."""

import math
from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.errors import InputError, brief
from aoi_env.fitting.moments import DAY, Moments
from aoi_env.fitting.traces import Recording
from aoi_env.tables.cells import NumberReader, TableOptions, is_date
from aoi_env.tables.units import SECONDS


def _quantity(what: str, given: Any) -> tuple[float, str | None]:
    if hasattr(given, "total_seconds"):
        return given.total_seconds(), "s"
    if not isinstance(given, str):
        return checks.finite(what, given), None
    found = NumberReader([], TableOptions(decimal="point"), None).read(given.strip())
    if found is None or found.unit == "%":
        raise InputError(f"{what} must be a time such as 250 or 2s, not {brief(given)}", what)
    return found


def _converted(what: str, value: float, stated: str | None, unit: str | None) -> float:
    if stated and not unit:
        raise InputError(f"{what} is in {stated}, and the log states no unit; give --input-unit")
    return value * SECONDS[stated] / SECONDS[unit] if stated and unit else value


def duration(what: str, given: Any, unit: str | None) -> float:
    """A bare number is in the log's unit."""
    return checks.duration(what, _converted(what, *_quantity(what, given), unit))


def instant(
    what: str, given: Any, recordings: list[Recording], start: float, unit: str | None
) -> float:
    """On the log's axis, which begins at `start`. `recordings` are in the order of their clocks.

    A date or a bare number is a reading of its clock. A time with a unit counts from the start,
    and so does a number that is too small for a clock of Unix times.
    """
    given = given.isoformat() if hasattr(given, "isoformat") else given
    first = recordings[0]
    ratio = first.clock_ratio or 1.0
    if isinstance(given, str) and is_date(given):
        seconds = Moments().seconds(given if ":" in given else f"{given} 00:00")
        if math.isnan(seconds) or not first.clock_unit or (seconds > DAY and not first.is_dated):
            raise InputError(
                f"{what} {brief(given)} is not on the log's clock; give a time such as 90s"
            )
        origin = first.origin / ratio * SECONDS[first.clock_unit]
        seconds += DAY * np.floor(origin / DAY) * (seconds < DAY)  # a time of its first day
        return _placed(seconds / SECONDS[first.clock_unit] * ratio, recordings)
    value, stated = _quantity(what, given)
    if stated:
        return start + _converted(what, value, stated, unit)
    is_elapsed = first.is_dated and value * ratio < first.origin / 2
    return start + value * ratio if is_elapsed else _placed(value * ratio, recordings)


def _placed(reading: float, recordings: list[Recording]) -> float:
    """The axis leaves out long pauses between recordings, and a reading in one falls on its end."""
    dated = [each for each in recordings if each.is_dated and each.origin] or recordings[:1]
    begun = sum(each.origin <= reading for each in dated)
    last, later = dated[max(begun - 1, 0)], dated[begun:] if begun else []
    ends = [each.position for each in later if each.position > last.position]
    return float(min([reading - last.origin + last.position, *ends]))
