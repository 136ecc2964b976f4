"""The rows of an xlsx sheet, as the text that its user sees.

openpyxl finds the sheets and their styles. The cells are streamed from the XML here, since openpyxl
takes several times as long over them, and leaves out merged cells and which cells are formulas.
"""

import datetime
import functools
import io
import itertools
import logging
import re
import statistics
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

from aoi_env._util import progress
from aoi_env._util.errors import MAX_SHEET_ROWS, InputError, unknown
from aoi_env.tables.cells import UNCOMPUTED, OpenDialectError, TableOptions, is_number, unit_of
from aoi_env.tables.content import check_unpacked_size
from aoi_env.tables.layout import Row

log = logging.getLogger(__name__)

_ROWS_TRIED = 200
_WIDEST_MERGE = 1024
_BLOCK = 1 << 22
_DAY = 86_400
_ELAPSED = "[h]:mm:ss"

_NAMESPACE = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_ROW = _NAMESPACE + "row"
_VALUE = _NAMESPACE + "v"
_FORMULA = _NAMESPACE + "f"
_STRING = _NAMESPACE + "si"
_TEXT = _NAMESPACE + "t"
_RUN = _NAMESPACE + "r"

_ROW_END = re.compile(rb"</(?:\w+:)?row>")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)"')
_HIDDEN = re.compile(rb'row [^<>]*hidden="(?:1|true)"')
_FORMULA_VALUE = re.compile(
    rb"<(?:\w+:)?f\b[^<>]*+>[^<]*+(?:</(?:\w+:)?f>)?\s*+(?:<(?:\w+:)?v>([^<]*+))?"
)
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[(?![hms]+\])[^\]]*\]', re.IGNORECASE)
_THOUSANDS = re.compile(r"[0#?](,+)(?![0#?,])")


def is_workbook(start: bytes) -> bool:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or protected Excel file; save it as xlsx or CSV")
    return start.startswith(b"PK\x03\x04")


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have many errors
        raise InputError(f"it is not a readable xlsx file ({error}); save it again") from None


