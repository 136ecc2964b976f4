"""Finds a table's delimiter and header in its first lines."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from aoi_env._support.errors import InputError, brief
from aoi_env.files.tables import cell_values
from aoi_env.files.tables.cell_values import Heading
from aoi_env.files.tables.options import TableOptions
from aoi_env.files.tables.splitting import ALIGNED, Row, split, trimmed

IsKnown = Callable[[Heading], bool]

_CANDIDATES = ("\t", ";", "|", "", ",", ALIGNED, " ")  # the first wins a tie
_SPACES = (ALIGNED, " ")
_LINES_TRIED = 200
_LONGEST_PREAMBLE = 60


def find_delimiter(lines: list[str], options: TableOptions) -> str:
    """The one that leaves a header as wide as the data, and then the most digits in numbers."""
    lines = [line for line in lines if line.strip()]
    tried = lines[: max(2, min(_LINES_TRIED, 200_000 // max(map(len, lines), default=1)))]
    if options.delimiter == " ":
        return max(_SPACES, key=lambda candidate: _merit(tried, candidate))
    if options.delimiter is not None:
        return options.delimiter
    best = max(_CANDIDATES, key=lambda candidate: _merit(tried, candidate))
    if not _merit(tried, best)[1]:  # there are no numbers to go by
        return max(",;\t", key="".join(tried).count)
    if best in ("\t", ";", "|") and not any(best in line for line in tried):
        best = ""
    if best == "" and not options.decimal:
        _refuse_doubtful_commas([line.strip() for line in lines], options)
    return best


def _merit(lines: list[str], delimiter: str) -> tuple[int, int]:
    rows = []
    with suppress(InputError):
        for _, row in split(lines, delimiter):
            rows.append(trimmed(row))
    numbers = (c for row in rows for c in row if cell_values.is_number(c))
    # Read as one number, "100 200" would outdo the two columns that it far more likely is.
    digits = sum(len(re.findall(r"\d", c)) for c in numbers if not re.search(r"\d \d", c))
    width = _usual_width(rows)
    if delimiter in _SPACES and width < 2:  # a few words do not make columns
        return 0, 0
    headed = width > 1 and any(len(row) >= width and not is_data(row) for row in rows)
    return (1 if delimiter in _SPACES else 2) if headed else 0, digits


def _refuse_doubtful_commas(lines: list[str], options: TableOptions) -> None:
    numbers = [line for line in lines if cell_values.is_number(line)]
    doubtful = [line for line in numbers if "," in line]
    could_be_pairs = all(re.fullmatch(r"-?\d+(,(0|[1-9][\d.]*))+", line) for line in numbers)
    has_heading = not cell_values.is_number(lines[0])
    if doubtful and (not cell_values.marks_shown(numbers) or (could_be_pairs and not has_heading)):
        raise InputError(
            f"{brief(doubtful[0])} alone on a line is ambiguous: the comma may mark decimals "
            f"({options.spell('decimal', 'comma')}), thousands "
            f"({options.spell('decimal', 'point')}) or columns "
            f"({options.spell('delimiter', 'comma')}); say which"
        )


def is_data(row: list[str]) -> bool:
    filled = list(filter(None, row))
    if any(cell_values.is_number(cell) or cell_values.is_date(cell) for cell in filled):
        return True
    return bool(row) and all(
        c.lower() in cell_values.FAILURES | cell_values.NO_VALUE for c in filled
    )


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if is_data(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(
    head: list[Row], is_known: IsKnown, wanted: bool | None
) -> tuple[list[str], int, int]:
    """The column names, which may be none, and where in `head` they and the data begin."""
    rows = [row for _, row in head[: _LONGEST_PREAMBLE + _LINES_TRIED]]
    width = _usual_width(rows)
    full = [k for k, row in enumerate(rows) if len(row) >= width]
    first_data = next((k for k in full if is_data(rows[k])), len(rows))
    if wanted is False:
        start = next((k for k, row in enumerate(rows) if is_data(row)), len(rows))
        return [], start, start

    if _heads_an_index(rows):
        return rows[0], 0, 1

    def merit(k: int) -> tuple[int, bool, int]:
        known = sum(is_known(Heading.of(cell)) for cell in filter(None, rows[k]))
        return known, not is_data(rows[k]), k if k < first_data else -k

    above = [k for k in full if k < first_data and not _is_units(rows[k])]
    pool = full if above else range(len(rows))
    named = [k for k in pool if k < _LONGEST_PREAMBLE and merit(k)[0] > is_data(rows[k]) * (k > 0)]
    if width == 1 and above:  # free text, unless it is the last line before the numbers
        named, above = [k for k in named if k == above[-1]], above[-1:]
    if named or above:
        place = max(named or above, key=merit)
    elif wanted and first_data < len(rows):
        place = first_data
    else:
        return find_header(head, is_known, False)
    names, below = rows[place], rows[place + 1] if place + 1 < len(rows) else []
    if _is_units(below) and len(below) <= len(names):
        units = [f" ({unit.strip('()[]')})" if unit.strip("()[]-") else "" for unit in below]
        units += [""] * (len(names) - len(below))
        return [name + unit for name, unit in zip(names, units, strict=True)], place, place + 2
    return names, place, place + 1


def _heads_an_index(rows: list[list[str]]) -> bool:
    """pandas leaves its index without a heading, and numbers the columns that have no name."""
    names = rows[0][1:]
    is_numbered = rows[0][0] == "" and names == [str(k) for k in range(len(names))]
    return is_numbered and len(rows) > 1 and all(row[0] for row in rows[1:])


def _is_units(row: list[str]) -> bool:
    """A dash is the unit of what has none."""
    filled = [cell.strip("()[]") for cell in row if cell]
    is_unit = [cell == "-" or bool(cell_values.unit_of(cell)) for cell in filled]
    has_values = any(
        cell_values.is_number(cell) or cell_values.is_date(cell) for cell in row if cell
    )
    return bool(filled) and not has_values and 2 * sum(is_unit) >= len(filled) + ("-" in filled)
