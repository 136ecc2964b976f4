"""Dates and times of day as text. One format must serve a whole column."""

import calendar
import datetime
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError, brief
from aoi_env.logs.questions import Choice, Question

DAY = 86_400
_COMMON_YEAR = 2001  # stands in where the dates have no year
_LEAP_YEAR = 2000
_MOST_UNREADABLE = 0.01

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?( ?Z| ?[-+]\d\d(:?\d\d)?)?)?")
_NEARLY_ISO = {",": ".", " UTC": "Z"}
_ORNAMENT = re.compile(
    r" m=[-+][\d.]+$| \([^()]*\)$|(?<=\d)\[[\w/+-]+\]$|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ",
    re.IGNORECASE,
)
_HALF_DAY = re.compile(r"(?<=\d) ?([ap])\.? ?m\b\.?", re.IGNORECASE)
_TIME = re.compile(
    r"(?:(?<=\d{4}:)|(?<![\d:]))(?P<hour>\d\d?):\d\d(?P<seconds>:\d\d)?"
    r"|(?<=\d[ T_|])\d\d?(?P<mark>[.-])\d\d(?P=mark)\d\d(?![ T_|]\d)"
    r"|(?:(?<=\d[ T_-])\d{6}|^\d{14}|^\d{5,6}(?=[.,]\d+$))(?P<packed>)(?!\d)"
)
_AFTER_THE_TIME = re.compile(
    r"(?:[.,:](?P<fraction>\d+))?(?P<half> [AP]M)?"
    r"(?: ?(?:GMT|UTC)?(?P<offset>[-+]\d\d?(?::?\d\d)?)\b)?(?: ?(?P<zone>[A-Z]{1,5})\b)?"
)
_FIELD = re.compile(r"\d+|[^\W\d_]{3,}")
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
# Hours east of UTC. An abbreviation that several zones share, such as IST, is left out.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8},
    "PDT": -7,
}


@dataclass(frozen=True)
class Stamps:
    """A clock's readings, as seconds from `origin`, with NaN where a cell gives none."""

    seconds: Floats
    origin: int = 0
    is_dated: bool = False  # then the origin is a Unix time
    is_local: bool = False  # it has dates and no zone, and is read as if in UTC
    period: int = 0  # after so many seconds it comes round, as it lacks the date or the year
    unit: str = "s"  # in which it was written
    tick: int = 1  # the seconds of its smallest field, at most a minute
    time_format: str = ""  # without a year that stood in for a missing one
    doubt: Question | None = None  # what must be answered before it can be dated

    def since(self, earlier: "Stamps") -> Floats:
        return self.seconds - earlier.seconds + (self.origin - earlier.origin)


def of_datetimes(moments: pd.DatetimeIndex, is_local: bool) -> Stamps:
    per_second = int(np.timedelta64(1, "s") / np.timedelta64(1, moments.unit))
    is_missing = moments.isna()
    ticks = moments.asi8
    origin = 0 if is_missing.all() else int(ticks[is_missing.argmin()]) // per_second
    seconds = np.subtract(ticks, origin * per_second, out=np.empty(len(ticks)), dtype=np.int64)
    seconds /= per_second
    seconds[is_missing] = np.nan
    return Stamps(seconds, origin, is_dated=True, is_local=is_local)


