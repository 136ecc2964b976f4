"""Clocks that step: for summer time, at midnight, or because they were set."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd

from aoi_env._util.arrays import Flags, Floats, Ints
from aoi_env._util.errors import InputError
from aoi_env.logs.dates import DAY, Stamps, of_datetimes
from aoi_env.logs.options import LogOptions
from aoi_env.logs.polls import mostly_fall, source_order, steps_within
from aoi_env.logs.questions import Choice, Question

_HOUR = 3600
_YEAR = 365 * DAY
# Between them, these change their clocks at nearly every hour at which any zone does.
_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Europe/Chisinau", "Atlantic/Azores"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("America/Havana", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("America/Asuncion", "America/Nuuk", "Australia/Sydney", "Australia/Adelaide"),
    *("Pacific/Auckland", "Africa/Cairo", "Africa/Casablanca", "Asia/Jerusalem", "Asia/Beirut"),
    "Asia/Tehran",
)
_SHUFFLED = 0.1  # with so many of its steps falling, a log's rows are in no order
_LEAST_SETTING = 0.09  # seconds; a scheduler's stamps follow no smaller step
_LOOKED_AT = 20_000
_YEARS_OFFERED = 12

_NO_SUMMER_TIME = Choice("this clock has no summer time", {"timezone": "UTC"})
_KEEP_OR_JOIN = (
    Choice("the stamps are right, and the rows are out of order", {"clock_steps": "keep"}),
    Choice("the clock was set or began anew, and no time passed there", {"clock_steps": "join"}),
)


def is_newest_first(seconds: Floats, sources: Ints) -> bool:
    every = max(1, len(seconds) // _LOOKED_AT)
    return mostly_fall(steps_within(seconds[::every], sources[::every]))


def on_one_axis(stamps: Stamps, sources: Ints, label: str, options: LogOptions) -> Stamps:
    """Count on past midnight or New Year, and turn local time into UTC."""
    if np.isnan(stamps.seconds).all():
        return stamps
    if stamps.doubt and not stamps.period:
        # The date matters after all if summer time may have changed on it.
        steps = steps_within(stamps.seconds, sources)
        if (
            options.timezone
            or _turns_back(steps)
            or (np.diff(np.sort(stamps.seconds)) > _HOUR).any()
        ):
            raise stamps.doubt
    if stamps.period:
        stamps = replace(stamps, seconds=_unwound(stamps, sources))
    if stamps.period > DAY and not stamps.is_dated and options.timezone != "UTC":
        _ask_for_the_year(stamps, sources, label)
    if not stamps.is_local:
        return stamps
    if options.timezone:
        return _in_utc(stamps, sources, label, options.timezone, options.repeated_hour)
    _ask_about_summer_time(stamps, sources, label)
    return stamps


def check_zones_agree(are_local: list[bool], what: str) -> None:
    if any(are_local) and not all(are_local):
        raise Question(
            f"of {what}, only some state a zone; name that of the others with --timezone, as in "
            "Europe/Berlin",
            [Choice("the others are in UTC", {"timezone": "UTC"})],
        )


def _blocks(sources: Ints) -> list[slice]:
    """The stretches of rows that follow one run of the clock: each source's, or else all."""
    cuts = np.flatnonzero(sources[1:] != sources[:-1]) + 1
    if len(cuts) >= len(np.unique(sources)):
        return [slice(None)]
    edges = [0, *cuts.tolist(), len(sources)]
    return list(map(slice, edges, edges[1:]))


def _unwound(stamps: Stamps, sources: Ints) -> Floats:
    seconds = stamps.seconds.copy()
    for block in _blocks(sources):
        rows = np.arange(len(seconds))[block][~np.isnan(seconds[block])]
        steps = np.diff(seconds[rows])
        turns = np.where(np.abs(steps) > 0.9 * stamps.period, -np.sign(steps), 0)
        seconds[rows[1:]] += np.cumsum(turns) * stamps.period
    return seconds


def _moments(origin: int, seconds: Floats) -> pd.DatetimeIndex:
    whole = np.floor(np.nan_to_num(seconds)).astype(np.int64) + origin
    return pd.DatetimeIndex(whole.astype("datetime64[s]"))


def _ask_about_summer_time(stamps: Stamps, sources: Ints, label: str) -> None:
    if found := _zones_that_step(stamps, sources):
        choices = [Choice(f"it is the time of {zone}", {"timezone": zone}) for zone in found]
        raise Question(
            f"{label} has no zone, and steps or pauses at "
            f"{min(found.values()):%Y-%m-%d %H:%M}, when summer time began or ended in some "
            "places; name its zone with --timezone",
            [*choices, _NO_SUMMER_TIME],
        )


