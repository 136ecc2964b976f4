"""A table's columns as arrays, read by pandas' own parser.

The parser gets the middle of a text block by block, less the lines that hold no data. A block of
which it does not make exactly one row for each line is split by `Table`, which knows every special
case. Such rows, and those of workbooks and JSON, reach the same parser as CSV.
"""

import csv
import io
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aoi_env._support.arrays import Ints
from aoi_env._support.errors import InputError
from aoi_env.tables.cells import is_number
from aoi_env.tables.layout import ALIGNED, SPACES, Row
from aoi_env.tables.table import Block, Table, blocks_of

_NEWLINE = ord("\n")
_SPACE = ord(" ")
_ANY_SPACES = r"\s+"
# What pandas splits at, where that is not the delimiter. Aligned columns are given tabs.
_SEPARATORS = {" ": _ANY_SPACES, ALIGNED: "\t", "": "\x1f"}
_NOT_IN_WORD = rb"[^0-9A-Za-z\n]"
_LARGEST_NUMBER = 2.0**63  # an integer beyond this is a name, such as a SIM card's
_MOST_ODD_LINES = 0.2  # of a block, beyond which judging each is no quicker than splitting all
_ROWS_AT_ONCE = 4000


class _Lines(NamedTuple):
    """A block, ready for the parser."""

    text: bytes  # in which the lines that hold no data are empty
    numbers: Ints | range  # of the lines that hold data
    empty: Ints  # the numbers of those that were empty
    others: list[tuple[int, str]]  # the number and the text of each of the rest


class _Part(NamedTuple):
    """Some rows that have been parsed."""

    start: int  # the place of the first among all rows
    lines: Ints | range
    source: bytes | int  # to parse them again: their CSV, or the first line of their block
    texts: frozenset[int]  # the columns that were then known to be text


class _Column:
    """A column of texts that is filled part by part.

    It is one array from the start, since parts that were kept apart until the end would fragment
    the heap, and treble its size.
    """

    def __init__(self, room: int, dtype: Any = object, blank: Any = np.nan) -> None:
        self._cells = np.empty(room, dtype)
        self._blank = blank
        self._filled = 0

    def put(self, start: int, cells: pd.Series) -> None:
        self._write(start, cells.to_numpy())

    def finished(self) -> Any:
        return self._cells[: self._filled]

    def _write(self, start: int, cells: Any) -> None:
        stop = start + len(cells)
        if stop > len(self._cells):  # a line of JSON may hold many rows
            self._cells = np.concatenate([self._cells, np.empty(stop, self._cells.dtype)])
        self._cells[self._filled : start] = self._blank
        self._cells[start:stop] = cells
        self._filled = max(self._filled, stop)


class _CategoryColumn(_Column):
    def __init__(self, room: int) -> None:
        super().__init__(room, np.int32, -1)
        self._codes: dict[str, int] = {}

    def put(self, start: int, cells: pd.Series) -> None:
        if cells.dtype == object:
            codes, texts = pd.factorize(cells.to_numpy())
        else:
            codes = cells.array.codes
            texts = cells.array.categories
        own_codes = [self._codes.setdefault(text, len(self._codes)) for text in texts.tolist()]
        self._write(start, np.array([*own_codes, -1], np.int32).take(codes))

    def finished(self) -> Any:
        categories = pd.Index(list(self._codes), object)
        return pd.Categorical.from_codes(super().finished(), categories, validate=False)


class _NumberColumn(_Column):
    """It holds integers until the first fraction comes."""

    def __init__(self, room: int) -> None:
        super().__init__(room, np.int64, np.iinfo(np.int64).min)

    def put(self, start: int, cells: pd.Series) -> None:
        if cells.dtype.kind == "f" and self._cells.dtype.kind == "i":
            integers = super().finished()
            self._cells = np.empty(len(self._cells))
            self._cells[: self._filled] = np.where(integers == self._blank, np.nan, integers)
            self._blank = np.nan
        self._write(start, cells.to_numpy(self._cells.dtype, na_value=self._blank))

    def finished(self) -> Any:
        cells = super().finished()
        is_blank = cells == self._blank  # which NaN never is
        return pd.arrays.IntegerArray(cells, is_blank) if is_blank.any() else cells