class Workbook:
    """The sheet of a workbook that holds the table.

    Attributes:
        line_count: How many rows the sheet stores. Its own statement of its size is not believed.
    """

    def __init__(self, content: bytes, name: str, options: TableOptions) -> None:
        from openpyxl.reader.excel import ExcelReader
        from openpyxl.styles.stylesheet import apply_stylesheet

        self.line_count = 0
        self._name = name
        self._merges = _Merges()
        with _refusing_damage(), warnings.catch_warnings(action="ignore"):  # about styles
            check_unpacked_size(content)
            self._package: Any = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
            self._package.read_manifest()
            self._package.read_workbook()
            apply_stylesheet(self._package.archive, self._package.wb)
            self._codes = _number_formats(self._package.wb)
            self._sheet = self._chosen_sheet(options)
            self._scan()

    def rows(self) -> Iterator[Row]:
        with _refusing_damage():
            self._shared_strings = self._read_strings()
            self._in_days = self._columns_in_days()
            last = 0
            for row in self._elements(self._sheet, _ROW):
                number = int(float(row.get("r") or last + 1))
                _check_rows(number)
                for missing in range(last + 1, number):
                    yield missing, self._merges.applied(missing, [])
                yield number, self._merges.applied(number, self._texts(row))
                last = number

    def _texts(self, row: Element) -> list[str]:
        texts: list[str] = []
        for column, cell in _placed(row):
            if text := self._text(cell, column):
                if column != len(texts):
                    texts += [""] * (column - len(texts))
                texts[column : column + 1] = [text]
        return texts or [""]

    def _text(self, cell: Element, column: int) -> str:
        kind = cell.get("t", "n")
        value = cell.findtext(_VALUE)
        if kind == "inlineStr":
            return "".join(map(_text_in, cell))
        may_be_uncomputed = self._is_zeroed or (not value and kind != "str")
        if may_be_uncomputed and cell.find(_FORMULA) is not None:
            return UNCOMPUTED
        if not value:
            return ""
        if kind == "n":
            code = self._codes.get(cell.get("s", "0"), "General")
            code = _ELAPSED if column in self._in_days else code
            return _shown(value, code, self._package.wb.epoch)
        if kind == "s":
            return self._shared_strings[int(value)]
        if kind == "b":
            return str(bool(int(value)))
        if kind == "d":
            from openpyxl.utils.datetime import from_ISO8601

            return str(from_ISO8601(value))
        return value

    def _elements(self, part: str, tag: str) -> Iterator[Element]:
        with self._package.archive.open(part) as source:
            for _, element in iterparse(source):
                if element.tag == tag:
                    yield element
                    element.clear()

    def _blocks(self) -> Iterator[bytes]:
        """The sheet's XML, in parts that each end with a row, but for the last."""
        rest = b""
        with self._package.archive.open(self._sheet) as source:
            while block := source.read(_BLOCK):
                rows, end, later = block.rpartition(b"row>")
                if end:
                    yield rest + rows + end
                    rest = b""
                rest += later
        yield rest

    def _chosen_sheet(self, options: TableOptions) -> str:
        sheets: dict[str, str] = {
            sheet.name: link.target
            for sheet, link in self._package.parser.find_sheets()
            if link.target in self._package.valid_files and "chartsheet" not in link.Type
        }
        if options.sheet:
            if options.sheet not in sheets:
                raise unknown("sheet", options.sheet, sheets)
            return sheets[options.sheet]
        titles = [title for title, part in sheets.items() if any(self._first_numbers(part))]
        if len(titles) > 1:
            raise OpenDialectError(
                f"several sheets hold numbers ({', '.join(titles)}); "
                f"choose one with {options.spell('sheet', 'NAME')}",
                [("sheet", title) for title in titles],
            )
        title = (titles or list(sheets))[0]
        if len(sheets) > 1:
            log.info(f"{self._name}: reading the sheet {title!r}")
        return sheets[title]

    def _first_numbers(self, part: str) -> Iterator[tuple[int, float, str]]:
        """The column, value and format of each number in a sheet's first rows that is no date."""
        for row in itertools.islice(self._elements(part, _ROW), _ROWS_TRIED):
            for column, cell in _placed(row):
                value = cell.findtext(_VALUE)
                code = self._codes.get(cell.get("s", "0"), "General")
                is_instant = _parsed(code).kind in ("date", "time")
                if value and cell.get("t", "n") in ("n", "b") and not is_instant:
                    yield column, float(value), code

    def _scan(self) -> None:
        """Count the rows, and find what is merged, hidden or not computed, without parsing."""
        hidden = 0
        formulas: Counter[bytes] = Counter()  # by their stored values
        for block in self._blocks():
            if end := _ROW_END.search(block):
                self.line_count += block.count(end[0])
                _check_rows(self.line_count)
            for first, top, last, bottom in _MERGED.findall(block):
                columns = range(_column(first.decode()), _column(last.decode()) + 1)
                self._merges.add(columns[:_WIDEST_MERGE], int(top), int(bottom))
            if b"hidden=" in block:
                hidden += len(_HIDDEN.findall(block))
            if b"f>" in block and formulas.keys() <= {b"0"}:
                formulas.update(_FORMULA_VALUE.findall(block))
        # XlsxWriter stores 0 for every formula, until a spreadsheet computes them.
        self._is_zeroed = formulas[b"0"] == formulas.total() > 1
        if hidden:
            log.warning(
                f"{self._name}: its hidden rows ({hidden:,}) are read too; else delete them"
            )

    def _read_strings(self) -> list[str]:
        """The texts that cells refer to by number."""
        from openpyxl.xml.constants import SHARED_STRINGS

        part = self._package.package.find(SHARED_STRINGS)
        if part is None:
            return []
        strings = []
        with progress.task(f"opening {self._name}") as advance:
            for string in self._elements(part.PartName[1:], _STRING):
                strings.append(_text_in(string).replace("x005F_", ""))
                if len(strings) % 10_000 == 0:
                    advance(10_000)
        return strings

    def _columns_in_days(self) -> set[int]:
        """Pandas writes a time delta as a fraction of a day, in a format that shows it as 0."""
        columns = defaultdict(list)
        for column, value, code in self._first_numbers(self._sheet):
            if value and code == "0":
                columns[column].append(abs(value))
        found = set()
        for column, values in sorted(columns.items()):
            with_many_digits = sum(float(f"{value:.9g}") != value for value in values)
            if statistics.median(values) < 0.5 and 2 * with_many_digits > len(values):
                log.info(
                    f"{self._name}: column {column + 1} is read as pandas' time deltas, in days"
                )
                found.add(column)
        return found


def _check_rows(count: int) -> None:
    if count > MAX_SHEET_ROWS:
        raise InputError(
            f"its sheet has more than the limit of {MAX_SHEET_ROWS:,} rows; save it as CSV, or use "
            "a part of it"
        )