def read(cells: Any, label: str, time_format: str | None = None) -> Stamps:
    """Read an array of texts, in which a blank is no `str`."""
    spread = [*cells[:: max(1, len(cells) // 200)], *cells[-2:-1]]
    examples = [cell for cell in spread if isinstance(cell, str)]
    if time_format is None and (stamps := _as_iso(cells, examples)):
        return stamps
    codes, texts = pd.factorize(cells)
    stamps = _read_distinct([str(text) for text in texts], label, time_format)
    return replace(stamps, seconds=np.append(stamps.seconds, np.nan)[codes])


def fits(texts: list[str], time_format: str) -> bool:
    """Whether a format of digits alone reads all these."""
    width = _width(time_format)
    are_as_wide = all(width - 1 <= len(text.partition(".")[0]) <= width for text in texts)
    return are_as_wide and not _unread(_Tidied(texts).read(time_format))


def _as_iso(cells: Any, examples: list[str]) -> Stamps | None:
    """The quick way, which seldom makes a string anew."""
    for written, standard in _NEARLY_ISO.items():
        if examples and all(written in cell and cell[4:5] == "-" for cell in examples):
            examples = [cell.replace(written, standard) for cell in examples]
            cells = pd.Series(cells, dtype=object).str.replace(written, standard).to_numpy(object)
    shapes = [_ISO.fullmatch(cell) for cell in examples]
    has_zone = {bool(shape[4]) for shape in shapes if shape}
    if len(has_zone) != 1 or not all(shapes):
        return None
    index = pd.Index(cells, dtype=object, copy=False)
    moments = pd.to_datetime(index, format="ISO8601", utc=True, errors="coerce", cache=False)
    stamps = of_datetimes(moments, is_local=not has_zone.pop())
    if not _are_few(pd.notna(cells[np.isnan(stamps.seconds)]).sum(), len(cells)):
        return None
    return stamps if any(shape and shape[2] for shape in shapes) else replace(stamps, tick=60)


def _read_distinct(texts: list[str], label: str, time_format: str | None) -> Stamps:
    tidied = _Tidied(texts)
    if tidied.mixes_zones:
        raise InputError(f"{label} states a zone in only some rows; split the log there")
    if time_format:
        both = tidied.read(time_format), _parsed(texts, time_format)
        readings = {time_format: min(both, key=_unread)}
    else:
        readings = {each: tidied.read(each) for each in tidied.formats()}
    least = min(map(_unread, readings.values()), default=len(texts))
    best = {each: stamps for each, stamps in readings.items() if _unread(stamps) == least}
    if least == len(texts) or not _are_few(least, len(texts)):
        unread = np.isnan(next(iter(best.values())).seconds).argmax() if best else 0
        example = brief(texts[unread]) if texts else "nothing"
        fault = f"does not fit {time_format!r}" if time_format else "fits no known format"
        raise InputError(
            f"{label} holds {example}, which {fault}; give --time-format, as in "
            "'%d/%m/%Y %H:%M:%S', or another --clock-column"
        )
    return _the_one_reading(best, label, texts)


def _the_one_reading(readings: dict[str, Stamps], label: str, texts: list[str]) -> Stamps:
    """Formats that give the same intervals give the same ages, and leave only the date open."""
    # With the day taken for the year, each midnight would bring a leap of a year.
    steady = {
        key: each for key, each in readings.items() if not (np.abs(_steps(each)) > 364 * DAY).any()
    }
    readings = steady or readings
    first, *others = readings.values()
    if not others:
        return first
    row = int(np.isnan(first.seconds).argmin())
    choices = [
        Choice(f"{brief(texts[row])} is {_described(stamps, row)}", {"time_format": time_format})
        for time_format, stamps in readings.items()
    ]
    question = Question(f"the dates in {label} can be read in {len(readings)} ways", choices)
    if not all(np.allclose(_steps(first), _steps(each), 0, 1e-3, True) for each in others):
        raise question
    return replace(first, is_dated=False, is_local=False, doubt=question)


def _steps(stamps: Stamps) -> Floats:
    """The seconds from each reading to the next, which may be past New Year."""
    steps = np.diff(stamps.seconds)
    return np.where(
        np.abs(steps) > 0.9 * stamps.period, steps - np.sign(steps) * stamps.period, steps
    )


def _described(stamps: Stamps, row: int) -> str:
    moment = pd.Timestamp(stamps.origin + int(stamps.seconds[row]), unit="s")
    day = f"{moment.day} {moment.month_name()}"
    if stamps.period:
        return f"{day}, in a {'leap' if moment.is_leap_year else 'common'} year"
    return f"{day} {moment.year}"


def _unread(stamps: Stamps) -> int:
    return int(np.isnan(stamps.seconds).sum())


def _are_few(unread: int, count: int) -> bool:
    return unread <= max(_MOST_UNREADABLE * count, 1 if count > 9 else 0)


def _width(time_format: str) -> int:
    return len(datetime.datetime(2000, 10, 10).strftime(time_format))


def _parsed(texts: list[str], time_format: str) -> Stamps:
    """A format that lacks the year may begin with one, as in `2024 %b %d %H:%M:%S`."""
    has_day = bool(re.search("%[djcxs]", time_format))
    stated = re.match(r"(\d{4}) ", time_format)
    period = 0 if has_day else DAY
    if has_day and not re.search("%[YyGcx]", time_format):
        year = int(stated[1]) if stated else _COMMON_YEAR
        period = (366 if calendar.isleap(year) else 365) * DAY
        texts = [f"{year} {text}" for text in texts]
        time_format = time_format[5:] if stated else time_format
    try:
        full_format = f"%Y {time_format}" if period > DAY else time_format
        moments = pd.to_datetime(texts, format=full_format, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format cannot be used: {error}") from None
    stamps = of_datetimes(moments, is_local=has_day and "%z" not in time_format.lower())
    if not has_day:
        stamps = replace(stamps, origin=stamps.origin % DAY)
    is_dated = not period or bool(stated and int(stated[1]) > _COMMON_YEAR)
    tick = 1 if "%S" in time_format else 60
    is_local = stamps.is_local and is_dated
    return replace(
        stamps,
        is_dated=is_dated,
        is_local=is_local,
        period=period,
        tick=tick,
        time_format=time_format,
    )


class _Tidied:
    """Texts without what formats handle badly: ornaments, fractions of a second and zones."""

    def __init__(self, texts: list[str]) -> None:
        self._texts: list[str] = []
        self._fractions = np.zeros(len(texts))
        zones = [self._add(text) for text in texts]
        known = _ZONES | ({"CST": -6} if "CDT" in zones else {})
        hours = {zone: _hours_east(zone, known) for zone in set(zones)}
        offsets = np.array([hours[zone] for zone in zones], float) * 3600
        has_zones = _are_few(int(np.isnan(offsets).sum()), len(texts))
        self.mixes_zones = not has_zones and "" in zones and not np.isnan(offsets).all()
        self._offsets = offsets if has_zones else None

    def _add(self, text: str) -> str:
        """Keep the text, and give its zone."""
        text = " ".join(unicodedata.normalize("NFKC", text).split())
        if text[:1] in "[('\"":
            text = text.strip("[]()'\"")
        text = _ORNAMENT.sub("", text).replace("Sept ", "Sep ")
        text = _HALF_DAY.sub(lambda half: f" {half[1].upper()}M", text)
        time = _TIME.search(text)
        after = _AFTER_THE_TIME.match(text, time.end()) if time else None
        if not (time and after) or (after["fraction"] and time["hour"] and not time["seconds"]):
            self._texts.append(text)
            return ""
        self._fractions[len(self._texts)] = float(f"0.{after['fraction'] or 0}")
        self._texts.append(text[: time.end()] + (after["half"] or "") + text[after.end() :])
        return after["offset"] or after["zone"] or ""

    def formats(self) -> list[str]:
        examples = self._texts[:: max(1, len(self._texts) // 8)]
        return list(dict.fromkeys(each for text in examples for each in _formats_of(text)))

    def read(self, time_format: str) -> Stamps:
        texts = self._texts
        if re.fullmatch("(%[yYmdHMS])+", time_format):  # a number has lost its leading zeros
            width = _width(time_format)
            texts = [text.zfill(width) for text in texts]
        stamps = _parsed(texts, time_format)
        seconds = stamps.seconds + self._fractions
        if self._offsets is None:
            return replace(stamps, seconds=seconds)
        return replace(stamps, seconds=seconds - self._offsets, is_local=False)


def _hours_east(zone: str, known: dict[str, int]) -> float:
    with suppress(ValueError):
        digits = zone[1:].replace(":", "")
        hours = int(digits) if len(digits) < 3 else int(digits[:-2]) + int(digits[-2:]) / 60
        return -hours if zone[0] == "-" else hours
    return known.get(zone, np.nan)


def _formats_of(text: str) -> list[str]:
    """The formats that a tidied text may have. They differ in the order of the date's fields."""
    if len(text) > 80 or "%" in text or "{" in text or "}" in text:
        return []
    if time := _TIME.search(text):
        before = text[: time.start()]
        after = text[time.end() :]
        if len(time[0]) == 14:
            return ["%Y%m%d%H%M%S"]
        mark = ":" if time["hour"] else time["mark"] or ""
        fields = ["%H", "%M"] if time["hour"] and not time["seconds"] else ["%H", "%M", "%S"]
        of_day = mark.join(fields)
        if after.startswith((" AM", " PM")):
            of_day = of_day.replace("%H", "%I") + " %p"
            after = after[3:]
    else:
        before = text
        of_day = ""
        after = ""
    found = _FIELD.findall(f"{before} {after}")
    if not found:
        return [of_day] if of_day and not (before or after) else []
    template = _FIELD.sub("{}", before) + of_day + _FIELD.sub("{}", after)
    orders = _date_orders(found, is_dotted=bool(re.match(r"\d+\. ?\d+\.", before)))
    formats = [template.format(*order.split()) for order in orders]
    if len(found) == 2:
        return [f"{year} {each}" for each in formats for year in (_COMMON_YEAR, _LEAP_YEAR)]
    return formats


def _date_orders(fields: list[str], is_dotted: bool) -> list[str]:
    """Nobody writes the month first with dots, or the day between the year and the month."""
    kinds = ""
    for text in fields:
        if text.isdecimal():
            kinds += {1: "n", 2: "n", 4: "Y", 8: "P"}.get(len(text), "?")
        else:
            kinds += "?" if text[:3].lower() not in _MONTHS else "b" if len(text) == 3 else "B"
    month = "%B" if "B" in kinds else "%b"
    orders = {
        "P": ["%Y%m%d"],
        "Ynn": ["%Y %m %d"],
        "nnY": ["%d %m %Y", "%m %d %Y"],
        "nnn": ["%d %m %y", "%y %m %d", "%m %d %y"],
        "nn": ["%d %m", "%m %d"],
        "Ybn": [f"%Y {month} %d"],
        "nbY": [f"%d {month} %Y"],
        "bnY": [f"{month} %d %Y"],
        "nbn": [f"%d {month} %y", f"%y {month} %d"],
        "bnn": [f"{month} %d %y"],
        "nb": [f"%d {month}"],
        "bn": [f"{month} %d"],
    }.get(kinds.replace("B", "b"), [])
    return [order for order in orders if not (is_dotted and order.startswith("%m"))]
