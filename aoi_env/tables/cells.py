"""What a cell holds: a number or a duration as people write it, no value, or a heading."""

import functools
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from aoi_env._util import checks
from aoi_env._util.errors import InputError, brief, unknown
from aoi_env.tables.units import time_unit

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " ", "none": ""}
DECIMAL_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class TableOptions:
    """What a user can say about how to read a table."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        for key, choices in (("delimiter", DELIMITERS), ("decimal", DECIMAL_MARKS)):
            value = getattr(self, key)
            if value is not None and value not in (*choices, *choices.values()):
                raise unknown(key, value, choices)
            object.__setattr__(self, key, choices.get(value, value))
        if self.encoding is not None:
            object.__setattr__(self, "encoding", str(self.encoding))  # 1252 is an encoding
        if self.header is not None:
            checks.flag("header", self.header)

    def spell(self, key: str, value: str) -> str:
        """How a message gives an option."""
        return f"FILE:{key}={value}"


NO_VALUE = frozenset(["", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"])
NO_VALUE |= {"-nan"}  # as C prints it
FAILURES = frozenset(
    ["*", "inf", "lost", "loss", "timeout", "time out", "timed out", "fail", "failed", "drop"]
) | {"dropped", "unreachable", "request timed out", "request timed out."}
NO_TIME = NO_VALUE | FAILURES
UNCOMPUTED = "=\uffff"  # stands for a formula with no stored value; no workbook can hold this

FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GROUPERS = " '’\u00a0\u202f\u2009"
_NUMBER = re.compile(
    rf"(?P<sign>[-+−]?)(?P<digits>[.,]?[0-9][0-9.,]*(?:[{_GROUPERS}][0-9]{{3}}[0-9.,]*)*)"
    r"(?P<exponent>[eE][-+]?[0-9]+)?\s*(?P<unit>%|[^\W\d_]*)"
)
_ADDRESS = re.compile(r"([12]?\d?\d\.){3}[12]?\d?\d")
_STAMP_IN_BRACKETS = re.compile(r"\(((?:0\d+|\d{9,})\.\d+)\)")  # as candump writes one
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
_CELLS_SAMPLED = 1000
_MOST_GROUPED = 0.9  # of a column's numbers, beyond which the others may be strays
_SMALL_INTEGER = re.compile(r"\d{1,3}(?![\d.,]).*")
_INTEGERS_TO_SHOW_GROUPS = 3  # as one or two may stand for a loss or a timeout


class OpenDialectError(InputError):
    """A file can be read in several ways.

    Args:
        message: What is open, and how to settle it.
        answers: For each way, the key of `TableOptions` and the value that choose it.
    """

    def __init__(self, message: str, answers: Iterable[tuple[str, str]] = ()) -> None:
        super().__init__(message)
        self.answers = list(answers)


class Quantity(NamedTuple):
    """A number, with its unit of time if it has one."""

    value: float
    unit: str | None  # a unit of time, or "%"


@functools.lru_cache(maxsize=4096)
def _readings(cell: str) -> dict[str, Quantity]:
    """The cell's value under each decimal mark that makes it a number."""
    cell = cell if cell.isascii() else cell.translate(FULL_WIDTH)
    if stamp := _STAMP_IN_BRACKETS.fullmatch(cell):
        cell = stamp[1]
    elif negative := _ACCOUNTANTS_NEGATIVE.fullmatch(cell):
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
    """Whether a cell holds a number or a duration. From one hour on, `H:MM:SS` is a time of day."""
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


def _decimal_mark(cells: list[str], delimiter: str | None) -> str | None:
    """The decimal mark of these cells, where they show one or custom settles it."""
    if marks := marks_shown(cells):
        return marks.pop() if len(marks) == 1 else None
    doubtful = "".join(filter(is_number, cells))
    if "," not in doubtful:
        return "."
    # Semicolons are there to free the comma.
    return "," if delimiter == ";" and "." not in doubtful else None


def _column_mark(
    cells: list[str], delimiter: str | None, table_marks: Collection[str]
) -> str | None:
    """The decimal mark of a whole column, in a table whose columns show `table_marks`.

    Programs mix their ways of writing numbers, and a mark that is wrongly taken to part thousands
    makes a thousandfold error. So neither a stray cell nor another column is enough to show that.
    """
    with_comma = _spread([cell for cell in cells if "," in cell])
    with_point = _spread([cell for cell in cells if "." in cell])
    marked = list(filter(is_number, with_comma + with_point))
    mark = _decimal_mark(marked, delimiter)
    numbers = list(filter(is_number, _spread(cells)))
    if marks_shown(marked):
        grouped = [cell for cell in numbers if mark and mark not in cell and _is_ambiguous(cell)]
        return mark if len(grouped) <= _MOST_GROUPED * len(numbers) else None
    table_mark = next(iter(table_marks)) if len(table_marks) == 1 else None
    if not marked or (table_mark and all(table_mark in cell for cell in marked)):
        return table_mark if marked else mark
    # Beside 970, 12 and 403, cells such as 1,067 that all have three decimals are likely grouped.
    small_integers = {cell for cell in numbers if _SMALL_INTEGER.fullmatch(cell)}
    if len(small_integers) >= _INTEGERS_TO_SHOW_GROUPS:
        return table_mark or ("." if delimiter == "," else None)
    return None if table_mark == "," else mark


