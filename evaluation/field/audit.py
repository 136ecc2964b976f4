"""`audit`: the age that a log really had, with no model."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from aoi_env._util import checks
from aoi_env._util.arrays import Flags, Floats
from aoi_env._util.errors import InputError, brief, check_known
from aoi_env._util.text import some
from aoi_env.logs import dates
from aoi_env.logs.dates import DAY
from aoi_env.logs.options import LogOptions
from aoi_env.logs.polls import Polls
from aoi_env.logs.read import Logs, by_name
from aoi_env.logs.timeline import Timeline
from aoi_env.tables.cells import NumberReader, TableOptions, is_date
from aoi_env.tables.units import SECONDS
from aoi_env.theory.sawtooth import Sawtooth
from evaluation.field.audit_figures import LONG_SILENCE, Audit, Record, SourceAudit, which_are_dead

logger = logging.getLogger(__name__)


_LEVELS = 0.5, 0.9, 0.99, 0.999
_NOTABLE_OUTAGE = 0.05  # of the window
_CHECK_THE_WINDOW = "check --since and --until, where a date with no offset is in UTC or --timezone"
_YEAR_9999 = 2.5e11  # as a Unix time; no later date can be written
_INTERVALS = 240
_MOST_CELLS = 10**7


def audit(
    log: Any,
    *,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    deadline: Any = None,
    since: Any = None,
    until: Any = None,
    against: Any = None,
    **options: Any,
) -> Audit:
    r"""Measure the age that a log really had, as `aoi audit` does. Doubts go to `logging`.

    Args:
        log: What `aoi_env.fit_system` takes, or a log that holds only the stamps of arrivals, such
            as a pandas Series with dates for its index.
        weights: By name, or one for each source, sorted by name. By default, those in a
            `Scheduler`'s log, and otherwise 1.
        deadline: One for all, or by name: a number in the log's unit, or a text such as `"2s"`.
        since: Where to begin: a reading of the log's clock, a date and time, or a time from the
            log's start, such as `"90s"`. Ages carry over from before it.
        until: Where to end, likewise.
        against: Another log, to be audited in the same way.
        **options: Those of `aoi_env.fit_system` that say how to read a log, such as `where`.

    Returns:
        The figures.

    Raises:
        InputError: If the log cannot be read, holds no delivery, or can be read in more than one
            way. It then lists the keyword arguments that settle it, and has them in `choices`.

    Example:
        >>> with open("log.csv", "w") as log:
        ...     print("time (s),node", "0,a", "2,a", "4,a", "10,a", sep="\n", file=log)
        >>> found = evaluation.audit("log.csv", deadline=5)
        >>> found.aoi, found.sources[0].worst, found.sources[0].late
        (2.2, 6.0, 0.1)
    """
    check_known("option", options, [key.name for key in fields(LogOptions)])
    reading = LogOptions(**options)
    first = Auditor(Logs(log, reading, for_audit=True), since, until)
    if against is None:
        return first.audit(*first.keys(weights, deadline, first.names))
    second = Auditor(Logs(against, replace(reading, unit=first.unit), True), since, until)
    if (second.units.assumed, bool(second.unit)) != (first.units.assumed, bool(first.unit)):
        raise InputError("only one of the two logs states its unit; give --input-unit")
    if not {*first.names} & {*second.names}:
        if len(first.names) > 1 or len(second.names) > 1:
            raise InputError("the two logs have no source in common; check --source-column")
        second.rename(first.names[0])  # each is named after its file
    if alone := sorted({*first.names} ^ {*second.names}):
        logger.warning(
            f"only one log has {some([*map(brief, alone)])}, which the change leaves out"
        )
    if first.has_durations != second.has_durations:
        logger.warning(
            "one log has only the stamps of arrivals, so its ages leave out the time on the way, "
            "which the other's include; that alone makes a change"
        )
    first.logged = second.logged | first.logged
    keys = first.keys(weights, deadline, [*dict.fromkeys(first.names + second.names)])
    return replace(first.audit(*keys), against=second.audit(*keys))


class Auditor:
    """Turns one log into each source's sawtooth, and that into the figures of an `Audit`."""

    def __init__(self, logs: Logs, since: Any, until: Any) -> None:
        self._logs = logs
        self._timeline = logs.timeline()
        self.logged = logs.keys
        self.units = logs.units
        self.unit = logs.units.target
        self.names = self._timeline.names
        self.has_durations = logs.has_durations
        if not self.names:
            raise InputError(f"there is no poll in {some(logs.names)}; check the files")
        polls = self._timeline.polls
        self._has_clock = bool(self._timeline.has_clock.all())
        self._mention_assumptions()
        self._start = float(polls.start.min())
        end = float(self._timeline.ends.max())
        self._shows_losses = self.has_durations or not polls.delivered.all()
        clock = logs, self._timeline, self._start
        first = self._start if since is None else instant("since", since, *clock)
        last = end if until is None else instant("until", until, *clock)
        self._since = float(max(first, self._start))
        self._until = float(min(last, end))
        if not self._since < self._until:
            cure = "it needs two rows" if since is until is None else _CHECK_THE_WINDOW
            raise InputError(
                f"there is no time to audit in {some(logs.names)}, which lasts "
                f"{end - self._start:.6g} {self.unit or 'units'}; {cure}"
            )
        for option, beyond in {"since": self._start - first, "until": last - end}.items():
            if beyond > (end - self._start) / 100:
                logger.warning(
                    f"--{option} lies {beyond:.6g} {self.unit or 'units'} outside "
                    f"{some(logs.names)}, and so has no effect; {_CHECK_THE_WINDOW}"
                )

    def _mention_assumptions(self) -> None:
        if not self._has_clock:
            logger.warning(
                f"{some(self._logs.names)} has no clock, so its polls are taken to run back to "
                "back; any pause between them would add to these ages"
            )
        if np.ptp(self._timeline.ends):
            logger.info("these logs share no source and no date, so each is timed from its start")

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
            {name: duration("deadline", limit, self.unit) for name, limit in limits.items()},
        )

    def audit(self, weights: dict[str, float], deadlines: dict[str, float]) -> Audit:
        intervals = max(1, min(_INTERVALS, _MOST_CELLS // len(self.names)))
        edges = np.linspace(self._since, self._until, intervals + 1)
        timeline = np.full((len(self.names), intervals), np.nan)
        sources = []
        records = []
        for n, polls in enumerate(self._timeline.polls.per_source()):
            name = self.names[n]
            end = min(float(self._timeline.ends[n]), self._until)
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
            logger.warning(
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
        origin = self._timeline.origin
        seconds = SECONDS[self.unit or "s"]
        if origin is None or not self._timeline.is_dated:
            return None
        started = origin + self._start * seconds
        ended = origin + self._until * seconds
        return started if started >= 0 and ended < _YEAR_9999 else None

    def _source(
        self, name: str, polls: Polls, ages: Sawtooth, deadline: float | None
    ) -> SourceAudit:
        failed = ~polls.delivered
        has_age = len(ages.spans) > 0
        length = self._until - self._since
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
    """The sources with their weights filled in, and with the dead marked."""
    if not any(source.aoi for source in sources):
        raise InputError("nothing was delivered before the end, so there is no age to measure")
    if not (total := sum(weights[source.name] for source in sources if source.aoi)):
        raise InputError("every source that delivered has weight 0; give one a positive weight")
    if never := [brief(s.name) for s in sources if s.silent_for is None and s.attempts]:
        logger.warning(f"{some(never)} never delivered, so the AoI leaves that age out")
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
    starts = polls.start.copy()
    ends = polls.end
    for instants in (starts, ends):
        instants.clip(since, until, out=instants)
        instants.sort()
    outside = starts[0] - since + until - ends[-1]
    gaps = starts[1:]
    gaps -= ends[:-1]
    return float(outside + np.maximum(gaps, 0, out=gaps).sum()) / (until - since)


# Durations and instants as users give them, in a log's unit.


def duration(what: str, given: Any, unit: str | None) -> float:
    """A duration that a user gave, in the log's unit. A bare number is already in that unit."""
    return checks.duration(what, _converted(what, *_quantity(what, given), unit))


def instant(what: str, given: Any, logs: Logs, timeline: Timeline, start: float) -> float:
    """An instant that a user gave, on the axis on which the log begins at `start`.

    A date or a bare number is a reading of its clock. A time with a unit counts from the start,
    and so does a number that is too small for a clock of Unix times.
    """
    given = given.isoformat() if hasattr(given, "isoformat") else given
    unit = logs.units.target
    origin = timeline.origin
    per_second = 1 / SECONDS[unit or "s"]
    if isinstance(given, str) and is_date(given):
        seconds = _seconds(given, timeline, start / per_second, logs.options.timezone)
        if seconds is None:
            raise InputError(
                f"{what} {brief(given)} is not on the log's clock; give a date such as "
                "2025-06-21 08:00, or a time from its start such as 90s"
            )
        return seconds * per_second
    value, stated = _quantity(what, given)
    if stated:
        return start + _converted(what, value, stated, unit)
    if not timeline.has_clock.all():
        return start + value
    seconds = value * SECONDS[logs.clock_unit]
    if origin is None or (timeline.is_dated and seconds < origin / 2):
        return start + seconds * per_second
    return (seconds - origin) * per_second


def _seconds(text: str, timeline: Timeline, start: float, zone: str | None) -> float | None:
    """The seconds from the log's origin to a date, or to a time on its first day."""
    if timeline.origin is None:
        return None
    with suppress(ValueError):
        stamps = dates.read(np.array([text], object), "")
        reading = stamps.origin + float(stamps.seconds[0])
        if stamps.period == DAY and not timeline.is_dated:
            return reading + (timeline.origin + start) // DAY * DAY - timeline.origin
        if timeline.is_dated and (stamps.is_dated or stamps.period == DAY):
            moment = pd.Timestamp(reading, unit="s")
            if stamps.period:
                first = pd.Timestamp(timeline.origin + start, unit="s", tz=zone or "UTC")
                moment = first.tz_localize(None).normalize() + pd.Timedelta(seconds=reading)
            is_local = stamps.is_local or bool(stamps.period)
            moment = moment.tz_localize(zone if zone and is_local else "UTC", True, "shift_forward")
            return float(moment.timestamp()) - timeline.origin
    return None


def _quantity(what: str, given: Any) -> tuple[float, str | None]:
    if hasattr(given, "total_seconds"):
        return given.total_seconds(), "s"
    if not isinstance(given, str):
        return checks.finite(what, given), None
    found = NumberReader([], TableOptions(decimal="point"), None).read(given.strip())
    if found is None or found.unit == "%":
        raise InputError(f"{what} must be a time such as 250 or 2s, not {brief(given)}", what)
    return found


def _converted(what: str, value: float, stated: str | None, unit: str | None) -> float:
    if stated and not unit:
        raise InputError(f"{what} is in {stated}, and the log states no unit; give --input-unit")
    return value * SECONDS[stated] / SECONDS[unit] if stated and unit else value
