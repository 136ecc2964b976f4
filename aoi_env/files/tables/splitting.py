"""From lines of text to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator

from aoi_env._support.errors import InputError

Row = tuple[int, list[str]]  # a line's number, and its cells

ALIGNED = "  "  # columns two or more spaces apart, whose cells may hold single spaces
COMMENT_MARKS = ("#", "//")
_CELL = {
    " ": re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: [(\[][^)\]]{0,20}[)\]])?)'),
    ALIGNED: re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: \S+)*)'),
}


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """With no delimiter, each line is one cell. Cells may keep spaces around them."""
    if delimiter in _CELL:
        for number, line in enumerate(lines, 1):
            found = _CELL[delimiter].findall(line)
            yield number, [bare or quoted.replace('""', '"') for quoted, bare in found]
        return
    reader = csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start:
                _check_quotes(cells, start, delimiter)
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {start}: {error}; look for a quote that is not closed") from None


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
