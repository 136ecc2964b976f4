"""A column of dates or of numbers, as the readings of a clock."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env.logs import dates
from aoi_env.logs.dates import DAY, Stamps
from aoi_env.logs.headings import stated_unit
from aoi_env.logs.options import LogOptions
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.cells import NO_VALUE, is_date, is_number
from aoi_env.tables.frames import Frame
from aoi_env.tables.units import SECONDS

_YEAR_2001 = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}  # as a Unix time in each unit
_SINCE_BOOT = {"millis": "ms", "micros": "us", "uptime": None}
_SERIAL_DAYS = 36_526, 73_051  # a spreadsheet's numbers for the years 2000 and 2100
_SERIAL_DAY_OF_1970 = 25_569
_PACKED = {14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%f"}  # no Unix time has so many digits
_DIGITS_ALONE = (
    *("%Y%m%d%H%M", "%y%m%d%H%M%S", "%Y%m%d%H", "%y%m%d%H%M"),
    *("%Y%m%d", "%y%m%d", "%H%M%S"),
)
_BRACKETED_NUMBER = re.compile(r"[\[(]\s*\d+(\.\d+)?[\])]|\d{9,}(\.\d+)?:")
_HAS_A_TIME = re.compile(r"\d:\d\d|\d[T_ -]\d{6}|\d\d-\d\d-\d\d")
_TIME_OF_DAY = re.compile(r"\d\d?(:\d\d|\.\d\d\.\d\d$)")
_UNITS = "s", "ms", "us", "ns", "min", "h"


def unix_unit(value: float) -> str | None:
    """The unit in which this would be a Unix time between 2001 and 2096."""
    return next((unit for unit, first in _YEAR_2001.items() if first < value < 4 * first), None)


def examples(frame: Frame, column: int) -> list[str]:
    """Some cells from all over a column, as text, without blanks."""
    spread = replace(frame, data=frame.data.iloc[:: max(1, len(frame.data) // 200)])
    return [cell for cell in spread.text(column).dropna() if cell.lower() not in NO_VALUE]


def holds_dates(frame: Frame, column: int) -> bool:
    """Whether most cells look like dates, times of day, or a log's stamps in brackets."""
    kind = frame.data[column].dtype.kind
    if kind in "Mmbiuf":
        return bool(kind == "M")
    cells = examples(frame, column)
    dated = [
        cell
        for cell in cells
        if is_date(cell) or _BRACKETED_NUMBER.fullmatch(cell) or _is_a_moment(cell)
    ]
    return 2 * len(dated) > len(cells)


def _is_a_moment(cell: str) -> bool:
    is_address = cell.count(":") > 4 or "::" in cell
    return bool(_HAS_A_TIME.search(cell)) and len(cell) < 70 and not is_address


def is_time_of_day(frame: Frame, column: int, options: LogOptions) -> bool:
    if options.time_format == "%H%M%S":
        return True
    cells = examples(frame, column)
    times = [cell for cell in cells if _TIME_OF_DAY.match(cell) and len(cell) < 26]
    return 2 * len(times) > len(cells)


def read(frame: Frame, column: int, options: LogOptions, date: int | None = None) -> Stamps:
    """`date` is the column of the dates, if this one holds only times of day."""
    cells, label = frame.data[column], frame.label(column)
    if date is not None:
        return _with_its_dates(frame, column, date, options)
    if cells.dtype.kind == "M":
        return dates.of_datetimes(pd.DatetimeIndex(cells), is_local=cells.dt.tz is None)
    shown = examples(frame, column)
    if shown and all(map(_BRACKETED_NUMBER.fullmatch, shown)):
        bare = pd.to_numeric(cells.astype(object).str.strip("[](): "), errors="coerce")
        return _of_numbers(replace(frame, data=bare.to_frame(column)), column, options)
    are_numbers = 2 * sum(is_number(cell) and ":" not in cell for cell in shown) > len(shown)
    if cells.dtype.kind == "m" or (are_numbers and options.time_format in (None, "excel")):
        return _of_numbers(frame, column, options)
    try:
        return _of_text(frame, column, options.time_format)
    except InputError as error:
        if error.field != "time_format" or options.time_format:
            raise
        if frame.numbers(column).unit == "s":  # such as 27:00:00, the time since a start
            return _of_numbers(frame, column, options)
        if not shown:
            raise InputError(f"{label} is no clock; give numbers, or dates with times") from None
        raise


def _of_text(frame: Frame, column: int, time_format: str | None) -> Stamps:
    cells, label = frame.data[column], frame.label(column)
    if _goes_on_beside(frame, column):
        return dates.read(_whole_texts(frame, column).to_numpy(object), label, time_format)
    if pd.api.types.is_string_dtype(cells.dtype) and isinstance(cells.iloc[0], str):
        return dates.read(np.asarray(cells, object), label, time_format)
    text = frame.text(column).remove_unused_categories()
    stamps = dates.read(np.asarray(text.categories, object), label, time_format)
    return replace(stamps, seconds=np.append(stamps.seconds, np.nan)[text.codes])


def _goes_on_beside(frame: Frame, column: int) -> bool:
    """Spaces split `10:00:00 PM`, or a web server's `[21/Jun/2025:10:00:00 +0200]`, in two."""
    cells = examples(frame, column + 1) if column + 1 < len(frame.headings) else []
    return bool(cells) and all(re.fullmatch(r"[AP]M|[-+]\d{4}\]", cell) for cell in cells)