def _number_formats(book: Any) -> dict[str, str]:
    """The code of each style's number format, by the style's number as a cell spells it."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS, BUILTIN_FORMATS_MAX_SIZE

    codes = BUILTIN_FORMATS | dict(enumerate(book._number_formats, BUILTIN_FORMATS_MAX_SIZE))
    return {
        str(number): codes.get(style.numFmtId) or "General"
        for number, style in enumerate(book._cell_styles)
    }


@functools.lru_cache(maxsize=1 << 14)
def _column(letters: str) -> int:
    from openpyxl.utils import column_index_from_string

    return column_index_from_string(letters) - 1


def _placed(row: Element) -> Iterator[tuple[int, Element]]:
    """Each cell with its column. One that does not name its place follows the one before."""
    column = -1
    for cell in row:
        place = cell.get("r")
        column = _column(place.rstrip("0123456789")) if place else column + 1
        yield column, cell


def _text_in(string: Element) -> str:
    """A string's text, which may come in runs of different fonts."""
    plain = string.findtext(_TEXT) or ""
    return plain + "".join([run.findtext(_TEXT) or "" for run in string.findall(_RUN)])


class _Merges:
    """Merged text fills its range, and a merged number its column of that range."""

    def __init__(self) -> None:
        self._by_top: dict[int, list[tuple[range, int]]] = defaultdict(list)
        self._open: list[tuple[range, int, str]] = []

    def add(self, columns: range, top: int, bottom: int) -> None:
        self._by_top[top].append((columns, bottom))

    def applied(self, row: int, cells: list[str]) -> list[str]:
        """A row's cells, with the merged ones filled in. Rows must come in order."""
        if not self._by_top:
            return cells
        for columns, bottom in self._by_top.get(row, ()):
            if text := "".join(cells[columns.start : columns.start + 1]):
                self._open.append((columns[:1] if is_number(text) else columns, bottom, text))
        self._open = [merge for merge in self._open if merge[1] >= row]
        for columns, _, text in self._open:
            cells += [""] * (columns.stop - len(cells))
            cells[columns.start : columns.stop] = [text] * len(columns)
        return cells


class _Format(NamedTuple):
    kind: str  # "number", "date", "time" or "elapsed"
    factor: float = 1.0
    unit: str = ""


@functools.lru_cache(maxsize=1024)
def _parsed(code: str) -> _Format:
    positive = re.match(r'(?:"[^"]*"|\\.|[^;])*', code)[0]  # type: ignore[index]
    literal = "".join(quoted or escaped for quoted, escaped in _LITERAL.findall(positive))
    bare = _LITERAL.sub("", positive).lower().replace("general", "0")
    if re.search(r"\[[hms]+\]", bare):
        return _Format("elapsed")
    unquoted = re.fullmatch(r"[0#?,. ]*[0#?][,. ]*([a-zµμ]+)", bare)
    if not (unquoted and unit_of(unquoted[1])):
        if re.search("[dy]", bare):
            return _Format("date")
        if re.search("[hms]", bare):
            return _Format("time")
    if "%" in bare:
        return _Format("number", 100.0, "%")
    scale = _THOUSANDS.search(bare)
    unit = unit_of(unquoted[1] if unquoted else literal.strip(" ()[]."))
    # With no unit, a scale goes with a prefix such as k, and the stored number is the true one.
    return _Format("number", 1e-3 ** len(scale[1]) if scale and unit else 1.0, unit or "")


def _shown(stored: str, code: str, epoch: datetime.datetime) -> str:
    """A stored number as text: with the unit that its format shows, and with all its digits."""
    kind, factor, unit = _parsed(code)
    value = int(stored) if stored.lstrip("-").isdecimal() else float(stored)
    if kind != "number" and 0 <= value < 2e6:
        seconds = value * _DAY
        # A date's number is good to some microseconds, and 8:00:00 must not become 7:59:59.999998.
        is_round = kind == "date" and abs(seconds - round(seconds, 3)) < 5e-6
        delta = datetime.timedelta(seconds=round(seconds, 3 if is_round else 6))
        if kind == "elapsed":
            return str(delta) if delta.days else f"0 days {delta}"
        return str(epoch + delta) if kind == "date" or delta.days else str(delta)
    text = repr(value if factor == 1 else float(f"{factor * value:.15g}"))
    # A fourth decimal keeps a stored number from ever reading as thousands.
    return (f"{text}0" if text[-4:-3] == "." and "e" not in text else text) + unit
