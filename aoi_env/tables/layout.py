"""How a table is laid out: its cells, delimiter and header, and the rows that are not data."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from aoi_env._util.errors import InputError, brief
from aoi_env.tables.cells import (
    MONTHS,
    NO_TIME,
    Heading,
    OpenDialectError,
    TableOptions,
    is_date,
    is_number,
    marks_shown,
    unit_of,
)

Row = tuple[int, list[str]]  # a line's number, and its cells

ALIGNED = "  "  # columns two or more spaces apart, whose cells may hold single spaces
SPACES = (ALIGNED, " ")
EMPTY = "empty"
_COMMENT_MARKS = ("#", "//")
_CELL = {
    " ": re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: [(\[][^)\]]{0,20}[)\]])?)'),
    ALIGNED: re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: \S+)*)'),
}
IsKnown = Callable[[Heading], bool]

_CANDIDATES = ("\t", ";", "|", "", ",", ALIGNED, " ")  # the first wins a tie
_HEADED = 2
_HEADED_AMONG_SPACES = 1  # a title has spaces too
_LINES_TRIED = 200
_HOUR = r" +\d\d?:\d\d(:\d\d(\.\d+)?)?(\s?([ap]\.?m\.?|z|utc|(?-i:[A-Z]{1,3}T)|[-+]\d\d:?\d\d))*"
_STAMP = re.compile(
    rf"\d+[-/.]\d+[-/.]\d+{_HOUR}"
    rf"|([a-z]+,? )?(\d\d?[ -])?({'|'.join(MONTHS)})[a-z]*"
    rf"([ -]+\d+,?){{1,2}}{_HOUR}( (19|20)\d\d)?",
    re.IGNORECASE,
)
_COMMA_IN_NUMBER = re.compile(r"\d,\d+(\.\d+)?(?![\d.:/-])")  # not before a date or an address
_LONGEST_PREAMBLE = 60
_RULE = re.compile(r"[-=_+|:─\s]*[-=─]{3}[-=_+|:─\s]*|```\w*")
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg|median|variance|st(an)?d(ard)?\W*(dev(iation)?)?|stdev"
    r"|summe|gesamt|mittelwert|durchschnitt|standardabweichung|moyenne|promedio)\W*(\(.*\))?"
)
# These could be sources' names, so they count only beside one of the others.
_BESIDE_SUMMARY = re.compile(r"(min(imum)?|max(imum)?|count|n|sd|var|range|p\d\d|anzahl)\W*")
_ROWS_TO_SHOW_WIDTH = 5
_ROWS_TO_SHOW_FORMS = 100
_DIGITS_OF_A_STAMP = 8


def lines_in(text: str) -> list[str]:
    """The lines of a text. Unlike `splitlines`, this breaks at newlines only."""
    return io.StringIO(text).readlines()


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """The rows in lines that are numbered from `first`. Cells may keep spaces around them.

    With no delimiter, each line is one cell.
    """
    if delimiter == " ":
        return enumerate(map(_words, lines), first)
    if delimiter == ALIGNED:
        return enumerate((_spaced_cells(line, ALIGNED) for line in lines), first)
    return _csv_rows(lines, delimiter, first)


def _words(line: str) -> list[str]:
    return _spaced_cells(line, " ") if '"' in line or "(" in line or "[" in line else line.split()


def _spaced_cells(line: str, delimiter: str) -> list[str]:
    return [bare or quoted.replace('""', '"') for quoted, bare in _CELL[delimiter].findall(line)]


def csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True)


def _csv_rows(lines: Iterable[str], delimiter: str, first: int) -> Iterator[Row]:
    reader = csv_reader(lines, delimiter)
    line = first
    try:
        for cells in reader:
            following = first + reader.line_num
            if following > line + 1:
                _check_quotes(cells, line, delimiter)
            yield line, cells
            line = following
    except csv.Error as error:
        raise InputError(f"line {line}: {error}; look for a quote that is not closed") from None


def ends_in_quote(text: str, delimiter: str) -> bool:
    """Whether the last line leaves a quoted cell open, which then goes on in the next."""
    if delimiter in SPACES or '"' not in text:
        return False
    lines = [line for line in lines_in(text) if not is_comment(line)]
    try:
        # An empty line is a row with no cells, unless it is within a quote.
        return bool(list(csv_reader([*lines, "\n"], delimiter))[-1])
    except csv.Error:  # splitting the text will say where
        return False


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the spaces around each, and without empty cells at the end."""
    stripped = list(map(str.strip, cells))
    while stripped and not stripped[-1]:
        stripped.pop()
    return stripped


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not line.lstrip().startswith("#N/A")


