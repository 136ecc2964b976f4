"""One host's run of ping, and how it compares with its own summary."""

from array import array
from collections.abc import Iterator

import numpy as np

from aoi_env._util.arrays import Floats, Ints
from aoi_env.logs import counters
from aoi_env.logs.ping.lines import Counts, Start
from aoi_env.tables.remarks import COUNTED_AS_LOST, SKIPPED, Remarks

LOST = -1.0
_WRAP = 65_536


class Run:
    """One host's run of ping.

    A time is `LOST` for a line that tells of no answer, and NaN where a reply has none.
    """

    def __init__(self, name: str | None, address: str | None, start: Start | None = None) -> None:
        self.name = name
        self.address = address
        self.start = start
        self.numbers = array("q")
        self.lines = array("q")
        self.times = array("d")
        self.is_numbered = start is not None and start.first is not None
        self.has_replies = False
        self.is_shared = False  # then a line that names no host may be another run's
        self.unsent = 0  # pings that failed at once, since the last reply
        self.refusals = 0
        self.counts: Counts | None = None
        self.last_line = 0
        self.disagreement: str | None = None

    def add(self, number: int | None, time: float, line: int) -> None:
        self.numbers.append(len(self.numbers) if number is None else number)
        self.times.append(time)
        self.lines.append(line)

    def parts(self, stamp_of_line: Floats, remarks: Remarks) -> Iterator[tuple[Floats, Floats]]:
        """The time and the stamp of each ping. Where the numbers restart, another part begins."""
        columns = [np.array(c) for c in (self.numbers, self.times, self.lines)]
        if self.is_shared and self.is_numbered:
            columns = [column[columns[1] != LOST] for column in columns]
        numbers, times, lines = columns
        stamps = stamp_of_line[lines]
        places = numbers
        restarts = np.empty(0, np.int64)
        if self.is_numbered and len(numbers):
            places, restarts = counters.unwind(numbers % _WRAP, stamps, _WRAP)
        pieces = np.split(np.arange(len(numbers)), restarts)
        for piece in pieces:
            offsets = places[piece] - places[piece].min() if len(piece) else places
            is_reply = times[piece] != LOST
            answered, firsts = np.unique(offsets[is_reply], return_index=True)
            replies = piece[is_reply]
            remarks.add_all(SKIPPED, "a duplicate reply", lines[np.delete(replies, firsts)])
            lowest = int(numbers[piece[offsets.argmin()]]) if len(piece) else None
            is_first = piece is pieces[0]
            is_last = piece is pieces[-1]
            before, total = self._extent(lowest, offsets, answered, is_first, is_last)
            counters.check_attempts(total)
            found = np.full((2, total), [[LOST], [np.nan]])
            kept = replies[firsts]
            found[:, answered + before] = times[kept], stamps[kept]
            lost = np.flatnonzero(found[0] == LOST) - before
            loss_lines = _lines_of_losses(lost, offsets, lines[piece], self.last_line)
            remarks.add_all(COUNTED_AS_LOST, "no reply, or a missing sequence number", loss_lines)
            timed = ~np.isnan(found[0])
            remarks.add_all(SKIPPED, "a reply with no time", lines[kept[np.isnan(times[kept])]])
            yield found[0, timed], found[1, timed]

    def _extent(
        self, lowest: int | None, places: Ints, answered: Ints, is_first: bool, is_last: bool
    ) -> tuple[int, int]:
        """How many pings went before the first that has a line, and how many there were in all."""
        span = int(places.max(initial=-1)) + 1
        first = self.start and self.start.first
        if first is None:
            first = 1
        unseen = max(lowest - first, 0) if lowest is not None and self.is_numbered else 0
        before = unseen if self.start and is_first else 0
        unsent = int(answered.max(initial=-1 - before)) + 1 + self.unsent * is_last
        total = before + max(span, unsent)
        if not (is_last and self.counts):
            return before, total
        sent, received, _, share = self.counts
        is_sound = share is None and span <= sent
        if is_sound and len(answered) <= received <= len(answered) + self.refusals:
            return min(unseen, sent - span), sent
        stated = "" if share is None else f" ({share:.0%} lost)"
        self.disagreement = (
            f"line {self.last_line} counts {sent:,} sent and {received:,} received{stated}, but "
            f"the lines above it show {total:,} and {len(answered):,}"
        )
        return before, total


def _lines_of_losses(lost: Ints, places: Ints, lines: Ints, last_line: int) -> Ints:
    """The line of each loss: its own, or else the next that shows it."""
    order = np.argsort(places, kind="stable")
    ordered = np.append(lines[order], last_line or lines.max(initial=0))
    return ordered[np.searchsorted(places[order], lost)]
