"""Sorts the lines of a file into runs. Hosts may follow each other, or be interleaved."""

import itertools
import logging
import math
import re
from collections import defaultdict

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError
from aoi_env.logs import clock_steps, dates
from aoi_env.logs.dates import Stamps
from aoi_env.logs.options import LogOptions
from aoi_env.logs.ping import lines
from aoi_env.logs.ping.lines import Closing, Counts, Reply, Sentence, Series, Silence, Start
from aoi_env.logs.ping.runs import LOST, Run
from aoi_env.logs.polls import Polls, Recording
from aoi_env.tables.content import Text
from aoi_env.tables.remarks import KEPT, SKIPPED, Remarks
from aoi_env.tables.units import SECONDS, Units

log = logging.getLogger(__name__)

_LINES_TRIED = 500
_UNIX_STAMP = re.compile(r"\[?([1-3]\d{9}(?:[.,]\d{1,9})?)(?!\d)")
# A time of day to the second that is no part of an address, with any date before it.
_STAMP = re.compile(
    r"((\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|(\d\d? )?\b[A-Z][a-z]{2} +\d\d?(,? \d{4})?"
    r"|\d\d? [A-Z][a-z]{2} \d{4}),?[ T_:]+|(?<![\w:]))\d\d?:\d\d:\d\d([.,]\d+)?(?![\w:]*::|:?\d)"
    r"( ?[AP]M)?(Z| ?[-+]\d\d:?\d\d)?(( [A-Z]{3,4})? (19|20)\d\d\b)?"
)
_LONGEST_PREFIX = 64


def is_ping(text: Text) -> bool:
    head = [line.strip() for line in itertools.islice(text.open(), _LINES_TRIED)]
    found = [lines.classify(line) for line in head if line]
    kinds = set(map(type, found))
    rows = [line for line in found if isinstance(line, Series)]
    has_failed = any(line.startswith(("ping: ", "ping6: ")) for line in head)
    return (
        Reply in kinds
        or (has_failed and not any(line[:1].isdecimal() for line in head))
        or (Start in kinds and not kinds.isdisjoint((Counts, Silence)))
        or (Start in kinds and 2 * sum(isinstance(line, Sentence) for line in found) > len(found))
        or (3 * len(rows) > len(found) and any(len(r.times) > 1 or "." in r.name for r in rows))
    )


def read(
    text: Text, name: str, remarks: Remarks, units: Units, options: LogOptions
) -> list[Recording]:
    """Read the output of ping. `name` stands in where it names no host."""
    sorter = _Sorter(remarks, units)
    for number, whole_line in enumerate(text.open(), 1):
        if line := whole_line.strip():
            sorter.take(line, number)
    sorter.skip_strays()
    stamp_of_line = np.full(text.line_count + 2, np.nan)
    stamps = _clock(sorter, options)
    if stamps:
        stamp_of_line[list(sorter.stamps)] = stamps.seconds
    parts: dict[str, list[tuple[Floats, Floats]]] = defaultdict(list)
    for run in sorter.runs:
        parts[run.name or name] += [
            part for part in run.parts(stamp_of_line, remarks) if len(part[0])
        ]
    if odd := [run.disagreement for run in sorter.runs if run.disagreement]:
        if not any(run.has_replies for run in sorter.runs):
            raise InputError(f"{odd[0]}; each reply's time is needed, so run ping without -q")
        more = f", and so for {len(odd) - 1:,} more runs" if len(odd) > 1 else ""
        log.warning(
            f"{remarks.file}: ping's summary disagrees with what was read: {odd[0]}{more}. "
            "The lines count, so if some were cut out, the loss is wrong"
        )
    seconds = SECONDS[units.target or "s"]
    return [
        _recording(remarks.file, host, times, ends - times * seconds, stamps)
        for host in parts
        for times, ends in _runs(parts[host])
    ]


def _clock(sorter: "_Sorter", options: LogOptions) -> Stamps | None:
    texts = list(sorter.stamps.values())
    if not texts or options.columns.get("clock", "").lower() == "none":
        return None
    label = "the time stamp"
    is_unix = np.array([":" not in text for text in texts])
    if 2 * is_unix.sum() > len(texts):
        cells = zip(texts, is_unix, strict=True)
        seconds = np.array([text.replace(",", ".") if ok else "nan" for text, ok in cells], float)
        origin = int(seconds[is_unix][0])
        stamps = Stamps(np.round(seconds - origin, 6), origin, is_dated=True)
    else:
        stamps = dates.read(np.array(texts, object), label, options.time_format)
    hosts = np.unique(sorter.hosts, return_inverse=True)[1]
    stamps = clock_steps.on_one_axis(stamps, hosts, label, options)
    return clock_steps.settled(stamps, hosts, label, options, slack=1.0, is_certain=False)


def _runs(parts: list[tuple[Floats, Floats]]) -> list[tuple[Floats, Floats]]:
    """Parts of which none shows a pace, as in a loop of single pings, are one run."""
    if parts and all(np.count_nonzero(~np.isnan(stamps)) < 2 for _, stamps in parts):
        return [(np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts]))]
    return parts


