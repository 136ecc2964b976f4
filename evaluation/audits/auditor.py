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
from aoi_env.fitting.histories import Placed, histories
from aoi_env.fitting.logs import Logs, by_name
from aoi_env.tables.units import SECONDS
from aoi_env.theory.sawtooth import Sawtooth
from evaluation.audits import times
from evaluation.audits.deaths import LONG_SILENCE, Record, which_are_dead
from evaluation.audits.figures import Audit, SourceAudit, Stretch

log = logging.getLogger(__name__)

_LEVELS = 0.5, 0.9, 0.99, 0.999
_NOTABLE_OUTAGE = 0.05  # of the window
_CHECK_THE_WINDOW = "check --since and --until, where a date with no offset is in UTC"
_INTERVALS, _MOST_CELLS = 240, 10**7


class Auditor:
    def __init__(self, logs: Logs, since: Any, until: Any) -> None:
        self._logs, self.logged = logs, logs.keys
        self.units, self.unit = logs.units, logs.units.target
        self._histories = histories(logs.recordings, 0.0, self.unit, logging.WARNING)
        if not self._histories:
            raise InputError(f"there is no poll in {some(logs.names)}; check the files")
        self.names = [*self._histories]
        parts = [part for history in self._histories.values() for part in history.parts]
        self._has_clock = all(part.has_clock for part in parts)
        self.has_durations = all(each.has_durations for each in logs.recordings)
        if not (self._has_clock or self.has_durations):
            raise InputError("it has neither a clock nor a duration; check --clock-column")
        self._recordings = sorted(logs.recordings, key=lambda each: each.origin or np.inf)
        self._mention_assumptions()
        self._start = float(min(part.start + part.instants[0] for part in parts))
        self._shows_losses = self.has_durations or any((p.times < 0).any() for p in parts)
        end = max(history.end for history in self._histories.values())
        clock = self._recordings, self._start, self.unit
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
        names, histories = some(self._logs.names), self._histories.values()
        if not self._has_clock:
            log.warning(
                f"{names} has no clock, so its polls are taken to run back to back; any pause "
                "between them would add to these ages"
            )
        elif not all(each.is_dated for each in self._recordings) and len(self._logs.names) > 1:
            log.warning(
                f"{names} have no dates, so each is taken for a run of its own; if they share a "
                "clock, merge them into one table"
            )
        if len({history.end for history in histories}) > 1:
            log.info("these logs share no source and no date, so each is timed from its start")

    def rename(self, name: str) -> None:
        self._histories, self.names = {name: self._histories[self.names[0]]}, [name]

    def keys(
        self, weights: Any, deadline: Any, names: list[str]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """Each source's weight, and any deadline."""
        given = {name: keys["weight"] for name, keys in self.logged.items()}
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
        counts = [sum(len(part.times) for part in h.parts) for h in self._histories.values()]
        busy = np.empty((2, sum(counts)))  # when each poll began and ended, within the window
        by_source = np.split(busy, np.cumsum(counts)[:-1], axis=1)
        records = []
        for n, (name, history) in enumerate(self._histories.items()):
            polls, end = history.attempts(), min(history.end, self._until)
            ages = polls.sawtooth(end, self._since)
            if len(ages.spans):
                timeline[n] = ages.means_between(np.minimum(edges, end))
            ends = polls.starts + np.maximum(polls.times, polls.waits)
            for instants, clipped in zip((polls.starts, ends), by_source[n], strict=True):
                np.clip(instants, self._since, self._until, out=clipped)
            arrived = (polls.times >= 0) & (ends <= end)
            heard = ends[arrived]
            took = by_source[n][1] - by_source[n][0]
            source = self._source(name, polls, ages, took, deadlines.get(name))
            failed = (polls.times < 0) & (polls.starts <= end)
            renewals = _renewals(polls, arrived) if len(heard) > 1 else None
            record = Record.of(heard, end, polls.waits[failed], renewals)
            records.append(record)
            last = heard.max(initial=-np.inf)
            sources.append(
                replace(
                    source,
                    silent_for=record.silence,
                    last_heard=float(last - self._start) if len(heard) else None,
                    unanswered=int(np.count_nonzero(failed & (ends > last))),
                    outage=self._outage(heard, end, record.mean_gap),
                )
            )
        sources = _judged(sources, weights, which_are_dead(records))
        tick = max(each.tick for each in self._recordings)
        if tick > min(source.aoi for source in sources if source.aoi):
            log.warning(
                f"many rows share a stamp, and the clock's least step is {tick:.3g} "
                f"{self.unit or 'units'}; if it is so coarse, the ages and the idle time are rough"
            )
        shows_idling = self._has_clock and all(s.failure_share is not None for s in sources)
        idle = _uncovered(busy, self._since, self._until) if shows_idling else None
        window = self._since - self._start, self._until - self._start
        head = self._logs.names, self.unit, *window, self._started(), self._has_clock
        return Audit(
            *head,
            idle,
            sources,
            edges - self._start,
            timeline,
            self._logs.remarks,
            stretches=self._stretches(),
        )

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

    def _stretches(self) -> list[Stretch]:
        """There are none unless one dated clock serves for the whole log."""
        has_one_axis = len({history.end for history in self._histories.values()}) == 1
        if self._started() is None or not has_one_axis:
            return []
        found: list[Stretch] = []
        for each in self._recordings:
            if not each.clock:  # such as a run of ping in which nothing answered
                continue
            if not (each.is_dated and each.knows_the_day and each.clock_unit and each.clock_ratio):
                return []
            seconds = float(SECONDS[each.clock_unit] / each.clock_ratio)
            since = float(each.position - self._start)
            found.append(Stretch(since, float(each.origin * seconds), seconds))
        return sorted(found)

    def _started(self) -> float | None:
        first = self._recordings[0]
        if not (first.is_dated and first.knows_the_day and first.clock_unit and first.clock_ratio):
            return None
        return float((first.origin + self._start) / first.clock_ratio * SECONDS[first.clock_unit])

    def _source(
        self,
        name: str,
        polls: Placed,
        ages: Sawtooth,
        took: Floats,
        deadline: float | None,
    ) -> SourceAudit:
        failed, has_age, length = polls.times < 0, len(ages.spans) > 0, self._until - self._since
        counted = failed[(polls.starts >= self._since) & (polls.starts <= self._until)]
        times_failures = self.has_durations and polls.waits[failed].all()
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
            reply_share=float(took[~failed].sum() / length) if self.has_durations else None,
            failure_share=float(took[failed].sum() / length) if times_failures else None,
            silent_for=None,
            dead=False,
        )


def _renewals(polls: Placed, arrived: Flags) -> int:
    """How often a newer sample came. A source that samples by itself may give one many times."""
    if np.isnan(polls.lags).all():
        return int(arrived.sum()) - 1
    starts = polls.starts[arrived]
    born = np.maximum.accumulate(starts - np.nan_to_num(polls.lags[arrived]))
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


def _uncovered(intervals: Floats, since: float, until: float) -> float:
    """The share of the window that lies in none of these intervals. It overwrites them."""
    intervals.sort()
    starts, ends = intervals
    outside, gaps = starts[0] - since + until - ends[-1], starts[1:]
    gaps -= ends[:-1]
    return float(outside + np.maximum(gaps, 0, out=gaps).sum()) / (until - since)
