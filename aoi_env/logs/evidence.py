"""What a column's values allow it to be. They can rule a role out or raise a question, no more."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import InputError
from aoi_env.logs import clocks, durations, outcomes
from aoi_env.logs.counters import Counter, numbers_in
from aoi_env.logs.headings import OUTCOME_ROLES, has_role, stated_unit
from aoi_env.logs.options import LogOptions
from aoi_env.logs.polls import source_order
from aoi_env.tables.cells import NO_TIME, Heading, is_number
from aoi_env.tables.frames import Frame

_BLOCKS, _BLOCK_ROWS = 5, 500
_FEW_WORDS = 50

# These spare a question about a column that is not used. They never give one a role.
_READING = re.compile(
    r"value|val|reading|payload|data|field|measurement|metric|message|msg|note|comment|units"
    r"|temp|temperature|hum|humidity|pressure|power|voltage|current|energy|level|battery|speed"
    r"|rssi|snr|sinr|sf|dr|bw|freq|frequency|ttl|qos|retain|retained|size|bytes|len|length|count"
    r"|retries|hops|dbm?|hz|mhz|ppm|lux|wh|kwh|total"
)
_PACKED_DATE = re.compile(r"20\d\d[01]\d[0-3]\d")
_TWO_STATES = {"true", "false", "yes", "no", "on", "off", "open", "closed", "am", "pm"}
_SETTING = re.compile(
    r"interval|period|timeout|deadline|uptime|jitter|gap|delta|dt|diff|spacing|keepalive|ttl|age"
    r"|speed|velocity"  # in m/s, which is often written as ms
)
_OF_OUTCOMES = re.compile(r"quality|valid|crc|rc|code|health|reason|fault")
_OF_TIME = re.compile(r"duration|rtt|latency|delay|elapsed|airtime|took|toa|time")
_ROW_NUMBER = re.compile(r"|unnamed\d*|index|idx|i|id|n|no|nr|row|line|record|entryid|table")
_IDENTIFIER = re.compile(r"id|no|nr|number|addr|address|eui|mac|serial")
_PACKETS = r"(n|num|total)?((pkts|packets|pdus)({0})|({0})(pkts|packets|pdus))"
_PACKET_COUNT = re.compile(_PACKETS.format("tx|rx|sent|transmitted|received|recv|rcvd|lost"))


class Evidence:
    """Looks at blocks of rows from all over a table, and at a whole column where it must."""

    def __init__(self, frame: Frame, options: LogOptions) -> None:
        self._frame, self._options = frame, options
        count = len(frame.data)
        firsts = np.linspace(0, max(count - _BLOCK_ROWS, 0), _BLOCKS).astype(int)
        rows = np.unique(firsts[:, None] + np.arange(min(count, _BLOCK_ROWS)))
        self._sample = replace(frame, data=frame.data.iloc[rows])
        self._values = cache(self._read_values)
        self._texts = cache(self._read_texts)
        self.codes = cache(self._read_codes)

    def _read_values(self, column: int) -> Floats:
        with suppress(InputError):  # it comes up again, with its place, if the column is used
            if self._frame.data[column].dtype.kind not in "Mb":
                return self._sample.numbers(column).values
        return np.full(len(self._sample.data), np.nan)

    def _read_codes(self, column: int) -> Ints:
        """A number for each distinct cell of the whole column, and −1 for a blank."""
        with suppress(InputError):
            return np.asarray(self._frame.text(column).codes)
        return np.full(len(self._frame.data), -1)

    def _read_texts(self, column: int) -> list[str]:
        with suppress(InputError):
            return np.asarray(self._sample.text(column).dropna()).tolist()
        return ["0"]  # a formula with no value, which is refused if its column is used

    def shown(self, column: int) -> list[str]:
        with suppress(InputError):
            return list(dict.fromkeys(self._sample.text(column).dropna()))[:3]
        return []

    def is_empty(self, column: int) -> bool:
        return not self._texts(column) and bool(self._frame.data[column].isna().all())

    def varies(self, column: int) -> bool:
        codes = self.codes(column)
        return bool(((codes != codes.max()) & (codes >= 0)).any())

    def has_many_numbers(self, column: int) -> bool:
        values = self._values(column)
        return len(np.unique(values[~np.isnan(values)])) > 3

    def is_numeric(self, column: int) -> bool:
        """A column of nothing but losses is one of durations too."""
        cells = [cell for cell in self._texts(column) if cell.lower() not in NO_TIME]
        cells = [cell for cell in cells[:: max(1, len(cells) // 200)] if not _tells_of_loss(cell)]
        return 2 * sum(map(is_number, cells)) >= len(cells)

    def holds_dates(self, column: int) -> bool:
        with suppress(InputError):
            return clocks.holds_dates(self._sample, column)
        return False

    def is_dated(self, column: int) -> bool:
        return self.holds_dates(column) or durations.are_unix_times(self._values(column))

    def holds_whole_days(self, column: int) -> bool:
        cells = self._texts(column)
        if cells and all(map(_PACKED_DATE.fullmatch, cells)):
            return has_role(self._frame.headings[column], "date")
        if not self.holds_dates(column):
            return False
        if self._frame.headings[column].key == "time" and clocks.is_time_of_day(
            self._sample, column, self._options
        ):
            return False  # 08.15.00
        times = (re.search(r"\d\d?:[\d:]+|(?<=\d[ T_])\d[\d.-]+$", c) for c in self._texts(column))
        return not any(time and time[0].strip("0:") for time in times)

    def _runs_one_way(self, column: int, source: int | None, least_steps: int) -> bool:
        values = self._values(column)
        if durations.runs_one_way(values, least_steps):
            return True
        if source is None:
            return False
        order = source_order(self._sample.text(source).codes + 1)
        return durations.runs_one_way(values[order], least_steps)

    def may_be_a_clock(self, column: int, source: int | None, must_run: bool) -> bool:
        """`must_run` is for a heading that also has another meaning, such as `time` or `sent`."""
        distinct = len(set(self._texts(column)))
        is_stated = has_role(self._frame.headings[column], "clock", "date") and not must_run
        if distinct < min(2, len(self._sample.data)) and not is_stated:
            return False
        if self.holds_dates(column):
            is_duration = self.is_numeric(column) and must_run  # such as 0:00:00.031
            return not is_duration or self._runs_one_way(column, source, 1)
        if not (distinct and self.is_numeric(column)):
            return distinct > 2 and not must_run
        if not must_run or durations.are_unix_times(self._values(column)):
            return True
        return self._runs_one_way(column, source, 1) and not self.counts_rows(column)

    def looks_like_a_clock(self, column: int) -> bool:
        if self.holds_dates(column):
            return self.may_be_a_clock(column, None, must_run=True)
        values, words = self._values(column), self._frame.headings[column].words
        if words and (
            _names_a_reading(self._frame.headings[column]) or _IDENTIFIER.fullmatch(words[-1])
        ):
            return False
        is_index = self._frame.has_header and _ROW_NUMBER.fullmatch("".join(words))
        is_counter = self.counts_rows(column) or (is_index and not durations.are_unix_times(values))
        is_clock = durations.run_like_a_clock(values) and len(set(self._texts(column))) > 1
        return is_clock and not is_counter

    def counts_rows(self, column: int) -> bool:
        values = self._values(column)
        is_timed = self._frame.headings[column].leaf.key == "time" or self._unit(column)
        if is_timed or durations.are_unix_times(values) or len(values) < 2:
            return False
        return bool(np.mean(np.abs(np.diff(values)) == 1) > 0.6)

    def _unit(self, column: int) -> str | None:
        with suppress(InputError):
            if unit := self._sample.numbers(column).unit:
                return unit
        return stated_unit(self._frame.headings[column])

    def runs_like_a_clock(self, column: int, source: int | None) -> bool:
        if self._options.sorted:
            return False
        return durations.run_like_a_clock(self._values(column)) or (
            source is not None and self._runs_one_way(column, source, 20)
        )

    def may_be_durations(self, column: int) -> bool:
        """Whether naming it as the durations would be accepted."""
        has_positive = bool(np.mean(self._values(column) > 0) > 0.1)
        is_measure = has_positive and self.is_numeric(column) and self._unit(column) != "%"
        return is_measure and not self.runs_like_a_clock(column, None)

    def looks_like_durations(self, column: int) -> bool:
        heading = self._frame.headings[column]
        if any(map(_SETTING.fullmatch, heading.words)) or not self.may_be_durations(column):
            return False
        is_timed = self._unit(column) or any(map(_OF_TIME.search, heading.words))
        is_series = self._frame.data[0].dtype.kind == "M"  # whose values are readings
        return bool(is_timed or not (self._frame.has_header or is_series))

    def looks_like_sources(self, column: int, is_of_one_device: bool) -> bool:
        """Whether it has few values, which recur, and its heading names no reading.

        Where another column names one device, a number is a reading unless it is called an ID.
        """
        heading = self._frame.headings[column]
        last = heading.words[-1] if heading.words else ""
        if _names_a_reading(heading) or _SETTING.fullmatch(last) or self._unit(column):
            return False
        cells = self._texts(column)
        if (self._values(column) % 1 > 0).any() or 2 * len(cells) < len(self._sample.data):
            return False
        if {cell.lower() for cell in cells} <= _TWO_STATES or self.holds_dates(column):
            return False
        codes = self.codes(column)
        sizes = np.bincount(codes[codes >= 0])
        sizes = sizes[sizes > 0]
        if not 1 < len(sizes) <= 0.8 * sizes.sum():
            return False
        if not self.is_numeric(column):
            return last != "unit"
        if _IDENTIFIER.fullmatch(last):
            return True
        # Whole readings have rare values in their tails, and a source comes more than once.
        are_readings = np.count_nonzero(sizes == 1) > max(2, len(sizes) / 5)
        return not (are_readings or is_of_one_device or (self._values(column) < 0).any())

    def name_the_same(self, first: int, second: int) -> bool:
        """Whether the columns match one to one, as a device's name and its address do."""
        for one, other in ((first, second), (second, first)):
            partners = np.zeros(int(self.codes(one).max()) + 2, np.int64)
            partners[self.codes(one)] = self.codes(other)
            if (partners[self.codes(one)] != self.codes(other)).any():
                return False
        return True

    def tell_the_same_time(self, first: int, second: int) -> bool:
        """Whether the second clock is the first, but for its zero and its rounding."""
        with suppress(InputError):
            fine, coarse = (clocks.read(self._sample, c, self._options) for c in (first, second))
            tick = 1e-3 if (np.abs(coarse.seconds % 1) > 1e-6).any() else coarse.tick
            apart = fine.seconds - coarse.seconds
            apart = apart[~np.isnan(apart)]
            is_as_fine = len(np.unique(fine.seconds)) >= len(np.unique(coarse.seconds))
            is_as_sure = fine.is_dated >= coarse.is_dated and fine.is_local <= coarse.is_local
            return bool(len(apart) and np.ptp(apart) <= tick and is_as_fine and is_as_sure)
        return False

    def follows(self, start: int, end: int) -> bool:
        """Whether `end` is nearly always a slightly later reading of the same clock."""
        options = self._options
        if not any(
            durations.are_unix_times(self._values(c)) or self._unit(c) for c in (start, end)
        ):
            options = replace(options, clock_unit="s")  # any unit shows their order
        with suppress(InputError):
            first, last = (clocks.read(self._sample, column, options) for column in (start, end))
            spans = last.seconds - first.seconds + (last.origin - first.origin)
            is_later = np.mean(spans > 0) > 0.3 and np.mean(spans < 0) < 0.1
            length = np.nanmax(first.seconds) - np.nanmin(first.seconds)
            return bool(is_later and np.nanmedian(spans) < length)
        return False

    def may_name_sources(self, column: int) -> bool:
        """A column that is called `sensor` may as well hold that sensor's readings."""
        values = self._values(column)
        are_readings = (values % 1 > 0).any() and len(np.unique(values)) > max(2, len(values) / 10)
        return not (are_readings or self.is_empty(column))

    def may_be_outcomes(self, column: int) -> bool:
        """`timeout (ms)` is a setting, and `received` may be a clock or a count of bytes."""
        if self._unit(column) or self.holds_dates(column):
            return False
        values = self._values(column)
        is_flag = has_role(self._frame.headings[column], "success", "failure")
        return not (is_flag and (values > 1).any() and not (values == 0).any())

    def may_count(self, column: int) -> bool:
        return bool(np.mean(~np.isnan(numbers_in(self._sample, column))) >= 0.5)

    def may_tell_of_losses(self, column: int, has_durations: bool) -> bool:
        """Beside durations, any column of yes and no may. Among readings, that is common."""
        heading, cells = self._frame.headings[column], self._frame.data[column]
        distinct = {cell.lower() for cell in self._texts(column)}
        last = heading.words[-1] if heading.words else ""
        is_named = has_role(Heading.of(last), *OUTCOME_ROLES) or bool(_OF_OUTCOMES.fullmatch(last))
        is_flag = has_durations and distinct <= outcomes.YES | outcomes.NO
        is_flag &= not (self._frame.has_header and _ROW_NUMBER.fullmatch(heading.key))
        is_named = (
            is_named or "ok" in distinct or ("200" in distinct and distinct <= outcomes.HTTP_CODES)
        )
        is_code = len(distinct) <= 12 and not (self._unit(column) or _names_a_reading(heading))
        if (is_named or is_flag) and is_code and not (self._values(column) % 1 > 0).any():
            codes = self.codes(column)
            if codes.min() < codes.max():
                return True
        if cells.dtype.kind != "O" or self.holds_dates(column):
            return False
        if len(distinct) <= _FEW_WORDS:
            with suppress(InputError):
                words = self._frame.text(column).remove_unused_categories().categories
                return any(map(_tells_of_loss, words[: 100 * _FEW_WORDS]))
        words = [*outcomes.LOSS_WORDS, *map(str.upper, outcomes.LOSS_WORDS)]
        return bool(cells.isin([*words, *map(str.title, outcomes.LOSS_WORDS)]).any())

    def only_explains(self, column: int, durations_column: int) -> bool:
        """Whether it differs only in rows that have no duration, and so are losses already."""
        is_timed = self._frame.numbers(durations_column).values > 0
        codes = self.codes(column)
        return len(np.unique(codes[is_timed])) == 1 and len(np.unique(codes)) > 1

    def are_gaps(self, column: int, clock: int, source: int | None) -> bool:
        """Whether it is in step with the time since the last row, and has none for the first."""
        values = self._values(column)[:_BLOCK_ROWS]
        if len(values) < 5 or values[0] > 0:
            return False
        with suppress(InputError):
            seconds = clocks.read(self._sample, clock, self._options).seconds[:_BLOCK_ROWS]
            codes = self._sample.text(clock if source is None else source).codes[:_BLOCK_ROWS]
            for rows in (np.ones(len(values), bool), codes == codes[0]):
                gaps, given = np.diff(seconds[rows]), values[rows][1:]
                ratios = given[gaps > 0] / gaps[gaps > 0]
                if len(ratios) > 3 and np.ptp(gaps) and np.ptp(ratios) < 0.02 * ratios.min():
                    return True
        return False

    def readings_with_holes(self, columns: list[int]) -> list[int]:
        """The columns of readings, if in some row none has one, as after a read that failed."""
        shares = {c: np.mean(~np.isnan(self._values(c))) for c in columns}
        readings = [c for c in columns if shares[c] and not self.counts_rows(c)]
        is_hole = np.full(len(self._frame.data), any(shares[c] > 0.5 for c in readings))
        for column in readings:
            with suppress(InputError):
                values, _, words = self._frame.numbers(column)
                is_no_value = [word.lower() in NO_TIME for word in (*words.categories, "")]
                is_hole &= np.isnan(values) & np.array(is_no_value)[words.codes]
            if not is_hole.any():
                return []
        return readings

    def readings_in_turn(self, columns: list[int]) -> list[int]:
        """The columns of readings, if they often have theirs in different rows, as a pivot does."""
        is_filled = {c: ~np.isnan(self._values(c)) for c in columns if not self.counts_rows(c)}
        is_filled = {c: rows for c, rows in is_filled.items() if rows.any()}
        if len(is_filled) < 2:
            return []
        rows = np.array(list(is_filled.values()))
        return list(is_filled) if rows.mean(axis=1).max() < 0.9 and not rows.all(0).all() else []

    def tells_rows_apart(self, column: int, keys: list[int]) -> bool:
        """Whether it is a label, such as a field's name, that rows with the same keys differ in."""
        distinct = len(set(self._texts(column)))
        is_label = distinct <= _FEW_WORDS and not (self._values(column) % 1 > 0).any()
        return is_label and self._sample.data.duplicated([*keys, column]).mean() < 0.02

    def counts_with_gaps(self, column: int, source: int | None) -> bool:
        heading = self._frame.headings[column]
        is_row_number = self._frame.has_header and _ROW_NUMBER.fullmatch(heading.key)
        if is_row_number or _READING.fullmatch(heading.key) or self._unit(column):
            return False
        if np.isnan(self._values(column)).all():
            return False
        for frame in (self._sample, self._frame):
            sources = np.zeros(len(frame.data), int) if source is None else frame.text(source).codes
            counter = Counter(numbers_in(frame, column), sources + 1)
            if counter.by_ones < 0.6 or counter.is_shared or not counter.counts:
                return False
        return counter.has_gaps

    def sums_up_packets(self, column: int) -> bool:
        heading = self._frame.headings[column]
        is_count = _PACKET_COUNT.fullmatch(heading.key) and not self.counts_rows(column)
        return bool(is_count and pd.Series(self._values(column)).median() > 1)


def _names_a_reading(heading: Heading) -> bool:
    return any(map(_READING.fullmatch, (heading.key, *heading.words[-1:])))


def _tells_of_loss(cell: str) -> bool:
    return outcomes.by_its_words(cell) == outcomes.LOST
