"""From one log to each source's sawtooth, and its figures."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Flags, Floats
from aoi_env._support.errors import InputError, brief
from aoi_env._support.text import some
from aoi_env.logs.polls import Polls
from aoi_env.logs.read import Logs, by_name
from aoi_env.tables.units import SECONDS
from aoi_env.theory.sawtooth import Sawtooth
from evaluation.audits import times
from evaluation.audits.deaths import LONG_SILENCE, Record, which_are_dead
from evaluation.audits.figures import Audit, SourceAudit

log = logging.getLogger(__name__)

_LEVELS = 0.5, 0.9, 0.99, 0.999
_NOTABLE_OUTAGE = 0.05  # of the window
_CHECK_THE_WINDOW = "check --since and --until, where a date with no offset is in UTC or --timezone"
_YEAR_9999 = 2.5e11  # as a Unix time; no later date can be written
_INTERVALS, _MOST_CELLS = 240, 10**7


class Auditor:
    def __init__(self, logs: Logs, since: Any, until: Any) -> None:
        self._logs, self._timeline = logs, logs.timeline()
        self.logged, self.units, self.unit = logs.keys, logs.units, logs.units.target
        self.names, self.has_durations = self._timeline.names, logs.has_durations
        if not self.names:
            raise InputError(f"there is no poll in {some(logs.names)}; check the files")
        polls = self._timeline.polls
        self._has_clock = bool(self._timeline.has_clock.all())
        self._mention_assumptions()
        self._start, end = float(polls.start.min()), float(self._timeline.ends.max())
        self._shows_losses = self.has_durations or not polls.delivered.all()
        clock = logs, self._timeline, self._start
        first = self._start if since is None else times.instant("since", since, *clock)
        last = end if until is None else times.instant("until", until, *clock)
        self._since, self._until = float(max(first, self._start)), float(min(last, end))
        if not self._since < self._until:
            cure = "it needs two rows" if since is until is None else _CHECK_THE_WINDOW
            raise InputError(
                f"there is no time to audit in {some(logs.names)}, which lasts "
                f"{end - self._start:.6g} {self.unit or 'units'}; {cure}"
            )
        for option, beyond in {"since": self._start - first, "until": last - end}.items():
            if beyond > (end - self._start) / 100:
                log.warning(
                    f"--{option} lies {beyond:.6g} {self.unit or 'units'} outside "
                    f"{some(logs.names)}, and so has no effect; {_CHECK_THE_WINDOW}"
                )

    def _mention_assumptions(self) -> None:
        if not self._has_clock:
            log.warning(
                f"{some(self._logs.names)} has no clock, so its polls are taken to run back to "
                "back; any pause between them would add to these ages"
            )
        if np.ptp(self._timeline.ends):
            log.info("these logs share no source and no date, so each is timed from its start")

    def rename(self, name: str) -> None:
        self.names = [name]

    def keys(
        self, weights: Any, deadline: Any, names: list[str]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """Each source's weight, and any deadline."""
        given = {name: keys.get("weight", 1.0) for name, keys in self.logged.items()}
        given |= by_name("weights", weights, names)
        limits = {n: keys["deadline"] for n, keys in self.logged.items() if "deadline" in keys}
        if isinstance(deadline, Mapping | list | tuple):
            limits |= by_name("deadline", deadline, names)
        elif deadline is not None:
            limits = dict.fromkeys(names, deadline)
        return (
            {name: checks.non_negative("weight", given.get(name, 1.0), 1e300) for name in names},
            {name: times.duration("deadline", limit, self.unit) for name, limit in limits.items()},
        )

    def audit(self, weights: dict[str, float], deadlines: dict[str, float]) -> Audit:
        intervals = max(1, min(_INTERVALS, _MOST_CELLS // len(self.names)))
        edges = np.linspace(self._since, self._until, intervals + 1)
        timeline, sources = np.full((len(self.names), intervals), np.nan), []
        records = []
        for n, polls in enumerate(self._timeline.polls.per_source()):
            name, end = self.names[n], min(float(self._timeline.ends[n]), self._until)
            ages = polls.sawtooth(end, self._since)
            if len(ages.spans):
                timeline[n] = ages.means_between(np.minimum(edges, end))
            ends = polls.end
            arrived = polls.delivered & (ends <= end)
            heard = ends[arrived]
            source = self._source(name, polls, ages, deadlines.get(name))
            failed = ~polls.delivered & (polls.start <= end)
            renewals = _renewals(polls, arrived) if len(heard) > 1 else None
            # While no file was written, its silence says nothing of a source.
            logged = self._timeline.while_logging
            record = Record.of(
                logged(heard), logged(np.array([end]))[0], polls.duration[failed], renewals
            )
            records.append(record)
            last = heard.max(initial=-np.inf)
            sources.append(
                replace(
                    source,
                    silent_for=float(end - last) if len(heard) else None,
                    last_heard=float(last - self._start) if len(heard) else None,
                    unanswered=int(np.count_nonzero(failed & (ends > last))),
                    outage=self._outage(heard, end, record.mean_gap),
                )
            )
        sources = _judged(sources, weights, which_are_dead(records))
        tick = self._timeline.tick
        if tick > min(source.aoi for source in sources if source.aoi):
            log.warning(
                f"many rows share a stamp, and the clock's least step is {tick:.3g} "
                f"{self.unit or 'units'}; if it is so coarse, the ages and the idle time are rough"
            )
        shows_idling = self._has_clock and all(s.failure_share is not None for s in sources)
        idle = _uncovered(self._timeline.polls, self._since, self._until) if shows_idling else None
        window = self._since - self._start, self._until - self._start
        head = self._logs.names, self.unit, *window, self._started(), self._has_clock
        return Audit(*head, idle, sources, edges - self._start, timeline, self._logs.remarks)

    def _outage(
        self, heard: Floats, end: float, mean_gap: float | None
    ) -> tuple[float, float] | None:
        """A source's longest silence within the window, if it is worth a mention."""
        if mean_gap is None:
            return None
        instants = np.maximum(np.append(np.sort(heard), end), self._since)
        longest = int(np.diff(instants).argmax())
        began, ended = (instants[longest : longest + 2] - self._start).tolist()
        least = max(LONG_SILENCE * mean_gap, _NOTABLE_OUTAGE * (self._until - self._since))
        return (began, ended) if ended - began > least else None

    def _started(self) -> float | None:
        origin, seconds = self._timeline.origin, SECONDS[self.unit or "s"]
        if origin is None or not self._timeline.is_dated:
            return None
        started, ended = origin + self._start * seconds, origin + self._until * seconds
        return started if started >= 0 and ended < _YEAR_9999 else None

    def _source(
        self, name: str, polls: Polls, ages: Sawtooth, deadline: float | None
    ) -> SourceAudit:
        failed, has_age, length = ~polls.delivered, len(ages.spans) > 0, self._until - self._since
        first = np.searchsorted(polls.start, self._since)
        counted = failed[first : np.searchsorted(polls.start, self._until, "right")]
        took = np.minimum(polls.duration, self._until - polls.start)
        took[:first] -= self._since - polls.start[:first]
        np.maximum(took, 0, out=took)
        times_failures = self.has_durations and polls.duration[failed].all()
        levels = ages.quantiles(np.array(_LEVELS)).tolist() if has_age else []
        return SourceAudit(
            name,
            weight=0.0,
            aoi=ages.mean,
            worst=float(ages.peaks.max()) if has_age else None,
            quantiles=dict(zip(_LEVELS, levels, strict=True)) if has_age else None,
            deadline=deadline,
            late=ages.share_above(deadline) if deadline and has_age else None,
            attempts=len(counted),
            loss=float(counted.mean()) if len(counted) and self._shows_losses else None,
            reply_share=float(took @ polls.delivered / length) if self.has_durations else None,
            failure_share=float(took[failed].sum() / length) if times_failures else None,
            silent_for=None,
            dead=False,
        )


def _renewals(polls: Polls, arrived: Flags) -> int:
    """How often a newer sample came. A source that samples by itself may give one many times."""
    if polls.lag is None or not polls.lag.any():
        return int(arrived.sum()) - 1
    starts = polls.start[arrived]
    born = np.maximum.accumulate(starts - polls.lag[arrived])
    return max(int(np.count_nonzero(np.diff(born) > 0.01 * np.diff(starts))), 1)


def _judged(
    sources: list[SourceAudit], weights: dict[str, float], dead: list[bool]
) -> list[SourceAudit]:
    """With their weights, and which are dead."""
    if not any(source.aoi for source in sources):
        raise InputError("nothing was delivered before the end, so there is no age to measure")
    if not (total := sum(weights[source.name] for source in sources if source.aoi)):
        raise InputError("every source that delivered has weight 0; give one a positive weight")
    if never := [brief(s.name) for s in sources if s.silent_for is None and s.attempts]:
        log.warning(f"{some(never)} never delivered, so the AoI leaves that age out")
    return [
        replace(
            s,
            weight=weights[s.name] / total if s.aoi else 0.0,
            dead=is_dead,
            outage=None if is_dead else s.outage,
        )
        for s, is_dead in zip(sources, dead, strict=True)
    ]


def _uncovered(polls: Polls, since: float, until: float) -> float:
    """The share of the window in which no poll was under way."""
    starts, ends = polls.start.copy(), polls.end
    for instants in (starts, ends):
        instants.clip(since, until, out=instants)
        instants.sort()
    outside, gaps = starts[0] - since + until - ends[-1], starts[1:]
    gaps -= ends[:-1]
    return float(outside + np.maximum(gaps, 0, out=gaps).sum()) / (until - since)
