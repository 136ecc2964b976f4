"""The rows of a file that were skipped or counted as losses, so that the user hears of each."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Ints

COUNTED_AS_LOST = "counted as lost"
SKIPPED = "skipped"
KEPT = "kept"
_RANGES_SHOWN = 12


class Remark(NamedTuple):
    """The lines of one file that were treated alike, for one reason."""

    file: str
    action: str
    reason: str
    lines: Ints  # a line comes once for each packet or cell

    def describe(self, in_full: bool = False) -> str:
        lines = np.unique(self.lines)
        breaks = np.flatnonzero(np.diff(lines) > 1)
        starts = lines[np.append(0, breaks + 1)]
        ends = lines[np.append(breaks, -1)]
        shown = len(starts) if in_full else _RANGES_SHOWN
        pairs = zip(starts[:shown].tolist(), ends[:shown].tolist(), strict=True)
        ranges = ", ".join(f"{a}" if a == b else f"{a}-{b}" for a, b in pairs)
        more = ", … (--list-rows gives all)" if len(starts) > shown else ""
        place = f"line{'s' if len(lines) > 1 else ''} {ranges}{more}"
        return f"{self.file}: {len(self.lines):,} {self.action} ({self.reason}): {place}"


class Remarks:
    """All the remarks on one file."""

    def __init__(self, file: str) -> None:
        self.file = file
        self._lines: dict[tuple[str, str], array[int]] = defaultdict(lambda: array("q"))

    def add(self, action: str, reason: str, line: int) -> None:
        self._lines[action, reason].append(line)

    def add_all(self, action: str, reason: str, lines: Ints) -> None:
        if len(lines):
            self._lines[action, reason].frombytes(lines.tobytes())

    def withdraw(self, action: str, reason: str, lines: Ints) -> None:
        left = np.setdiff1d(self._lines.pop((action, reason), []), lines)
        self.add_all(action, reason, left.astype(np.int64))

    def __iter__(self) -> Iterator[Remark]:
        for (action, reason), lines in self._lines.items():
            yield Remark(self.file, action, reason, np.sort(np.array(lines, np.int64)))
