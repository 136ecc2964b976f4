"""From a table's rows to a recording of its polls."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats, Ints
from aoi_env._util.errors import MAX_TIME, NoDataError, brief
from aoi_env._util.text import some
from aoi_env.files import poll_logs
from aoi_env.logs import clock_steps, clocks, durations, sources
from aoi_env.logs.columns import Column, find
from aoi_env.logs.counters import Counter, numbers_in
from aoi_env.logs.dates import Stamps
from aoi_env.logs.options import LogOptions
from aoi_env.logs.outcomes import LOST, Outcomes, Verdicts, plain
from aoi_env.logs.polls import Polls, Recording
from aoi_env.logs.questions import Choice, Question
from aoi_env.logs.roles import Roles
from aoi_env.tables.cells import Heading
from aoi_env.tables.frames import Frame
from aoi_env.tables.remarks import COUNTED_AS_LOST, KEPT, SKIPPED
from aoi_env.tables.units import SECONDS, Units

log = logging.getLogger(__name__)

_LOOKED_AT = 100_000
_MANY_TIES = 0.3  # of the rows
_ROLES = {
    "source": "sources",
    "outcome": "losses",
    "sequence": "sequence numbers",
    "clock": "the clock",
    "date": "its dates",
    "end": "the polls' ends",
    "sampled": "the samples' stamps",
}


class TableReader:
    """Reads one table."""

    def __init__(self, frame: Frame, options: LogOptions, units: Units, for_audit: bool) -> None:
        self._whole = frame
        self._options = options
        self._units = units
        self._file = frame.remarks.file
        keys = {heading.key: position for position, heading in enumerate(frame.headings)}
        # A scheduler's log is known by its headings, however it was saved since.
        is_own = all(Heading.of(name).key in keys for name in poll_logs.COLUMNS)
        self._own = keys if is_own else {}
        for heading, values in (options.where or {}).items():
            frame = _where(frame, find(heading, frame.headings, "where"), values)
        if is_own and (is_cut := frame.data[keys["format"]].isna().to_numpy()).any():
            frame.remarks.add_all(SKIPPED, "cut short", frame.data.index[is_cut].to_numpy())
            frame = frame.keep(~is_cut)
        if frame.data.empty:
            raise NoDataError("it has no rows of data below what was taken for its header")
        if len(frame.headings) == 1 or len(options.time_column) > 1:
            frame = _with_bare_rows(frame)
        self._frame = frame
        self._roles = Roles(frame, options, for_audit)
        self._roles.choose()
        if not (is_own and self._roles.has_durations):
            self._roles.ask_about_the_rest()
        self._counts: dict[int, tuple[int, int]] = {}

    def read(self, name: str) -> Recording:
        """Read the table's polls. `name` is its source's, if no column names any."""
        roles = self._roles
        names = [name]
        source: NDArray[Any] = np.zeros(len(self._frame.data), np.int8)
        if "source" in roles:
            names, source = sources.of_column(roles["source"])
            self._note(SKIPPED, "no source", source < 0)
        self._is_nameless = source < 0
        self._source = np.maximum(source, 0)
        self._clock = self._stamps(roles["clock"]) if "clock" in roles else None
        if len(roles.durations) > 1:
            names = sources.of_headings(roles.durations)
            parts = [self._polls(column) for column in roles.durations]
            turns = np.concatenate([np.arange(len(part.start)) for part in parts])
            source = np.repeat(np.arange(len(parts)), [len(part.start) for part in parts])
            polls = (
                Polls.joined(parts)._replace(source=source).take(np.argsort(turns, kind="stable"))
            )
        else:
            polls = self._polls(next(iter(roles.durations), None))
        self._announce()
        marks = [
            role for role in ("start", "end") if "clock" in roles and roles["clock"].has_role(role)
        ]
        if self._own or "start" in roles:
            marks = ["end" if roles.get("clock") is roles.get("end") else "start"]
        return Recording(
            self._file,
            names,
            polls,
            self._clock,
            marks=next(iter(marks), None),
            tick=_tick(self._clock) if self._clock else 0.0,
            has_durations=roles.has_durations,
            keys=self._logged_keys(names) if self._own else {},
            is_named_after_file=len(names) == 1 and "source" not in roles,
            counts={names[n]: numbers for n, numbers in self._counts.items()},
        )

    def _note(self, action: str, reason: str, rows: Flags | Ints) -> None:
        self._frame.remarks.add_all(action, reason, self._frame.data.index[rows].to_numpy())

    def _stamps(self, column: Column) -> Stamps:
        options = self._options
        if not self._roles.has_durations and not options.clock_unit:
            options = replace(options, clock_unit=options.input_unit)
        date = self._roles.get("date") if self._roles.lacks_dates(column) else None
        stamps = clocks.read(column, options, date)
        return clock_steps.on_one_axis(stamps, self._source, column.label, options)

    def _second_clock(self, column: Column, first: Stamps) -> Stamps:
        stamps = self._stamps(column)
        clock_steps.check_zones_agree([first.is_local, stamps.is_local], "its two clocks")
        return stamps

    def _polls(self, column: Column | None) -> Polls:
        """The polls of the whole table, or of one source's column of durations."""
        roles = self._roles
        options = self._options
        count = len(self._source)
        if column:
            cells = durations.of_column(column, self._units, options.input_unit)
        elif "end" in roles:
            first = self._stamps(roles["start"])
            last = self._second_clock(roles["end"], first)
            cells = durations.between(first, last, roles["end"], self._units)
        stated = None
        if "outcome" in roles:
            stated = self._verdicts(cells.values if roles.has_durations else np.zeros(count))
        elif options.success:
            log.warning(f"{self._file} has no --outcome-column, so --success has no effect on it")
        if roles.has_durations:
            length = count
            if column and len(roles.durations) > 1:  # it may only end sooner than the others
                length = int(np.flatnonzero(column.cells.notna()).max(initial=-1)) + 1
            delivered, skipped = durations.judge(cells, stated, length, options)
            durations.name_outliers(cells, delivered)
            took = np.where((cells.values > 0) & (cells.values <= MAX_TIME), cells.values, 0.0)
        else:
            delivered = np.ones(count, bool) if stated is None else stated != LOST
            skipped = np.zeros(count, bool)
            took = np.zeros(count)
            self._units.factor(self._clock.unit if self._clock else None)
        polls = Polls(self._source, self._starts(took, delivered), took, delivered)
        if self._clock and "sampled" in roles and not roles["sampled"].is_empty:
            polls = polls._replace(
                lag=self._clock.since(self._second_clock(roles["sampled"], self._clock))
            )
        return self._in_order(polls, skipped | self._is_nameless)

    def _verdicts(self, took: Floats) -> Verdicts:
        """What the column of outcomes says of each row."""
        column = self._roles["outcome"]
        can_arrive = (took >= 0) & ~self._is_nameless
        if self._clock:  # an arrival at the log's very end leaves no age to measure
            is_early = self._clock.seconds < np.fmax.reduce(self._clock.seconds)
            if is_early.any():
                can_arrive &= is_early
        outcomes = Outcomes(column, self._options.success)
        stated = outcomes.verdicts(self._roles.has_durations, can_arrive)
        self._note(COUNTED_AS_LOST, f"by {column.label}", stated == LOST)
        return stated

    def _starts(self, took: Floats, delivered: Flags) -> Floats:
        if self._clock is None:
            return np.full(len(took), np.nan)
        seconds = self._clock.seconds
        label = self._roles["clock"].label
        self._note(KEPT, "no usable stamp, so placed by its row", np.isnan(seconds))
        per_unit = SECONDS[self._units.target or "s"]
        if self._own:
            ends = seconds + took * per_unit
            if not clock_steps.was_set(ends[delivered]):  # it writes each reply as it comes
                return seconds
        way = -1 if clock_steps.is_newest_first(seconds, self._source) else 1
        stamps = replace(self._clock, seconds=(ends if self._own else seconds)[::way])
        slack = 0.0 if self._own else float(took.max()) * per_unit
        settled = clock_steps.settled(
            stamps, self._source[::way], label, self._options, slack, bool(self._own)
        )
        return settled.seconds[::way] - took * per_unit if self._own else settled.seconds[::way]

    def _in_order(self, polls: Polls, skipped: Flags) -> Polls:
        """Oldest first, without the skipped rows, and with the losses that have no row."""
        is_reversed = self._clock and clock_steps.is_newest_first(polls.start, polls.source)
        order: slice | Ints = slice(None, None, -1 if is_reversed else 1)
        counter = numbers = None
        if "sequence" in self._roles:
            numbers = numbers_in(self._frame, self._roles["sequence"].position)
            numbers[self._is_nameless] = np.nan
            steps = np.diff(polls.start)
            if 4 * min((steps < 0).sum(), (steps > 0).sum()) > len(steps) > 8:  # in no order
                order = np.argsort(polls.start, kind="stable")
            counter = self._counter(numbers[order], polls.source[order])
        if not self._roles.has_durations and self._options.same_stamp != "spread":
            skipped = skipped | self._repeats(polls, numbers)
        if counter is None or numbers is None:
            polls = polls.take(order)
            return polls.take(~skipped[order]) if skipped.any() else polls
        rows = np.arange(len(skipped))[order][:: -1 if counter.is_reversed else 1]
        return self._with_losses(polls.take(rows), rows, skipped[rows], numbers[rows], counter)

    def _repeats(self, polls: Polls, numbers: Floats | None) -> Flags:
        """Rows in one tick may be a message's fields, or come quicker than the clock counts."""
        keys: dict[str, Any] = {
            "source": polls.source,
            "start": polls.start,
            "delivered": polls.delivered,
        }
        keys |= {"lag": polls.lag, "number": numbers, "is nameless": self._is_nameless}
        rows = np.flatnonzero(_are_tied(polls.start))
        tied = pd.DataFrame({key: each[rows] for key, each in keys.items() if each is not None})
        is_repeat = np.zeros(len(polls.start), bool)
        is_repeat[rows] = tied.duplicated()
        self._note(SKIPPED, "the stamp of an earlier row, so the same sample", is_repeat)
        is_open = is_repeat.mean() > _MANY_TIES and not self._options.same_stamp
        if is_open and self._clock and (tick := _tick(self._clock)):
            labels = [c for c in self._roles.unused if len(c.distinct) < 50 and not c.has_fractions]
            if all(tied.assign(label=c.codes[rows]).duplicated().mean() > 0.02 for c in labels):
                raise Question(
                    f"many rows of a source share a stamp, as its clock ticks each {tick:.3g} s",
                    [
                        Choice("they are one sample", {"same_stamp": "one"}),
                        Choice("they are several, spread over a tick", {"same_stamp": "spread"}),
                    ],
                )
        return is_repeat

    def _counter(self, numbers: Floats, source: Ints) -> Counter | None:
        """The counter of these numbers, or `None` where they can show no source's losses."""
        counter = Counter(numbers, source)
        if self._options.where and self._counts_other_rows():
            doubt = "also counts the rows that --where leaves out"
        elif not counter.counts:
            doubt = "does not count up by ones"
        elif counter.is_shared and counter.has_gaps:
            doubt = "has gaps, but the sources share it"
        else:
            if counter.by_ones > 0.5 and not (counter.is_shared or counter.is_reversed):
                ends = pd.Series(numbers).groupby(source).agg(["first", "last"]).dropna()
                self._counts = {n: (int(first), int(last)) for n, first, last in ends.itertuples()}
            return None if counter.is_shared or counter.is_plain else counter
        label = self._roles["sequence"].label
        log.warning(f"{self._file}: {label} {doubt}, so losses that have no row are not counted")
        return None

    def _counts_other_rows(self) -> bool:
        """Whether rows that were left out have numbers of their own, in all or within a source."""
        whole = self._whole.data.iloc[:1000]
        key = [self._roles["sequence"].position]
        if "source" in self._roles and whole.duplicated(key).mean() > 0.1:
            key.append(self._roles["source"].position)
            whole = whole[whole[key[1]].isin(self._frame.data[key[1]].unique())]
        are_left_out = not whole.index.isin(self._frame.data.index).all()
        return bool(are_left_out and whole.duplicated(key).mean() < 0.1)

    def _with_losses(
        self, polls: Polls, rows: Ints, skipped: Flags, numbers: Floats, counter: Counter
    ) -> Polls:
        times = np.where(polls.delivered, polls.duration, np.nan)
        gaps = counter.gaps(numbers, polls.source, polls.start, times)
        self._note(SKIPPED, "a sequence number again", rows[gaps.is_repeat & ~skipped])
        self._note(KEPT, "the count begins anew, with no loss", rows[gaps.is_restart])
        missed = np.repeat(rows, gaps.lost_before)
        self._note(COUNTED_AS_LOST, "missing sequence numbers before it", missed)
        is_kept = ~(skipped | gaps.is_repeat)
        copies = gaps.lost_before + is_kept
        polls = polls.take(np.repeat(np.arange(len(rows)), copies))
        is_added = np.ones(len(polls.start), bool)
        is_added[np.cumsum(copies)[is_kept] - 1] = False
        polls.start[is_added] = np.nan
        polls.duration[is_added] = 0
        polls.delivered[is_added] = False
        return polls

    def _logged_keys(self, names: list[str]) -> dict[str, dict[str, float]]:
        """Each source's last weight and deadline."""
        number = np.nanmax(self._frame.numbers(self._own["format"]).values, initial=1)
        checks.file_format({"format": float(number)}, poll_logs.FORMAT)
        last = np.flatnonzero(~pd.Series(self._source).duplicated(keep="last"))
        rows = replace(self._frame, data=self._frame.data.iloc[last])
        weights, deadlines = (rows.numbers(self._own[key]).values for key in ("weight", "deadline"))
        found = {}
        for n, weight, deadline in zip(self._source[last], weights, deadlines, strict=True):
            keys = {"weight": weight, "deadline": deadline * self._units.factor("s")}
            found[names[n]] = {key: float(v) for key, v in keys.items() if not np.isnan(v)}
        return found

    def _announce(self) -> None:
        roles = self._roles
        if len(self._frame.headings) == 1 and roles.durations and self._frame.header_line:
            log.info(f"{self._file}: line {self._frame.header_line} is taken as a heading")
        parts = [
            f"{what} from {roles[role].label}" for role, what in _ROLES.items() if role in roles
        ]
        if roles.durations:
            parts.append(f"times from {some([column.label for column in roles.durations])}")
        if not roles.has_durations:
            parts.append("no duration, so each row is an arrival")
        if roles.unused and not self._own:
            parts.append(f"and nothing from {some([column.label for column in roles.unused])}")
        log.info(f"{self._file}: {', '.join(parts)}")


