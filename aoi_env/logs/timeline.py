"""When each poll took place: by its recording's clock, and then on one axis for all recordings."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aoi_env._util.arrays import Flags, Floats
from aoi_env._util.errors import MAX_TIME, InputError, brief
from aoi_env.logs.options import LogOptions
from aoi_env.logs.polls import DATED, Polls, Recording, check_source_count
from aoi_env.logs.questions import Choice, Question
from aoi_env.tables.content import plain_name
from aoi_env.tables.units import SECONDS

log = logging.getLogger(__name__)

_LOOKED_AT = 10_000
_LONGER = 1.5  # the gap at a failure, over that at a success
_BEYOND_CHANCE = 5.0  # standard errors
_LONGEST_GAP = 1000  # in a counter, between files
_MERGE_OR_APART = (
    Choice("they tell of the same sources", {"overlap": "merge"}),
    Choice("each file has sources of its own", {"overlap": "apart"}),
)


@dataclass
class Timeline:
    """The one table of a log's polls, with all times in the log's unit.

    Attributes:
        names: Of the sources, sorted.
        polls: By source, and each one's by its start.
        ends: For each source, when its log ends. They differ only between unrelated logs.
        has_clock: For each source; otherwise its polls were taken to run back to back.
        origin: The clock's reading at the time 0, in seconds, if one clock serves for all.
        is_dated: Whether that is a Unix time.
        resumptions: The instants at which a later file or run begins.
        pauses: Before each of those, the time for which nothing was logged.
        tick: The clock's resolution, if a source has polls that share a reading; else 0.
    """

    names: list[str]
    polls: Polls
    ends: Floats
    has_clock: Flags
    origin: float | None
    is_dated: bool
    resumptions: Floats
    pauses: Floats
    tick: float

    def while_logging(self, instants: Floats) -> Floats:
        """The same instants on a clock that stands still between files."""
        if not self.pauses.any():
            return instants
        order = np.argsort(self.resumptions)
        paused = np.append(0, np.cumsum(self.pauses[order]))
        before: Floats = paused[np.searchsorted(self.resumptions[order], instants, "right")]
        return instants - before


@dataclass(eq=False)
class _Axis:
    """Recordings that share a source, or overlap in time."""

    clock: str | None
    origin: float  # that clock's reading at the time 0, in seconds
    end: float = -np.inf


@dataclass
class _Seen:
    """What is known of one source from the recordings so far."""

    axis: _Axis
    has_clock: bool = True
    pace: float = 0.0
    last_number: int | None = None
    spans: list[tuple[str, float, float]] = field(
        default_factory=list
    )  # file, first and last start


def timeline(
    recordings: list[Recording], options: LogOptions, unit: str | None, poll_time: float
) -> Timeline:
    recordings = [each for each in recordings if len(each.polls.start)]
    _rename(recordings, options.overlap)
    per_second = 1 / SECONDS[unit or "s"]
    ticks = [_place(recording, per_second, poll_time) for recording in recordings]
    seen: dict[str, _Seen] = {}
    resumptions: list[float] = []
    pauses: list[float] = []
    axis = None
    for recording in _oldest_first(recordings, per_second):
        earlier = axis
        ended = axis.end if axis else 0.0
        axis = _put_on_an_axis(recording, axis, seen, options, per_second)
        if earlier:
            resumptions.append(recording.polls.start.min())
            pauses.append(max(resumptions[-1] - ended, 0.0) if axis is earlier else 0.0)
        _add_losses_between_files(recording, seen)
    names = sorted(seen, key=_natural)
    axes = {each.axis for each in seen.values()}
    are_unnamed = all(each.is_named_after_file and each.clock == DATED for each in recordings)
    if len(axes) > 1 and are_unnamed and not options.overlap:
        raise Question("the files follow each other in time, and name no sources", _MERGE_OR_APART)
    only = axes.pop() if len(axes) == 1 else _Axis(None, 0.0)
    return Timeline(
        names,
        _one_table(recordings, names, options),
        np.array([seen[name].axis.end for name in names]),
        np.array([seen[name].has_clock for name in names]),
        only.origin if only.clock else None,
        only.clock == DATED,
        np.array(resumptions),
        np.array(pauses),
        max(ticks, default=0.0),
    )


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _rename(recordings: list[Recording], overlap: str | None) -> None:
    """Make the files' sources the same, or keep them apart, as the user said."""
    unnamed = [each for each in recordings if each.is_named_after_file]
    if overlap == "merge":
        for each in unnamed:
            if each.counts:
                each.counts = {unnamed[0].names[0]: each.counts[each.names[0]]}
            each.names = unnamed[0].names
    if overlap != "apart":
        return
    stems = {each.file: plain_name(Path(each.file)).stem for each in recordings}
    are_distinct = len(set(stems.values())) == len(stems)
    for each in (each for each in recordings if not each.is_named_after_file):
        prefix = stems[each.file] if are_distinct else each.file
        each.names = [f"{prefix}/{name}" for name in each.names]
        each.keys = {f"{prefix}/{name}": keys for name, keys in each.keys.items()}


