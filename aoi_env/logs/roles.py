"""What each column is for. A role comes from the user or from a listed heading; else we ask."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from aoi_env._util.errors import InputError, brief
from aoi_env._util.text import some
from aoi_env.logs import clocks, suspects
from aoi_env.logs.columns import Column, columns_of, find
from aoi_env.logs.dates import Stamps
from aoi_env.logs.headings import CLOCK_ROLES, OUTCOME_ROLES, has_role, is_listed
from aoi_env.logs.options import LogOptions
from aoi_env.logs.outcomes import Outcomes
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.frames import Frame

_MOST_OFFERED = 12
# For each role: its option, what a column with it does, and what it means to have none.
_WORDING = {
    "source": ("source_column", "names the sources", "there is one source"),
    "duration": ("time_column", "holds the durations", "each row is an arrival, with no duration"),
    "clock": ("clock_column", "is the clock", "there is no clock"),
    "date": ("date_column", "holds the dates", "there are no dates"),
    "outcome": ("outcome_column", "tells of losses", "no column tells of losses"),
    "sequence": ("sequence_column", "numbers the packets", "no column numbers the packets"),
}


class Roles(dict[str, Column]):
    """The column of each role that has one. An audit needs no durations, if it has a clock.

    Attributes:
        durations: The columns that hold them. With several, each is a source.
    """

    def __init__(self, frame: Frame, options: LogOptions, for_audit: bool) -> None:
        self._columns = columns_of(frame)
        self._options = options
        self._for_audit = for_audit
        self._settled = set(options.columns)  # the roles of which the user has spoken
        for role, name in options.columns.items():
            if name.lower() != "none":
                self[role] = self._columns[find(name, frame.headings, f"{role}_column")]
        names = [name for name in options.time_column if name.lower() != "none"]
        positions = dict.fromkeys(find(name, frame.headings, "time_column") for name in names)
        self.durations = [self._columns[position] for position in positions]
        if options.time_column or "end" in self:
            self._settled.add("duration")
        if ("start" in self) != ("end" in self) or ("start" in self and self.durations):
            raise InputError("--start-column and --end-column go together, for --time-column")
        if len(self.durations) > 1 and self.keys() & {"source", "outcome"}:
            raise InputError("--source-column and --outcome-column go with one --time-column")
        named = [c for role, c in self.items() if role != "clock" or "start" not in self]
        if len({*named, *self.durations}) < len(named) + len(self.durations):
            raise InputError("two options name one column; give each another column")

    @property
    def has_durations(self) -> bool:
        return bool(self.durations) or "end" in self

    @property
    def unused(self) -> list[Column]:
        used = {*self.values(), *self.durations}
        return [column for column in self._columns if column not in used]

    def choose(self) -> None:
        """Give the roles that are still open to the columns whose headings are listed."""
        self._take_a_lone_column()
        timed = [column for column in self._listed(*CLOCK_ROLES) if _can_be_a_clock(column)]
        # A DataFrame's datetimes are a clock by their type.
        timed = timed or [c for c in self.unused if c.cells.dtype.kind == "M"]
        timed = timed or [c for c in self.unused if c.cells.dtype.kind == "m" and c.runs_one_way()]
        self._choose_durations(timed)
        self._choose_clocks([column for column in timed if column in self.unused])
        if len(self.durations) < 2:
            self._choose_outcome()
            named = [c for c in self._listed("source") if _can_name_sources(c)]
            named.sort(key=lambda column: "name" not in column.heading.key)
            self._take("source", [c for c in named if c.varies] or named, Column.names_the_same)
        counters = [c for c in self._listed("sequence") if c.is_numeric and c.examples]
        self._take("sequence", counters, Column.names_the_same)

    def _is_open(self, role: str) -> bool:
        return role not in self._settled and role not in self

    def _listed(self, *roles: str) -> list[Column]:
        """The unused columns with a heading for one of these. Nested fields yield to others."""
        found = [column for column in self.unused if column.has_role(*roles)]
        return [column for column in found if is_listed(column.heading, *roles)] or found

    def _take(self, role: str, found: list[Column], stands_for: Callable[..., bool]) -> None:
        """Take the only candidate, or the first that says all that the others say."""
        if not self._is_open(role):
            return
        for column in found:
            if all(stands_for(column, other) for other in found if other is not column):
                self[role] = column
                return
        self._ask(role, found)

    def _ask(self, role: str, found: list[Column], doubt: str | None = None) -> None:
        """Ask which of these has the role, if there are any."""
        if found:
            labels = " or ".join(column.label for column in found[:_MOST_OFFERED])
            doubt = doubt or f"which column {_WORDING[role][1]}? It may be {labels}"
            raise Question(doubt, self._choices(role, found))

    def _choices(self, role: str, found: list[Column]) -> list[Choice]:
        key, verb, without = _WORDING[role]
        choices = [Choice(f"{c.label} {verb}", {key: c.name}) for c in found[:_MOST_OFFERED]]
        wide = [c.name for c in found if not (c.has_role("sequence") or c.counts_rows)]
        if role == "duration" and len(wide) > 1 and not self.keys() & {"source", "outcome"}:
            choices.append(Choice("each column is a source", {key: wide}))
        if role == "clock" and not self.has_durations:
            return choices + self._span_choices(found)
        if role == "duration" and not self._for_audit:
            return choices
        return [*choices, Choice(without, {key: "none"})]

    def _span_choices(self, found: list[Column]) -> list[Choice]:
        return [
            Choice(
                f"a poll lasts from {start.label} to {end.label}",
                {"start_column": start.name, "end_column": end.name},
            )
            for start, end in itertools.permutations(found[:4], 2)
            if "duration" not in self._settled and _follows(start, end, self._options)
        ]

    def _take_a_lone_column(self) -> None:
        filled = [c for c in self._columns if len(self._columns) == 1 or not c.is_empty]
        if len(filled) != 1 or self._settled or filled[0].has_role("duration", *CLOCK_ROLES):
            return
        if suspects.may_be_a_clock(filled[0]) and not self._options.sorted:
            self["clock"] = filled[0]
        else:
            self.durations = filled

    def _choose_durations(self, timed: list[Column]) -> None:
        if self._is_open("duration") and not self.durations:
            above = [c for c in self.unused if has_role(c.heading.upper, "duration")]
            typed = [c for c in self.unused if c.cells.dtype.kind == "m"]
            found = [c for c in self._listed("duration") or above or typed if c not in timed]
            found = [column for column in found if column.is_numeric or not column.holds_dates]
            found = [column for column in found if suspects.can_be_durations(column)] or found
            # Under headings in two rows, one row may say what is measured, and the other of whom.
            uppers = {c.heading.above for c in found}
            lowers = {c.heading.text for c in found}
            are_sources = "" not in uppers and {len(uppers), len(lowers)} == {1, len(found)}
            if len(found) > 1 and not are_sources:
                self._ask("duration", found)
            self.durations = found
        for column in self.durations:
            if column.runs_one_way() and not self._options.sorted:
                choices = [Choice("they are durations, in sorted order", {"sorted": True})]
                if self._for_audit:
                    choices += self._choices("duration", [])
                doubt = f"{column.label} runs like a clock or a counter, so it is no duration"
                raise Question(doubt, choices)

    def _choose_clocks(self, timed: list[Column]) -> None:
        starts, ends = ([c for c in timed if c.has_role(role)] for role in ("start", "end"))
        may_span = self._is_open("duration") and self._is_open("clock") and not self.durations
        if may_span and len(starts) == len(ends) == 1:
            self.update(start=starts[0], end=ends[0])
        if "start" in self:
            timed = [self["start"]]
        elif self.durations and starts:
            timed = starts
        timed = [c for c in timed if not (c.has_role("sampled") or c.holds_whole_days)] or timed
        timed = [c for c in timed if c.holds_dates or c.holds_unix_times] or timed
        self._take("clock", timed, lambda one, other: _shows_the_same(one, other, self._options))
        if "clock" in self and "start" not in self:
            for column in self._listed("sampled")[:1]:
                self["sampled"] = column
        if "clock" in self and self.lacks_dates(self["clock"]):
            days = [column for column in self._listed("date") if column.holds_whole_days]
            self._take("date", days, Column.names_the_same)

    def lacks_dates(self, column: Column) -> bool:
        return column.holds_times_of_day or self._options.time_format == "%H%M%S"

    def _choose_outcome(self) -> None:
        found = [c for c in self.unused if c.has_role(*OUTCOME_ROLES) and _can_be_outcomes(c)]
        read = {column: Outcomes(column, self._options.success) for column in found}
        found = [column for column in found if not read[column].says_nothing]
        self._take("outcome", found, lambda one, other: read[one].stands_for(read[other]))

    def ask_about_the_rest(self) -> None:
        """Ask wherever an unused column may have a role that is open, or undo a reading."""
        unused = self.unused
        clock = self.get("clock")
        source = self.get("source")
        if not self.has_durations and self._is_open("duration"):
            self._ask_whether_rows_are_polls()
        if not self.has_durations and not (self._for_audit and clock):
            self._refuse_without_durations()
        if "clock" not in self._settled and (clock is None or clock.holds_whole_days):
            self._ask_about_the_clock()
        if clock and self._is_open("date") and self.lacks_dates(clock):
            self._ask("date", [c for c in unused if c.holds_whole_days or c.has_role("date")])
        if self._is_open("duration"):
            self._ask_about_the_durations()
        if len(self.durations) < 2 and self._is_open("outcome"):
            self._ask(
                "outcome", [c for c in unused if suspects.may_be_outcomes(c, self.has_durations)]
            )
            self._ask("outcome", [] if self.has_durations else suspects.readings_with_holes(unused))
        if (
            len(self.durations) < 2
            and "source" not in self._settled
            and not (source and source.varies)
        ):
            if hidden := [*filter(suspects.may_be_sources, unused)]:
                self._ask("source", [*hidden, source] if source else hidden)
            if not (source or self.has_durations) and (wide := suspects.readings_in_turn(unused)):
                raise Question(
                    f"{some([c.label for c in wide])} have readings in different rows; if each is "
                    "a source, give a row to each reading, as pandas' melt and dropna do",
                    self._choices("source", []),
                )
        if self._is_open("sequence"):
            self._ask("sequence", [c for c in unused if suspects.may_be_a_counter(c, source)])

    def _ask_whether_rows_are_polls(self) -> None:
        """Ask where a row with no duration may be one metric of a poll, or a summary of many."""
        named = [column for column in self.values() if column.heading.leaf.key == "name"]
        metrics = [
            metric
            for metric in suspects.metrics_among(self.unused + named)
            if metric.role == "duration" or (self._for_audit and "outcome" not in self._settled)
        ]
        if metrics:
            choices = [self._metric_choice(metric) for metric in metrics[:_MOST_OFFERED]]
            raise Question(
                f"{metrics[0].names.label} holds {brief(metrics[0].name)}, so each row may be one "
                "metric of a poll; keep one metric with --where, and name the column of its values",
                choices + self._choices("duration", []),
            )
        if summaries := suspects.summaries_among(self.unused):
            found = [*filter(suspects.may_be_durations, self.unused)]
            doubt = f"it has no duration under a known heading, and {_sums_up(summaries)}"
            raise Question(doubt, self._choices("duration", found))

    def _metric_choice(self, metric: suspects.Metric) -> Choice:
        key, verb, _ = _WORDING[metric.role]
        where = {**(self._options.where or {}), metric.names.name: [metric.name]}
        meaning = f"in the rows of {brief(metric.name)}, {metric.values.label} {verb}"
        return Choice(meaning, {"where": where, key: metric.values.name})

    def _refuse_without_durations(self) -> None:
        stamps = [c for role, c in self.items() if role in ("clock", "sampled")]
        stamps += filter(suspects.may_be_a_clock, self.unused)
        if self._for_audit and "clock" not in self._settled:
            self._ask("clock", stamps)
        found = [*filter(suspects.can_be_durations, self.unused)]
        found.sort(key=lambda column: not suspects.may_be_durations(column))
        choices = [c for c in self._choices("duration", found) if "none" not in c.keywords.values()]
        lacks = "no clock and no duration" if self._for_audit else "no duration"
        cure = "name the column with --time-column, or log how long each poll took"
        if stamps and not self._for_audit:
            cure = "name one with --time-column, or use aoi audit for a log of arrivals"
        doubt = f"it has {lacks} under a known heading; {cure}"
        raise Question(doubt, choices + self._span_choices(stamps))

    def _ask_about_the_clock(self) -> None:
        """Ask whether another column is the clock, where there is none or one of whole days."""
        hidden = [*filter(suspects.may_be_a_clock, self.unused)]
        if "clock" in self:
            has_hours = any(c.heading.key in ("hour", "hr", "minute") for c in self.unused)
            self._ask("clock", [*hidden, self["clock"]] if hidden or has_hours else [])
        self._ask("clock", hidden)
        if "clock" in self or not self._for_audit:
            return
        for column in self.durations:
            if column.heading.key == "time" and self._is_open("duration"):
                choices = [
                    *self._choices("duration", [column])[:1],
                    *self._choices("clock", [column])[:1],
                ]
                raise Question(f"{column.label} may be a clock or a duration", choices)

    def _ask_about_the_durations(self) -> None:
        if not self.has_durations:
            self._ask("duration", [*filter(suspects.may_be_durations, self.unused)])
        for column in self.durations[:1]:
            if "clock" in self and _are_gaps(column, self["clock"], self._options):
                doubt = f"{column.label} is the time since the row before, so no duration"
                self._ask("duration", [column], doubt)
            if statistics := suspects.statistics_among(self.unused):
                self._ask("duration", [column], _sums_up(statistics))


def _sums_up(statistics: list[Column]) -> str:
    return (
        f"by {some([column.label for column in statistics])}, each row may sum up several "
        "packets; give a log with a row for each, or a table with a row per source "
        "and the columns name, mean, std and loss"
    )


def _can_be_a_clock(column: Column) -> bool:
    """`time` and `tx_time` are also durations, `T` is a temperature, and `sent` is a count."""
    key = column.heading.leaf.key
    is_plain = column.has_role("clock", "date") and key not in ("t", "day")
    if is_plain and not column.has_role("duration"):
        return bool(column.examples) and (
            column.is_numeric or len(column.distinct) > 1 or column.holds_dates
        )
    if len(column.distinct) < min(2, len(column.values)):
        return False
    if (column.holds_dates and not column.is_numeric) or (key.endswith("at") and column.examples):
        return True
    return key != "day" and column.runs_one_way(1) and not column.counts_rows


def _can_name_sources(column: Column) -> bool:
    """A column that is called `sensor` may as well hold that sensor's readings."""
    are_readings = column.has_fractions and len(column.distinct) > max(2, len(column.values) / 10)
    return not (are_readings or column.is_empty)