def _ask_for_the_year(stamps: Stamps, sources: Ints, label: str) -> None:
    """Ask for the year, where only that tells whether a step of an hour is summer time."""
    origin = pd.Timestamp(stamps.origin, unit="s")
    this_year = datetime.date.today().year
    choices = []
    for year in range(this_year, this_year - _YEARS_OFFERED, -1):
        moved = origin + pd.DateOffset(years=year - origin.year)
        if _zones_that_step(replace(stamps, origin=int(moved.timestamp())), sources):
            time_format = f"{year} {stamps.time_format}"
            choices.append(Choice(f"it begins in {year}", {"time_format": time_format}))
    if choices:
        doubt = f"{label} has no year, and skips or repeats an hour, as summer time would"
        raise Question(doubt, [*choices, _NO_SUMMER_TIME])


def _zones_that_step(stamps: Stamps, sources: Ints) -> dict[str, pd.Timestamp]:
    """Each zone that skips an hour which the log skips, or repeats one that it repeats."""
    seconds = stamps.seconds
    first = np.nanmin(seconds) - (stamps.origin + np.nanmin(seconds)) % _HOUR
    hours = np.arange(first, min(np.nanmax(seconds) + 1, first + 40 * _YEAR), _HOUR)
    moments = _moments(stamps.origin, hours + 0.5)
    is_night = (moments.hour < 5) | (moments.hour > 21)
    may_change = is_night & ~moments.month.isin([1, 7, 8, 12])
    if not may_change.any():
        return {}
    hours = hours[may_change]
    moments = moments[may_change]
    verdicts: dict[tuple[float, bool], bool] = {}
    found: dict[str, pd.Timestamp] = {}
    for zone in _ZONES:
        is_odd = moments.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna()
        odd = moments[is_odd]
        are_repeated = odd.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
        for hour, moment, is_repeated in zip(hours[is_odd], odd, are_repeated, strict=True):
            if (hour, is_repeated) not in verdicts:
                verdicts[hour, is_repeated] = _steps_at(hour, is_repeated, seconds, sources)
            if verdicts[hour, is_repeated]:
                found.setdefault(zone, moment)
    return found


def _turns_back(steps: Floats) -> bool:
    """Whether a step goes against the others by over a minute, whichever row comes first."""
    against = steps if mostly_fall(steps) else -steps
    return bool((against > 60).any())


def _steps_at(hour: float, is_repeated: bool, seconds: Floats, sources: Ints) -> bool:
    """Whether the log pauses over that hour, or shows it twice if it was repeated."""
    before, within, after = np.histogram(seconds, hour - 1e-6 + _HOUR * np.arange(-1, 3))[0]
    if within and not is_repeated:
        return False
    rows = (seconds >= hour - _HOUR) & (seconds < hour + 2 * _HOUR)
    steps = steps_within(seconds[rows], sources[rows])
    # A sorted log shows the repeated hour only by having more rows in it than beside it.
    is_dense = within > 1.4 * max(before, after) and before and after
    if is_dense or _turns_back(steps):
        return True
    instants = np.unique(seconds[~np.isnan(seconds)])
    gaps = np.diff(instants)
    pauses = gaps[(instants[1:] >= hour) & (instants[:-1] < hour + _HOUR) & (gaps >= _HOUR)]
    # A log with a row every day, or every third hour, has such a gap as a matter of course.
    return any(np.count_nonzero(gaps == pause) <= max(1, len(gaps) / 2) for pause in pauses)


def _in_utc(stamps: Stamps, sources: Ints, label: str, zone: str, told: str | None) -> Stamps:
    local = _moments(stamps.origin, stamps.seconds)

    def read_as(is_summer: bool) -> Floats:
        flags = np.full(len(local), is_summer)
        placed = of_datetimes(local.tz_localize(zone, flags, nonexistent="NaT"), is_local=False)
        return placed.seconds + (placed.origin - stamps.origin) + stamps.seconds % 1

    either = read_as(True), read_as(False)
    early = np.minimum(*either)
    late = np.maximum(*either)
    if (is_skipped := np.isnan(early) & ~np.isnan(stamps.seconds)).any():
        raise InputError(
            f"{label} holds {local[is_skipped][0]}, which the clocks of {zone} skipped; check "
            "--timezone, or give UTC for a clock with no summer time"
        )
    is_twice = early < late
    for day in local[is_twice].normalize().unique():
        rows = np.flatnonzero(is_twice & (local.normalize() == day))
        if is_newest_first(stamps.seconds, sources):
            rows = rows[::-1]
        early[rows] = _in_the_repeated_hour(early, late, rows, sources[rows], told)
    return replace(stamps, seconds=early, is_local=False)