def _oldest_first(recordings: list[Recording], per_second: float) -> list[Recording]:
    """One with no date stays behind the one that it was given after."""
    firsts = [-np.inf]
    for each in recordings:
        first = each.origin + each.polls.start.min() / per_second
        firsts.append(first if each.clock == DATED else firsts[-1])
    return [recordings[n] for n in np.argsort(firsts[1:], kind="stable")]


def _put_on_an_axis(
    recording: Recording,
    last: _Axis | None,
    seen: dict[str, _Seen],
    options: LogOptions,
    per_second: float,
) -> _Axis:
    """Shift a recording's starts to the axis to which it belongs, and return that."""
    polls = recording.polls
    clock = recording.clock
    parts = {recording.names[part.source[0]]: part for part in polls.per_source()}
    shared = [seen[name] for name in parts if name in seen]
    axis = max((each.axis for each in shared), key=lambda each: each.end, default=last)
    if shared and clock is None and not polls.delivered.any() and shared[0].pace:
        # A run of ping in which nothing answered has no stamps, and keeps the pace of the others.
        polls.start[:] = np.arange(len(polls.start)) * shared[0].pace
    elif clock is None:
        for each in shared:
            each.has_clock = False
    first = polls.start.min()
    shift = (recording.origin - axis.origin) * per_second if axis else 0.0
    is_same_clock = bool(axis and clock and axis.clock == clock)
    if axis and (shared or options.clock_steps) and clock and axis.clock and not is_same_clock:
        is_same_clock = _shares_an_undated_clock(recording, axis, options)
    if axis is None or not (shared or (is_same_clock and first + shift <= axis.end)):
        axis = _Axis(clock, recording.origin)
        shift = 0.0
    elif not is_same_clock:
        pace = float(np.median([_pace(part) for part in parts.values()]))
        shift = axis.end + (pace if clock else 0.0) - first
        if clock and not axis.clock:
            axis.clock = clock
            axis.origin = recording.origin - shift / per_second
    if shift:
        polls.start[:] += shift
    for name, part in parts.items():
        source = seen.setdefault(name, _Seen(axis, has_clock=clock is not None))
        _check_for_overlap(name, source, part, recording.file, options)
        source.axis = axis
        source.pace = _pace(part) if clock else source.pace
        source.spans.append((recording.file, part.start[0], part.start[-1]))
        axis.end = max(axis.end, float(part.end.max()))
    check_source_count(len(seen))
    return axis


def _shares_an_undated_clock(recording: Recording, axis: _Axis, options: LogOptions) -> bool:
    can_share = DATED not in (recording.clock, axis.clock)
    if options.clock_steps:
        return can_share and options.clock_steps == "keep"
    choices = [Choice("each file is a run that follows the one before", {"clock_steps": "join"})]
    if can_share:
        choices.append(Choice("the files are readings of one clock", {"clock_steps": "keep"}))
    raise Question(f"without dates, it is not plain when {recording.file} begins", choices)


def _check_for_overlap(
    name: str, source: _Seen, part: Polls, file: str, options: LogOptions
) -> None:
    if options.overlap is not None:
        return
    for other, first, last in source.spans:
        overlap = min(last, part.start[-1]) - max(first, part.start[0])
        if other != file and overlap > _pace(part):
            raise Question(
                f"{other} and {file} both have {brief(name)}, and overlap in time", _MERGE_OR_APART
            )


