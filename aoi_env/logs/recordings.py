"""From a table's rows to a recording of its polls."""

import logging
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from aoi_env._support import checks
from aoi_env._support.arrays import Flags, Floats, Ints
from aoi_env._support.errors import InputError, NoDataError, brief
from aoi_env._support.limits import MAX_TIME
from aoi_env._support.text import some
from aoi_env.files import poll_logs
from aoi_env.logs import clock_steps, clocks, columns, durations, sources
from aoi_env.logs.columns import Columns
from aoi_env.logs.counters import Counter, numbers_in
from aoi_env.logs.dates import Stamps
from aoi_env.logs.evidence import Evidence
from aoi_env.logs.options import LogOptions
from aoi_env.logs.outcomes import LOST, Outcomes
from aoi_env.logs.polls import Polls, Recording, source_order
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.cells import Heading
from aoi_env.tables.frames import Frame
from aoi_env.tables.remarks import COUNTED_AS_LOST, KEPT, SKIPPED
from aoi_env.tables.units import SECONDS, Units

log = logging.getLogger(__name__)

_LOOKED_AT = 100_000
_MANY_TIES = 0.3  # of the rows
_DESCRIBED = {
    "outcome": "losses",
    "sequence": "sequence numbers",
    "clock": "the clock",
    "date": "its dates",
    "sampled": "the samples' stamps",
}


