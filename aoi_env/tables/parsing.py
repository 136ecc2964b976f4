"""A table's columns as arrays, read by pandas' own parser.

The table is first copied as plain CSV, which holds its rows of data and nothing else. A block of
text that is such CSV already is copied as it is. Any other is split into rows by `Table`, which
knows every special case, and so are workbooks and JSON.
"""

import csv
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pandas as pd

from aoi_env._util.arrays import Ints
from aoi_env._util.errors import InputError
from aoi_env.tables.layout import ALIGNED, SPACES, Row, csv_reader, lines_in
from aoi_env.tables.table import Block, Table

_SEPARATORS = (",", ";", "|", "\t")
_LARGEST_NUMBER = 2.0**63  # an integer beyond this is a name, such as a SIM card's
_MOST_IN_MEMORY = 1 << 25  # bytes of the copy; a longer one goes to a temporary file


def read_columns(
    table: Table, texts: dict[int, str], decimal: str
) -> tuple[pd.Index, dict[int, Any]]:
    """Each row's line, and an array for each column.

    Args:
        table: The table, of which only the first rows have been read.
        texts: The type, "object" or "category", of each column to read as text. Another column
            becomes text if some cell of it is no number.
        decimal: The decimal mark of the others.
    """
    with _temporary_file() as file:
        copy = _Copy(table, file)
        for rows in table.read(copy.add_if_plain, may_be_cut=True):
            copy.add_rows(rows)
        arrays = copy.parse(texts, decimal)
        if unfit := [c for c in arrays if not _is_as_written(arrays[c], texts.get(c))]:
            del arrays  # to make room
            arrays = copy.parse(texts | dict.fromkeys(unfit, "object"), decimal)
    return copy.lines(), arrays


@contextmanager
def _temporary_file() -> Iterator[IO[bytes]]:
    try:
        with tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY) as file:
            yield file
    except OSError as error:
        raise InputError(
            f"cannot make a temporary copy of it: {error.strerror}; set TMPDIR to a folder with "
            "room for one"
        ) from None


