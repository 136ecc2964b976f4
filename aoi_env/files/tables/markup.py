"""What openpyxl leaves out when it streams a sheet: merged cells, and which cells are formulas."""

import logging
import re
from collections import defaultdict

from aoi_env.files.tables.cell_values import UNCOMPUTED, is_number

log = logging.getLogger(__name__)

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