class TableReader:
    """Reads one table. `name` is its source's, if no column names them."""

    def __init__(
        self, frame: Frame, name: str, options: LogOptions, units: Units, for_audit: bool
    ) -> None:
        self._whole, self._name, self._options, self._units = frame, name, options, units
        self._file = frame.remarks.file
        self._own = _columns_of_a_scheduler(frame)
        for heading, values in (options.where or {}).items():
            frame = _where(frame, columns.find(frame, heading, "where"), values)
        self._is_filtered = len(frame.data) < len(self._whole.data)
        self._frame = frame
        if self._own:
            self._skip(frame.data[self._own["format"]].isna().to_numpy(), "cut short")
        if self._frame.data.empty:
            raise NoDataError("it has no rows of data")
        self._columns = columns.choose(self._frame, options, for_audit, bool(self._own))
        self._roles = self._columns.roles
        self._has_durations = bool(self._columns.durations) or "end" in self._roles
        self._clock: Stamps | None = None
        self._counts: dict[int, tuple[int, int]] = {}

    def read(self) -> Recording:
        names, source = self._sources()
        self._clock = self._stamps(self._roles["clock"], source) if "clock" in self._roles else None
        if len(self._columns.durations) > 1:
            parts = [self._polls(source, column) for column in self._columns.durations]
            parts = [
                part._replace(source=np.full(len(part.start), n)) for n, part in enumerate(parts)
            ]
            turns = np.concatenate([np.arange(len(part.start)) for part in parts])
            polls = Polls.joined(parts).take(np.argsort(turns, kind="stable"))
        else:
            polls = self._polls(source, next(iter(self._columns.durations), None))
        _announce(self._frame, self._columns, bool(self._own))
        tick = _tick(self._clock) if self._clock else 0.0
        keys = self._logged_keys(names, source) if self._own else {}
        marks = self._columns.marks
        recording = Recording(self._file, names, polls, self._clock, marks, tick, keys=keys)
        recording.has_durations = self._has_durations
        recording.is_named_after_file = len(names) == 1 and "source" not in self._roles
        recording.counts = {names[n]: numbers for n, numbers in self._counts.items()}
        return recording

    def _lines(self, rows: Flags | Ints) -> Ints:
        return np.asarray(self._frame.data.index[rows], np.int64)

    def _skip(self, rows: Flags, reason: str) -> None:
        if rows.any():
            self._frame.remarks.add_all(SKIPPED, reason, self._lines(rows))
            self._frame = self._frame.keep(~rows)

    def _sources(self) -> tuple[list[str], Ints]:
        if "source" in self._roles:
            names, source = sources.of_column(self._frame, self._roles["source"])
            if not names:
                raise NoDataError("no row names a source; check --source-column")
            self._skip(source < 0, "no source")
            return names, source[source >= 0]
        is_wide = len(self._columns.durations) > 1
        if is_wide or (len(self._frame.headings) == 1 and self._columns.durations):
            self._frame = _with_bare_rows(self._frame)
        names = sources.of_headings(self._frame, self._columns.durations) if is_wide else []
        return names or [self._name], np.zeros(len(self._frame.data), np.int8)

    def _stamps(self, column: int, source: Ints) -> Stamps:
        options = self._options
        if not self._has_durations and not options.clock_unit:
            options = replace(options, clock_unit=options.input_unit)
        is_dated_apart = clocks.is_time_of_day(self._frame, column, options)
        date = self._roles.get("date") if is_dated_apart else None
        stamps = clocks.read(self._frame, column, options, date)
        return clock_steps.on_one_axis(stamps, source, self._frame.label(column), options)

    def _polls(self, source: Ints, column: int | None) -> Polls:
        """The polls of the whole table, or of one source's column of durations."""
        frame, options = self._frame, self._options
        stated = None
        if "outcome" in self._roles:
            outcomes = Outcomes(frame, self._roles["outcome"], options.success)
            stated = outcomes.verdicts(self._has_durations)
        elif options.success:
            log.warning(f"{self._file} has no --outcome-column, so --success has no effect on it")
        if self._has_durations:
            cells = self._spans(source) if column is None else self._cells(column)
            delivered, skipped = durations.judge(frame, cells, stated, options)
            durations.name_outliers(frame, cells.values, delivered, source)
            took = np.where((cells.values > 0) & (cells.values <= MAX_TIME), cells.values, 0.0)
        else:
            delivered = np.ones(len(source), bool) if stated is None else stated != LOST
            frame.remarks.add_all(
                COUNTED_AS_LOST, durations.BY_ITS_OUTCOME, self._lines(~delivered)
            )
            skipped, took = np.zeros(len(source), bool), np.zeros(len(source))
            self._units.factor(self._clock.unit if self._clock else None)
        polls = Polls(source, self._starts(source, took), took, delivered, self._lags(source))
        return self._in_order(polls, skipped)

    def _cells(self, column: int) -> durations.Durations:
        cells = durations.of_column(self._frame, column, self._units, self._options.input_unit)
        if len(self._columns.durations) == 1:
            return cells
        filled = np.flatnonzero(self._frame.data[column].notna())
        return cells._replace(length=int(filled.max(initial=-1)) + 1)

    def _spans(self, source: Ints) -> durations.Durations:
        start, end = self._roles["start"], self._roles["end"]
        both = [
            self._clock if self._clock and c == self._roles["clock"] else self._stamps(c, source)
            for c in (start, end)
        ]
        clock_steps.check_zones_agree([each.is_local for each in both], "its two clocks")
        return durations.between(self._frame, start, end, both, self._units)

    def _starts(self, source: Ints, took: Floats) -> Floats:
        if self._clock is None:
            return np.full(len(source), np.nan)
        seconds, label = self._clock.seconds, self._frame.label(self._roles["clock"])
        is_unstamped = np.isnan(seconds)
        if is_unstamped.all():
            raise InputError(f"{label} is no clock; give numbers, or dates with times")
        reason = "no usable stamp, so placed by its row"
        self._frame.remarks.add_all(KEPT, reason, self._lines(is_unstamped))
        per_unit = SECONDS[self._units.target or "s"]
        # A scheduler writes each row as its poll ends.
        offsets = took * per_unit if self._own else 0.0
        slack = 0.0 if self._own else float(took.max()) * per_unit
        way = -1 if clock_steps.is_newest_first(seconds, source) else 1
        written = replace(self._clock, seconds=(seconds + offsets if self._own else seconds)[::way])
        settled = clock_steps.settled(
            written, source[::way], label, self._options, slack, is_certain=bool(self._own)
        )
        return seconds if settled is written else settled.seconds[::way] - offsets

    def _lags(self, source: Ints) -> Floats | None:
        column = self._roles.get("sampled")
        if column is None or self._clock is None or self._frame.data[column].isna().all():
            return None
        options = (
            replace(self._options, clock_unit=self._clock.unit) if self._own else self._options
        )
        sampled = clocks.read(self._frame, column, options)
        if not self._own:
            sampled = clock_steps.on_one_axis(sampled, source, self._frame.label(column), options)
        clock_steps.check_zones_agree([self._clock.is_local, sampled.is_local], "its two clocks")
        return self._clock.seconds - sampled.seconds + (self._clock.origin - sampled.origin)

    def _in_order(self, polls: Polls, skipped: Flags) -> Polls:
        """Oldest first, without the skipped rows, and with the losses that have no row."""
        is_reversed = self._clock and clock_steps.is_newest_first(polls.start, polls.source)
        order: slice | Ints = slice(None, None, -1 if is_reversed else 1)
        if not self._has_durations and self._options.same_stamp != "spread":
            skipped = _share_a_stamp(polls)
        counter = None
        if "sequence" in self._roles:
            numbers = numbers_in(self._frame, self._roles["sequence"])
            steps = np.diff(polls.start)
            if 4 * min((steps < 0).sum(), (steps > 0).sum()) > len(steps) > 8:  # in no order
                order = np.argsort(polls.start, kind="stable")
            counter = self._counter(numbers[order], polls.source[order])
            if not self._has_durations:  # another number is another sample
                skipped &= _share_a_stamp(polls._replace(start=numbers))
        if not self._has_durations:
            reason = "the stamp of its source's row before, so the same sample"
            self._frame.remarks.add_all(SKIPPED, reason, self._lines(skipped))
            self._ask_about_shared_stamps(skipped)
        if counter is None:
            polls = polls.take(order)
            return polls.take(~skipped[order]) if skipped.any() else polls
        rows = np.arange(len(skipped))[order][:: -1 if counter.is_reversed else 1]
        return self._with_losses(polls.take(rows), rows, skipped[rows], numbers[rows], counter)

    def _ask_about_shared_stamps(self, is_repeat: Flags) -> None:
        """Rows in one tick may be a message's fields, or come quicker than the clock counts."""
        if self._options.same_stamp or not self._clock or is_repeat.mean() < _MANY_TIES:
            return
        evidence = Evidence(self._frame, self._options)
        keys = [self._roles[role] for role in ("source", "clock", "date") if role in self._roles]
        are_fields = any(
            evidence.tells_rows_apart(c, keys) for c in self._columns.unused(self._frame)
        )
        if not are_fields and (tick := _tick(self._clock)):
            raise Question(
                f"many rows of a source share a stamp, as its clock counts only each {tick:.3g} s",
                [
                    Choice("they are one sample", {"same_stamp": "one"}),
                    Choice("they are several, spread over that time", {"same_stamp": "spread"}),
                ],
            )

    def _counter(self, numbers: Floats, source: Ints) -> Counter | None:
        """`None` where the numbers can show no source's losses."""
        label = f"{self._file}: {self._frame.label(self._roles['sequence'])}"
        if np.isnan(numbers).mean() > 0.5:
            raise InputError(f"{label} is no counter; give whole numbers of 0 or more")
        counter = Counter(numbers, source)
        if self._is_filtered and self._counts_other_rows():
            doubt = "also counts the rows that --where leaves out"
        elif not counter.counts:
            doubt = "does not count up by ones"
        elif counter.is_shared and counter.has_gaps:
            doubt = "has gaps, but the sources share it"
        else:
            if counter.by_ones > 0.5 and not counter.is_shared:
                self._counts = _first_and_last(numbers, source, counter.is_reversed)
            return None if counter.is_shared or counter.is_plain else counter
        log.warning(f"{label} {doubt}, so losses that have no row are not counted")
        return None

    def _counts_other_rows(self) -> bool:
        """Whether rows that were left out have numbers of their own, in all or within a source."""
        whole, key = self._whole.data.iloc[:1000], [self._roles["sequence"]]
        if "source" in self._roles and whole.duplicated(key).mean() > 0.1:
            key.append(self._roles["source"])
            whole = whole[whole[key[1]].isin(self._frame.data[key[1]].unique())]
        are_left_out = not whole.index.isin(self._frame.data.index).all()
        return bool(are_left_out and whole.duplicated(key).mean() < 0.1)

    def _with_losses(
        self, polls: Polls, rows: Ints, skipped: Flags, numbers: Floats, counter: Counter
    ) -> Polls:
        times = np.where(polls.delivered, polls.duration, np.nan)
        gaps = counter.gaps(numbers, polls.source, polls.start, times)
        remarks, lines = self._frame.remarks, self._lines(rows)
        remarks.add_all(SKIPPED, "a sequence number again", lines[gaps.is_repeat & ~skipped])
        remarks.add_all(KEPT, "the count begins anew, with no loss", lines[gaps.is_restart])
        missed = np.repeat(lines, gaps.lost_before)
        remarks.add_all(COUNTED_AS_LOST, "missing sequence numbers before it", missed)
        is_kept = ~(skipped | gaps.is_repeat)
        copies = gaps.lost_before + is_kept
        polls = polls.take(np.repeat(np.arange(len(rows)), copies))
        is_added = np.ones(len(polls.start), bool)
        is_added[np.cumsum(copies)[is_kept] - 1] = False
        polls.start[is_added] = np.nan
        polls.duration[is_added] = 0
        polls.delivered[is_added] = False
        return polls

    def _logged_keys(self, names: list[str], source: Ints) -> dict[str, dict[str, float]]:
        """Each source's last weight and deadline."""
        number = np.nanmax(self._frame.numbers(self._own["format"]).values, initial=1)
        checks.file_format({"format": float(number)}, poll_logs.FORMAT)
        last = np.flatnonzero(~pd.Series(source).duplicated(keep="last"))
        rows = replace(self._frame, data=self._frame.data.iloc[last])
        weights, deadlines = (rows.numbers(self._own[key]).values for key in ("weight", "deadline"))
        found = {}
        for n, weight, deadline in zip(source[last], weights, deadlines, strict=True):
            keys = {"weight": weight, "deadline": deadline * self._units.factor("s")}
            found[names[n]] = {key: float(v) for key, v in keys.items() if not np.isnan(v)}
        return found