class _Copy:
    """A table's rows of data, written to a file as CSV with no header."""

    def __init__(self, table: Table, file: IO[bytes]) -> None:
        self._table = table
        self._file = file
        self._separator = table.delimiter if table.delimiter in _SEPARATORS else "\t"
        self._odd_line = _odd_line_pattern(table.header_rows, table.delimiter or "")
        self._lines: list[Ints | range] = []

    def add_rows(self, rows: list[Row]) -> None:
        written = io.StringIO()
        csv.writer(written, delimiter=self._separator).writerows([cells for _, cells in rows])
        text = written.getvalue().replace("\0", "").encode(errors="replace")
        self._add(text, np.array([line for line, _ in rows], np.int64))

    def add_if_plain(self, block: Block) -> bool:
        """Add a block if each of its lines is sure to be one row of data, and tell whether so."""
        delimiter = self._table.delimiter
        width = len(self._table.headings)
        separator = self._separator.encode()
        if delimiter not in (*_SEPARATORS, *SPACES, "") or self._odd_line.search("\n" + block.text):
            return False
        text = block.text.encode()
        if delimiter in SPACES:
            if not _has_plain_gaps(block.text, delimiter):
                return False
            text = _with_tabs(text, delimiter)
            if text.count(separator) != len(block.lines) * (width - 1):
                return False  # a short row gets a remark
        elif delimiter:
            trailing = text.count(separator, 0, text.find(b"\n")) - (width - 1)
            if trailing > 0:
                text = text.replace(separator * trailing + b"\n", b"\n")
        if not _fits(text, separator, width):
            return False
        self._add(text, block.lines)
        return True

    def _add(self, text: bytes, lines: Ints | range) -> None:
        if len(lines):
            self._lines.append(lines)
        self._file.write(text)

    def lines(self) -> pd.Index:
        """Each row's line, as a range where none was skipped. JSON records may share a line."""
        parts = self._lines
        first = parts[0][0] if parts else 0
        stop = first
        for part in parts:
            if part[0] != stop or not (isinstance(part, range) or (np.diff(part) == 1).all()):
                arrays = [np.arange(p.start, p.stop) if isinstance(p, range) else p for p in parts]
                return pd.Index(np.concatenate(arrays), copy=False)
            stop += len(part)
        return pd.RangeIndex(first, stop)

    def parse(self, texts: dict[int, str], decimal: str) -> dict[int, Any]:
        if not self._table.headings:
            return {}
        self._file.seek(0)
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            data = pd.read_csv(
                self._file,
                sep=self._separator,
                names=range(len(self._table.headings)),
                dtype=texts,
                dtype_backend="numpy_nullable",  # so that integers beside blanks keep their digits
                decimal=decimal,
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        assert len(data) == sum(map(len, self._lines))
        return {column: _array(cells) for column, cells in data.items()}


def _odd_line_pattern(header_rows: list[list[str]], delimiter: str) -> re.Pattern[str]:
    """A pattern for the newline before a comment, a line with no word, or a repeated header.

    Such a line may still be data.
    """
    cells = {cell for row in header_rows for cell in row if cell}
    with_any_quotes = ['"*'.join(map(re.escape, cell)) for cell in cells]
    headings = "|".join(with_any_quotes) or "(?!)"
    cell_end = r"\s" if delimiter in SPACES else rf"\s*[{re.escape(delimiter)}\n]"
    # Most lines begin with a digit, and this turns those down at once.
    shortcut = "" if any(cell[0].isdigit() for cell in cells) else "(?![0-9])"
    return re.compile(
        rf'\n{shortcut}(?:[^\w\n]*+[\n_]|[^\w\n]*?(?:#|//|```|(?:{headings})\s*"*{cell_end}))'
    )


def _has_plain_gaps(text: str, delimiter: str) -> bool:
    """Whether no quote or bracket joins two words, and no rare kind of space parts them."""
    has_brackets = delimiter == " " and (" (" in text or " [" in text)
    is_printable = text.replace("\n", " ").replace("\t", " ").isprintable()
    return is_printable and not has_brackets and '"' not in text


def _with_tabs(text: bytes, delimiter: str) -> bytes:
    """The text with one tab for each gap between two cells."""
    text = text.replace(delimiter.encode(), b"\t")
    if delimiter == ALIGNED:
        text = text.replace(b"\t ", b"\t").replace(b" \t", b"\t")
    while b"\t\t" in text:
        text = text.replace(b"\t\t", b"\t")
    return text.replace(b"\n\t", b"\n").replace(b"\t\n", b"\n").removeprefix(b"\t")


def _fits(text: bytes, separator: bytes, width: int) -> bool:
    """Whether each line is one row, with no more cells than the table has columns."""
    others = bytes(set(range(256)) - set(separator + b'"\n'))
    marks = text.translate(None, others).replace(b'""', b"")
    if b'"' not in marks:  # so no quote holds a separator or a newline
        return separator * width not in marks
    lines = [*lines_in(text.decode()), "\n"]  # a quote that is left open takes in the last
    try:
        widths = list(map(len, csv_reader(lines, separator.decode())))
    except csv.Error:  # splitting the text will say where
        return False
    return len(widths) == len(lines) and max(widths) <= width


def _array(cells: pd.Series) -> Any:
    """Numbers become NumPy's own, but for integers with blanks."""
    if cells.dtype == "Float64":
        return cells.to_numpy(float, na_value=np.nan)
    if cells.dtype == "Int64" and not cells.hasnans:
        return cells.to_numpy(np.int64)
    return cells.values


def _is_as_written(cells: Any, text_type: str | None) -> bool:
    """Whether a column came out as the texts or the numbers that were expected."""
    if text_type == "category":  # if all look like numbers, pandas turns "007" into 7
        return bool(cells.categories.inferred_type == "string")
    if cells.dtype.kind == "f":
        return bool(np.nanmin(cells) > -_LARGEST_NUMBER and np.nanmax(cells) < _LARGEST_NUMBER)
    return bool(text_type or cells.dtype.kind == "i")
