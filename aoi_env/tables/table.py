"""A table: its headings, its first rows, and a way to read all the others."""

import itertools
import logging
import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from aoi_env._util import progress
from aoi_env._util.errors import InputError, NoDataError, brief, located
from aoi_env._util.text import some
from aoi_env.tables import json_records, layout
from aoi_env.tables.cells import UNCOMPUTED, Heading, NumberReader, TableOptions
from aoi_env.tables.content import Content, Text, count_lines, decode
from aoi_env.tables.layout import SPACES, Row, is_comment, split, trimmed
from aoi_env.tables.remarks import KEPT, SKIPPED, Remarks
from aoi_env.tables.xlsx import Workbook, is_workbook

log = logging.getLogger(__name__)

_HEAD_ROWS = 1000
_LAST_ROWS = 1000  # these are always split, as they show summaries and a line that was cut short
_BATCH_ROWS = 500
_LINE_WITH_DIGIT = re.compile(r"^[ \t]*+(?!#|//)[^\n0-9]*+[0-9]", re.MULTILINE)
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n?', re.IGNORECASE)


def open_file(path: Path, options: TableOptions) -> Text | Workbook:
    """The workbook at a path, or else the file's text. An error names the file."""
    content = Content.at(path)
    with located(str(path)):
        return open_content(content, str(path), options)


def open_content(content: Content | bytes, name: str, options: TableOptions) -> Text | Workbook:
    if isinstance(content, bytes):
        content = Content(content)
    if is_workbook(content.read(4)):
        for key in ("delimiter", "encoding"):
            if getattr(options, key) is not None:
                log.warning(f"{name} is a workbook, so {key} has no effect on it")
        return Workbook(content.read(), name, options)
    if options.sheet is not None:
        log.warning(f"{name} is not a workbook, so sheet has no effect on it")
    return decode(content, name, options.encoding, options.spell("encoding", "cp1250"))


class Expected(NamedTuple):
    """The headings that a caller looks for."""

    is_known: layout.IsKnown  # headings that help to find the header
    is_measure: layout.IsKnown  # headings that show which lists of a JSON file hold the rows


class Block(NamedTuple):
    """Whole lines of a text."""

    lines: range  # their numbers
    text: str


def _blocks(text: Text) -> Iterator[Block]:
    first = 1
    for block in text.blocks():
        lines = range(first, first + count_lines(block))
        yield Block(lines, block)
        first = lines.stop


class Headed:
    """Something with headings, whose columns and cells a message can name."""

    headings: list[Heading]

    def label(self, column: int) -> str:
        text = self.headings[column].full_text
        return brief(text) if text else f"column {column + 1}"

    def place(self, line: int, column: int) -> str:
        name = self.headings[column].full_text
        return f"line {line}, column {column + 1}" + (f" ({name})" if name else "")

    def uncomputed(self, line: int, column: int) -> InputError:
        return InputError(
            f"{self.place(line, column)}: its formula has no stored value; open the workbook in a "
            "spreadsheet, and save it"
        )


