"""A table as a pandas DataFrame, and a column of one as texts or as numbers."""

import itertools
import math
import re
from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError, located
from aoi_env.tables.cells import (
    UNCOMPUTED,
    Heading,
    NumberReader,
    TableOptions,
    is_number,
    marks_shown,
    unit_in,
)
from aoi_env.tables.parsing import read_columns
from aoi_env.tables.remarks import Remarks
from aoi_env.tables.table import Headed, Table
from aoi_env.tables.units import SECONDS

_CELLS_SAMPLED = 1000
_LARGEST_EXACT_INTEGER = 2.0**53
_CODE = re.compile(r"0\d+|\d{20,}")  # digits that a number would not keep
_PLAIN_NUMBER = {
    mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII)
    for mark in ".,"
}
# These leave `float` only the cells that are plain numbers with that decimal mark.
_FOR_FLOAT = {".": str.maketrans("_", "x"), ",": str.maketrans("_.,", "xx.")}


class Numbers(NamedTuple):
    """A column's cells as numbers. A cell that has neither a value nor a word is blank.

    Attributes:
        values: Each cell's number, or NaN.
        unit: The unit of time, or "%", that the cells themselves state.
        words: The text of each cell that is no number.
    """

    values: Floats
    unit: str | None
    words: pd.Categorical


@dataclass(frozen=True, eq=False)
class Frame(Headed):
    """A table's rows as a DataFrame, with what it takes to read them and to speak of them.

    Attributes:
        data: The cells. Its columns are numbered from 0, and its index holds each row's line. A
            blank is missing, and a word such as "NA" is not.
        headings: One for each column. Without a header they have no text.
        remarks: The file's name, and the lines that were skipped.
        bare_lines: The lines whose cells are there, and all empty.
        marks: The decimal marks that the first rows show, in any column.
    """

    data: pd.DataFrame
    headings: list[Heading]
    remarks: Remarks
    has_header: bool = True
    header_line: int | None = None
    bare_lines: Sequence[int] = field(default_factory=lambda: array("q"))
    options: TableOptions = field(default_factory=TableOptions)
    delimiter: str | None = None
    marks: Collection[str] = ()

    @classmethod
    def of(cls, given: Any, remarks: Remarks, options: TableOptions | None = None) -> "Frame":
        """A user's DataFrame, Series or Index. A row's line is the one that it would have in CSV.

        The index becomes a column if it has a name or holds times.
        """
        if isinstance(given, pd.Index):
            given = given.to_frame(index=False)
        elif isinstance(given, pd.Series):
            given = given.to_frame()
        named = [(name, given.iloc[:, place]) for place, name in enumerate(given.columns)]
        levels = [given.index.get_level_values(level) for level in range(given.index.nlevels)]
        named[:0] = [(level.name, level) for level in levels if _is_column(level, given.columns)]
        if given.columns.equals(pd.RangeIndex(given.shape[1])):  # pandas' numbers are no headings
            named = [(None if isinstance(name, int) else name, cells) for name, cells in named]
        arrays = {place: _without_periods(cells.array) for place, (_, cells) in enumerate(named)}
        data = _data(arrays, pd.RangeIndex(2, len(given) + 2))
        headings = [_heading(name) for name, _ in named]
        has_header = any(heading.text for heading in headings)
        return cls(data, headings, remarks, has_header, options=options or TableOptions())

    def keep(self, mask: Any) -> "Frame":
        """The rows where `mask` is true."""
        return replace(self, data=self.data[np.asarray(mask)])

    def text(self, column: int) -> pd.Categorical:
        """A column's cells as stripped texts. A blank has the code -1."""
        texts = _as_texts(self.data[column])
        if UNCOMPUTED in texts.categories:
            rows = np.flatnonzero(texts == UNCOMPUTED)
            if len(rows):
                raise self.uncomputed(self.data.index[rows[0]], column)
        return texts

    def numbers(self, column: int) -> Numbers:
        """A column's cells as numbers. Cells in several units of time are converted to one."""
        cells = self.data[column]
        if cells.dtype.kind == "m":
            return _without_words((cells / pd.Timedelta(seconds=1)).to_numpy(float), "s")
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(float, na_value=np.nan)
            if not np.isinf(values).any():
                return _without_words(values, None)
        texts = self.text(column).remove_unused_categories()
        values, unit = self._read_distinct(texts, column)
        is_word = np.isnan(values)
        word_codes = np.where(is_word, np.cumsum(is_word) - 1, -1)
        words = _categorical(word_codes, texts.codes, texts.categories[is_word])
        return Numbers(np.append(values, np.nan)[texts.codes], unit, words)

    def _read_distinct(self, texts: pd.Categorical, column: int) -> tuple[Floats, str | None]:
        """The number in each distinct text, or NaN, and their unit."""
        cells: list[str] = texts.categories.tolist()
        reader = NumberReader(cells, self.options, self.delimiter, self.marks)
        first_cells = (cells[code] for code in texts.codes[:_CELLS_SAMPLED] if code >= 0)
        example = next(filter(is_number, first_cells), "")
        suffix = re.sub(r"^.*\d|^.*", "", example, count=1) if unit_in(example) else ""
        values = _read_plain(cells, reader.mark, suffix)
        is_plain = ~np.isnan(values)
        by_unit: dict[str | None, list[Any]] = {}
        if example:
            by_unit[unit_in(example)] = []
        if is_plain.any():
            by_unit.setdefault(unit_in("0" + suffix), []).append(np.flatnonzero(is_plain))
        for code in np.flatnonzero(~is_plain).tolist():
            try:
                quantity = reader.read(cells[code])
            except InputError:
                with located(self.place(self.data.index[np.argmax(texts.codes == code)], column)):
                    raise
            if quantity and math.isfinite(quantity.value):
                values[code] = quantity.value
                by_unit.setdefault(quantity.unit, []).append(code)
        codes = {unit: np.hstack(listed) for unit, listed in by_unit.items() if listed}
        return values, self._convert(values, codes, column)

    def _convert(self, values: Floats, codes: dict[str | None, Any], column: int) -> str | None:
        """Bring the values to the first unit that their cells state, and return that.

        A bare number is in the heading's unit, or else in the only one that the others state.
        """
        stated = [unit for unit in codes if unit]
        if not stated:
            return None
        heading = self.headings[column]
        bare_unit = heading.unit or heading.upper.unit or stated[0]
        units = [unit or bare_unit for unit in codes]
        is_open = None in codes and len(stated) > 1 and not (heading.unit or heading.upper.unit)
        if is_open or ("%" in units and len(set(units)) > 1):
            listed = ", ".join(unit or "none" for unit in codes)
            raise InputError(f"{self.label(column)} mixes units ({listed}); give all its cells one")
        for unit, chosen in zip(units, codes.values(), strict=True):
            if unit != stated[0]:
                values[chosen] *= SECONDS[unit] / SECONDS[stated[0]]
        return stated[0]


