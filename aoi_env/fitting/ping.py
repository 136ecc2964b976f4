"""The output of `ping`, on Linux, macOS and Windows. A file may hold several runs."""

import itertools
import re
from array import array

import numpy as np

from aoi_env._support.errors import InputError
from aoi_env.files.decoding import Text
from aoi_env.files.remarks import COUNTED_AS_LOST, KEPT, SKIPPED, Remarks
from aoi_env.files.units import Units
from aoi_env.fitting.traces import Attempts, Recording
from aoi_env.model import measured

_START = re.compile(
    r"(?:^|\] )PING6?(?:\(.*bytes\) \S+ -->)? (?P<unix>[^\s(]+?):?[\s(]"
    r"|(?:^Pinging|^Ping wird ausgef\S+ f\S+|'ping' sur|^Haciendo ping a) (?P<windows>\S+)"
)
_SEQUENCE = re.compile(r"(?:icmp_seq|icmp_req|\bseq)[= ](\d{1,9})\b")
_TIME = re.compile(r"\b(?:time|Zeit|temps|tiempo|tempo)([=<])(\d{1,12}(?:[.,]\d{1,12})?) ?ms")
_STAMP = re.compile(r"\[(\d{9,11}(?:[.,]\d{1,9})?)\]")  # from ping -D, as a reply arrives
_SENDER = re.compile(r"(?:from|von|de|desde) (\S+?)(?: \(| ?[:,] )")
_SENT = re.compile(r"(\d{1,12}) packets transmitted|Packets: Sent = (\d{1,12})")
_WINDOWS_FAILURE = re.compile(
    r"timed out|unreachable|general failure|transmit failed|TTL expired|berschreitung"
    r"|nicht erreichbar|attente de la demande|Impossible de joindre|espera agotado|inaccesible",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(?i)statisti|min/avg|round.trip|Minimum =|Pakete:|Verlust|Zeitangaben")
_WRAP = 65_536
_LATEST = 1000  # how far before a cut file's first reply a late one may belong
_MOST_ATTEMPTS = 200_000_000


def is_ping(text: Text) -> bool:
    lines = (line[:400] for line in itertools.islice(text.open(), 200))
    return any(
        (_START.search(line) and re.search("(?i)bytes|octets", line))
        or (_TIME.search(line) and _SENDER.search(line))
        for line in lines
    )


class _Run:
    """One run of ping: a time for each sequence number, and the line that told of it."""

    def __init__(self, host: str | None, first: int | None) -> None:
        self.host, self.first = host, first
        self.times, self.stamps, self.lines = array("d"), array("d"), array("q")

    def place(self, sequence: int | None) -> int:
        """Windows does not number its replies. Elsewhere the numbers wrap, and may come late."""
        if sequence is None:
            return len(self.times)
        if self.first is None or (sequence == 0 and not self.times):
            self.first = sequence
        ahead = (sequence - self.first - len(self.times)) % _WRAP
        is_late = ahead > _WRAP - min(len(self.times) + _LATEST, _WRAP // 2)
        return len(self.times) + ahead - _WRAP * is_late

    def reach(self, attempts: int, line: int) -> None:
        if attempts > _MOST_ATTEMPTS:
            raise InputError(f"line {line}: the limit is {_MOST_ATTEMPTS:,} pings; use a part")
        added = attempts - len(self.times)
        self.times.extend(array("d", [measured.LOST_MARK]) * added)
        self.stamps.extend(array("d", [np.nan]) * added)
        self.lines.extend(array("q", [line]) * added)


def read(text: Text, name: str, remarks: Remarks, units: Units) -> list[Recording]:
    """`name` stands in where the output names no host."""
    runs, factor = [_Run(None, None)], units.factor("ms")
    for number, whole_line in enumerate(text.open(), 1):
        line, run = whole_line[:400].strip(), runs[-1]
        time, sequence = _TIME.search(line), _SEQUENCE.search(line)
        if time or sequence or _WINDOWS_FAILURE.search(line):
            place = run.place(int(sequence[1]) if sequence else None)
            run.reach(place + 1, number)
            if place < 0:
                remarks.add(SKIPPED, "answers a ping from before the first", number)
            elif time and run.times[place] != measured.LOST_MARK:
                remarks.add(SKIPPED, "a duplicate reply", number)
            elif time:
                if time[1] == "<":
                    remarks.add(KEPT, "time<1ms, taken as 0.5 ms", number)
                share = 0.5 if time[1] == "<" else 1.0
                run.times[place] = float(time[2].replace(",", ".")) * share * factor
                if stamp := _STAMP.match(line):
                    run.stamps[place] = float(stamp[1].replace(",", "."))
                if run.host is None and (sender := _SENDER.search(line)):
                    run.host = sender[1]
        elif start := _START.search(line):
            # Linux counts from 1. macOS and BusyBox count from 0, and word this line otherwise.
            from_zero = bool(re.search(r": \d+ data bytes|^PING6\(", line))
            runs.append(_Run(start["unix"] or start["windows"], 0 if from_zero else 1))
        elif sent := _SENT.search(line):
            if run.host and len(runs) > 1:  # without its first line, a run may have been cut
                run.reach(int(sent[1] or sent[2]), number)
            runs.append(_Run(None, None))
        elif line and not _SUMMARY.search(line):
            remarks.add(SKIPPED, "not a line of ping's", number)
    recordings = []
    for run in runs:
        if len(times := np.frombuffer(run.times)):
            lines = np.frombuffer(run.lines, np.int64)[times == measured.LOST_MARK]
            remarks.add_all(COUNTED_AS_LOST, "no reply, or a missing sequence number", lines)
            stamps = np.frombuffer(run.stamps)
            clock = None if np.isnan(stamps).all() else "the time stamp"
            recordings.append(Recording(remarks.file, clock, "s", is_ping=True))
            places = np.arange(len(times), dtype=float)
            recordings[-1].add(run.host or name, Attempts(times, 0 * places, stamps, places))
    return recordings