def _whole_texts(frame: Frame, column: int) -> pd.Series:
    texts = pd.Series(np.asarray(frame.text(column), object), dtype=object)
    if _goes_on_beside(frame, column):
        return texts.str.cat(_whole_texts(frame, column + 1), sep=" ")
    return texts


def _with_its_dates(frame: Frame, column: int, date: int, options: LogOptions) -> Stamps:
    days = frame.text(date)
    # A workbook and a DataFrame write a date as its midnight.
    bare_days = days.categories.str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    day_texts = pd.Series(np.array([*bare_days, None], object)[days.codes], dtype=object)
    times = _whole_texts(frame, column)
    time_format = options.time_format
    if time_format == "%H%M%S":
        times = times.str.zfill(6).str.replace(r"^(\d\d)(\d\d)", r"\1:\2:", regex=True)
        time_format = None
    joined = day_texts.ffill().str.cat(times, sep=" ")
    label = f"{frame.label(date)} and {frame.label(column)}"
    return dates.read(joined.to_numpy(object), label, time_format)


def _of_numbers(frame: Frame, column: int, options: LogOptions) -> Stamps:
    heading, numbers = frame.headings[column], frame.numbers(column)
    values = numbers.values
    spread = values[:: max(1, len(values) // 1000)]
    spread = spread[np.isfinite(spread)] if np.isfinite(spread).any() else np.zeros(1)
    # A gateway that boots without a clock begins in 1970.
    epoch = unix_unit(float(np.median(spread))) or unix_unit(float(spread[-1]))
    stated = numbers.unit or stated_unit(heading)
    unit = options.clock_unit or (None if stated == "%" else stated)
    if heading.key in _SINCE_BOOT:
        unit, epoch = unit or _SINCE_BOOT[heading.key], None
    may_be_serial = _SERIAL_DAYS[0] < spread.min() and spread.max() < _SERIAL_DAYS[1]
    is_serial = may_be_serial and not unit and ("date" in heading.key or _are_days(spread))
    if is_serial or options.time_format == "excel":
        seconds = np.round((values - _SERIAL_DAY_OF_1970) * DAY, 3)
        origin = int((spread[0] - _SERIAL_DAY_OF_1970) * DAY) if may_be_serial else 0
        return Stamps(seconds - origin, origin, is_dated=True, is_local=True)
    if unit is None:
        shown = examples(frame, column)
        digits = len(shown[0].partition(".")[0]) if shown else 0
        if digits in _PACKED and shown[0].startswith(("19", "20")):
            return _of_text(frame, column, _PACKED[digits])
        formats = [each for each in _DIGITS_ALONE if dates.fits(shown, each)]
        if formats[:1] == ["%Y%m%d%H%M"] and shown[0].startswith("20"):
            return _of_text(frame, column, formats[0])
        if formats or not epoch:
            raise _unit_question(frame.label(column), formats, may_be_serial, epoch)
        unit = epoch
    if epoch and frame.data[column].dtype == np.float32:
        raise InputError(f"{frame.label(column)} is float32, which rounds Unix times to minutes")
    distinct = np.unique(spread)
    if (
        unit == epoch
        and 5 * len(distinct) < len(spread)
        and not (distinct * SECONDS[unit] % 1000).any()
    ):
        raise InputError(
            f"{frame.label(column)} is rounded, as in {distinct[0]:.5E}, which a spreadsheet does "
            "as it saves; use the log as it was written, or give --clock-column none"
        )
    return _counted(frame.data[column], values, unit, float(np.median(spread)), unit == epoch)


def _counted(cells: pd.Series, values: Floats, unit: str, usual: float, is_dated: bool) -> Stamps:
    """A Unix time is counted from a whole second within the log, so that no digit is lost."""
    per_second = round(1 / SECONDS[unit]) if is_dated else 1
    origin = int(usual) // per_second if is_dated else 0
    if cells.dtype.kind == "i":
        counts = (cells - origin * per_second).to_numpy(float, na_value=np.nan)
    else:
        counts = values - origin * per_second
        counts[~(np.abs(counts) < 1e19)] = np.nan
    seconds = counts * SECONDS[unit] if unit != "s" else counts
    if is_dated and unit == "s":
        np.round(seconds, 6, out=seconds)  # a float of that size holds no more
    return Stamps(seconds, origin, is_dated, unit=unit)


def _are_days(values: Floats) -> bool:
    """Whether the numbers are round as days, and not as seconds."""

    def are_whole(counts: Floats) -> bool:
        return bool(np.mean(np.abs(counts - np.rint(counts)) < 0.05) > 0.9)

    return are_whole(values * DAY * 1e3) and not are_whole(values * 1e6)


def _unit_question(
    label: str, formats: list[str], may_be_serial: bool, epoch: str | None
) -> Question:
    choices = [Choice(f"its digits are {each}", {"time_format": each}) for each in formats]
    if may_be_serial:
        choices.append(Choice("it counts days, as a spreadsheet does", {"time_format": "excel"}))
    for unit in [epoch] if epoch else _UNITS:
        choices.append(Choice(f"it counts {unit}", {"clock_unit": unit}))
    return Question(f"the clock in {label} states no unit", choices)