def _in_the_repeated_hour(
    early: Floats, late: Floats, rows: Ints, sources: Ints, told: str | None
) -> Floats:
    """The second pass begins where the clock falls. In a sorted log, those stamps become NaN."""
    found = np.full(len(rows), np.nan)

    def split_at_the_fall(own: Ints) -> bool:
        steps = np.diff(early[rows[own]])
        falls = np.flatnonzero(steps < -60)
        if len(falls) == 1:
            found[own] = np.where(np.arange(len(own)) > falls[0], late[rows[own]], early[rows[own]])
        return len(falls) == 1

    if len(_blocks(sources)) > 1 or not split_at_the_fall(np.arange(len(rows))):
        for source in np.unique(sources):
            split_at_the_fall(np.flatnonzero(sources == source))
    # With rows on only one side of that hour, the log stopped in one pass or began in the other.
    first = early[rows].min()
    last = late[rows].max()
    has_before = ((early < first) & (early > first - _HOUR)).any()
    has_after = ((late > last) & (late < last + _HOUR)).any()
    if not np.isnan(found).all() or (has_before and has_after):
        return found
    if not (has_before or has_after or told):
        choices = [Choice(f"the {n} time", {"repeated_hour": n}) for n in ("first", "second")]
        raise Question("some rows lie in an hour that came twice; which time was it?", choices)
    return early[rows] if has_before or (told == "first" and not has_after) else late[rows]


def was_set(ends: Floats) -> bool:
    """Whether a clock stepped between instants that were written in their true order."""
    steps = np.diff(ends)
    return bool((steps < -_LEAST_SETTING).any() or (steps > _YEAR).any())


def settled(
    stamps: Stamps, sources: Ints, label: str, options: LogOptions, slack: float, is_certain: bool
) -> Stamps:
    """Ask about a clock that falls back or leaps years, or treat it as the user said.

    A row may be written `slack` seconds out of its turn. With `is_certain`, rows are known to be
    written in the order of these stamps.
    """
    seconds = stamps.seconds
    steps = np.diff(seconds)
    is_steady = not ((steps < -slack).any() or (steps > _YEAR).any() or np.isnan(steps).any())
    if options.clock_steps == "keep" or is_steady:
        return stamps
    rows = np.flatnonzero(~np.isnan(seconds))
    if not is_certain:
        rows = rows[source_order(sources[rows])]
    groups = np.zeros(len(rows), np.int64) if is_certain else sources[rows]
    is_step = _are_steps(seconds[rows], groups, slack, stamps.is_dated, is_certain)
    if not is_step.any():
        return stamps
    if options.clock_steps == "join":
        return replace(stamps, seconds=_joined(seconds, sources, slack))
    if stamps.doubt:  # its date may show that summer time ended
        raise stamps.doubt
    first = np.flatnonzero(is_step)[rows[1:][is_step].argmin()]
    size = seconds[rows[first + 1]] - seconds[rows[first]]
    raise Question(
        f"{label} {'leaps' if size > 0 else 'falls back'} by {abs(size):,.6g} s after "
        f"{rows[first + 1]:,} rows",
        _KEEP_OR_JOIN,
    )


def _are_steps(
    seconds: Floats, groups: Ints, slack: float, is_dated: bool, is_certain: bool
) -> Flags:
    """Whether the clock may have been set between each pair of successive readings."""
    steps = np.where(np.diff(groups) == 0, np.diff(seconds), 0)
    pace = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    leaps = steps > max(_YEAR, 1000 * pace)
    falls = steps < -max(slack, _LEAST_SETTING if is_certain else 0)
    if is_dated and falls.sum() > max(3, _SHUFFLED * len(steps)):
        return np.zeros(len(steps), bool)
    if is_dated and not is_certain:
        # One row out of place is undone by the step before or after it.
        is_undone = np.maximum(np.append(steps[1:], np.inf), np.append(0, steps[:-1])) >= -steps
        # An export may list the whole period again for each field of a source.
        firsts = seconds[np.searchsorted(groups, groups[1:])]
        begins_again = np.abs(seconds[1:] - firsts) <= 3 * pace
        falls &= (steps < -2 * pace) & ~is_undone & ~begins_again
    is_step: Flags = falls | leaps
    return is_step


def _joined(seconds: Floats, sources: Ints, slack: float) -> Floats:
    """Each step becomes a usual gap. The last stretch keeps its readings, as set right."""
    joined = seconds.copy()
    for block in _blocks(sources):
        rows = np.arange(len(seconds))[block][~np.isnan(seconds[block])]
        steps = np.diff(seconds[rows])
        is_step = (steps < -slack) | (steps > _YEAR)
        pace = steps[~is_step].mean() if not is_step.all() else 0.0
        shifts = np.where(is_step, steps - pace, 0)
        joined[rows[:-1]] += np.cumsum(shifts[::-1])[::-1]
    return joined
