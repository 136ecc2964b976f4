"""What an audit finds, and the rule for which sources are dead."""

import math
import statistics
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env.tables.remarks import Remark
from aoi_env.tables.units import SECONDS

RULE = (
    "A source is dead if it never answered, or if its silence at the end is over ten times its "
    "mean gap between readings, and over twice as long as a timeout and as any silence that it "
    "came back from."
)
LONG_SILENCE = 10  # mean gaps
_MARGIN = 2

FORMAT = 1


@dataclass(frozen=True)
class SourceAudit:
    """One source of an `Audit`. A figure that its log cannot give is `None`.

    Attributes:
        name: As in the log.
        weight: Normalised over the sources that have an age.
        aoi: The time average of its age, from its first delivery to the end of the whole log.
        worst: Its highest age.
        quantiles: Of its age over time, at 0.5, 0.9, 0.99 and 0.999.
        deadline: The age above which it is late.
        late: The share of the time for which it was.
        attempts: Its polls.
        loss: The share of them that failed.
        reply_share: The share of the time that its replies took.
        failure_share: The share of the time that its failures took.
        silent_for: The time from its last delivery to the end.
        dead: Whether it never delivered, or that silence is over ten of its mean gaps, and over
            twice a timeout and any silence that it came back from.
        last_heard: When it last delivered, as the time from the start of the log.
        unanswered: How many of its polls have failed since.
        outage: When its longest silence began and ended, likewise, if it is not dead and that
            took over ten of its mean gaps and a twentieth of the audit.
    """

    name: str
    weight: float
    aoi: float | None
    worst: float | None
    quantiles: dict[float, float] | None
    deadline: float | None
    late: float | None
    attempts: int
    loss: float | None
    reply_share: float | None
    failure_share: float | None
    silent_for: float | None
    dead: bool
    last_heard: float | None = None
    unanswered: int = 0
    outage: tuple[float, float] | None = None