def _where(frame: Frame, column: int, values: list[str]) -> Frame:
    text = frame.text(column)
    wanted = set(map(plain, values))
    is_wanted = np.array([plain(cell) in wanted for cell in (*text.categories, "")])[text.codes]
    if not is_wanted.any():
        held = some([brief(cell) for cell in text.dropna().unique()])
        raise NoDataError(f"--where leaves no row: {frame.label(column)} holds {held}")
    return frame.keep(is_wanted)


def _with_bare_rows(frame: Frame) -> Frame:
    """Between the others, a row of empty cells is an attempt that gave no source a time."""
    lines = frame.data.index
    bare = np.array(frame.bare_lines)
    bare = bare[(bare > lines[0]) & (bare < lines[-1])]
    if not len(bare):
        return frame
    frame.remarks.withdraw(SKIPPED, "empty", bare)
    return replace(frame, data=frame.data.reindex(lines.union(pd.Index(bare))))


def _are_tied(stamps: Floats) -> Flags:
    """Which stamps occur more than once."""
    in_order = np.sort(stamps, kind="stable")
    return np.asarray(pd.Series(stamps, copy=False).isin(in_order[1:][np.diff(in_order) == 0]))


def _tick(stamps: Stamps) -> float:
    """The least step of a clock that counts whole steps, if that is no more than its last field."""
    steps = np.diff(np.unique(stamps.seconds[:_LOOKED_AT]))
    steps = steps[steps > 0]
    if not len(steps) or steps.min() > 1.001 * stamps.tick:
        return 0.0
    return float(steps.min()) if clocks.are_whole(steps / steps.min()) else 0.0
