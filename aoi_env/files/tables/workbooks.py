"""The rows of an xlsx sheet, as text."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from aoi_env._support.errors import InputError, unknown
from aoi_env.files import npz
from aoi_env.files.tables.options import TableOptions
from aoi_env.files.tables.splitting import Row

log = logging.getLogger(__name__)


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or protected Excel file; save it as xlsx or CSV")
    return content.startswith(b"PK\x03\x04")


def sheet_rows(content: bytes, name: str, options: TableOptions) -> Iterator[Row]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    with _damage_named():
        npz.check_unpacked_size(content)
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some writers state them wrongly
        title = options.sheet or _only_table(sheets, name, options)
        if title not in sheets:
            raise unknown("sheet", title, sheets)
        for number, row in enumerate(sheets[title].iter_rows(), 1):
            # One stray cell makes a row 16,384 wide, so the empty ones must cost next to nothing.
            yield number, ["" if cell is EMPTY_CELL else _text(cell) for cell in row]


def _only_table(sheets: dict[str, Any], name: str, options: TableOptions) -> str:
    def holds_numbers(sheet: Any) -> bool:
        rows = sheet.iter_rows(max_row=200, values_only=True)
        return any(isinstance(value, int | float) for row in rows for value in row)

    tables = [title for title, sheet in sheets.items() if holds_numbers(sheet)] or [*sheets][:1]
    if len(tables) > 1:
        raise InputError(
            f"several sheets hold numbers ({', '.join(tables)}); "
            f"choose one with {options.spell('sheet', 'NAME')}"
        )
    if len(sheets) > 1:
        log.info(f"{name}: reading the sheet {tables[0]!r}")
    return tables[0]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if "%" in (cell.number_format or ""):
        return f"{100 * value:.15g}%"
    # A fourth decimal keeps a stored number from ever reading as thousands.
    text = repr(value)
    return f"{text}0" if text[-4:-3] == "." and "e" not in text else text


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its parsers' many errors through
        raise InputError(f"it is not a readable xlsx file ({error}); save it again") from None