def _check_quotes(cells: list[str], line: int, delimiter: str) -> None:
    """A cell may span lines, but a stray quote must not swallow the rows after it."""
    for column, cell in enumerate(cells, 1):
        later = cell.split("\n")[1:]
        if any(part.count(delimiter or "\0") >= len(cells) - 1 for part in later if part):
            raise InputError(
                f"line {line}, column {column}: a quote is not closed, and takes in the rows "
                "after it; close or remove it"
            )


def find_delimiter(lines: list[str], options: TableOptions) -> str:
    """The delimiter that leaves a header as wide as the data, then the most digits in numbers."""
    lines = [line for line in lines if line.strip()]
    tried = lines[: max(2, min(_LINES_TRIED, 200_000 // max(map(len, lines), default=1)))]
    if options.delimiter == " ":
        return max(SPACES, key=lambda candidate: _score(tried, candidate))
    if options.delimiter is not None:
        return options.delimiter
    scores = {candidate: _score(tried, candidate) for candidate in _CANDIDATES}
    best = max(scores, key=scores.__getitem__)
    heading, digits = scores[best]
    if heading == _HEADED:
        return best
    if _lists_stamps(tried) and not (heading and digits):
        return ""
    if not digits or (best in SPACES and not heading):
        spaces = [space for space in SPACES if scores[space][0]]
        if not spaces and tried and is_data(tried[0].split()):  # there is no header to go by
            spaces = list(SPACES)
        for candidate in ("\t", ";", "|", ",", *spaces):
            if _parts_evenly(tried, candidate):
                return candidate
    if not digits:
        return max(",;\t", key="".join(tried).count)
    if best in ("\t", ";", "|") and not any(best in line for line in tried):
        best = ""
    if best == "" and not options.decimal:
        _refuse_doubtful_commas([line.strip() for line in lines], options)
    return best


def _rows_in(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = []
    with suppress(InputError):
        for _, row in split(lines, delimiter):
            rows.append(trimmed(row))
    return rows


def _parts_evenly(lines: list[str], delimiter: str) -> bool:
    """Whether it makes the same columns of nearly all lines of data, and leaves no numbers joined.

    This decides where the digits cannot: there are none, or spaces may only have cut up a date.
    """
    rows = [row for row in _rows_in(lines, delimiter) if is_data(row)]
    width = _usual_width(rows)
    if width < 2 or sum(len(row) == width for row in rows) < 0.9 * len(rows):
        return False
    cells = [cell for row in rows for cell in row]
    if delimiter == "," and any(map(_COMMA_IN_NUMBER.search, lines)):
        return False
    return not any(map(_hides_numbers, cells))


def _hides_numbers(cell: str) -> bool:
    """Whether spaces part numbers within it. One whole number may belong to a name."""
    if is_date(cell) or is_number(cell):
        return False
    numbers = list(filter(is_number, cell.split()))
    return len(numbers) > 1 or not all(map(str.isdecimal, numbers))


def _lists_stamps(lines: list[str]) -> bool:
    """Whether each line of data is a date and its time, and nothing else."""
    data = [line.strip() for line in lines if is_data(line.split())]
    return 2 * len(data) >= len(lines) > 0 and all(map(_STAMP.fullmatch, data))


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    rows = _rows_in(lines, delimiter)
    numbers = (c for row in rows for c in row if is_number(c))
    # Read as one number, "100 200" would outdo the two columns that it far more likely is.
    digits = sum(len(re.findall(r"\d", c)) for c in numbers if not re.search(r"\d \d", c))
    width = _usual_width(rows)
    if delimiter in SPACES and width < 2:  # a few words do not make columns
        return 0, 0
    headed = width > 1 and any(len(row) >= width and not is_data(row) for row in rows)
    return (_HEADED_AMONG_SPACES if delimiter in SPACES else _HEADED) if headed else 0, digits


def _refuse_doubtful_commas(lines: list[str], options: TableOptions) -> None:
    numbers = [line for line in lines if is_number(line)]
    doubtful = [line for line in numbers if "," in line]
    could_be_pairs = all(re.fullmatch(r"-?\d+(,(0|[1-9][\d.]*))+", line) for line in numbers)
    has_heading = not is_number(lines[0])
    if doubtful and (not marks_shown(numbers) or (could_be_pairs and not has_heading)):
        raise OpenDialectError(
            f"{brief(doubtful[0])} alone on a line is ambiguous: the comma may mark decimals "
            f"({options.spell('decimal', 'comma')}), thousands "
            f"({options.spell('decimal', 'point')}) or columns "
            f"({options.spell('delimiter', 'comma')}); say which",
            [("decimal", "comma"), ("decimal", "point"), ("delimiter", "comma")],
        )


def _has_values(row: list[str]) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in row if cell)


def is_data(row: list[str]) -> bool:
    has_only_marks = all(cell.lower() in NO_TIME for cell in row if cell)
    return bool(row) and (has_only_marks or _has_values(row))


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if is_data(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


class Header(NamedTuple):
    names: list[str]  # there may be none
    begins: int  # the index of its first row
    ends: int  # the index of the row after it
    above: list[str]  # the upper of two rows


def find_header(head: list[Row], is_known: IsKnown, wanted: bool | None) -> Header:
    rows = [row for _, row in head[: _LONGEST_PREAMBLE + _LINES_TRIED]]
    width = _usual_width(rows)
    full = [i for i, row in enumerate(rows) if len(row) >= width]
    first_data = next((i for i in full if is_data(rows[i])), len(rows))
    if wanted is False:
        start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
        return Header([], start, start, [])
    if _heads_an_index(rows):
        return Header(rows[0], 0, 1, [])

    def score(i: int) -> tuple[int, bool, int]:
        known = sum(is_known(Heading.of(cell)) for cell in set(filter(None, rows[i])))
        return known, not is_data(rows[i]), i if i < first_data else -i

    above = [i for i in full if i < first_data and not _is_units(rows[i])]
    if above and (found := _in_two_rows(head, above[-1])):
        return found
    above = [i for i in above if len(set(rows[i])) > 1] or above  # a merged title is one text
    pool = [i for i in full if i in above or i >= first_data] if above else range(len(rows))
    named = [i for i in pool if i < _LONGEST_PREAMBLE and score(i)[0] > is_data(rows[i]) * (i > 0)]
    named = [i for i in named if not is_date(rows[i][0]) and not _is_like_others(i, rows)]
    if width == 1 and above:  # free text, unless it is the last line before the numbers
        above = above[-1:]
        named = [i for i in named if i in above]
    if named or above:
        place = max(named or above, key=score)
    elif wanted and first_data < len(rows):
        place = first_data
    else:
        return find_header(head, is_known, False)
    names = rows[place][1:] if rows[place][0] == "%" and len(rows[place]) > width else rows[place]
    return _with_units(Header(names, place, place + 1, []), rows)


def _is_like_others(place: int, rows: list[list[str]]) -> bool:
    """Whether a row has numbers, and each of its words stands in the same column of other data."""
    row = rows[place]
    others = [other for other in rows if other != row and is_data(other)]
    held = {pair for other in others for pair in enumerate(other)}
    words = {pair for pair in enumerate(row) if pair[1] and not _has_values([pair[1]])}
    return is_data(row) and words <= held


def _in_two_rows(head: list[Row], place: int) -> Header | None:
    """The upper row spans columns: it repeats itself, or has blanks over a lower row that does."""
    if not place or head[place - 1][0] + 1 != head[place][0]:
        return None
    rows = [row for _, row in head[: place + 3]]
    lower = rows[place]
    upper = rows[place - 1] + [""] * (len(lower) - len(rows[place - 1]))
    repeats = any(left and left == right for left, right in itertools.pairwise(upper))
    is_spread = len(set(upper) - {""}) > 1 and "" in upper[1:]
    needs_more = "" in lower or len(set(lower)) < len(lower)
    if len(upper) > len(lower) or is_data(upper) or not (repeats or (is_spread and needs_more)):
        return None
    for column in range(1, len(upper)):
        upper[column] = upper[column] or upper[column - 1]
    names = [name or group for group, name in zip(upper, lower, strict=True)]
    above = ["" if group == name else group for group, name in zip(upper, names, strict=True)]
    below = rows[place + 1] if place + 1 < len(rows) else []
    if 0 < len(below) < len(names) and not (is_data(below) or _is_units(below)):
        # pandas names its index in a third row
        return Header(below + names[len(below) :], place - 1, place + 2, above)
    return _with_units(Header(names, place - 1, place + 1, above), rows)


def _with_units(header: Header, rows: list[list[str]]) -> Header:
    names = header.names
    below = rows[header.ends] if header.ends < len(rows) else []
    if not _is_units(below) or len(below) > len(names):
        return header
    units = [f" ({unit.strip('()[]')})" if unit.strip("()[]-") else "" for unit in below]
    names = ["".join(pair) for pair in itertools.zip_longest(names, units, fillvalue="")]
    return header._replace(names=names, ends=header.ends + 1)


def _heads_an_index(rows: list[list[str]]) -> bool:
    """Pandas leaves its index without a heading, and numbers the columns that have no name."""
    names = rows[0][1:]
    is_numbered = rows[0][0] == "" and names == [str(k) for k in range(len(names))]
    return is_numbered and len(rows) > 1 and all(row[0] for row in rows[1:])


def _is_units(row: list[str]) -> bool:
    """A dash is the unit of what has none."""
    filled = [cell.strip("()[]") for cell in row if cell]
    is_unit = [cell == "-" or bool(unit_of(cell)) for cell in filled]
    has_enough_units = 2 * sum(is_unit) >= len(filled) + ("-" in filled)
    return bool(filled) and has_enough_units and not _has_values(row)


def filler_in(cells: list[str]) -> str | None:
    """What a row is, if it is empty or a ruled line."""
    joined = "".join(cells)
    if not joined or joined.isspace():
        return EMPTY
    if joined[0] in "-=─|+:`" and len(joined) < 400 and _RULE.fullmatch(joined):
        return "a ruled line"
    return None


def count_summaries(rows: list[list[str]]) -> int:
    """How many of the last rows sum up the others."""
    labels = [next(filter(str.strip, row), "").strip().lower() for row in rows]
    found = []
    while len(labels) > 1 and (last := labels.pop()) not in labels and len(last) < 60:
        if not (_SUMMARY.fullmatch(last) or _BESIDE_SUMMARY.fullmatch(last)):
            break
        found.append(last)
    return len(found) if any(map(_SUMMARY.fullmatch, found)) else 0


def is_cut_short(last: list[str], earlier: list[list[str]]) -> bool:
    """Whether a last row, which no newline follows, is only the start of one like the others.

    It is if it has fewer cells than any of them, or if its last cell has a form that none of theirs
    has, and that some of theirs begin with.
    """
    if len(earlier) >= _ROWS_TO_SHOW_WIDTH and len(last) < min(map(len, earlier)):
        return True
    column = len(last) - 1
    form = _form(last[column])
    forms = {_form(row[column]) for row in earlier if column < len(row)}
    if len(earlier) < _ROWS_TO_SHOW_FORMS or form in forms:
        return False
    longer = [other for other in forms if other.startswith(form)]
    if form.isdecimal():  # a number may well be the first that is so small, but not a stamp
        return any(other.startswith("0" * _DIGITS_OF_A_STAMP) for other in longer)
    return bool(longer)


def _form(cell: str) -> str:
    return re.sub(r"\d", "0", cell.strip())