@dataclass(frozen=True)
class Audit:
    """The ages that a log really had, as `audit` measured them.

    Attributes:
        files: Those that were read.
        unit: Of all its times, if the log or the caller named one.
        since: Where it begins, as the time from the start of the log.
        until: Where it ends, likewise.
        started: The start of the log as a Unix time, if its clock has dates.
        has_clock: Otherwise the polls were taken to run back to back.
        idle: The share of the time with no poll under way; `None` if the log cannot show it.
        sources: Sorted by name.
        edges: Of the intervals into which `timeline` divides it.
        timeline: Each source's mean age in each of them, with NaN before its first delivery.
        remarks: As for a `Fit`.
        against: The audit of the other log, under the same weights.
    """

    files: list[str]
    unit: str | None
    since: float
    until: float
    started: float | None
    has_clock: bool
    idle: float | None
    sources: list[SourceAudit]
    edges: Floats = field(repr=False, compare=False)
    timeline: Floats = field(repr=False, compare=False)
    remarks: list[Remark] = field(repr=False, compare=False)
    against: "Audit | None" = None

    @property
    def living(self) -> list[SourceAudit]:
        """The sources that are not `dead`."""
        return [source for source in self.sources if not source.dead]

    @property
    def verdict(self) -> str:
        """The first of `"dead"`, `"late"`, `"on time"` and `"no deadline"` that holds.

        One source that is dead, or was ever late, is enough.
        """
        if any(source.dead for source in self.sources):
            return "dead"
        shares = [source.late for source in self.sources if source.late is not None]
        if not shares:
            return "no deadline"
        return "late" if any(shares) else "on time"

    @property
    def aoi(self) -> float:
        """The weighted AoI of the sources that ever delivered."""
        return weighted(self.sources, "aoi") or 0.0

    @property
    def aoi_without_dead(self) -> float | None:
        """The weighted AoI of the sources that are not `dead`."""
        return weighted(self.living, "aoi")

    @property
    def late(self) -> float | None:
        """The weighted share of the time late, of the sources that have a deadline."""
        return weighted(self.sources, "late")

    @property
    def late_without_dead(self) -> float | None:
        """The weighted share of the time late, of the sources that are not `dead`."""
        return weighted(self.living, "late")

    @property
    def weighted_timeline(self) -> Floats:
        """The weighted mean of `timeline`, over the sources that have delivered by then."""
        return self._mean_timeline([source.weight for source in self.sources])

    @property
    def timeline_without_dead(self) -> Floats:
        """The weighted mean of `timeline`, over the sources that are not `dead`."""
        return self._mean_timeline([0.0 if s.dead else s.weight for s in self.sources])

    def _mean_timeline(self, of_sources: list[float]) -> Floats:
        weights = np.array(of_sources)[:, None] * ~np.isnan(self.timeline)
        total = weights.sum(axis=0)
        sums = (weights * np.nan_to_num(self.timeline)).sum(axis=0)
        return np.asarray(sums / np.where(total > 0, total, np.nan))

    def clock_time(self, time: float) -> float | None:
        """Read the log's clock.

        Args:
            time: From the start of the log, in its unit.

        Returns:
            The Unix time, or `None` if the log has no dates.
        """
        return None if self.started is None else self.started + time * SECONDS[self.unit or "s"]

    def change(self, living_only: bool = False) -> float | None:
        """Compare this log's AoI with that of the other log.

        Args:
            living_only: Leave out a source that is dead in either.

        Returns:
            By what share its AoI is above the other's, over the sources that delivered in both.
        """
        theirs = {s.name: s for s in self.against.sources if s.aoi} if self.against else {}
        pairs = [(s, theirs[s.name]) for s in self.sources if s.aoi and s.name in theirs]
        pairs = [(a, b) for a, b in pairs if not (living_only and (a.dead or b.dead))]
        before = sum(a.weight * (b.aoi or 0) for a, b in pairs)
        return sum(a.weight * (a.aoi or 0) for a, _ in pairs) / before - 1 if before else None

    def to_dict(self) -> dict[str, Any]:
        """The audit as plain data, as `aoi audit --json` prints it."""
        keys = (
            "verdict files unit aoi aoi_without_dead late late_without_dead idle since until "
            "started has_clock"
        )
        clock = [self.clock_time(edge) for edge in self.edges.tolist()]
        return {
            "format": FORMAT,
            **{key: getattr(self, key) for key in keys.split()},
            "sources": [self._source_dict(source) for source in self.sources],
            "timeline": {
                "edges": self.edges.tolist(),
                "clock": None if self.started is None else clock,
                "aoi": _with_nulls(self.weighted_timeline),
                "aoi_without_dead": _with_nulls(self.timeline_without_dead),
            },
            "against": self.against and self.against.to_dict(),
            "change": self.change(),
            "change_without_dead": self.change(living_only=True),
        }

    def _source_dict(self, source: SourceAudit) -> dict[str, Any]:
        quantiles = {str(level): age for level, age in (source.quantiles or {}).items()}
        heard = source.last_heard
        return asdict(source) | {
            "quantiles": quantiles or None,
            "outage": list(source.outage) if source.outage else None,
            "last_heard_clock": None if heard is None else self.clock_time(heard),
        }


def _with_nulls(ages: Floats) -> list[float | None]:
    return [None if np.isnan(age) else age for age in ages.tolist()]


def weighted(sources: list[SourceAudit], key: str) -> float | None:
    known = [(s.weight, value) for s in sources if (value := getattr(s, key)) is not None]
    total = sum(weight for weight, _ in known)
    return sum(weight * value for weight, value in known) / total if total else None


class Record(NamedTuple):
    """What a log shows of whether one source lives. `None` stands for too few deliveries."""

    has_failed: bool
    silence: float | None  # from its last delivery to the end
    mean_gap: float | None  # between new samples
    longest_gap: float  # between deliveries
    timeout: float  # the mean duration of its failures, or 0

    @classmethod
    def of(cls, heard: Floats, end: float, waits: Floats, renewals: int | None = None) -> "Record":
        """Make a record from the instants of the deliveries, and each failure's duration or 0.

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
