"""What each column is for. A role comes from the user or from a listed heading; else we ask."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from aoi_env._support.errors import InputError, brief
from aoi_env._support.text import some
from aoi_env.logs import clocks
from aoi_env.logs.evidence import Evidence
from aoi_env.logs.headings import (
    CLOCK_ROLES,
    OUTCOME_ROLES,
    columns_called,
    has_role,
    is_listed,
    name_for,
)
from aoi_env.logs.options import LogOptions
from aoi_env.logs.outcomes import Outcomes
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.cells import Heading
from aoi_env.tables.frames import Frame
from aoi_env.tables.table import Headed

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
_DEVICES = "dev", "sensor", "meter", "mote", "station"
_PARTS_OF_A_DAY = "hour", "hr", "minute", "stunde"


@dataclass
class Columns:
    """Each role's column. A role that the user turned off, or that none has, is left out."""

    durations: list[int] = field(default_factory=list)  # with several, each is a source
    roles: dict[str, int] = field(default_factory=dict)
    marks: str | None = None  # whether the clock is known to mark starts or ends

    def unused(self, frame: Frame) -> list[int]:
        used = {*self.durations, *self.roles.values()}
        return [column for column in range(len(frame.headings)) if column not in used]


def find(frame: Headed, name: str, key: str) -> int:
    """The column that an option names."""
    found = columns_called(name, frame.headings)
    if len(found) == 1:
        return found[0]
    option = f"--{key.replace('_', '-')}"
    if not found:
        raise Question(f"there is no column {brief(name)}; give {option} by name or number")
    choices = [Choice(f"column {c + 1}", {key: str(c + 1)}) for c in found if key != "where"]
    raise Question(
        f"{len(found)} columns are called {brief(name)}; give {option} by number", choices
    )


def choose(frame: Frame, options: LogOptions, for_audit: bool, is_schedulers: bool) -> Columns:
    """An audit needs no durations, as a clock alone can stamp arrivals."""
    return _Chooser(frame, options, for_audit).choose(is_schedulers)