def _spread(cells: list[str]) -> list[str]:
    """Some of them, from the first to the last."""
    return cells[:: len(cells) // _CELLS_SAMPLED + 1]


def _is_ambiguous(cell: str) -> bool:
    return len(set(_readings(cell).values())) > 1


class NumberReader:
    """Reads cells. A sample of them settles whether `1,234` has decimals or thousands.

    Args:
        sample: Some of the cells.
        options: What the user has said of the table.
        delimiter: The table's.
        table_marks: If the sample is a whole column, the decimal marks that all columns show.

    Attributes:
        mark: The decimal mark of a cell that could have either. With none, that is refused.
    """

    def __init__(
        self,
        sample: list[str],
        options: TableOptions,
        delimiter: str | None,
        table_marks: Collection[str] | None = None,
    ) -> None:
        self._options = options
        self._may_have_groups = True
        self.mark = options.decimal
        if self.mark is None and table_marks is not None:
            self.mark = _column_mark(sample, delimiter, table_marks)
        elif self.mark is None:
            self.mark = _decimal_mark(sample, delimiter)
            self._may_have_groups = bool(marks_shown(sample))

    def read(self, cell: str) -> Quantity | None:
        if not (found := _readings(cell)):
            return _duration(cell)
        if self._options.decimal:
            return found.get(self._options.decimal)
        if len(set(found.values())) < 2:
            return next(iter(found.values()), None)
        if self.mark and (self.mark in cell or self._may_have_groups):
            return found[self.mark]
        spell = self._options.spell
        raise OpenDialectError(
            f"{brief(cell)} is ambiguous: {found[','].value:g} with a decimal comma, or "
            f"{found['.'].value:g} with a decimal point; settle it with "
            f"{spell('decimal', 'comma')} or {spell('decimal', 'point')}",
            [("decimal", "comma"), ("decimal", "point")],
        )


_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SQUARED = re.compile(r"(\^|\*\*)?[2²]$")
# A rate such as bytes/s, or a word that ends in a capital, such as QoS.
_NO_UNIT = re.compile(
    r"([ _]per[ _]|[ _][kcm]?m[ _/]|(s|bit|pkt|msg|req|[kM][Bb])/)[a-z]+$|[a-z][A-Z]$"
)
_STATISTIC = re.compile(
    r"min(imum)?|max(imum)?|mean|average|avg|median|st(an)?d(ard)?(dev(iation)?)?|stdev|sd|mdev"
    r"|var|variance|p\d{2,3}|\d\d(th|%)(line|pct|percentile)?|count"
)


class Heading(NamedTuple):
    """A column's heading, split into its words and its unit."""

    text: str
    words: tuple[str, ...]  # in lower case, without the unit
    unit: str | None
    above: str = ""  # the upper row of a heading in two rows

    @property
    def key(self) -> str:
        return "".join(self.words)

    @property
    def full_text(self) -> str:
        return f"{self.above} {self.text}".strip()

    @property
    def bare_text(self) -> str:
        """The text without a unit in brackets."""
        return _BRACKETS.sub(lambda match: "" if unit_of(match[1]) else match[0], self.text).strip()

    @property
    def upper(self) -> "Heading":
        return Heading.of(self.above)

    @property
    def leaf(self) -> "Heading":
        """The last part of a dotted heading."""
        return Heading.of(self.text.rpartition(".")[2]) if "." in self.text[:-1] else self

    @property
    def is_statistic(self) -> bool:
        return any(map(_STATISTIC.fullmatch, (self.key, *self.words)))

    @classmethod
    def of(cls, text: str, above: str = "") -> "Heading":
        text = " ".join(text.translate(FULL_WIDTH).split())
        bracketed = "".join(_BRACKETS.findall(text)[-1:])
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETS.sub(" ", text))
        words = re.findall(r"[^\W_]+|%", re.sub(r"\^2\b", "²", spaced).lower())
        unit = unit_of(bracketed)
        may_end_in_unit = len(words) > 1 and words[-1] != "min" and not _NO_UNIT.search(text)
        if may_end_in_unit and (last := unit_of(words[-1])) and unit in (None, last):
            unit = last
            words.pop()
            if len(words) > 1 and words[-1] == "in":
                words.pop()
        return cls(text, tuple(words), unit, " ".join(above.split()))


def unit_of(text: str) -> str | None:
    text = text.strip().removeprefix("in ")
    is_percent = text.lower() in ("%", "percent", "pct")
    return "%" if is_percent else time_unit(_SQUARED.sub("", text))
