"""A seed's history, the files that hold it, and what their author could say about them."""

import random
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from dialects import vocabulary
from dialects.clocks import CLOCKS, DATE_CELLS, EPOCH, ZONES, Clock, microseconds
from dialects.files import Dialect, pick
from dialects.histories import HOUR, MILLISECOND, SECOND, by_source, draw_polls

# What a row is: a poll with its duration, a reading that arrived, a check that passed or failed,
# a numbered packet that arrived, a poll with both its clocks, or a duration with no clock.
SHAPES = {"polls": 45, "readings": 22, "checks": 10, "packets": 9, "two clocks": 7, "durations": 7}
LAYOUTS = {"one file": 86, "rotated": 8, "file per source": 5, "two sites": 1}
ORDERS = {"by time": 86, "by source": 9, "newest first": 5}
UNITS = {"ms": MILLISECOND, "s": SECOND, "us": 1}
PERIODS = [1, 2, 5, 10, 30, 60, 60, 300, 900]  # seconds between the polls of a source


@dataclass
class Case:
    """Files and the truth about them.

    `roles` has the heading of each role that a column plays. `left_open` says what the files do
    not settle for a person who did not write them. A case with nothing there is ordinary.
    """

    seed: int
    shape: str
    layout: str
    dialect: Dialect
    clock: Clock
    zone: str
    polls: list = field(default_factory=list)
    paths: list = field(default_factory=list)
    polls_by_file: list = field(default_factory=list)
    headings: list = field(default_factory=list)
    roles: dict = field(default_factory=dict)
    unit: str | None = None
    arrival_word: object = None
    commands: list = field(default_factory=list)
    left_open: list = field(default_factory=list)

    def moment(self, time):
        return (EPOCH + timedelta(microseconds=time)).astimezone(ZoneInfo(self.zone))

    @property
    def is_timed(self):
        return self.shape not in ("readings", "checks")


def write_case(seed, folder):
    return _Author(seed).write(Path(folder))