def _add_losses_between_files(recording: Recording, seen: dict[str, _Seen]) -> None:
    """A counter that goes on from the file before may have a gap just where this one begins."""
    parts = [recording.polls]
    for name, (first, last) in recording.counts.items():
        if name not in seen:
            continue
        source = seen[name]
        missing = 0 if source.last_number is None else first - source.last_number - 1
        source.last_number = last
        if 0 < missing <= _LONGEST_GAP and source.spans[-2][2] < source.spans[-1][1]:
            starts = np.linspace(source.spans[-2][2], source.spans[-1][1], missing + 2)[1:-1]
            sources = np.full(missing, recording.names.index(name))
            parts.append(Polls(sources, starts, np.zeros(missing), np.zeros(missing, bool)))
            log.info(f"{recording.file}: {brief(name)} lost {missing:,} since the file before")
    recording.polls = Polls.joined(parts)


def _one_table(recordings: list[Recording], names: list[str], options: LogOptions) -> Polls:
    numbers = {name: n for n, name in enumerate(names)}
    narrow = np.min_scalar_type(len(names))
    parts = []
    for each in recordings:
        renumbered = np.array([numbers.get(name, 0) for name in each.names], narrow)
        parts.append(each.polls._replace(source=renumbered[each.polls.source]))
    if not parts:
        return Polls(np.zeros(0, narrow), np.zeros(0), np.zeros(0), np.zeros(0, bool))
    polls = Polls.joined(parts)
    if (polls.source[1:] < polls.source[:-1]).any():
        polls = polls.grouped()
    if len(parts) == 1:
        return polls
    for part in polls.per_source():
        _sort(part)
    is_copy = (np.diff(polls.source) == 0) & np.isclose(np.diff(polls.start), 0, atol=1e-9)
    is_copy &= (np.diff(polls.duration) == 0) & (polls.delivered[1:] == polls.delivered[:-1])
    if options.overlap == "merge" and is_copy.any():
        log.info(f"left out {is_copy.sum():,} polls that are in more than one file")
        return polls.take(np.append(True, ~is_copy))
    return polls


def _place(recording: Recording, per_second: float, poll_time: float) -> float:
    """Turn its stamps into starts, in the log's unit and by source. Returns the tick, if shared."""
    polls = recording.polls
    if recording.clock is None:
        took = _lasting(polls) + poll_time
        recording.polls = polls._replace(start=np.cumsum(took) - took).grouped()
        return 0.0
    ends_are_marked = recording.marks == "end" or (
        recording.marks is None and _marks_ends(polls, per_second)
    )
    is_unsaid = ~polls.delivered & recording.has_durations
    lacks_waits = is_unsaid.any() and not polls.duration[is_unsaid].any()
    if lacks_waits and (waits := _waits(polls, per_second)).any():
        polls = polls._replace(duration=polls.duration + waits)
        lacks_waits = False
        log.info(f"{recording.file}: failures hold up the next poll, so the clock times them")
    polls = recording.polls = polls.grouped()
    parts = polls.per_source()
    tick = recording.tick * per_second
    shared_tick = 0.0
    if polls.lag is not None:
        polls.lag[:] *= per_second
    stamped = []
    for part in parts:
        if lacks_waits and len(parts) > 1:  # each source may have had a poller of its own
            part.duration[:] += _waits(part, per_second)
        marks_ends = ends_are_marked or (recording.marks is None and _marks_ends(part, per_second))
        before_stamp = _lasting(part) if marks_ends else 0.0
        part.start[:] = part.start * per_second - before_stamp
        if part.lag is not None:
            part.lag[:] = np.nan_to_num(part.lag - before_stamp)
        stamped += [part] if not np.isnan(part.start).all() else []
    for part in parts:
        _fill(part.start, stamped[0].start if stamped else np.zeros(len(part.start)))
        _sort(part)
        is_tied = part.start[1:] == part.start[:-1]
        if tick and 10 * is_tied.sum() > len(is_tied):
            shared_tick = tick
            _spread(part.start, is_tied, tick)
    if not np.ptp(polls.start) <= MAX_TIME:
        raise InputError(
            f"{recording.file}: its clock runs beyond {MAX_TIME:g}; check --clock-unit"
        )
    return shared_tick


