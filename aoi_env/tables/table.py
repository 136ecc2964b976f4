"""A table: its headings, and its rows in chunks, so that a long file is never held as cells."""

import itertools
import logging
import re
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError, NoDataError, brief
from aoi_env._support.limits import MAX_TIME
from aoi_env._support.text import some
from aoi_env.tables import json_records, layout, xlsx
from aoi_env.tables.cells import UNCOMPUTED, Heading, NumberReader, TableOptions
from aoi_env.tables.content import Text, decode
from aoi_env.tables.layout import ALIGNED, Row, is_comment, split, trimmed
from aoi_env.tables.remarks import KEPT, SKIPPED, Remarks

log = logging.getLogger(__name__)

_HEAD_ROWS = 1000
_CHUNK_CELLS = 12_000
_LAST_ROWS = 100  # these stay in one chunk, as they may be summaries
_BLOCK_BYTES = 1 << 16
_WORDLESS_CELL = re.compile(r"\n(?:`|[^\w\n]*+[\n_])")
_LINE_WITH_DIGIT = re.compile(rb"[\r\n][ \t]*+(?!#|//)[^\r\n0-9]*+[0-9]")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n?', re.IGNORECASE)
_RULE = re.compile(r"[-=_+|:─\s]*[-=─]{3}[-=_+|:─\s]*|```\w*")
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg|median|variance|st(an)?d(ard)?\W*(dev(iation)?)?|stdev"
    r"|summe|gesamt|mittelwert|durchschnitt|standardabweichung|moyenne|promedio)\W*(\(.*\))?"
)
# These could be sources' names, so they count only beside one of the others.
_BESIDE_SUMMARY = re.compile(r"(min(imum)?|max(imum)?|count|n|sd|var|range|p\d\d|anzahl)\W*")


def open_content(content: bytes, name: str, options: TableOptions) -> Text | Iterator[Row]:
    """A workbook's rows, or else the file's text."""
    if xlsx.is_workbook(content):
        for key in ("delimiter", "encoding"):
            if getattr(options, key) is not None:
                log.warning(f"{name} is a workbook, so {key} has no effect on it")
        return xlsx.sheet_rows(content, name, options)
    if options.sheet is not None:
        log.warning(f"{name} is not a workbook, so sheet has no effect on it")
    return decode(content, name, options.encoding, options.spell("encoding", "cp1250"))


def _summary_rows(labels: list[str]) -> int:
    """How many of the last rows sum up the others."""
    found = []
    while len(labels) > 1 and (last := labels.pop()) not in labels and len(last) < 60:
        if not (_SUMMARY.fullmatch(last) or _BESIDE_SUMMARY.fullmatch(last)):
            break
        found.append(last)
    return len(found) if any(map(_SUMMARY.fullmatch, found)) else 0


def _plain(cell: str) -> str:
    return re.sub(r"(?<=\d)\.0*$", "", cell.strip())


class Expected(NamedTuple):
    """The headings that a caller looks for."""

    is_known: layout.IsKnown  # headings that help to find the header
    is_measure: layout.IsKnown  # headings that show which lists of a JSON file hold the rows