class Parser:
    """Reads all of a table.

    Args:
        table: The table, of which only the first rows have been read.
        texts: The columns to read as text. Another becomes one if some cell of it is no number.
        decimal: The decimal mark of the others.

    Attributes:
        with_words: The columns that turned out to hold words among their numbers.
    """

    def __init__(self, table: Table, texts: Collection[int], decimal: str) -> None:
        self._table = table
        self._decimal = decimal
        self._room = table.line_count + 1
        self._rows = 0
        self._waiting: list[Row] = []
        self._parts: list[_Part] = []
        self._columns: dict[int, _Column] = {}
        self._texts: set[int] = set()
        self._categorical: set[int] = set()  # the texts of which pandas itself makes categories
        self._make_text(texts)
        self.with_words: set[int] = set()
        delimiter = table.delimiter or ""
        self._separator = _SEPARATORS.get(delimiter, delimiter)
        self._odd_line = _odd_line_pattern(table.header_rows)
        self._usual_starts = _usual_starts(table.header_rows)

    def read(self) -> tuple[pd.Index, dict[int, Any]]:
        """Each row's line, and an array for each column."""
        for rows in self._table.read(self._take_block, may_be_cut=True):
            self._waiting += rows
            if len(self._waiting) >= _ROWS_AT_ONCE:
                self._take_waiting_rows()
        self._take_waiting_rows()
        self._parse_again_as_text()
        arrays = {c: self._column(c).finished() for c in range(len(self._table.headings))}
        return _index([part.lines for part in self._parts]), arrays

    def _column(self, column: int) -> _Column:
        if column not in self._columns:
            self._columns[column] = _NumberColumn(self._room)
        return self._columns[column]

    def _make_text(self, columns: Iterable[int]) -> None:
        for column in columns:
            self._texts.add(column)
            sample = self._table.sample(column)
            if 2 * len(set(sample)) <= len(sample):
                self._columns[column] = _CategoryColumn(self._room)
                self._categorical.add(column)
            else:
                self._columns[column] = _Column(self._room)

    def _keep(self, frame: pd.DataFrame, lines: Ints | range, source: bytes | int) -> None:
        for column in range(len(self._table.headings)):
            self._column(column).put(self._rows, frame[column])
        self._parts.append(_Part(self._rows, lines, source, frozenset(self._texts)))
        self._rows += len(lines)

    def _take_waiting_rows(self) -> None:
        rows = self._waiting
        if not rows:
            return
        self._waiting = []
        written = io.StringIO()
        csv.writer(written).writerows([cells for _, cells in rows])
        text = written.getvalue().replace("\0", "").encode(errors="replace")
        frame = self._parse(text, ",")
        if unfit := self._unfit_columns(frame):
            self._make_text(unfit)
            frame = self._parse(text, ",")
        for column in unfit:
            cells = frame[column].dropna().unique()
            if not all(is_number(cell.strip()) for cell in cells):
                self.with_words.add(column)
        self._keep(frame, np.array([line for line, _ in rows]), text)

    def _take_block(self, block: Block) -> bool:
        """Read a block, unless it needs splitting row by row."""
        self._take_waiting_rows()
        lines = self._prepared(block)
        if lines is None or not len(lines.numbers):
            return False
        try:
            frame = self._parse(lines.text, self._separator, is_block=True)
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            return False
        is_regular = len(frame) == len(lines.numbers) and self._has_width(frame)
        if not is_regular or self._unfit_columns(frame):
            return False
        self._table.skip_empty(lines.empty)
        for number, line in lines.others:
            self._table.skip(number, line)
        self._keep(frame, lines.numbers, block.first)
        return True

    def _parse(self, text: bytes, separator: str, is_block: bool = False) -> pd.DataFrame:
        """There are more columns than headings only if the first row has more cells."""
        width = len(self._table.headings)
        first_line = io.BytesIO(text.lstrip(b"\n")).readline()
        # Given names, pandas would take the first cells of a longer row for an index.
        may_be_longer = separator == _ANY_SPACES or first_line.count(separator.encode()) >= width
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=separator,
            header=None,
            names=None if is_block and may_be_longer else range(width),
            dtype=dict.fromkeys(self._texts, object) | dict.fromkeys(self._categorical, "category"),
            dtype_backend="numpy_nullable",  # so that integers beside blanks keep their digits
            decimal=self._decimal,
            keep_default_na=False,
            na_values=[""],
            skipinitialspace=True,
            skip_blank_lines=is_block,
            low_memory=False,
        )
        # Where all of a column's categories look like numbers, pandas turns "007" into 7.
        if converted := {c for c in self._categorical if c in frame and not _has_texts(frame[c])}:
            self._categorical -= converted
            return self._parse(text, separator, is_block)
        return frame

    def _has_width(self, frame: pd.DataFrame) -> bool:
        width = len(self._table.headings)
        if frame.shape[1] < width or frame.iloc[:, width:].notna().any(axis=None):
            return False
        # Among spaces, a blank last cell is a short row, which gets a remark.
        return self._table.delimiter not in SPACES or not frame[width - 1].hasnans

    def _unfit_columns(self, frame: pd.DataFrame) -> list[int]:
        """Those that were read as numbers, and hold something else."""
        columns = range(len(self._table.headings))
        return [c for c in columns if c not in self._texts and not _holds_numbers(frame[c])]

    def _prepared(self, block: Block) -> _Lines | None:
        text = self._as_pandas_splits_it(block.text.encode())
        if text is None:
            return None
        codes = np.frombuffer(text, np.uint8)
        starts = np.append(0, np.flatnonzero(codes[:-1] == _NEWLINE) + 1)
        initials = codes[starts]
        has_data = initials != _NEWLINE
        empty = block.first + np.flatnonzero(~has_data)
        odd = [] if self._usual_starts[initials].all() else self._odd_lines(text, starts)
        if len(odd) > _MOST_ODD_LINES * len(starts):
            return None
        others = []
        if odd:
            lines = block.text.split("\n")
            codes = codes.copy()
            ends = np.append(starts[1:], len(text))
            for place in odd:
                try:
                    holds_data = self._table.holds_data(lines[place])
                except InputError:  # it comes up again, with its line
                    return None
                if not holds_data:
                    has_data[place] = False
                    codes[starts[place] : ends[place]] = _NEWLINE
                    others.append((block.first + place, lines[place] + "\n"))
            text = codes.tobytes()
        if has_data.all():
            return _Lines(text, range(block.first, block.first + len(starts)), empty, others)
        return _Lines(text, block.first + np.flatnonzero(has_data), empty, others)

    def _odd_lines(self, text: bytes, starts: Ints) -> list[int]:
        """The places of the lines that may hold no data."""
        offsets = [match.start() for match in self._odd_line.finditer(b"\n" + text)]
        return list(np.searchsorted(starts, offsets).tolist())

    def _as_pandas_splits_it(self, text: bytes) -> bytes | None:
        """The text in a form that pandas splits as `Table` would, if there is one."""
        delimiter = self._table.delimiter or ""
        if not delimiter.isascii():
            return None
        if delimiter == " " and (b" (" in text or b" [" in text):  # these join the word before
            return None
        if delimiter != ALIGNED:
            return text
        if b"\t" in text or b'"' in text:
            return None
        codes = np.frombuffer(text, np.uint8).copy()
        begins_gap = (codes[:-2] > _SPACE) & (codes[1:-1] == _SPACE) & (codes[2:] == _SPACE)
        codes[1:-1][begins_gap] = ord("\t")
        return codes.tobytes()

    def _parse_again_as_text(self) -> None:
        """Give the earlier parts the text of each column that only later turned out to be text."""
        blocks = blocks_of(self._table.text) if self._table.text else iter(())
        for part in self._parts:
            late = self._texts - part.texts
            if not late:
                return
            if isinstance(part.source, bytes):
                frame = self._parse(part.source, ",")
            else:
                lines = self._prepared(next(b for b in blocks if b.first == part.source))
                assert lines is not None
                frame = self._parse(lines.text, self._separator, is_block=True)
            for column in late:
                self._columns[column].put(part.start, frame[column])


