"""What a cell holds: a number or a duration as people write it, or a mark for no value."""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from aoi_env._support.errors import InputError, brief
from aoi_env.files.tables.options import TableOptions
from aoi_env.files.units import time_unit

NO_VALUE = frozenset(["", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"])
FAILURES = frozenset(
    ["*", "inf", "lost", "loss", "timeout", "time out", "timed out", "fail", "failed", "drop"]
) | {"dropped", "unreachable", "request timed out", "request timed out."}
NO_TIME = NO_VALUE | FAILURES
UNCOMPUTED = "=\0"  # stands for a formula with no stored value; no file's text holds a null

FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GROUPERS = " '’\u00a0\u202f\u2009"
_NUMBER = re.compile(
    rf"(?P<sign>[-+−]?)(?P<digits>[.,]?[0-9][0-9.,]*(?:[{_GROUPERS}][0-9]{{3}}[0-9.,]*)*)"
    r"(?P<exponent>[eE][-+]?[0-9]+)?\s*(?P<unit>%|[^\W\d_]*)"
)
_ADDRESS = re.compile(r"([12]?\d?\d\.){3}[12]?\d?\d")
_ACCOUNTANTS_NEGATIVE = re.compile(r"\(([0-9.,]+)\)|([0-9.,]+)-")
_WRITTEN_WITH = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPERS}][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]{'+' if mark == ',' else '*'})?"
    )
    for mark, other in (".,", ",.")
}
MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}(?![.\d])|\d{1,2}:\d\d(?::\d\d|$|\s)"
    rf"|(?i:(?:\w+,? )?(?:\d\d?[ /-])?(?:{'|'.join(MONTHS)})\w*[ /-]+\d.*\d:\d\d)"
)
_DURATIONS = (
    re.compile(r"(?:(\d{1,6}) days?,? )?(?:(\d{1,6}):)?(\d\d?):(\d\d(?:[.,]\d{1,12})?)"),
    re.compile(r"P(?:(\d{1,6})D)?T(?:(\d{1,6})H)?(?:(\d{1,6})M)?(\d{1,9}(?:[.,]\d{1,12})?)S"),
)


class Quantity(NamedTuple):
    value: float
    unit: str | None  # a unit of time, or "%"


@functools.lru_cache(maxsize=4096)
def _readings(cell: str) -> dict[str, Quantity]:
    """The cell's value under each decimal mark that makes it a number."""
    cell = cell if cell.isascii() else cell.translate(FULL_WIDTH)
    if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    match = _NUMBER.fullmatch(cell.removeprefix("'")) if len(cell) < 400 else None
    if match is None or _ADDRESS.fullmatch(cell):
        return {}
    unit = "%" if match["unit"] == "%" else time_unit(match["unit"])
    if match["unit"] and not unit:
        return {}
    found = {}
    for mark, form in _WRITTEN_WITH.items():
        if form.fullmatch(match["digits"]):
            digits = re.sub(rf"[^0-9{mark}]", "", match["digits"]).replace(",", ".")
            text = match["sign"].replace("−", "-") + digits + (match["exponent"] or "")
            found[mark] = Quantity(float(text), unit)
    return found


def _duration(cell: str) -> Quantity | None:
    match = _DURATIONS[cell.startswith("P")].fullmatch(cell)
    if match is None or (cell.count(":") == 1 and match[4].isdecimal()):  # hours, or minutes?
        return None
    days, hours, minutes, seconds = (float((p or "0").replace(",", ".")) for p in match.groups())
    return Quantity(((24 * days + hours) * 60 + minutes) * 60 + seconds, "s")


def is_number(cell: str) -> bool:
    """From one hour on, `H:MM:SS` is more likely a time of day."""
    if cell == UNCOMPUTED or _readings(cell):
        return True
    duration = _duration(cell)
    return duration is not None and (duration.value < 3600 or not is_date(cell))


def unit_in(cell: str) -> str | None:
    quantity = next(iter(_readings(cell).values()), None) or _duration(cell)
    return quantity.unit if quantity else None


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    return {next(iter(found)) for cell in cells if len(found := _readings(cell)) == 1}


class NumberReader:
    """Reads cells. A sample of them settles whether `1,234` has decimals or thousands."""

    def __init__(self, sample: list[str], options: TableOptions, delimiter: str | None) -> None:
        self._options = options
        self._marks = {options.decimal} if options.decimal else marks_shown(sample)
        if not self._marks and delimiter == ";":  # semicolons are there to free the comma
            doubtful = "".join(cell for cell in sample if is_number(cell))
            self._marks = {","} if "," in doubtful and "." not in doubtful else set()
        self.is_plain = "," not in self._marks  # whatever `float` takes, it reads rightly

    def read(self, cell: str) -> Quantity | None:
        if not (found := _readings(cell)):
            return _duration(cell)
        if self._options.decimal:
            return found.get(self._options.decimal)
        if len(set(found.values())) < 2:
            return next(iter(found.values()), None)
        if len(self._marks) == 1:
            return found[next(iter(self._marks))]
        if not self._marks and "." in cell:
            return found["."]
        spell = self._options.spell
        raise InputError(
            f"{brief(cell)} is ambiguous: {found[','].value:g} with a decimal comma, or "
            f"{found['.'].value:g} with a decimal point; settle it with "
            f"{spell('decimal', 'comma')} or {spell('decimal', 'point')}"
        )