class Table:
    """`bare_lines` gathers the lines whose cells are there, and all empty."""

    def __init__(
        self,
        content: Text | Iterator[Row],
        remarks: Remarks,
        options: TableOptions,
        expected: Expected,
    ) -> None:
        self.remarks, self.options = remarks, options
        self.delimiter: str | None = None
        self._text = content if isinstance(content, Text) else None
        self._comments: dict[int, str] = {}
        self._blanked: set[int] = set()  # lines that look empty only because they are not data
        self.bare_lines = array("q")
        fields = None
        if (
            isinstance(content, Text)
            and options.delimiter is None
            and json_records.is_json(content)
        ):
            fields, content = json_records.table_of(content, remarks, expected.is_measure)
        rows = self._split(content) if isinstance(content, Text) else content
        self.has_fields = bool(fields)
        whole = list(itertools.islice(self._filled(rows), _HEAD_ROWS))
        head = [(line, trimmed(row)) for line, row in whole]
        if not head:
            raise NoDataError("it holds no rows; give a file with data")
        if fields and options.header is not None:
            log.warning(f"{remarks.file} names its fields, so header has no effect on it")
        names, header, start, above = (
            layout.Header(fields, 0, 0, [])
            if fields
            else layout.find_header(head, expected.is_known, options.header)
        )
        self.header_line = head[header][0] if names and not fields else None
        for line, _ in head[:header]:
            remarks.add(SKIPPED, "above the data", line)
        self.head = head[start:]
        self._filled_columns = {
            c for _, row in self.head for c in itertools.compress(range(len(row)), row)
        }
        width = max((len(row) for _, row in self.head), default=0)
        if names and self.delimiter not in (" ", ALIGNED):  # the last columns may have no name
            names = names + [""] * (min(width, len(whole[header][1])) - len(names))
        if not names and options.header is not False and self.head:
            names = self._commented_header(width)
        self.has_header = bool(names)
        pairs = itertools.zip_longest(names or [""] * width, above, fillvalue="")
        self.headings = list(itertools.starmap(Heading.of, pairs))
        self._names, self._rest, self.whole_head = names, rows, self.head

    def keep_rows(self, column: int, values: list[str]) -> None:
        """Only those that have one of these values. As numbers, 7 and 7.0 are one."""
        wanted, seen = {_plain(value) for value in values}, self.sample(column)
        rows = self._even(itertools.chain(self.head, self._filled(self._rest)))
        self._rest = (row for row in rows if _plain(row[1][column]) in wanted)
        self.head = [
            (n, [*map(str.strip, row)]) for n, row in itertools.islice(self._rest, _HEAD_ROWS)
        ]
        self._filled_columns = set(range(len(self.headings)))
        if not self.head:
            held = some([brief(cell) for cell in dict.fromkeys(seen)])
            raise NoDataError(f"--where leaves no row: {self.label(column)} holds {held}")

    def sample(self, column: int) -> list[str]:
        """A column's cells in the first rows."""
        if column not in self._filled_columns:
            return [""] * len(self.head)
        return [row[column] if column < len(row) else "" for _, row in self.head]

    def values(self, column: int) -> Floats:
        """Those cells as numbers, or NaN."""
        numbers, found = self.number_reader([column]), np.full(len(self.head), np.nan)
        for row, cell in enumerate(self.sample(column)):
            with suppress(InputError):  # it comes up again, with its place, if the column is used
                found[row] = (numbers.read(cell) or [np.nan])[0]
        return np.where(np.abs(found) <= MAX_TIME, found, np.nan)

    def cells(self, rows: list[Row], column: int) -> list[str]:
        """The cells of a column that is used. A formula with no stored value is refused."""
        cells = [row[column] for _, row in rows]
        if self._text is None and UNCOMPUTED in cells:
            raise InputError(
                f"{self.place(rows[cells.index(UNCOMPUTED)][0], column)}: its formula has no "
                "stored value; open the workbook in a spreadsheet, and save it"
            )
        return cells

    def number_reader(self, columns: Iterable[int]) -> NumberReader:
        cells = [cell for column in columns for cell in self.sample(column)]
        return NumberReader(cells, self.options, self.delimiter)

    def label(self, column: int) -> str:
        text = self.headings[column].full_text
        return brief(text) if text else f"column {column + 1}"

    def place(self, line: int, column: int) -> str:
        name = self.headings[column].full_text
        return f"line {line}, column {column + 1}" + (f" ({name})" if name else "")

    def question(self, doubt: str, option: str) -> InputError:
        listed = [
            f"{column + 1} {brief(h.full_text)}" if h.text else f"{column + 1} (no name)"
            for column, h in enumerate(self.headings[:40])
        ]
        return InputError(
            f"{doubt}; give {option}, by name or number. Columns: {', '.join(listed)}"
        )

    def chunks(self) -> Iterator[list[Row]]:
        """The rows of data, each with a cell for every heading. They can be read once."""
        size = max(_LAST_ROWS, _CHUNK_CELLS // max(1, len(self.headings)))
        chunk = list(self._even(self.head))
        while following := list(itertools.islice(self._rest, size)):
            if not self._are_regular(following):
                following = list(self._even(self._filled(following)))
            if len(following) < _LAST_ROWS or not chunk:
                chunk += following
            else:
                yield chunk
                chunk = following
        labels = [next(filter(str.strip, row), "").strip().lower() for _, row in chunk]
        for _ in range(_summary_rows(labels)):
            self.remarks.add(SKIPPED, "a summary below the data", chunk.pop()[0])
        if chunk:
            yield chunk

    def holds_more_than(self, rows: int) -> bool:
        """Whether that is plain from a quick count of the text's lines that hold a digit."""
        text = self._text.utf8 if self._text else b""
        if text.count(b"\n") + text.count(b"\r") <= rows:
            return False
        found = _LINE_WITH_DIGIT.finditer(text)
        return next(itertools.islice(found, rows + _HEAD_ROWS, None), None) is not None

    def _are_regular(self, rows: list[Row]) -> bool:
        """A quick sign that none of them is empty, ruled, uneven or the header again."""
        cells = [row for _, row in rows]
        if set(map(len, cells)) != {len(self.headings)}:
            return False
        firsts = "\n".join(["", *[row[0] for row in cells], ""])
        is_headed = self._names and f"\n{self._names[0]}\n" in firsts
        return not (is_headed or _WORDLESS_CELL.search(firsts))

    def _split(self, text: Text) -> Iterator[Row]:
        lines = text.open()
        first = next(lines, "\n")
        stated = _SEPARATOR_LINE.fullmatch(first)
        self._blanked |= {1} if stated else set()
        blocks = iter(lambda: lines.readlines(_BLOCK_BYTES), [])
        kept = itertools.chain.from_iterable(
            self._uncommented(itertools.chain([["\n" if stated else first]], blocks))
        )
        head = list(itertools.islice(kept, _HEAD_ROWS))
        if stated and self.options.delimiter is None and stated[1] != '"':
            self.delimiter = stated[1]
        else:
            self.delimiter = layout.find_delimiter(head, self.options)
        return split(itertools.chain(head, kept), self.delimiter)

    def _uncommented(self, blocks: Iterable[list[str]]) -> Iterator[list[str]]:
        first = 1
        for lines in blocks:
            joined = "".join(lines)
            if "#" in joined or "//" in joined or " \n" in joined:
                lines = [self._unless_comment(*numbered) for numbered in enumerate(lines, first)]
            first += len(lines)
            yield lines

    def _unless_comment(self, number: int, line: str) -> str:
        if line[0] in "#/ \t" and is_comment(line):
            self.remarks.add(SKIPPED, "a comment", number)
            if number < _HEAD_ROWS:
                self._comments[number] = line
            self._blanked.add(number)
            return "\n"
        return line if line.strip(" \n") else "\n"

    def _filled(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            joined = "".join(row[1])
            if self.has_fields:
                yield row
            elif not joined and row[0] in self._blanked:
                self._blanked.remove(row[0])
            elif not joined or joined.isspace():
                self.remarks.add(SKIPPED, "empty", row[0])
                if row[1] or self._text is None:
                    self.bare_lines.append(row[0])
            elif joined[0] in "-=─|+:`" and len(joined) < 400 and _RULE.fullmatch(joined):
                self.remarks.add(SKIPPED, "a ruled line", row[0])
            else:
                yield row

    def _commented_header(self, width: int) -> list[str]:
        """NumPy and gnuplot put the header in a comment, and some tables head a column with #."""
        line = self._comments.get(self.head[0][0] - 1, "").strip()
        for text in (line.lstrip("#/ "), line):
            names = trimmed(next(split([text], self.delimiter or ""), (0, []))[1])
            if len(names) == width and not layout.is_data(names):
                self.remarks.add(KEPT, "a comment, as the header", self.head[0][0] - 1)
                return names
        return []

    def _even(self, rows: Iterable[Row]) -> Iterator[Row]:
        width, names = len(self.headings), self._names
        for line, row in rows:
            if len(row) > width and len(row := trimmed(row)) > width:
                raise InputError(
                    f"line {line}, column {width + 1}: the row has {len(row)} cells, and the table "
                    f"has {width} columns; quote a cell that holds the delimiter, or give "
                    f"{self.options.spell('delimiter', 'NAME')}"
                )
            if len(row) < width:
                if self.delimiter in (" ", ALIGNED):
                    self.remarks.add(KEPT, "short, so taken to lack its last cells", line)
                row = row + [""] * (width - len(row))
            if row == names:
                self.remarks.add(SKIPPED, "the header again", line)
            else:
                yield line, row