class _Chooser:
    def __init__(self, frame: Frame, options: LogOptions, for_audit: bool) -> None:
        self._frame, self._options, self._for_audit = frame, options, for_audit
        self._evidence = Evidence(frame, options)
        self._found = Columns()
        self._roles = self._found.roles
        self._settled = set(options.columns)  # the roles of which the user has spoken
        for role, name in options.columns.items():
            if name.lower() != "none":
                self._roles[role] = find(frame, name, f"{role}_column")
        if options.time_column:
            self._settled.add("duration")
            names = [name for name in options.time_column if name.lower() != "none"]
            found = (find(frame, name, "time_column") for name in names)
            self._found.durations = list(dict.fromkeys(found))
        self._check_the_named()
        # It only helps to see whether a column rises for each source.
        self._likely_source = self._roles.get("source", next(iter(self._listed("source")), None))

    def _check_the_named(self) -> None:
        roles, durations = self._roles, self._found.durations
        if ("start" in roles) != ("end" in roles) or ("start" in roles and durations):
            raise InputError(
                "--start-column and --end-column go together, in place of --time-column"
            )
        for role in roles.keys() & {"source", "outcome"} if len(durations) > 1 else ():
            raise InputError(f"--{role}-column goes with one --time-column")
        for role, column in roles.items():
            others = {other for other in roles if roles[other] == column} - {role, "clock"}
            may_share = role == "clock" and others <= {"start", "end"}
            if column in durations or (others and not may_share):
                raise InputError(
                    f"--{role}-column must be another column than the others that are named"
                )

    def choose(self, is_schedulers: bool) -> Columns:
        if is_schedulers:
            return self._of_a_scheduler()
        self._take_a_lone_column()
        clock_columns = self._clock_candidates()
        self._choose_durations(clock_columns)
        self._choose_clocks(clock_columns)
        if not (self._found.durations or "end" in self._roles):
            self._do_without_durations()
        if len(self._found.durations) < 2:
            self._choose_outcome()
            self._choose_source()
        self._ask_about_statistics()
        self._ask_about_doubtful_durations()
        self._choose_sequence()
        return self._found

    def _of_a_scheduler(self) -> Columns:
        own = {"source": "source", "outcome": "status", "clock": "timestamp"}
        for role, name in own.items():
            if role not in self._settled:
                self._roles[role] = find(self._frame, name, f"{role}_column")
        if not self._settled & {"duration", "start"}:
            self._found.durations = [find(self._frame, "duration", "time_column")]
        if "clock" in self._roles and "clock" not in self._settled:
            self._roles["sampled"] = find(self._frame, "sampled_at", "clock_column")
            self._found.marks = "start"
        return self._found

    def _free(self) -> list[int]:
        return self._found.unused(self._frame)

    def _listed(self, *roles: str) -> list[int]:
        """The free columns with a heading for one of these. Nested fields yield to others."""
        headings = self._frame.headings
        free = [c for c in self._free() if has_role(headings[c], *roles)]
        return [c for c in free if is_listed(headings[c], *roles)] or free

    def _choices(self, role: str, columns: Sequence[int], or_none: bool = True) -> list[Choice]:
        key, verb, without = _WORDING[role]
        choices = [
            Choice(f"{self._frame.label(c)} {verb}", {key: name_for(c, self._frame.headings)})
            for c in columns[:_MOST_OFFERED]
        ]
        return [*choices, Choice(without, {key: "none"})] if or_none else choices

    def _question(self, role: str, columns: Sequence[int], or_none: bool = True) -> Question:
        labels = [self._frame.label(column) for column in columns[:_MOST_OFFERED]]
        doubt = f"which column {_WORDING[role][1]}? It may be {' or '.join(labels)}"
        return Question(doubt, self._choices(role, columns, or_none))

    def _take_one(self, role: str, columns: list[int], stands_for: Callable[..., bool]) -> None:
        """Take the only candidate, or the first that says all that the others say."""
        for column in columns:
            if all(stands_for(column, other) for other in columns if other != column):
                self._roles[role] = column
                return
        if columns:
            can_do_without = role != "clock" or bool(self._found.durations)
            raise self._question(role, columns, can_do_without)

    def _take_a_lone_column(self) -> None:
        """It needs no heading. The row numbers that pandas writes beside it do not count."""
        evidence, headings = self._evidence, self._frame.headings
        columns = [c for c in self._free() if len(headings) == 1 or not evidence.is_empty(c)]
        if len(columns) == 2 and not headings[0].text and headings[1].text:
            columns = [c for c in columns if c or not evidence.counts_rows(0)]
        if len(columns) != 1 or self._roles or self._found.durations:
            return
        (column,) = columns
        if has_role(headings[column], *CLOCK_ROLES, "duration"):
            return
        is_clock = evidence.looks_like_a_clock(column) and not self._options.sorted
        if is_clock and "clock" not in self._settled:
            self._roles["clock"] = column
        elif "duration" not in self._settled:
            self._found.durations = [column]

    def _clock_candidates(self) -> dict[str, list[int]]:
        """By role. A DataFrame's datetimes are a clock by their type, if no heading names one."""
        found: dict[str, list[int]] = {}
        listed = self._listed(*CLOCK_ROLES)
        for role in CLOCK_ROLES:
            found[role] = []
            for column in (c for c in listed if has_role(self._frame.headings[c], role)):
                must_run = _has_two_meanings(self._frame.headings[column])
                if self._evidence.may_be_a_clock(column, self._likely_source, must_run):
                    found[role].append(column)
        if not any(found.values()):
            elapsed = [c for c in self._of_type("m") if self._evidence.runs_like_a_clock(c, None)]
            found["clock"] = self._of_type("M") or [
                c for c in elapsed if c not in self._listed("duration")
            ]
        return found

    def _of_type(self, kind: str) -> list[int]:
        return [c for c in self._free() if self._frame.data[c].dtype.kind == kind]

    def _choose_durations(self, clock_columns: dict[str, list[int]]) -> None:
        evidence, headings = self._evidence, self._frame.headings
        if not (self._found.durations or self._settled & {"duration"} or "end" in self._roles):
            above = [c for c in self._free() if has_role(headings[c].upper, "duration")]
            listed = [c for c in self._listed("duration") if c not in clock_columns["clock"]]
            typed = [c for c in self._of_type("m") if c not in clock_columns["clock"]]
            listed = listed or above or typed
            listed = [c for c in listed if evidence.is_numeric(c) or not evidence.holds_dates(c)]
            listed = [c for c in listed if evidence.is_numeric(c)] or listed
            listed = [c for c in listed if not evidence.is_empty(c)] or listed
            steady = [c for c in listed if not evidence.runs_like_a_clock(c, self._likely_source)]
            listed = steady or listed
            groups = {(headings[c].above, headings[c].text) for c in listed if headings[c].above}
            are_sources = len(groups) == len(listed) and any(
                len(set(level)) == 1 for level in zip(*groups, strict=True)
            )
            if len(listed) > 1 and not are_sources:
                raise self._question("duration", listed, self._for_audit)
            self._found.durations = listed
        for column in self._found.durations:
            if evidence.runs_like_a_clock(column, self._likely_source):
                self._refuse_as_durations(column)

    def _refuse_as_durations(self, column: int) -> None:
        label, name = self._frame.label(column), name_for(column, self._frame.headings)
        choices = [Choice("they are durations, in sorted order", {"sorted": True})]
        if self._for_audit:
            choices.append(Choice("it is the clock", {"time_column": "none", "clock_column": name}))
            if self._free():
                choices.append(Choice("it is neither", {"time_column": "none"}))
        raise Question(f"{label} runs like a clock or a counter, so it is no duration", choices)

    def _choose_clocks(self, candidates: dict[str, list[int]]) -> None:
        roles, evidence = self._roles, self._evidence
        free = set(self._free())
        candidates = {role: [c for c in found if c in free] for role, found in candidates.items()}
        starts, ends = candidates["start"], candidates["end"]
        may_span = not (self._found.durations or self._settled & {"duration", "clock", "start"})
        if may_span and len(starts) == len(ends) == 1:
            roles.update(start=starts[0], end=ends[0])
        if "start" in roles:
            if "clock" not in self._settled:
                roles["clock"] = roles["start"]
            self._found.marks = "end" if roles.get("clock") == roles["end"] else "start"
            return
        if "clock" not in self._settled and "clock" not in roles:
            timed = [c for c in candidates["date"] if self._has_times_of_day(c)]
            plain = candidates["clock"] + timed
            plain = [c for c in plain if not evidence.holds_whole_days(c)] or plain
            found = starts if self._found.durations and starts else plain + starts + ends
            found = [c for c in found if self._frame.headings[c].key != "uptime"] or found
            found = [c for c in found if evidence.is_dated(c)] or found
            try:
                self._take_one("clock", found or candidates["sampled"], evidence.tell_the_same_time)
            except Question as question:
                question.choices += self._span_choices(found) if may_span else []
                raise
            self._ask_about_a_hidden_clock(candidates["date"])
        if "clock" in roles:
            heading = self._frame.headings[roles["clock"]]
            self._found.marks = next((r for r in ("start", "end") if has_role(heading, r)), None)
            sampled = [c for c in self._listed("sampled") if not evidence.is_empty(c)]
            if sampled:
                roles["sampled"] = sampled[0]
            self._choose_date()

    def _has_times_of_day(self, column: int) -> bool:
        is_a_count_of_days = self._frame.headings[
            column
        ].key == "day" and not self._evidence.holds_dates(column)
        return not (is_a_count_of_days or self._evidence.holds_whole_days(column))

    def _ask_about_a_hidden_clock(self, dates: list[int]) -> None:
        """With none, or one of whole days, another column may be the real one."""
        roles, evidence = self._roles, self._evidence
        if "clock" in roles and not evidence.holds_whole_days(roles["clock"]):
            return
        days = [roles["clock"]] if "clock" in roles else dates[:1]
        others = [c for c in self._free() if c not in days]
        hidden = [c for c in others if self._may_be_an_unlisted_clock(c)]
        has_hours = any(self._frame.headings[c].key in _PARTS_OF_A_DAY for c in others)
        has_durations = bool(self._found.durations)
        if (hidden or (days and has_hours)) and (has_durations or self._for_audit):
            question = self._question("clock", hidden + days, has_durations)
            question.choices += [] if has_durations else self._span_choices(hidden)
            raise question
        if days:
            roles["clock"] = days[0]

    def _may_be_an_unlisted_clock(self, column: int) -> bool:
        heading = self._frame.headings[column]
        if has_role(heading, "clock", "start", "end"):  # in rows that are in no order
            return self._evidence.has_many_numbers(column)
        is_other = has_role(heading, "sequence", "source")
        return not is_other and self._evidence.looks_like_a_clock(column)

    def _choose_date(self) -> None:
        """A clock with only times of day takes its dates from another column."""
        clock, evidence = self._roles["clock"], self._evidence
        if "date" in self._settled or not clocks.is_time_of_day(self._frame, clock, self._options):
            return
        listed = [c for c in self._listed("date") if evidence.holds_whole_days(c)]
        self._take_one("date", listed, evidence.name_the_same)
        others = [c for c in self._free() if evidence.holds_whole_days(c)] + self._listed("date")
        if others and "date" not in self._roles:
            raise self._question("date", list(dict.fromkeys(others)))

    def _span_choices(self, columns: Iterable[int]) -> list[Choice]:
        label, headings = self._frame.label, self._frame.headings
        return [
            Choice(
                f"a poll lasts from {label(start)} to {label(end)}",
                {"start_column": name_for(start, headings), "end_column": name_for(end, headings)},
            )
            for start, end in itertools.permutations(list(columns)[:4], 2)
            if self._evidence.follows(start, end)
        ]

    def _do_without_durations(self) -> None:
        evidence, free = self._evidence, self._free()
        if self._for_audit and "clock" in self._roles:
            timed = [c for c in free if evidence.looks_like_durations(c)]
            if timed and "duration" not in self._settled:
                raise self._duration_question(timed)
            return
        possible = [c for c in free if evidence.may_be_durations(c)]
        stamps = [self._roles[role] for role in ("clock", "sampled") if role in self._roles]
        stamps += [c for c in free if evidence.looks_like_a_clock(c)]
        choices = self._duration_question(possible).choices + self._span_choices(stamps)
        choices = [each for each in choices if each.keywords != {"time_column": "none"}]
        lacks = "no clock and no duration" if self._for_audit else "no duration"
        if stamps and self._frame.has_header:
            cure = "for the age in a log of arrivals, use aoi audit"
        else:
            cure = "name the column with --time-column, or log how long each poll took"
        raise Question(f"it has {lacks} under a known heading; {cure}", choices)

    def _duration_question(self, columns: list[int]) -> Question:
        columns = sorted(columns, key=lambda c: not self._evidence.looks_like_durations(c))
        question = self._question("duration", columns)
        listed = [c for c in columns if has_role(self._frame.headings[c], "sequence", "source")]
        wide = sorted(c for c in columns if c not in listed and not self._evidence.counts_rows(c))
        if len(wide) > 1 and not self._roles.keys() & {"source", "outcome"}:
            names = [name_for(column, self._frame.headings) for column in wide]
            question.choices.append(Choice("each column is a source", {"time_column": names}))
        return question

    def _choose_outcome(self) -> None:
        if "outcome" in self._settled:
            return
        headings = self._frame.headings
        listed = [c for c in self._free() if has_role(headings[c], *OUTCOME_ROLES)]
        listed = [c for c in listed if self._evidence.may_be_outcomes(c)]
        read = {c: Outcomes(self._frame, c, self._options.success) for c in listed}
        telling = [c for c in listed if not read[c].says_nothing]
        self._take_one("outcome", telling, lambda one, other: read[one].stands_for(read[other]))
        if "outcome" not in self._roles:
            self._ask_about_hidden_outcomes()

    def _ask_about_hidden_outcomes(self) -> None:
        evidence, durations = self._evidence, self._found.durations
        has_durations = bool(durations) or "end" in self._roles
        free = [c for c in self._free() if not has_role(self._frame.headings[c], "source")]
        telling = [c for c in free if evidence.may_tell_of_losses(c, has_durations)]
        if durations:
            telling = [c for c in telling if not evidence.only_explains(c, durations[0])]
        elif not (telling or has_durations):
            telling = evidence.readings_with_holes(free)
        if telling:
            raise self._question("outcome", telling)

    def _choose_source(self) -> None:
        if "source" in self._settled:
            return
        evidence = self._evidence
        listed = [c for c in self._free() if has_role(self._frame.headings[c], "source")]
        listed = [c for c in listed if evidence.may_name_sources(c)]
        listed.sort(key=lambda column: "name" not in self._frame.headings[column].key)
        varying = [c for c in listed if evidence.varies(c)]
        if not varying:
            self._ask_about_hidden_sources(listed)
        listed = varying or listed
        self._take_one("source", listed, evidence.name_the_same)

    def _ask_about_hidden_sources(self, constant: list[int]) -> None:
        evidence, headings = self._evidence, self._frame.headings
        is_of_one_device = any(headings[c].leaf.key.startswith(_DEVICES) for c in constant)
        others = [
            c for c in self._free() if not has_role(headings[c], "sequence", "date", *OUTCOME_ROLES)
        ]
        if hidden := [c for c in others if evidence.looks_like_sources(c, is_of_one_device)]:
            raise self._question("source", hidden + constant, or_none=not constant)
        if not (constant or self._found.durations) and (wide := evidence.readings_in_turn(others)):
            raise Question(
                f"{some([*map(self._frame.label, wide)])} have readings in different rows; if each "
                "is a source, give a row to each reading, as pandas' melt and dropna do",
                self._choices("source", []),
            )

    def _choose_sequence(self) -> None:
        if "sequence" in self._settled:
            return
        evidence, source = self._evidence, self._roles.get("source")
        listed = [c for c in self._listed("sequence") if evidence.may_count(c)]
        self._take_one("sequence", listed, evidence.name_the_same)
        if not listed and (
            hidden := [c for c in self._free() if evidence.counts_with_gaps(c, source)]
        ):
            raise self._question("sequence", hidden)

    def _ask_about_statistics(self) -> None:
        """A row that sums up several packets shows neither their spread nor their losses."""
        headings, durations = self._frame.headings, self._found.durations
        if "duration" in self._settled or not durations or "." in headings[durations[0]].text:
            return
        free = self._free()
        statistics = [c for c in free if headings[c].is_statistic and len(headings[c].words) < 3]
        counts = [c for c in free if self._evidence.sums_up_packets(c)]
        if counts or len(statistics) > 1:
            labels = some([self._frame.label(column) for column in counts + statistics])
            raise Question(
                f"by {labels}, each row may sum up several packets; give a log with a row for "
                "each, or a table with a row per source and the columns name, mean, std and loss",
                self._choices("duration", durations[:1], or_none=False),
            )

    def _ask_about_doubtful_durations(self) -> None:
        if "duration" in self._settled or len(self._found.durations) != 1:
            return
        (column,), clock = self._found.durations, self._roles.get("clock")
        if clock is not None and self._evidence.are_gaps(column, clock, self._roles.get("source")):
            raise Question(
                f"{self._frame.label(column)} is the time since the row before, so no duration",
                self._choices("duration", [column], self._for_audit),
            )
        needs_a_clock = self._for_audit and clock is None and "clock" not in self._settled
        if needs_a_clock and self._frame.headings[column].key == "time":
            choices = self._choices("duration", [column], False)
            choices += self._choices("clock", [column], False)
            raise Question(f"{self._frame.label(column)} may be a clock or a duration", choices)


def _has_two_meanings(heading: Heading) -> bool:
    """`time` and `tx_time` are also durations, `T` is a temperature, and `sent` is a count."""
    if has_role(heading, "clock", "date"):
        return has_role(heading, "duration") or heading.key == "t"
    return not heading.key.endswith("at")
