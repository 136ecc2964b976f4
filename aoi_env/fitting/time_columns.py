"""Which column holds the times. One does only on evidence; otherwise the log has no duration."""

import itertools
import logging
import re

import numpy as np

from aoi_env._support.errors import InputError, NoDataError
from aoi_env._support.text import some
from aoi_env.files.tables import cell_values
from aoi_env.files.tables.cell_values import NO_TIME
from aoi_env.files.tables.headings import Heading
from aoi_env.files.tables.table import Table
from aoi_env.files.units import time_unit
from aoi_env.fitting import clocks, counters, durations

log = logging.getLogger(__name__)

_TIME = re.compile(
    r"\b(rtts?|laten(cy|cies|z)|delay|air ?time|toa|time ?on ?air|duration|elapsed|round ?trip|ping"
    r"|(service|response|reply|tx|transmission|transfer) ?time|service|took|dauer)\b"
)
_COUNTERS = *counters.NAMES, re.compile(r"ts|epoch|.*(stamp|date).*|unix.*")
_OTHER = re.compile(
    r"\b(rssi|snr|sinr|sf|spreading|bw|bandwidth|freq|frequency|channel|size|bytes|length|payload"
    r"|ttl|power|battery|temp|temperature|humidity|lat|lon|latitude|longitude|distance|jitter"
    r"|throughput|port|status|result|success|lost|loss|error|comments?|notes?|remarks?"
    r"|description|units?|gateway|dr|data ?rate|retries|retry|attempts|hops?|mcs|qos|code"
    r"|address|register|dist|range|speed|altitude|len)\b|[a-z] (k?m|dbm?|[kmg]?(hz|bps))$"
)
_OTHER_TIME = re.compile(r"\b(jitter|interval|period|gap|timeout|deadline)s?$")
_PACKETS = r"(n|num|total)?(pkts|packets)?({})(pkts|packets|count)?"
_SENT, _RECEIVED = (re.compile(_PACKETS.format(w)) for w in ("tx|sent", "rx|received|recv|rcvd"))


def names_a_time(heading: Heading) -> bool:
    return heading.mentions(_TIME)


def is_other(table: Table, column: int) -> bool:
    """Whether its heading names something that is neither a time nor a source."""
    return table.headings[column].mentions(_OTHER)


class TimeColumns:
    """`stated` have a heading, a unit or two clocks for evidence. `possible` have none against."""

    def __init__(
        self, table: Table, source: int | None, taken: list[int | None], clock: int | None
    ) -> None:
        self._table, self._source, headings = table, source, table.headings
        self._clocks = clocks.candidates(table, [source]) if clock is None else [clock]
        measures = [c for c in numeric(table, [source, *taken]) if not _is_counter(table, c)]
        named = [c for c in measures if names_a_time(headings[c])]
        self._named = [c for c in named if names_a_time(headings[c].leaf)] or named
        self._measures = [c for c in measures if c in named or not self._follows_a_clock(c)]
        measures = [c for c in self._measures if not headings[c].mentions(_OTHER_TIME)]
        self._possible = [c for c in measures if not is_other(table, c)]
        self._under = [c for c in self._possible if names_a_time(headings[c].upper)]
        timed = [c for c in measures if _has_a_unit(table, c)]
        spans = [c for c in self._possible if clocks.around(table, c, self._clocks)]
        self._stated = self._named or self._under or spans or timed * (len(timed) == 1)

    def for_fit(self) -> list[int]:
        table, found = self._table, self._stated or self._possible
        if len(table.headings) == 1 and not self._clocks:
            return [0]  # it is checked in full as it is read
        _refuse_summaries(table, found)
        if not found or (not self._stated and found != self._measures and table.has_header):
            raise no_duration(table, self._clocks, found)
        if len(found) > 1 and not self._are_sources(found):
            raise table.question(
                f"it is not plain which of {self._listed(found)} holds the times",
                "--time-column (once for each, if every column is a source)",
            )
        if not self._stated and table.has_header and (self._clocks or self._source is not None):
            log.warning(
                f"{table.remarks.file}: the times are taken from {self._listed(found)} only as no "
                "other column could hold them; if that is right, say so with --time-column"
            )
        return found

    def for_audit(self) -> tuple[list[int], int | None]:
        """The times, or a clock at the end with one at the start; or neither, for arrivals."""
        if self._stated or not self._clocks:
            return self.for_fit(), None
        for start, end in itertools.permutations(self._clocks, 2):
            if clocks.follows(self._table, start, end):
                return [end], start
        if self._possible:
            file, listed = self._table.remarks.file, self._listed(self._possible)
            log.warning(f"{file}: if {listed} holds durations, give --time-column")
        return [], None

    def _listed(self, columns: list[int]) -> str:
        return some([*map(self._table.label, columns)])

    def _are_sources(self, found: list[int]) -> bool:
        headings = [self._table.headings[column] for column in found]
        groups = {heading.above for heading in headings} - {""}
        is_grouped = len(groups) == len(found) and len({h.key for h in headings}) == 1
        is_wide = bool(self._under) or (not self._stated and self._table.has_header)
        return self._source is None and (is_grouped if self._named else is_wide)

    def _follows_a_clock(self, column: int) -> bool:
        """Whether it is one, or the time since the row before, or since its source's last.

        A poller that runs back to back logs such times too, but has one for its first row.
        """
        table, values = self._table, self._table.values(column)
        if column in self._clocks or (values[0] > 0 and _has_a_unit(table, column)):
            return column in self._clocks
        names = [] if self._source is None else [table.sample(self._source)]
        orders = [np.arange(len(values)), *(np.argsort(each, kind="stable") for each in names)]
        pairs = itertools.product((clocks.Clock(table, c).sample for c in self._clocks), orders)
        return any(clocks.ratio(values[rows][1:], np.diff(stamps[rows])) for stamps, rows in pairs)


