"""The rule for which sources are dead, which the audit and the advice share."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats

RULE = (
    "A source is dead if it never answered, or if its silence at the end is over ten times its "
    "mean gap between readings, and over twice as long as a timeout and as any silence that it "
    "came back from."
)
LONG_SILENCE = 10  # mean gaps
_MARGIN = 2


class Record(NamedTuple):
    """What a log shows of whether one source lives. `None` stands for too few deliveries."""

    has_failed: bool
    silence: float | None  # from its last delivery to the end
    mean_gap: float | None  # between new samples
    longest_gap: float  # between deliveries
    timeout: float  # the mean duration of its failures, or 0

    @classmethod
    def of(cls, heard: Floats, end: float, waits: Floats, renewals: int | None = None) -> "Record":
        """From the instants of its deliveries, and how long each failure took, or 0.

        `renewals` is how often a newer sample came, if not with every delivery after the first.
        """
        gaps = np.diff(np.sort(heard))
        timed = waits[waits > 0]
        return cls(
            has_failed=len(waits) > 0,
            silence=float(end - heard.max()) if len(heard) else None,
            mean_gap=float(gaps.sum()) / (renewals or len(gaps)) if len(gaps) else None,
            longest_gap=float(gaps.max(initial=0.0)),
            timeout=float(timed.mean()) if len(timed) else 0.0,
        )


def which_are_dead(records: list[Record]) -> list[bool]:
    """Apply `RULE` to the sources of one log. One that delivered once has the others' gap."""
    gaps = [record.mean_gap for record in records if record.mean_gap is not None]
    usual_gap = statistics.median(gaps) if gaps else math.inf
    # While a poller waits for one source, it may hear from none, so the longest timeout counts.
    timeout = max((record.timeout for record in records), default=0.0)

    def is_dead(record: Record) -> bool:
        if record.silence is None:
            return record.has_failed
        gap = usual_gap if record.mean_gap is None else record.mean_gap
        survivable = max(record.longest_gap, timeout)
        return record.silence > max(LONG_SILENCE * gap, _MARGIN * survivable)

    return [is_dead(record) for record in records]