class _Author:
    """Makes the choices of one logger, and writes its columns."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        shape = pick(rng, SHAPES)
        dialect = Dialect.draw(rng)
        layout = "one file" if shape == "durations" else pick(rng, LAYOUTS)
        clock = self._draw_clock(shape, layout, dialect)
        self.case = Case(seed, shape, layout, dialect, clock, rng.choice(list(ZONES)))
        self.style = pick(rng, {"snake": 60, "title": 20, "camel": 12, "upper": 8})
        self.columns = {}  # each heading's function from a poll to a cell

    def _draw_clock(self, shape, layout, dialect):
        if dialect.kind == "xlsx" and shape != "two clocks" and self.rng.random() < 0.7:
            return DATE_CELLS
        clocks = CLOCKS
        if shape == "two clocks":
            clocks = [clock for clock in clocks if clock.tick <= MILLISECOND]
        if layout != "one file":
            clocks = [clock for clock in clocks if clock.kind != "relative"]
        return pick(self.rng, {clock: clock.share for clock in clocks})

    def write(self, folder):
        case = self.case
        self._draw_history()
        case.commands = ["audit", "fit"] if case.is_timed else ["audit"]
        if case.shape == "durations":
            case.commands = ["fit"]
        elif case.shape == "two clocks":
            self._add_two_clocks()
        else:
            self._add_clock()
        self._add_source()
        if case.shape in ("polls", "packets", "durations"):
            self._add_duration()
        if case.shape == "packets":
            self._add_counter()
        if case.shape in ("polls", "checks", "durations"):
            self._add_outcome()
        if not case.dialect.has_header:
            case.left_open.append("no headings")
        self._save(folder)
        return case

    def _draw_history(self):
        rng = self.rng
        case = self.case
        count = rng.randint(2, 5) if case.layout == "file per source" else rng.randint(1, 5)
        sources = rng.choice(vocabulary.SOURCES)[:count]
        if case.layout == "two sites":
            sources = [f"{site}:{name}" for site in ("east", "west") for name in sources]
            case.left_open.append("two sites")
        periods = PERIODS
        if case.clock.tick == SECOND:
            periods = [period for period in PERIODS if period >= 2 * len(sources)]
        period = rng.choice(periods) * SECOND
        start = microseconds(datetime.fromisoformat("2022-01-01T00:00Z"))
        start += rng.randrange(4 * 365 * 24 * HOUR)
        if ZONES[case.zone] and rng.random() < 0.08:
            change = datetime.fromisoformat(rng.choice(ZONES[case.zone]))
            start = microseconds(change) - rng.randint(10, 30) * period
        if case.clock.kind == "relative":
            start = rng.randrange(60 * SECOND)
        case.polls = draw_polls(rng, sources, start, period, case.clock.tick, case.is_timed)
        if case.shape == "readings":  # nothing in such a log tells of a loss
            case.polls = [poll for poll in case.polls if poll.ok]

    def _heading(self, role, may_be_unusual=True):
        unusual = vocabulary.UNUSUAL.get(role)
        if unusual and may_be_unusual and self.rng.random() < vocabulary.UNUSUAL_SHARE:
            self.case.left_open.append(f"unusual {role} heading")
            return self.rng.choice(unusual)
        return pick(self.rng, vocabulary.USUAL[role])

    def _spell(self, words, unit=None):
        if self.style == "title":
            return words.title() + (f" ({unit})" if unit else "")
        parts = words.split() + ([unit] if unit else [])
        if self.style == "camel":
            return parts[0] + "".join(part.capitalize() for part in parts[1:])
        if self.style == "upper":
            return "_".join(parts).upper()
        return "_".join(parts)

    def _add(self, role, heading, cell):
        self.case.roles[role] = heading
        self.columns[heading] = cell

    def _stamp(self, time):
        return self.case.clock.write(self.case.moment(time))

    def _clock_unit(self):
        """The unit that the clock's heading states, if any."""
        clock = self.case.clock
        if clock.kind != "relative":
            return clock.unit if self.rng.random() < 0.1 else None
        if self.rng.random() < 0.6:
            return clock.unit
        self.case.left_open.append("no unit of the clock")
        return None

    def _add_clock(self):
        if self.case.clock.in_two_columns:
            self._add("date", self._spell("date"), lambda p: self._stamp(p.start).split()[0])
            self._add("clock", self._spell("time"), lambda p: self._stamp(p.start).split()[1])
        else:
            heading = self._spell(self._heading("clock"), self._clock_unit())
            self._add("clock", heading, lambda poll: self._stamp(poll.start))
        self._note_open_dates()

    def _add_two_clocks(self):
        start = self._heading("start")
        end = vocabulary.ENDS[start]
        unit = self._clock_unit()
        self._add("start", self._spell(start, unit), lambda poll: self._stamp(poll.start))
        self._add("end", self._spell(end, unit), lambda p: self._stamp(p.end) if p.ok else None)
        self._note_open_dates()

    def _note_open_dates(self):
        case = self.case
        moments = [case.moment(poll.start) for poll in case.polls]
        if case.clock.kind == "local" and len({moment.utcoffset() for moment in moments}) > 1:
            case.left_open.append("summer time")
        time_format = case.clock.time_format or ""
        if time_format[:6] in ("%d/%m/", "%m/%d/") and max(m.day for m in moments) <= 12:
            case.left_open.append("day or month first")
        unclear = ("year of two digits", "packed digits", "syslog", "Excel serial")
        if case.clock.name in (*unclear, "ISO with a zone's name"):
            case.left_open.append(case.clock.name)

    def _add_source(self):
        case = self.case
        is_alone = len(by_source(case.polls)) == 1
        if (is_alone or case.layout == "file per source") and self.rng.random() < 0.6:
            if case.layout != "one file":
                case.left_open.append("files without sources")
            return

        def name(poll):
            text = poll.source.split(":")[-1]
            return int(text) if text.isdigit() else text

        self._add("source", self._spell(self._heading("source", not is_alone)), name)

    def _add_duration(self):
        rng = self.rng
        case = self.case
        words = self._heading("duration")
        case.unit = unit = pick(rng, {"ms": 70, "s": 25, "us": 5})
        place = pick(rng, {"heading": 82, "cells": 8, "nowhere": 10})
        if place == "nowhere":
            case.left_open.append("no unit of the durations")
        if place == "nowhere" and "unusual duration heading" in case.left_open:
            case.commands = ["fit"]  # an audit could not tell this column from a reading
        self.failures_are_blank = rng.random() < 0.5

        def cell(poll):
            if not poll.ok and self.failures_are_blank:
                return None
            value = poll.duration / SECOND if unit == "s" else poll.duration // UNITS[unit]
            return f"{case.dialect.number(value)} {unit}" if place == "cells" else value

        self._add("duration", self._spell(words, unit if place == "heading" else None), cell)

    def _add_counter(self):
        modulus = 2 ** self.rng.choice([8, 16, 16, 32])
        firsts = {}
        for source in by_source(self.case.polls):
            firsts[source] = self.rng.choice([0, 1, self.rng.randrange(modulus), modulus - 20])
        heading = self._spell(self._heading("counter"))
        self._add("counter", heading, lambda poll: (firsts[poll.source] + poll.number) % modulus)

    def _add_outcome(self):
        rng = self.rng
        case = self.case
        if case.is_timed and self.failures_are_blank and rng.random() < 0.4:
            return  # the blank alone tells of the loss
        role = pick(rng, {"outcome": 76, "code": 10, "error": 9, "failed": 5})
        heading = self._heading(role)
        if role == "code":
            arrival, failures = 200, (500, 503, 504)
        elif role == "error":
            arrival, failures = None, vocabulary.ERRORS
        elif role == "failed":
            failure, (arrival,) = rng.choice(vocabulary.TRUTH_VALUES)
            failures = (failure,)
        elif heading in ("success", "ok"):
            arrival, failures = rng.choice(vocabulary.TRUTH_VALUES)
        elif heading in vocabulary.USUAL[role] and rng.random() < vocabulary.UNUSUAL_SHARE:
            arrival, failures = rng.choice(vocabulary.UNUSUAL_OUTCOMES)
            case.left_open.append("unusual outcomes")
        else:
            arrival, failures = pick(rng, vocabulary.OUTCOMES)
        case.arrival_word = arrival
        self._add(
            "outcome", self._spell(heading), lambda p: arrival if p.ok else rng.choice(failures)
        )

    def _rows(self, polls, spare, fields):
        rows = []
        for poll in polls:
            if self.case.shape == "packets" and not poll.ok:
                continue
            for name in fields:
                row = {heading: cell(poll) for heading, cell in self.columns.items()}
                row["field"] = name
                for heading in spare:
                    row[heading] = vocabulary.SPARE[heading](self.rng, poll, len(rows))
                rows.append([row[heading] for heading in self.case.headings])
        return rows

    def _save(self, folder):
        rng = self.rng
        case = self.case
        taken = {heading.lower() for heading in self.columns}
        spare = rng.sample(list(vocabulary.SPARE), rng.choice([0, 0, 1, 1, 2, 3, 5]))
        spare = [heading for heading in spare if heading.lower() not in taken]
        fields = [None]
        case.headings = list(self.columns)
        if case.shape == "readings" and rng.random() < 0.25:
            fields = ["temp", "hum", "lux"]
            case.headings.append("field")
            spare = ["value"]
        case.headings += spare
        if rng.random() < 0.25:
            rng.shuffle(case.headings)
        order = pick(rng, ORDERS)
        for name, polls in self._parts().items():
            if order == "by source":
                polls = sorted(polls, key=lambda poll: poll.source)
            rows = self._rows(polls, spare, fields)
            if order == "newest first":
                rows.reverse()
            case.polls_by_file.append(polls)
            case.paths.append(case.dialect.save(folder / name, case.headings, rows))

    def _parts(self):
        """The polls of each file, by its name."""
        polls = self.case.polls
        if self.case.layout == "rotated":
            cut = self.rng.randrange(10, len(polls) - 10)
            return {"polls-1": polls[:cut], "polls-2": polls[cut:]}
        if self.case.layout == "file per source":
            groups = by_source(polls).values()
            return dict(zip(["attic", "barn", "cellar", "dock", "eaves"], groups, strict=False))
        if self.case.layout == "two sites":
            sites = ("east", "west")
            return {
                site: [poll for poll in polls if poll.source.startswith(site)] for site in sites
            }
        return {"polls": polls}