def read_frame(table: Table, as_text: Collection[int] = ()) -> Frame:
    """All the rows of a table.

    A column whose cells are all numbers with no unit, or blank, is numeric. Any other is text: a
    categorical where it repeats itself, and else objects, which may keep spaces at their ends.

    Args:
        table: A table of which only the first rows have been read.
        as_text: Columns to keep as text even so, such as names, where "1.10" is not "1.1".
    """
    samples = [list(filter(None, table.sample(c))) for c in range(len(table.headings))]
    numeric = {
        column: sample
        for column, sample in enumerate(samples)
        if column not in as_text and all(map(_is_bare_number, sample))
    }
    marks = marks_shown(itertools.chain.from_iterable(numeric.values()))
    mark_of = {
        column: NumberReader(sample, table.options, table.delimiter, marks).mark
        for column, sample in numeric.items()
    }
    with_commas = (c for c, sample in numeric.items() if "," in "".join(sample))
    decimal = "," if any(mark_of[column] == "," for column in with_commas) else "."
    decimal = table.options.decimal or decimal
    plain = {c for c, sample in numeric.items() if _are_plain(sample, mark_of[c], decimal)}
    texts = {c: _text_type(sample) for c, sample in enumerate(samples) if c not in plain}
    lines, arrays = read_columns(table, texts, decimal)
    for column, cells in arrays.items():
        if cells.dtype.kind == "O" and _repeats(table.sample(column)):
            arrays[column] = _as_texts(pd.Series(cells, dtype=cells.dtype, copy=False))
    frame = Frame(
        _data(arrays, lines),
        table.headings,
        table.remarks,
        table.has_header,
        table.header_line,
        table.bare_lines,
        table.options,
        table.delimiter,
        marks,
    )
    for column in numeric:
        if arrays[column].dtype.kind == "O":
            arrays[column] = _as_numbers_if_all(frame, column)
    return replace(frame, data=_data(arrays, lines))