def _can_be_outcomes(column: Column) -> bool:
    """`timeout (ms)` is a setting, and `received` may be a clock or a count of bytes."""
    is_a_count = (column.values > 1).any() and not (column.values == 0).any()
    is_a_count = is_a_count and column.has_role("success", "failure")
    return not (column.unit or column.holds_dates or is_a_count)


def _sampled(column: Column, options: LogOptions) -> Stamps:
    """The clock in a column's sample. For a comparison, any unit will do where it states none."""
    if not (column.unit or column.holds_unix_times or column.holds_dates):
        options = replace(options, clock_unit=options.clock_unit or "s")
    return clocks.read(replace(column, frame=column.sample), options)


def _shows_the_same(one: Column, other: Column, options: LogOptions) -> bool:
    """Whether the other clock is this one, but for its zero and its rounding."""
    with suppress(InputError):
        fine = _sampled(one, options)
        coarse = _sampled(other, options)
        tick = 1e-3 if (coarse.seconds % 1 > 1e-6).any() else coarse.tick
        is_as_good = len(one.distinct) >= len(other.distinct) and fine.is_local <= coarse.is_local
        is_as_good = is_as_good and fine.is_dated >= coarse.is_dated
        return is_as_good and bool(np.ptp(fine.seconds - coarse.seconds) <= tick)
    return False


def _follows(start: Column, end: Column, options: LogOptions) -> bool:
    """Whether `end` is nearly always a slightly later reading of the same clock."""
    with suppress(InputError):
        first = _sampled(start, options)
        spans = _sampled(end, options).since(first)
        is_short = (spans > 0) & (spans < np.ptp(np.nan_to_num(first.seconds)))
        return bool(np.mean(is_short) > 0.3 and np.mean(spans < 0) < 0.1)
    return False


def _are_gaps(column: Column, clock: Column, options: LogOptions) -> bool:
    """Whether it is in step with the time since the row before, and has none for the first."""
    if len(column.values) < 5 or column.values[0] > 0:
        return False
    with suppress(InputError):
        gaps = np.diff(_sampled(clock, options).seconds[:100])
        ratios = column.values[1:100][gaps > 0] / gaps[gaps > 0]
        return bool(len(ratios) > 3 and np.ptp(gaps) and np.ptp(ratios) < 0.02 * ratios.min())
    return False