def _lasting(polls: Polls) -> Floats:
    """A failure of unknown duration lasts as its source's others did, or else as a success does."""
    is_unknown = ~polls.delivered & (polls.duration == 0)
    if not is_unknown.any():
        return polls.duration
    source = polls.source - polls.source.min()
    usual = np.zeros(int(source.max()) + 1)
    for known in (polls.delivered, ~polls.delivered & ~is_unknown):
        counts = np.bincount(source, known)
        np.divide(np.bincount(source, polls.duration * known), counts, out=usual, where=counts > 0)
    return np.where(is_unknown, usual[source], polls.duration)


def _marks_ends(polls: Polls, per_second: float) -> bool:
    """Whether polls fit into the gaps before their stamps, and plainly not into those after."""
    early = polls.take(np.argsort(polls.start[:_LOOKED_AT], kind="stable"))
    gaps = np.diff(early.start) * per_second
    took = _lasting(early)
    after, before = (np.count_nonzero(gaps < 0.9 * each) for each in (took[:-1], took[1:]))
    return bool(after >= 5 and before < 0.1 * after)


def _waits(polls: Polls, per_second: float) -> Floats:
    """How long each failure took, if the clock plainly shows them holding up the next poll.

    A stamp may mark a poll's start or its end. The side with the clearer effect counts.
    """
    order = np.argsort(polls.start, kind="stable")
    steps = np.diff(polls.start[order]) * per_second
    gaps = steps[np.isfinite(steps)]
    best = np.zeros(len(order))
    best_ratio = _LONGER
    for rows in (order[:-1], order[1:]):
        timed = rows[np.isfinite(steps)]
        failed = ~polls.delivered[timed]
        if min(failed.sum(), (~failed).sum()) < 3:
            continue
        long = float(np.median(gaps[failed]))
        usual = float(gaps[~failed].mean())
        error = gaps[~failed].std() / np.sqrt(failed.sum())
        if long > best_ratio * usual and long - usual > _BEYOND_CHANCE * error:
            overhead = usual - polls.duration[timed[~failed]].mean()
            best = np.zeros(len(order))
            best_ratio = long / (usual or 1e-300)
            best[timed[failed]] = np.clip(gaps[failed] - overhead, 0, 10 * long)
    return best


def _pace(polls: Polls) -> float:
    """The mean gap between one source's polls."""
    return float(polls.start[-1] - polls.start[0]) / max(1, len(polls.start) - 1)


def filled(stamps: Floats) -> Floats:
    """The stamps with the missing ones filled in.

    A poll with no stamp lies evenly between its neighbours, or goes on at their usual pace.
    """
    known = np.flatnonzero(~np.isnan(stamps))
    places = np.arange(len(stamps))
    if len(known) in (0, len(stamps)):
        return stamps
    paces = np.diff(stamps[known]) / np.diff(known)
    pace = np.median(paces[paces > 0]) if (paces > 0).any() else 0.0
    beyond = places - np.clip(places, known[0], known[-1])
    found: Floats = np.interp(places, known, stamps[known]) + beyond * pace
    return found


def _fill(starts: Floats, others: Floats) -> None:
    """A source with no stamp at all lies evenly over the time of another."""
    if np.isnan(starts).all():
        starts[:] = np.linspace(np.nanmin(others), np.nanmax(others), len(starts))
    elif np.isnan(starts).any():
        starts[:] = filled(starts)


def _sort(polls: Polls) -> None:
    if (polls.start[1:] < polls.start[:-1]).any():
        order = np.argsort(polls.start, kind="stable")
        for column in polls:
            if column is not None:
                column[:] = column[order]


def _spread(starts: Floats, is_tied: Flags, tick: float) -> None:
    """Polls that share a reading of a coarse clock lie evenly over its tick."""
    firsts = np.flatnonzero(np.append(True, ~is_tied))
    sizes = np.diff(firsts, append=len(starts))
    turns = np.arange(len(starts)) - np.repeat(firsts, sizes)
    starts += tick * turns / np.repeat(sizes, sizes)
