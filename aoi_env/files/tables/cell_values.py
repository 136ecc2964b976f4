"""What a cell holds: a number as people write it, a mark for no value, or a column's heading."""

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

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GROUPERS = " '’\u00a0\u202f\u2009"
_NUMBER = re.compile(
    rf"(?P<sign>[-+−]?)(?P<digits>[.,]?[0-9][0-9.,]*(?:[{_GROUPERS}][0-9]{{3}}[0-9.,]*)*)"
    r"(?P<exponent>[eE][-+]?[0-9]+)?\s*(?P<unit>%|[^\W\d_]*)"
)
_ACCOUNTANTS_NEGATIVE = re.compile(r"\(([0-9.,]+)\)|([0-9.,]+)-")
_WRITTEN_WITH = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPERS}][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]{'+' if mark == ',' else '*'})?"
    )
    for mark, other in (".,", ",.")
}
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}(?![.\d])|\d{1,2}:\d\d(?::\d\d|$|\s)")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SQUARED = re.compile(r"(\^|\*\*)?[2²]$")


class Quantity(NamedTuple):
    value: float
    unit: str | None  # a unit of time, or "%"


def _readings(cell: str) -> dict[str, Quantity]:
    """The cell's value under each decimal mark that makes it a number."""
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    match = _NUMBER.fullmatch(cell.removeprefix("'")) if len(cell) < 400 else None
    if match is None:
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


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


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
        found = _readings(cell)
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


class Heading(NamedTuple):
    text: str
    words: tuple[str, ...]  # in lower case, without the unit
    unit: str | None

    @property
    def key(self) -> str:
        return "".join(self.words)

    @property
    def bare_text(self) -> str:
        """Without a unit in brackets."""
        return _BRACKETS.sub(lambda match: "" if unit_of(match[1]) else match[0], self.text).strip()

    @classmethod
    def of(cls, text: str) -> "Heading":
        text = " ".join(text.translate(_FULL_WIDTH).split())
        bracketed = "".join(_BRACKETS.findall(text)[-1:])
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETS.sub(" ", text))
        words = re.findall(r"[^\W_]+|%", re.sub(r"\^2\b", "²", spaced).lower())
        unit = unit_of(bracketed)
        if not unit and len(words) > 1 and words[-1] != "min" and (unit := unit_of(words[-1])):
            words = words[:-2] if len(words) > 2 and words[-2] == "in" else words[:-1]
        return cls(text, tuple(words), unit)


def unit_of(text: str) -> str | None:
    text = text.strip().removeprefix("in ")
    is_percent = text.lower() in ("%", "percent", "pct")
    return "%" if is_percent else time_unit(_SQUARED.sub("", text))