def _repeats(sample: list[str]) -> bool:
    return 2 * len(set(sample)) <= len(sample)


def _text_type(sample: list[str]) -> str:
    """Categories are quicker, but pandas converts those that are all numbers or truth values."""
    words = (cell for cell in sample if not is_number(cell))
    has_word = any(word.lower() not in ("true", "false") for word in words)
    return "category" if has_word and _repeats(sample) else "object"


def _is_bare_number(cell: str) -> bool:
    if _PLAIN_NUMBER["."].fullmatch(cell):
        return not _CODE.fullmatch(cell)
    return is_number(cell) and not unit_in(cell)


def _are_plain(sample: list[str], mark: str | None, decimal: str) -> bool:
    """Whether pandas reads these numbers rightly with its decimal mark. `mark` is their own."""
    is_settled = mark == decimal or decimal not in "".join(sample)
    return is_settled and all(map(_PLAIN_NUMBER[decimal].fullmatch, sample))


def _as_numbers_if_all(frame: Frame, column: int) -> Any:
    """A column as numbers if all cells are, even such as pandas cannot read, like `1,234.5`."""
    cells = frame.data[column].values
    try:
        values, unit, words = frame.numbers(column)
    except InputError:  # it comes up again if the column is used
        return cells
    loses_digits = (np.abs(values) > _LARGEST_EXACT_INTEGER).any()
    return cells if unit or len(words.categories) or loses_digits else values


def _read_plain(cells: list[str], mark: str | None, suffix: str) -> Floats:
    """The quick way, for the cells that are an ordinary number and `suffix`. The rest are NaN."""
    if mark is None or not cells:
        return np.full(len(cells), np.nan)
    if suffix:
        cells = [cell.removesuffix(suffix) if cell.endswith(suffix) else "" for cell in cells]
    translated = (cell.translate(_FOR_FLOAT[mark]) for cell in cells)
    values = np.fromiter(map(_float, translated), float, len(cells))
    values[np.isinf(values)] = np.nan
    return values


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _without_words(values: Floats, unit: str | None) -> Numbers:
    codes = np.broadcast_to(np.int8(-1), len(values))
    return Numbers(values, unit, pd.Categorical.from_codes(codes, [], validate=False))


def _as_texts(cells: pd.Series) -> pd.Categorical:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes = cells.array.codes
        distinct = cells.array.categories
    else:
        try:
            codes, distinct = pd.factorize(cells.to_numpy() if cells.dtype == object else cells)
        except TypeError:  # lists or dictionaries, in a user's DataFrame
            codes, distinct = pd.factorize(cells.map(str, na_action="ignore"))
    texts = np.array([_text(cell) or None for cell in distinct.tolist()], object)
    new_codes, categories = pd.factorize(texts)
    return _categorical(new_codes, codes, categories)


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float):  # a column of integers becomes floats once it has a blank
        return str(cell).removesuffix(".0")
    return str(cell)


def _categorical(new_codes: Any, codes: Any, categories: Any) -> pd.Categorical:
    """`new_codes` says which of the categories each of the old `codes` stands for."""
    narrow = np.append(new_codes, -1).astype(np.min_scalar_type(-len(categories) - 1))
    return pd.Categorical.from_codes(narrow[codes], pd.Index(categories, object), validate=False)


def _data(arrays: dict[int, Any], lines: pd.Index) -> pd.DataFrame:
    """The arrays as a DataFrame. With its type given, pandas neither copies nor scans a column."""
    columns = {
        column: pd.Series(cells, dtype=cells.dtype, copy=False) for column, cells in arrays.items()
    }
    data = pd.DataFrame(columns, pd.RangeIndex(len(lines)), copy=False)
    data.index = lines
    return data


def _is_column(level: pd.Index, columns: pd.Index) -> bool:
    if level.name is not None:
        return level.name not in columns
    return isinstance(level, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)


def _without_periods(cells: Any) -> Any:
    return cells.to_timestamp() if isinstance(cells.dtype, pd.PeriodDtype) else cells


def _heading(name: Any) -> Heading:
    """The heading of a DataFrame's column. Of several levels, the others stand above the last."""
    parts = name if isinstance(name, tuple) else (name,)
    texts = [str(part) for part in parts if part is not None and str(part)]
    return Heading.of("".join(texts[-1:]), " ".join(texts[:-1]))