def no_duration(table: Table, stamps: list[int], possible: list[int]) -> InputError:
    """It names only what can help with this table."""
    cures, rising = [], [c for c in numeric(table, [*stamps]) if _runs_like_a_clock(table, c)]
    if possible:
        cures.append(f"if {' or '.join(map(table.label, possible[:5]))} is one, give --time-column")
    for start, end in itertools.permutations((stamps + rising)[:4], 2):
        if clocks.follows(table, start, end):
            cures.append(
                f"for {table.label(end)} less {table.label(start)}, give --start-column "
                f"{start + 1} --end-column {end + 1}"
            )
    if stamps or rising:
        option = "" if stamps else f" --clock-column {rising[0] + 1}"
        cures.append(f"for the age in a log of arrivals, use aoi audit{option}")
        cures.append("to pair requests with replies, give fit_system a pandas DataFrame")
    listed = some([*map(table.label, range(len(table.headings)))])
    return NoDataError(
        f"it has no duration among {listed}; {'; '.join(cures) or 'log how long each poll took'}"
    )


def _runs_like_a_clock(table: Table, column: int) -> bool:
    return durations.likeness(table.values(column), False) == "a clock"


def _has_a_unit(table: Table, column: int) -> bool:
    heading = table.headings[column]
    units = {
        heading.unit,
        time_unit(heading.key) if len(heading.key) == 2 else None,
        *map(cell_values.unit_in, table.sample(column)[:20]),
    }
    return heading.leaf.key == "time" or bool(units - {None, "%"})


def _refuse_summaries(table: Table, columns: list[int]) -> None:
    """Statistics may head the columns, or name the rows."""
    rows = [Heading.of(cell) for cell in table.sample(0)[:50]]
    by_rows = len({row.key for row in rows if row.is_statistic})
    if sum(table.headings[c].is_statistic for c in columns) > 1 or (
        2 * by_rows > len(rows) > 2 and rows[0].is_statistic
    ):
        raise InputError(
            "it is a summary, with statistics in place of samples; give the log itself, or a "
            "table with a row per source and the columns name, mean and std"
        )
    is_mean = any(table.headings[c].is_statistic for c in columns)
    counts = (
        [c for c, h in enumerate(table.headings) if h.is_called(n)] for n in (_SENT, _RECEIVED)
    )
    for pair in itertools.product(*counts) if columns and (is_mean or not table.has_fields) else ():
        (sent, received), names = map(table.values, pair), " and ".join(map(table.label, pair))
        are_counts = (sent % 1 == 0).all() and sent.min() > 1 and (received <= sent).all()
        is_cumulative, shows_it = (
            np.mean(np.diff(sent, prepend=0) == 1) > 0.5,
            is_mean or ((received < sent).any() and received.sum() > 0.6 * sent.sum()),
        )
        if are_counts and shows_it and not is_cumulative:
            raise InputError(
                f"by {names}, each row sums up several packets; give a log with a row for each, or "
                "a table with a row per source and the columns name, mean, std and loss"
            )


def numeric(table: Table, taken: list[int | None]) -> list[int]:
    return [c for c in range(len(table.headings)) if c not in taken and is_numeric(table, c)]


def is_numeric(table: Table, column: int) -> bool:
    """A column of nothing but losses is one of times too."""
    sample = table.sample(column)
    values = [cell for cell in sample if cell.lower() not in NO_TIME][:200]
    if not values:
        is_lost = any(cell.lower() in cell_values.FAILURES for cell in sample)
        return is_lost or (names_a_time(table.headings[column]) and _are_all_blank(table))
    return 2 * sum(map(cell_values.is_number, values)) > len(values)


def _are_all_blank(table: Table) -> bool:
    """Whether no column that names a time has one in the first rows."""
    named = [c for c, heading in enumerate(table.headings) if names_a_time(heading)]
    return all(cell.lower() in NO_TIME for column in named for cell in table.sample(column))


def _is_counter(table: Table, column: int) -> bool:
    """An index or a clock: by its name or, if that leaves it open, because of how it moves."""
    heading, values = table.headings[column], table.values(column)
    names = (*_COUNTERS, counters.ROW_NUMBERS) if not (values % 1 > 0).any() else _COUNTERS
    if table.has_header and any(map(heading.is_called, names)) and not names_a_time(heading.leaf):
        return True
    if names_a_time(heading):
        return False  # it is checked in full once it is chosen
    steps = np.diff(values := values[~np.isnan(values)])
    is_clock = heading.key in ("time", "t", "step", "second", "seconds", "") and table.has_header
    if steps.any() and (steps >= 0).all() and is_clock:
        return True
    by_ones = len(steps) > 1 and not heading.unit and np.mean(steps == 1) >= 0.5
    wraps = (values[1:] == values.min(initial=np.inf)) & (len(steps) > 12)
    counts = by_ones and ((steps == 1) | wraps).all()
    return bool(counts) or durations.is_reading(values, False)
