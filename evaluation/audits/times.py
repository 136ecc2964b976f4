"""Durations and instants as users give them, in a log's unit."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from aoi_env._support import checks
from aoi_env._support.errors import InputError, brief
from aoi_env.logs import dates
from aoi_env.logs.dates import DAY
from aoi_env.logs.read import Logs
from aoi_env.logs.timeline import Timeline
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


def instant(what: str, given: Any, logs: Logs, timeline: Timeline, start: float) -> float:
    """On the log's axis, where the log begins at `start`.

    A date or a bare number is a reading of its clock. A time with a unit counts from the start,
    and so does a number that is too small for a clock of Unix times.
    """
    given = given.isoformat() if hasattr(given, "isoformat") else given
    unit, origin = logs.units.target, timeline.origin
    per_second = 1 / SECONDS[unit or "s"]
    if isinstance(given, str) and is_date(given):
        seconds = _seconds(given, timeline, start / per_second, logs.options.timezone)
        if seconds is None:
            raise InputError(
                f"{what} {brief(given)} is not on the log's clock; give a date such as "
                "2025-06-21 08:00, or a time from its start such as 90s"
            )
        return seconds * per_second
    value, stated = _quantity(what, given)
    if stated:
        return start + _converted(what, value, stated, unit)
    if not timeline.has_clock.all():
        return start + value
    seconds = value * SECONDS[logs.clock_unit]
    if origin is None or (timeline.is_dated and seconds < origin / 2):
        return start + seconds * per_second
    return (seconds - origin) * per_second


def _seconds(text: str, timeline: Timeline, start: float, zone: str | None) -> float | None:
    """From the log's origin to a date, or to a time on its first day."""
    if timeline.origin is None:
        return None
    with suppress(ValueError):
        stamps = dates.read(np.array([text], object), "")
        reading = stamps.origin + float(stamps.seconds[0])
        if stamps.period == DAY and not timeline.is_dated:
            return reading + (timeline.origin + start) // DAY * DAY - timeline.origin
        if timeline.is_dated and (stamps.is_dated or stamps.period == DAY):
            moment = pd.Timestamp(reading, unit="s")
            if stamps.period:
                first = pd.Timestamp(timeline.origin + start, unit="s", tz=zone or "UTC")
                moment = first.tz_localize(None).normalize() + pd.Timedelta(seconds=reading)
            is_local = stamps.is_local or bool(stamps.period)
            moment = moment.tz_localize(zone if zone and is_local else "UTC", True, "shift_forward")
            return float(moment.timestamp()) - timeline.origin
    return None
