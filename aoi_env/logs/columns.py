"""A log's columns, and what their cells show. That can rule a role out, and never gives one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np
import pandas as pd

from aoi_env._util.arrays import Floats, Ints
from aoi_env._util.errors import InputError, brief
from aoi_env._util.text import printable
from aoi_env.logs.headings import has_role, stated_unit
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.cells import MONTHS, NO_TIME, Heading, is_date, is_number
from aoi_env.tables.frames import Frame

_BLOCKS = 5
_BLOCK_ROWS = 400
_YEAR_2001 = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}  # as a Unix time in each unit
_ONE_WAY = 0.9  # of the steps
_ENOUGH_STEPS = 7  # shuffled values go one way for so long once in 20,000 times
_MOMENT = re.compile(r"(?!.*(::|(:\w*){5})).{0,40}(\d:\d\d|\d[T_ -]\d{6}|\d\d-\d\d-\d\d).{0,50}")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[^/]{0,20}|\d\d?\.\d\d\.\d\d")
_MONTH = rf"(?i:{'|'.join(MONTHS)})\w*"
_DAY_ALONE = re.compile(rf"20\d{{6}}|(\w+,? )?(\d\d?\W+{_MONTH}|{_MONTH} \d\d?)\W+(\d\d){{1,2}}")
_PAST_MIDNIGHT = re.compile(r"[1-9]\d?:|:\d?[1-9]|\d[ T_][\d.-]*[1-9][\d.-]*$")


def unix_unit(value: float) -> str | None:
    """The unit in which this would be a Unix time between 2001 and 2096."""
    return next((unit for unit, first in _YEAR_2001.items() if first < value < 4 * first), None)


@dataclass(eq=False)
class Column:
    """One column. It is judged by `sample`, which has blocks of rows from all over the table."""

    frame: Frame
    sample: Frame
    position: int

    def __post_init__(self) -> None:
        self.heading = self.frame.headings[self.position]
        self.label = self.frame.label(self.position)
        self.cells: pd.Series = self.frame.data[self.position]
        self.last_word = "".join(self.heading.words[-1:])
        self.texts: list[str] = []  # of the sample, without blanks
        self.values = np.full(len(self.sample.data), np.nan)
        self.unit = stated_unit(self.heading)
        with suppress(InputError):  # it comes up again, with its place, if the column is used
            self.texts = np.asarray(self.sample.text(self.position).dropna()).tolist()
            self.values, unit, _ = self.sample.numbers(self.position)
            self.unit = unit or self.unit
        self.distinct = {text.lower() for text in self.texts}
        self.has_fractions = bool((self.values % 1 > 0).any())

    @property
    def name(self) -> str:
        """The name by which an option can refer to this column."""
        text = self.heading.full_text
        is_usable = text == printable(text, 60) and text.lower() != "none"
        is_usable = is_usable and called(text, self.frame.headings) == [self.position]
        return text if is_usable else str(self.position + 1)

    def has_role(self, *roles: str) -> bool:
        return has_role(self.heading, *roles)

    @cached_property
    def codes(self) -> Ints:
        """A number for the cell in each row, the same for equal cells, and −1 for a blank."""
        with suppress(InputError):
            return np.asarray(self.frame.text(self.position).codes)
        return np.full(len(self.cells), -1)

    @cached_property
    def examples(self) -> list[str]:
        texts = [text for text in self.texts if text.lower() not in NO_TIME]
        return texts[:: max(1, len(texts) // 100)]

    @property
    def is_empty(self) -> bool:
        return not self.texts and bool(self.cells.isna().all())

    @property
    def varies(self) -> bool:
        return bool(((self.codes != self.codes.max()) & (self.codes >= 0)).any())

    @cached_property
    def is_numeric(self) -> bool:
        return 2 * sum(map(is_number, self.examples)) >= len(self.examples)

    @cached_property
    def holds_dates(self) -> bool:
        """Whether most cells are dates or times of day."""
        dated = [text for text in self.examples if is_date(text) or _MOMENT.fullmatch(text)]
        return self.cells.dtype.kind in "MO" and 2 * len(dated) > len(self.examples)

    @property
    def holds_times_of_day(self) -> bool:
        are_times = 2 * len([*filter(_TIME_OF_DAY.fullmatch, self.examples)]) > len(self.examples)
        return are_times and not self.has_role("date")

    @property
    def holds_whole_days(self) -> bool:
        if self.has_role("date") and all(map(_DAY_ALONE.fullmatch, self.examples)):
            return bool(self.examples)
        has_times = self.holds_times_of_day or any(map(_PAST_MIDNIGHT.search, self.examples))
        return self.holds_dates and not has_times

    @cached_property
    def holds_unix_times(self) -> bool:
        if not (self.values > 0).any():
            return False
        low, middle, high = np.quantile(self.values[self.values > 0], [0.1, 0.5, 0.9])
        return unix_unit(middle) is not None and bool(high - low < middle / 10)

    @property
    def counts_rows(self) -> bool:
        is_timed = self.heading.leaf.key == "time" or self.unit or self.holds_unix_times
        ones = np.count_nonzero(np.abs(np.diff(self.values)) == 1)
        return not is_timed and bool(ones > 0.6 * (len(self.values) - 1))

    def runs_one_way(self, least_steps: int = _ENOUGH_STEPS) -> bool:
        """Whether the values run as a clock's do, in the order of the rows or for each source."""
        if self.holds_unix_times:
            return True
        listed = [n for n, each in enumerate(self.sample.headings) if has_role(each, "source")]
        views = [self.values]
        if listed and len(self.values) > 3 * _ENOUGH_STEPS:
            views.append(self.values[np.argsort(self.sample.text(listed[0]).codes, kind="stable")])
        return any(_rise_or_fall(values[values >= 0], least_steps) for values in views)

    def names_the_same(self, other: "Column") -> bool:
        """Whether the two match one to one, as a device's name and its address do."""
        pairs = pd.DataFrame({"own": self.codes, "other": other.codes}).drop_duplicates()
        return bool(pairs["own"].is_unique and pairs["other"].is_unique)