def _recording(
    file: str, host: str, times: Floats, starts: Floats, stamps: Stamps | None
) -> Recording:
    known = np.flatnonzero(~np.isnan(starts))
    # The order of pings is certain, though stamps that are coarse may not show it.
    is_behind = np.diff(np.maximum.accumulate(starts[known])) <= 0
    if stamps and (stamps.seconds[:1000] % 1 == 0).all():
        is_behind |= np.diff(np.ceil(starts[known])) == 0
    starts[known[1:][is_behind]] = np.nan
    polls = Polls(np.zeros(len(times), np.int8), starts, np.maximum(times, 0), times != LOST)
    has_a_pace = np.count_nonzero(~np.isnan(starts)) > 1 or (len(times) == 1 and len(known) == 1)
    return Recording(file, [host], polls, stamps if has_a_pace else None, marks="start")


class _Sorter:
    def __init__(self, remarks: Remarks, units: Units) -> None:
        self.runs: list[Run] = []
        self.stamps: dict[int, str] = {}  # of the replies, by line
        self.hosts: list[str] = []  # of those replies
        self._remarks = remarks
        self._units = units
        self._open: dict[str | None, Run] = {}  # by address
        self._current: Run | None = None
        self._strays: list[tuple[Silence | Sentence, int]] = []  # from before any run

    def take(self, text: str, line: int) -> None:
        if isinstance(found := lines.classify(text), Reply):
            return self._reply(found, text, line)
        match found:
            case Start() as start:
                self.skip_strays()
                self._begin(Run(start.name, start.address or start.name, start))
            case Silence(number, str(name)):
                run = self._open.get(name) or self._begin(Run(name, name))
                run.is_numbered = True
                run.add(number, LOST, line)
            case Silence() | Sentence() as failure:
                self._failure(failure, line)
            case Counts() as counts:
                self._close(counts, line)
            case Series(name, times) if name in self._open:  # it repeats the replies above it
                self._close(Counts(len(times), int(np.isfinite(times).sum()), name), line)
            case Series(name, times):
                self.runs.append(Run(name, name))
                for time in np.multiply(times, self._units.factor("ms")).tolist():
                    self.runs[-1].add(None, LOST if math.isnan(time) else time, line)
            case Closing():
                named = set(re.split(r"[\s:]", text))
                runs = (run for run in self._open.values() if named & {run.name, run.address})
                self._current = next(runs, self._current)
            case _:
                self._skip(line)

    def skip_strays(self) -> None:
        for _, line in self._strays:
            self._skip(line)
        self._strays = []

    def _skip(self, line: int) -> None:
        self._remarks.add(SKIPPED, "not a line of ping's", line)

    def _begin(self, run: Run) -> Run:
        self.runs.append(run)
        self._open[run.address] = self._current = run
        return run

    def _reply(self, reply: Reply, text: str, line: int) -> None:
        run = self._open.get(reply.address)
        current = self._current
        if run and reply.number in (0, 1) and _repeats_unmarked(run, reply, text):
            run = None
        elif not run and current and current.start and not current.has_replies:
            run = self._open[reply.address] = current  # it answers from another address
        if not run:
            run = self._begin(Run(reply.name, reply.address))
            run.is_numbered = reply.number is not None
            strays = self._strays
            self._strays = []
            for stray in strays:
                self._failure(*stray)
        elif run is not current and current and current.start:
            run.is_shared = current.is_shared = True
        if reply.is_below:
            self._remarks.add(KEPT, f"a time under {reply.time:g} {reply.unit}, as half that", line)
        time = reply.time * self._units.factor(reply.unit) * (0.5 if reply.is_below else 1.0)
        run.add(reply.number, time, line)
        if stamp := _stamp_of(text):
            self.stamps[line] = stamp
            self.hosts.append(run.address or "")
        run.is_numbered = reply.number is not None
        run.has_replies = True
        self._current = run
        run.unsent = 0

    def _failure(self, failure: Silence | Sentence, line: int) -> None:
        run = self._current
        if run is None:
            self._strays.append((failure, line))
        elif isinstance(failure, Sentence) == run.is_numbered:
            self._skip(line)
        elif isinstance(failure, Sentence):
            run.add(None, LOST, line)
            run.refusals += failure.has_sender
        elif failure.number is None:
            run.unsent += 1
            run.last_line = line
        else:
            run.add(failure.number, LOST, line)

    def _close(self, counts: Counts, line: int) -> None:
        run = self._open.get(counts.name) if counts.name else self._current
        run = run or self._begin(Run(counts.name, counts.name))
        run.counts = counts
        run.last_line = line
        self._current = None
        self._open = {address: other for address, other in self._open.items() if other is not run}


def _stamp_of(line: str) -> str | None:
    """A line's time stamp, from `ping -D` or from a wrapper that stamps each line."""
    if line.startswith("64 "):  # the usual reply, with no prefix
        return None
    if unix := _UNIX_STAMP.match(line):
        return unix[1]
    stamp = _STAMP.search(line, 0, 2 * _LONGEST_PREFIX)
    return stamp[0] if stamp and stamp.end() < _LONGEST_PREFIX else None


def _repeats_unmarked(run: Run, reply: Reply, text: str) -> bool:
    """A loop of single pings gives the first number again and again. A duplicate has a mark."""
    is_same = run.has_replies and run.numbers[-1] == reply.number and run.times[-1] != LOST
    return is_same and not text.endswith(")")