def _columns_of_a_scheduler(frame: Frame) -> dict[str, int]:
    """By key, if it is a `Scheduler`'s log, however it was saved since; and otherwise none."""
    found = {heading.key: column for column, heading in enumerate(frame.headings)}
    return found if all(Heading.of(name).key in found for name in poll_logs.COLUMNS) else {}


def _where(frame: Frame, column: int, values: list[str]) -> Frame:
    """As numbers, 7 and 7.0 are one."""

    def plain(cell: str) -> str:
        return re.sub(r"(?<=\d)\.0*$", "", cell.strip())

    text, wanted = frame.text(column), set(map(plain, values))
    is_wanted = np.array([plain(cell) in wanted for cell in (*text.categories, "")])[text.codes]
    if not is_wanted.any():
        held = some([brief(cell) for cell in text.dropna().unique()])
        raise NoDataError(f"--where leaves no row: {frame.label(column)} holds {held}")
    return frame.keep(is_wanted)


def _with_bare_rows(frame: Frame) -> Frame:
    """Between the others, a row of empty cells is an attempt that gave no source a time."""
    lines, bare = frame.data.index, np.array(frame.bare_lines)
    bare = bare[(bare > lines[0]) & (bare < lines[-1])]
    if not len(bare):
        return frame
    frame.remarks.withdraw(SKIPPED, "empty", bare)
    return replace(frame, data=frame.data.reindex(lines.union(pd.Index(bare))))