def _words_of(row: list[str]) -> list[bytes]:
    return re.findall(rb"[0-9A-Za-z]+", " ".join(row).encode())


def _odd_line_pattern(header_rows: list[list[str]]) -> re.Pattern[bytes]:
    """It finds the newline before a comment, a line with no word, or one that begins as the header.

    Such a line may still be data.
    """
    beginnings = [(_NOT_IN_WORD + b"++").join(_words_of(row)[:3]) for row in header_rows]
    ends = b"|".join([rb"\n", *filter(None, beginnings)])
    return re.compile(rb"\n(?!\n)(?=[ \t]*+(?:#|//|```)|%s*+(?:%s))" % (_NOT_IN_WORD, ends))


def _usual_starts(header_rows: list[list[str]]) -> Any:
    """For each byte, whether a line that begins with it is sure not to be an odd one."""
    is_usual = np.array([bytes([code]).isalnum() for code in range(256)])
    is_usual[_NEWLINE] = True
    for row in header_rows:
        for word in _words_of(row)[:1]:
            is_usual[word[0]] = False
    return is_usual


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype == "Float64":
        values = column.to_numpy(float, na_value=0.0)
        return bool(np.abs(values).max() < _LARGEST_NUMBER)
    return bool(column.dtype == "Int64")


def _has_texts(column: pd.Series) -> bool:
    return column.array.categories.inferred_type in ("string", "empty")


def _index(parts: list[Ints | range]) -> pd.Index:
    """A range where no line was skipped. The records of JSON may share a line."""
    if not parts:
        return pd.RangeIndex(0)
    if all(isinstance(p, range) or (np.diff(p) == 1).all() for p in parts):
        firsts = np.array([part[0] for part in parts])
        lasts = np.array([part[-1] for part in parts])
        if (firsts[1:] == lasts[:-1] + 1).all():
            return pd.RangeIndex(firsts[0], lasts[-1] + 1)
    arrays = [np.arange(p.start, p.stop) if isinstance(p, range) else p for p in parts]
    return pd.Index(np.concatenate(arrays), copy=False)
