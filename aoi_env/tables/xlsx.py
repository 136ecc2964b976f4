"""The rows of an xlsx sheet, as the text that its user sees."""

import datetime
import functools
import io
import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.errors import InputError, unknown
from aoi_env.tables.cells import UNCOMPUTED, TableOptions, is_number, unit_of
from aoi_env.tables.content import check_unpacked_size
from aoi_env.tables.layout import Row

log = logging.getLogger(__name__)


_ROWS_TRIED, _COLUMNS_TRIED = 200, 256


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or protected Excel file; save it as xlsx or CSV")
    return content.startswith(b"PK\x03\x04")


def sheet_rows(content: bytes, name: str, options: TableOptions) -> Iterator[Row]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    try:
        check_unpacked_size(content)
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book: Any = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some writers state them wrongly
        title = options.sheet or _only_table(sheets, name, options)
        if title not in sheets:
            raise unknown("sheet", title, sheets)
        book._date_formats = set()  # or openpyxl would round each duration to a millisecond
        sheet = sheets[title]
        with sheet._get_source() as source:
            markup = Markup(source.read(), name)
        in_days = _columns_in_days(sheet, name)
        for number, row in enumerate(sheet.iter_rows(), 1):
            # One stray cell makes a row 16,384 wide, so the empty ones must cost next to nothing.
            cells = ["" if c is EMPTY_CELL else _text(c, in_days, book.epoch) for c in row]
            yield number, markup.applied(number, cells)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its parsers' many errors through
        raise InputError(f"it is not a readable xlsx file ({error}); save it again") from None


def _columns_in_days(sheet: Any, name: str) -> set[int]:
    """Pandas writes a time delta as a fraction of a day, in a format that shows it as 0."""
    columns = defaultdict(list)
    for row in sheet.iter_rows(max_row=_ROWS_TRIED, max_col=_COLUMNS_TRIED):
        for cell in row:
            if cell.value and _is_number(cell.value) and cell.number_format == "0":
                columns[cell.column].append(cell.value)
    found = {
        column
        for column, values in columns.items()
        if np.median(np.abs(values)) < 0.5
        and 2 * sum(float(f"{value:.9g}") != value for value in values) > len(values)
    }
    for column in sorted(found):
        log.info(f"{name}: column {column} is read as pandas' time deltas, in days")
    return found


def _only_table(sheets: dict[str, Any], name: str, options: TableOptions) -> str:
    def holds_numbers(sheet: Any) -> bool:
        rows = sheet.iter_rows(max_row=_ROWS_TRIED, values_only=True)
        return any(isinstance(v, int | float | datetime.timedelta) for row in rows for v in row)

    tables = [title for title, sheet in sheets.items() if holds_numbers(sheet)] or [*sheets][:1]
    if len(tables) > 1:
        raise InputError(
            f"several sheets hold numbers ({', '.join(tables)}); "
            f"choose one with {options.spell('sheet', 'NAME')}"
        )
    if len(sheets) > 1:
        log.info(f"{name}: reading the sheet {tables[0]!r}")
    return tables[0]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _text(cell: Any, in_days: set[int], epoch: datetime.datetime) -> str:
    if not _is_number(cell.value):
        return "" if cell.value is None else str(cell.value)
    code = "[h]:mm:ss" if cell.column in in_days else cell.number_format or "General"
    return shown(cell.value, code, epoch)


_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c (?P<keys>[^<>]*+)>\s*+<(?:\w+:)?f\b[^<>]*+>[^<]*+(?:</(?:\w+:)?f>)?\s*+"
    rb"(?:<(?:\w+:)?v>(?P<value>[^<]*+))?"
)
_PLACE = re.compile(rb'\br="([A-Z]{1,3})(\d+)"')
_HIDDEN = re.compile(rb'row [^<>]*hidden="(?:1|true)"')
_WIDEST_MERGE = 1024


class Markup:
    def __init__(self, sheet: bytes, name: str) -> None:
        self._merges: dict[int, list[tuple[range, int]]] = defaultdict(list)  # by their first row
        for first, top, last, bottom in _MERGED.findall(sheet):
            columns = range(_column(first), _column(last) + 1)[:_WIDEST_MERGE]
            self._merges[int(top)].append((columns, int(bottom)))
        self._open: list[tuple[range, int, str]] = []
        self._uncomputed: dict[int, list[int]] = defaultdict(list)
        formulas = _FORMULA.findall(sheet) if b"f>" in sheet else []
        # XlsxWriter stores 0 for every formula, until a spreadsheet computes them.
        is_zeroed = len(formulas) > 1 and all(value == b"0" for _, value in formulas)
        for keys, value in formulas:
            is_blank = not value and b't="str"' not in keys
            if (is_blank or is_zeroed) and (place := _PLACE.search(keys)):
                self._uncomputed[int(place[2])].append(_column(place[1]))
        if hidden := len(_HIDDEN.findall(sheet)):
            log.warning(f"{name}: its hidden rows ({hidden:,}) are read too; else delete them")

    def applied(self, row: int, cells: list[str]) -> list[str]:
        """Rows must come in order. Merged text fills its range, and a number its column of it."""
        for column in self._uncomputed.get(row, ()):
            cells += [""] * (column + 1 - len(cells))
            cells[column] = UNCOMPUTED
        for columns, bottom in self._merges.get(row, ()):
            if text := "".join(cells[columns.start : columns.start + 1]):
                self._open.append((columns[:1] if is_number(text) else columns, bottom, text))
        self._open = [merge for merge in self._open if merge[1] >= row]
        for columns, _, text in self._open:
            cells += [""] * (columns.stop - len(cells))
            cells[columns.start : columns.stop] = [text] * len(columns)
        return cells


def _column(letters: bytes) -> int:
    from openpyxl.utils import column_index_from_string

    return column_index_from_string(letters.decode()) - 1


_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[(?![hms]+\])[^\]]*\]', re.IGNORECASE)
_THOUSANDS = re.compile(r"[0#?](,+)(?![0#?,])")
_DAY = 86_400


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


def shown(value: float, code: str, epoch: datetime.datetime) -> str:
    kind, factor, unit = _parsed(code)
    if kind != "number" and 0 <= value < 2e6:
        delta = datetime.timedelta(seconds=round(value * _DAY, 6))
        if kind == "elapsed":
            return str(delta) if delta.days else f"0 days {delta}"
        return str(epoch + delta) if kind == "date" or delta.days else str(delta)
    text = repr(value if factor == 1 else float(f"{factor * value:.15g}"))
    # A fourth decimal keeps a stored number from ever reading as thousands.
    return (f"{text}0" if text[-4:-3] == "." and "e" not in text else text) + unit