class Table(Headed):
    """A table whose dialect and header have been found in its first rows.

    Attributes:
        text: The text that its rows are split from. A workbook and JSON have none.
        delimiter: What parts the cells of that text.
        line_count: About how many lines the file has.
        head: The first rows of data, with their cells trimmed.
        header_rows: The header's cells, row by row, as they stand in the file.
        bare_lines: The lines read so far whose cells are there, and all empty.
    """

    def __init__(
        self, content: Text | Workbook, remarks: Remarks, options: TableOptions, expected: Expected
    ) -> None:
        self.remarks = remarks
        self.options = options
        self.bare_lines = array("q")
        self.text: Text | None = None
        self.delimiter: str | None = None
        self.line_count = content.line_count
        self._fields: list[str] | None = None  # JSON's, which grow as its records are read
        self._comments: dict[int, str] = {}
        self._parts = self._parts_of(content, expected)
        rows: list[Row] = []
        for part in self._parts:
            rows += self._filled_rows(part)
            if len(rows) >= _HEAD_ROWS:
                break
        if not rows:
            raise NoDataError("it holds no rows; give a file with data")
        self._read_header(rows, expected)

    def _parts_of(
        self, content: Text | Workbook, expected: Expected
    ) -> Iterator[Block | list[Row]]:
        if isinstance(content, Workbook):
            return _batches(content.rows())
        if self.options.delimiter is None and json_records.is_json(content):
            self._fields, rows = json_records.table_of(content, self.remarks, expected.is_measure)
            return _batches(rows)
        self.text = content
        lines = (line for line in content.open() if not is_comment(line))
        head = list(itertools.islice(lines, _HEAD_ROWS))
        stated = _SEPARATOR_LINE.fullmatch(head[0]) if head else None
        if stated and self.options.delimiter is None and stated[1] != '"':
            self.delimiter = stated[1]
        else:
            self.delimiter = layout.find_delimiter(head[1:] if stated else head, self.options)
        return _blocks(content)

    def _read_header(self, rows: list[Row], expected: Expected) -> None:
        head = [(line, trimmed(row)) for line, row in rows[:_HEAD_ROWS]]
        if self._fields:
            if self.options.header is not None:
                log.warning(f"{self.remarks.file} names its fields, so header has no effect on it")
            header = layout.Header(list(self._fields), 0, 0, [])
        else:
            header = layout.find_header(head, expected.is_known, self.options.header)
        for line, _ in head[: header.begins]:
            self.remarks.add(SKIPPED, "above the data", line)
        self.header_rows = [row for _, row in head[header.begins : header.ends]]
        self.header_line = head[header.begins][0] if self.header_rows else None
        self.head = head[header.ends :]
        self._unread = rows[header.ends :]
        names = header.names
        width = max((len(row) for _, row in self.head), default=0)
        if names and self.delimiter not in SPACES:  # the last columns may have no name
            names = names + [""] * (min(width, len(rows[header.begins][1])) - len(names))
        if not names and self.options.header is not False and self.head:
            names = self._commented_header(width)
            self.header_rows = [names] if names else []
        self.has_header = bool(names)
        pairs = itertools.zip_longest(names or [""] * width, header.above, fillvalue="")
        self.headings = list(itertools.starmap(Heading.of, pairs))
        self._header_cells = {cell for row in self.header_rows for cell in row}

    def _commented_header(self, width: int) -> list[str]:
        """NumPy and gnuplot put the header in a comment, and some tables head a column with #."""
        line = self._comments.get(self.head[0][0] - 1, "").strip()
        for text in (line.lstrip("#/ "), line):
            _, cells = next(split([text], self.delimiter or ""), (0, []))
            names = trimmed(cells)
            if len(names) == width and not layout.is_data(names):
                self.remarks.add(KEPT, "a comment, as the header", self.head[0][0] - 1)
                return names
        return []

    def keep_rows(self, column: int, values: list[str]) -> None:
        """Keep the rows that have one of `values` in a column. As numbers, 7 and 7.0 are one."""
        wanted = {_plain(value) for value in values}
        self._unread = [(line, row) for line, row in self.rows() if _plain(row[column]) in wanted]
        if not self._unread:
            held = some([brief(cell) for cell in dict.fromkeys(self.sample(column))])
            raise NoDataError(f"--where leaves no row: {self.label(column)} holds {held}")
        self.head = [(line, trimmed(row)) for line, row in self._unread[:_HEAD_ROWS]]

    def sample(self, column: int) -> list[str]:
        """A column's cells in the first rows."""
        return [row[column] if column < len(row) else "" for _, row in self.head]

    def cell(self, line: int, row: list[str], column: int) -> str:
        """A cell that is used, stripped. A formula with no stored value is refused."""
        if row[column] == UNCOMPUTED:
            raise self.uncomputed(line, column)
        return row[column].strip()

    def number_reader(self, columns: Iterable[int]) -> NumberReader:
        cells = [cell for column in columns for cell in self.sample(column)]
        return NumberReader(cells, self.options, self.delimiter)

    def holds_more_than(self, rows: int) -> bool:
        """Whether that is plain from a quick count of the text's lines that hold a digit."""
        if self.text is None or self.text.line_count <= rows:
            return False
        lines = itertools.chain.from_iterable(map(_LINE_WITH_DIGIT.finditer, self.text.blocks()))
        return next(itertools.islice(lines, rows + _HEAD_ROWS, None), None) is not None

    def rows(self) -> Iterator[Row]:
        """The rows of data, each with a cell for every heading. They can be read once."""
        width = len(self.headings)
        for chunk in self.read(lambda block: False):
            yield from ((line, cells[:width]) for line, cells in chunk)
        if late := [brief(heading.text) for heading in self.headings[width:]]:
            log.warning(
                f"{self.remarks.file}: ignored {some(late)}, which the first records lack; to use "
                "such a field, add it to the first"
            )
            del self.headings[width:]

    def read(self, take: Callable[[Block], bool], may_be_cut: bool = False) -> Iterator[list[Row]]:
        """The rows of data in order, once.

        Args:
            take: A quicker way to read a block in the middle of a text. It is offered each, after
                all the rows before it have come. A block that it turns down comes as rows.
            may_be_cut: Whether the writer may have been stopped in the middle of the last line.
        """
        held = self._unread
        self._unread = []
        done = 0
        end = self.text.last_filled_line - _LAST_ROWS if self.text else 0
        with progress.task(f"reading {self.remarks.file}", self.line_count or None) as advance:
            for part in self._parts:
                line = part.lines.start if isinstance(part, Block) else part[0][0]
                line = min(line, self.line_count)  # a line of JSON may hold many rows
                advance(line - done)
                done = line
                if isinstance(part, Block) and part.lines.stop < end:
                    yield self._even(held)
                    held = []
                    if take(part):
                        continue
                held += self._filled_rows(part)
                yield self._even(held[:-_LAST_ROWS])
                held = held[-_LAST_ROWS:]
        self._trim_end(held, may_be_cut)
        yield self._even(held)

    def _trim_end(self, rows: list[Row], may_be_cut: bool) -> None:
        last_rows = [row for _, row in rows[-_LAST_ROWS:]]
        for _ in range(layout.count_summaries(last_rows)):
            self.remarks.add(SKIPPED, "a summary below the data", rows.pop()[0])
        is_unended = bool(self.text and rows) and rows[-1][0] > self.line_count
        if may_be_cut and is_unended and layout.is_cut_short(last_rows[-1], last_rows[:-1]):
            self.remarks.add(SKIPPED, "cut short, at the end of the file", rows.pop()[0])

    def _filled_rows(self, part: Block | list[Row]) -> list[Row]:
        if not isinstance(part, Block):
            return part if self._fields else self._filled(part)
        text = part.text
        while layout.ends_in_quote(text, self.delimiter or ""):
            following = next(self._parts, None)
            if not isinstance(following, Block):
                break
            text += following.text
        return self._filled(self._split(text, part.lines.start))

    def _split(self, text: str, first: int) -> Iterable[Row]:
        """The rows of a text whose lines are numbered from `first`, without its comments."""
        lines = layout.lines_in(text)
        left_out = set()
        for place, line in enumerate(lines):
            if line[0] not in '#/ \t"sS':
                continue
            number = first + place
            if is_comment(line):
                self.remarks.add(SKIPPED, "a comment", number)
                if number < _HEAD_ROWS:
                    self._comments[number] = line
                left_out.add(number)
            elif number == len(left_out) + 1 and _SEPARATOR_LINE.fullmatch(line):
                left_out.add(number)
            if number in left_out or not line.strip(" \n"):
                lines[place] = "\n"
        rows = split(lines, self.delimiter or "", first)
        return (row for row in rows if row[0] not in left_out) if left_out else rows

    def _filled(self, rows: Iterable[Row]) -> list[Row]:
        filled = []
        for row in rows:
            line, cells = row
            filler = layout.filler_in(cells)
            if not filler:
                filled.append(row)
                continue
            self.remarks.add(SKIPPED, filler, line)
            if filler == layout.EMPTY and (cells or self.text is None):
                self.bare_lines.append(line)
        return filled

    def _even(self, rows: list[Row]) -> list[Row]:
        """Those that are not the header again, each with a cell for every heading."""
        if self._fields:
            self.headings += map(Heading.of, self._fields[len(self.headings) :])
        width = len(self.headings)
        even = []
        for row in rows:
            if len(row[1]) != width:
                row = self._with_width(row, width)
            if self._is_header_again(*row):
                self.remarks.add(SKIPPED, "the header again", row[0])
            else:
                even.append(row)
        return even

    def _with_width(self, row: Row, width: int) -> Row:
        line, cells = row
        if len(cells) > width:
            cells = trimmed(cells)
        if len(cells) > width:
            raise InputError(
                f"line {line}, column {width + 1}: the row has {len(cells)} cells, and the table "
                f"has {width} columns; quote a cell that holds the delimiter, or give "
                f"{self.options.spell('delimiter', 'NAME')}"
            )
        if len(cells) < width and self.delimiter in SPACES:
            self.remarks.add(KEPT, "short, so taken to lack its last cells", line)
        return line, cells + [""] * (width - len(cells))

    def _is_header_again(self, line: int, cells: list[str]) -> bool:
        if cells[0].strip() not in self._header_cells:
            return False
        cells = trimmed(cells)
        if cells in self.header_rows:
            return True
        is_shuffled = any(sorted(cells) == sorted(row) for row in self.header_rows)
        if is_shuffled and not layout.is_data(cells):
            raise InputError(
                f"line {line}: the header comes again with its columns in another order; split "
                "the file there"
            )
        return False


def _batches(rows: Iterator[Row]) -> Iterator[list[Row]]:
    while batch := list(itertools.islice(rows, _BATCH_ROWS)):
        yield batch


def _plain(cell: str) -> str:
    return re.sub(r"(?<=\d)\.0*$", "", cell.strip())