def _rise_or_fall(values: Floats, least_steps: int) -> bool:
    steps = np.diff(values)
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    return bool(rises + falls >= least_steps and max(rises, falls) >= _ONE_WAY * (rises + falls))


def columns_of(frame: Frame) -> list[Column]:
    count = len(frame.data)
    firsts = np.linspace(0, max(count - _BLOCK_ROWS, 0), _BLOCKS).astype(int)
    rows = np.unique(firsts[:, None] + np.arange(min(count, _BLOCK_ROWS)))
    sample = replace(frame, data=frame.data.iloc[rows])
    return [Column(frame, sample, position) for position in range(len(frame.headings))]


def called(name: str, headings: Sequence[Heading]) -> list[int]:
    """The columns that a user may mean by a heading, or by a number from 1."""
    for part in map(attrgetter, ("full_text", "text", "key", "leaf.key")):
        wanted = part(Heading.of(name))
        found = [c for c, heading in enumerate(headings) if wanted and part(heading) == wanted]
        if "." in name and len(found) > 1:  # a list's name is left out of its items' fields
            found = [c for c in found if name.endswith(headings[c].text)] or found
        if found:
            return found
    is_number = name.isdecimal() and 1 <= float(name) <= len(headings)
    return [int(name) - 1] if is_number else []


def find(name: str, headings: Sequence[Heading], key: str) -> int:
    """The position of the column that the option `key` names."""
    found = called(name, headings)
    if len(found) == 1:
        return found[0]
    choices = [Choice(f"column {c + 1}", {key: str(c + 1)}) for c in found if key != "where"]
    doubt = f"{len(found)} columns are called" if found else "there is no column"
    raise Question(f"{doubt} {brief(name)}; give --{key.replace('_', '-')} by number", choices)
