"""A column of dates or of numbers, as the readings of a clock."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError
from aoi_env.logs import dates
from aoi_env.logs.columns import Column, unix_unit
from aoi_env.logs.dates import DAY, Stamps
from aoi_env.logs.options import LogOptions
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.units import SECONDS

_SINCE_BOOT = {"millis": "ms", "micros": "us"}
_SERIAL_DAYS = 36_526, 73_051  # a spreadsheet's numbers for the years 2000 and 2100
_SERIAL_DAY_OF_1970 = 25_569
_PACKED = {12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%f"}  # no Unix time is so long
_DIGITS_ALONE = "%y%m%d%H%M%S", "%Y%m%d%H", "%y%m%d%H%M", "%Y%m%d", "%y%m%d", "%H%M%S"
# Spaces split `10:00:00 PM`, or a web server's `[21/Jun/2025:10:00:00 +0200]`, into two columns.
_REST_OF_A_STAMP = re.compile(r"[AP]M|[-+]\d{4}\]")


def read(column: Column, options: LogOptions, date: Column | None = None) -> Stamps:
    """A column's readings. `date` is the column of the dates, if this one has only times of day."""
    cells = column.cells
    time_format = options.time_format
    if date:
        days = _days(date).ffill()
        times = _texts(column)
        if time_format == "%H%M%S":
            times = times.str.zfill(6)
            time_format = None
        joined = days.str.cat(times, sep=" ").to_numpy(object)
        return dates.read(joined, f"{date.label} and {column.label}", time_format)
    if cells.dtype.kind == "M":
        return dates.of_datetimes(pd.DatetimeIndex(cells), is_local=cells.dt.tz is None)
    if column.is_numeric and not column.holds_dates and time_format in (None, "excel"):
        return _of_numbers(column, options)
    return dates.read(np.asarray(_texts(column), object), column.label, time_format)


def _days(date: Column) -> pd.Series:
    """Its cells as texts that a time of day can follow."""
    known = date.values[np.isfinite(date.values)]
    if len(known) and _may_be_serial(known) and not date.has_fractions:
        since_1970 = date.frame.numbers(date.position).values - _SERIAL_DAY_OF_1970
        moments = pd.to_datetime(since_1970, unit="D", errors="coerce")
        return pd.Series(moments.strftime("%Y-%m-%d"), dtype=object)
    # A workbook and a DataFrame write a date as its midnight.
    return _texts(date).str.replace(r"[ T]00:00(:00)?$", "", regex=True)


def _may_be_serial(values: Floats) -> bool:
    return bool(_SERIAL_DAYS[0] < values.min() and values.max() < _SERIAL_DAYS[1])


def _texts(column: Column) -> pd.Series:
    """Its cells, with any rest of each stamp that stands beside it."""
    frame = column.frame
    beside = column.position + 1
    is_text = column.cells.dtype == object and isinstance(column.cells.iloc[0], str)
    texts = pd.Series(
        np.asarray(column.cells if is_text else frame.text(column.position), object), dtype=object
    )
    if beside < len(frame.headings) and _REST_OF_A_STAMP.fullmatch(str(frame.data[beside].iloc[0])):
        return texts.str.cat(np.asarray(frame.text(beside), object), sep=" ")
    return texts


def _of_numbers(column: Column, options: LogOptions) -> Stamps:
    values = column.frame.numbers(column.position).values  # which may ask for the decimal mark
    known = column.values[np.isfinite(column.values)]
    label = column.label
    if not len(known):
        raise InputError(f"{label} is no clock; give numbers, or dates with times")
    usual = float(np.median(known))
    # A gateway that boots without a clock begins in 1970.
    epoch = unix_unit(usual) or unix_unit(known[-1])
    unit = options.clock_unit or (column.unit if column.unit in SECONDS else None)
    if column.heading.key in _SINCE_BOOT:
        unit = unit or _SINCE_BOOT[column.heading.key]
        epoch = None
    may_be_serial = _may_be_serial(known)
    is_serial = may_be_serial and not unit and ("date" in column.heading.key or _are_days(known))
    if is_serial or options.time_format == "excel":
        seconds = np.round((values - _SERIAL_DAY_OF_1970) * DAY, 3)
        return Stamps(seconds, is_dated=True, is_local=True)
    if unit is None:
        packed = _PACKED.get(len(f"{usual:.0f}"))
        if packed and re.match(r"(19|20)\d\d(0\d|1[0-2])", f"{usual:.0f}"):
            return read(column, replace(options, time_format=packed))
        formats = [each for each in _DIGITS_ALONE if dates.fits(column.examples, each)]
        if formats or not epoch:
            raise _unit_question(label, [*formats, "excel"] if may_be_serial else formats, epoch)
        unit = epoch
    are_round = 5 * len(column.distinct) < len(known) and not (known * SECONDS[unit] % 1000).any()
    if unit == epoch and (are_round or column.cells.dtype == np.float32):
        raise InputError(
            f"{label} is rounded, as in {usual:.5E}, by a spreadsheet or by float32; use the log "
            "as it was written, or give --clock-column none"
        )
    return _counted(column.cells, values, unit, usual, is_dated=unit == epoch)


def _counted(cells: pd.Series, values: Floats, unit: str, usual: float, is_dated: bool) -> Stamps:
    """A Unix time is counted from a whole second within the log, so that no digit is lost."""
    per_second = round(1 / SECONDS[unit]) if is_dated else 1
    origin = int(usual) // per_second if is_dated else 0
    if cells.dtype.kind == "i":
        seconds = (cells - origin * per_second).to_numpy(float, na_value=np.nan) * SECONDS[unit]
    else:
        seconds = values - origin * per_second
        seconds[~(np.abs(seconds) < 1e19)] = np.nan
        seconds *= SECONDS[unit]
    if is_dated and unit == "s":
        np.round(seconds, 6, out=seconds)  # a float of that size holds no more
    return Stamps(seconds, origin, is_dated, unit=unit)


def _are_days(values: Floats) -> bool:
    """Whether the numbers are round as days, and not as seconds."""
    return are_whole(values * DAY * 1e3) and not are_whole(values * 1e6)


def are_whole(values: Floats) -> bool:
    return bool(np.mean(np.abs(values - np.rint(values)) < 0.05) > 0.9)


def _unit_question(label: str, formats: list[str], epoch: str | None) -> Question:
    choices = [
        Choice(f"it holds dates, written as {each}", {"time_format": each}) for each in formats
    ]
    for unit in [epoch] if epoch else ("s", "ms", "us", "ns", "min", "h"):
        choices.append(Choice(f"it counts {unit}", {"clock_unit": unit}))
    return Question(f"the clock in {label} states no unit", choices)
