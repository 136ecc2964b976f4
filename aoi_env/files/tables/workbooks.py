"""The rows of an xlsx sheet, as the text that its user sees."""

import datetime
import io
import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from aoi_env._support.errors import InputError, unknown
from aoi_env.files import npz
from aoi_env.files.tables import number_formats
from aoi_env.files.tables.markup import Markup
from aoi_env.files.tables.options import TableOptions
from aoi_env.files.tables.splitting import Row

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
        npz.check_unpacked_size(content)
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
    return number_formats.shown(cell.value, code, epoch)