def _first_and_last(numbers: Floats, source: Ints, is_reversed: bool) -> dict[int, tuple[int, int]]:
    """Each source's numbers in its first and its last row, where both have one."""
    groups = pd.Series(numbers[:: -1 if is_reversed else 1]).groupby(
        source[:: -1 if is_reversed else 1]
    )
    ends = pd.concat([groups.first(skipna=False), groups.last(skipna=False)], axis=1).dropna()
    return {int(n): (int(first), int(last)) for n, first, last in ends.itertuples()}


def _share_a_stamp(polls: Polls) -> Flags:
    """The arrivals that only repeat an earlier one, as the fields of one message do."""
    groups = 2 * polls.source.astype(np.int32) + polls.delivered
    order = source_order(groups)
    is_same_group = np.diff(groups[order]) == 0
    steps = np.diff(polls.start[order])
    if (steps[is_same_group] < 0).any():
        order = np.lexsort((polls.start, groups))
        steps = np.diff(polls.start[order])
    is_same = is_same_group & (steps == 0)
    if polls.lag is not None:
        is_same &= np.nan_to_num(np.diff(polls.lag[order])) == 0
    is_repeat = np.zeros(len(order), bool)
    is_repeat[order[1:][is_same]] = True
    return is_repeat


def _tick(stamps: Stamps) -> float:
    """The least step of a clock that counts whole steps, if that is no more than its last field."""
    steps = np.diff(np.unique(stamps.seconds[:_LOOKED_AT]))
    steps = steps[steps > 0]
    if not len(steps) or steps.min() > 1.001 * stamps.tick:
        return 0.0
    counts = steps / steps.min()
    return float(steps.min()) if np.mean(np.abs(counts - np.rint(counts)) < 0.05) > 0.9 else 0.0


def _announce(frame: Frame, found: Columns, is_schedulers: bool) -> None:
    file, label, roles = frame.remarks.file, frame.label, found.roles
    if len(frame.headings) == 1 and found.durations:
        if frame.header_line:
            log.info(f"{file}: line {frame.header_line} is taken as a heading")
        return
    if len(found.durations) > 1:
        parts = [f"each of {len(found.durations)} columns is a source"]
    else:
        parts = [f"sources from {label(roles['source'])}" if "source" in roles else "one source"]
    if "end" in roles:
        parts.append(f"times from {label(roles['end'])} less {label(roles['start'])}")
    elif found.durations:
        parts.append(f"times from {some([*map(label, found.durations)])}")
    else:
        parts.append("no duration, so each row is an arrival")
    parts += [
        f"{what} from {label(roles[role])}" for role, what in _DESCRIBED.items() if role in roles
    ]
    ignored = [] if is_schedulers else [*map(label, found.unused(frame))]
    log.info(f"{file}: {', '.join(parts)}{f'; ignored {some(ignored)}' if ignored else ''}")
