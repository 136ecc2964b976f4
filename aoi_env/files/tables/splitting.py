"""From lines of text to rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from aoi_env._support.errors import InputError

Row = tuple[int, list[str]]  # a line's number, and its cells

ALIGNED = "  "  # columns two or more spaces apart, whose cells may hold single spaces
COMMENT_MARKS = ("#", "//")
_BATCH = 200
_CELL = {
    " ": re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: [(\[][^)\]]{0,20}[)\]])?)'),
    ALIGNED: re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: \S+)*)'),
}


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """With no delimiter, each line is one cell. Cells may keep spaces around them."""
    if delimiter == " ":
        return enumerate(map(_words, lines), 1)
    if delimiter == ALIGNED:
        return enumerate((_spaced_cells(line, ALIGNED) for line in lines), 1)
    return itertools.chain.from_iterable(_csv_batches(lines, delimiter))


def _words(line: str) -> list[str]:
    return _spaced_cells(line, " ") if '"' in line or "(" in line or "[" in line else line.split()


def _spaced_cells(line: str, delimiter: str) -> list[str]:
    return [bare or quoted.replace('""', '"') for quoted, bare in _CELL[delimiter].findall(line)]


def _csv_batches(lines: Iterable[str], delimiter: str) -> Iterator[Iterable[Row]]:
    """In batches, since Python's work on each row would cost more than the parsing."""
    reader = csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True)
    while True:
        start, failure = reader.line_num + 1, None
        rows: list[list[str]] = []
        try:
            rows.extend(itertools.islice(reader, _BATCH))
        except csv.Error as error:
            failure = error
        if not failure and reader.line_num + 1 == start + len(rows):
            if not rows:
                return
            yield enumerate(rows, start)
            continue
        for cells in rows:
            _check_quotes(cells, start, delimiter)
            yield [(start, cells)]
            start += 1 + sum(cell.count("\n") for cell in cells)
        if failure:
            raise InputError(f"line {start}: {failure}; look for a quote that is not closed")


def trimmed(cells: list[str]) -> list[str]:
    """Without the spaces around each cell, or empty cells at the end."""
    stripped = list(map(str.strip, cells))
    while stripped and not stripped[-1]:
        stripped.pop()
    return stripped


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENT_MARKS) and not line.lstrip().startswith("#N/A")


def _check_quotes(cells: list[str], line: int, delimiter: str) -> None:
    """A cell may span lines, but a stray quote must not swallow the rows after it."""
    for column, cell in enumerate(cells, 1):
        later = cell.split("\n")[1:]
        if any(part.count(delimiter or "\0") >= len(cells) - 1 for part in later if part):
            raise InputError(
                f"line {line}, column {column}: a quote is not closed, and takes in the rows "
                "after it; close or remove it"
            )
