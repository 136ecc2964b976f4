"""What an audit finds."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.files.remarks import Remark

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
        dead: Whether that is over ten of its usual gaps, or it never delivered.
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


@dataclass(frozen=True)
class Audit:
    """What `audit` found.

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
    def aoi(self) -> float:
        """The weighted AoI of the sources that ever delivered."""
        return weighted(self.sources, "aoi") or 0.0

    @property
    def aoi_without_dead(self) -> float | None:
        """The same, of those that are not `dead`."""
        return weighted([source for source in self.sources if not source.dead], "aoi")

    @property
    def late(self) -> float | None:
        """The weighted share of the time late, of the sources that have a deadline."""
        return weighted(self.sources, "late")

    @property
    def weighted_timeline(self) -> Floats:
        """The weighted mean of `timeline`, over the sources that have delivered by then."""
        weights = np.array([[source.weight] for source in self.sources]) * ~np.isnan(self.timeline)
        total = weights.sum(axis=0)
        sums = (weights * np.nan_to_num(self.timeline)).sum(axis=0)
        return np.asarray(sums / np.where(total > 0, total, np.nan))

    def change(self, living_only: bool = False) -> float | None:
        """Set it beside the other log.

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
        """Plain data, as `aoi audit --json` prints it."""
        keys = "files unit aoi aoi_without_dead late idle since until started has_clock"
        ages = [None if np.isnan(age) else age for age in self.weighted_timeline.tolist()]
        return {
            "format": FORMAT,
            **{key: getattr(self, key) for key in keys.split()},
            "sources": [
                asdict(s)
                | {"quantiles": {str(q): v for q, v in (s.quantiles or {}).items()} or None}
                for s in self.sources
            ],
            "timeline": {"edges": self.edges.tolist(), "aoi": ages},
            "against": self.against and self.against.to_dict(),
            "change": self.change(),
            "change_without_dead": self.change(living_only=True),
        }


def weighted(sources: list[SourceAudit], key: str) -> float | None:
    known = [(s.weight, value) for s in sources if (value := getattr(s, key)) is not None]
    total = sum(weight for weight, _ in known)
    return sum(weight * value for weight, value in known) / total if total else None
