"""When each attempt took place: by the log's clock, or else back to back."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.limits import MAX_TIME
from aoi_env.fitting import restarts
from aoi_env.fitting.clocks import are_whole
from aoi_env.fitting.sequences import mostly_fall
from aoi_env.fitting.traces import Attempts, Recording
from aoi_env.tables.units import SECONDS

log = logging.getLogger(__name__)

_UNITS = "ns", "us", "ms", "s"
_COARSE = 30  # attempts to a tick
_LONGER, _BEYOND_CHANCE = 1.5, 5.0  # the gap at a failure against a success's; in standard errors


class Timeline(NamedTuple):
    """One source's attempts. `instants` has one entry more: where the next would be."""

    times: Floats
    waits: Floats
    instants: Floats
    has_clock: bool
    as_written: Floats  # `times` in the file's order, which the clock may have changed
    lags: Floats  # how long before its attempt a sample was taken, or NaN
    start: float = 0.0  # of `instants`, on its recording's clock

    @classmethod
    def joined(cls, parts: Sequence["Timeline"]) -> "Timeline":
        """Each part follows at once on the one before."""
        if len(parts) == 1:
            return parts[0]
        times, waits, _, clocked, as_written, lags, _ = zip(*parts, strict=True)
        join = np.concatenate
        gaps = join([[0.0], *(np.diff(part.instants) for part in parts)])
        return cls(
            join(times), join(waits), np.cumsum(gaps), all(clocked), join(as_written), join(lags)
        )


def timelines(recording: Recording, poll_time: float, unit: str | None) -> dict[str, Timeline]:
    """`unit` is that of the times."""
    attempts = {name: source for name, source in recording.attempts.items() if len(source.times)}
    if recording.clock and attempts:
        if found := _by_the_clock(recording, attempts, unit):
            return found
        log.warning(f"{recording.file}: {recording.clock} does not run as a clock, and is not used")
    return _back_to_back(attempts, poll_time) if attempts else {}


def _durations(attempts: Attempts) -> Floats:
    """A failure with no recorded duration lasts as the others did, or else as a success does."""
    times, waits = attempts.times, attempts.waits
    known = [waits[waits > 0], times[times >= 0]]
    usual = next((durations.mean() for durations in known if len(durations)), 0.0)
    return np.where(times >= 0, times, np.where(waits > 0, waits, usual))


def _back_to_back(attempts: dict[str, Attempts], poll_time: float) -> dict[str, Timeline]:
    durations = np.concatenate([_durations(source) for source in attempts.values()]) + poll_time
    places = np.concatenate([source.places for source in attempts.values()])
    order = np.argsort(places, kind="stable")
    starts = np.empty(len(order))
    starts[order] = np.cumsum(durations[order]) - durations[order]
    cuts = np.cumsum([len(source.times) for source in attempts.values()])[:-1]
    found = {}
    pieces = zip(attempts, np.split(starts, cuts), np.split(durations, cuts), strict=True)
    for name, began, took in pieces:
        between = np.median(np.diff(began) - took[:-1]) if len(began) > 1 else 0.0
        instants = np.append(began, began[-1] + took[-1] + max(between, 0.0)) - began[0]
        times, waits = attempts[name][:2]
        found[name] = Timeline(times, waits, instants, False, times, attempts[name].lags, began[0])
    return found


def _by_the_clock(
    recording: Recording, attempts: dict[str, Attempts], unit: str | None
) -> dict[str, Timeline] | None:
    stamps = np.concatenate([source.stamps for source in attempts.values()])
    paces = [pace for source in attempts.values() if (pace := _pace(source.stamps))]
    falls = np.mean(
        np.concatenate([np.diff(a.stamps, prepend=np.nan) < 0 for a in attempts.values()])
    )
    if not paces or (0.25 < falls < 0.6 and not recording.may_be_shuffled):
        return None
    durations = np.concatenate([source.times[source.times >= 0] for source in attempts.values()])
    usual = float(np.median(durations)) if len(durations) else 0.0
    factor = _factor(recording, unit, float(np.median(paces)), usual)
    attempts, may_restart = restarts.joined_up(recording, attempts, factor)
    stamps = np.concatenate([source.stamps for source in attempts.values()])
    first, found = np.nanmin(stamps), {}
    span = (np.nanmax(stamps) - first) * factor
    recording.origin, recording.clock_ratio = first * factor, factor
    scaled = [
        a._replace(stamps=(a.stamps - first) * factor, lags=a.lags * factor)
        for a in attempts.values()
    ]
    is_end = recording.is_ping or (len(scaled) > 1 and _take_turns_before_stamps(scaled))
    if recording.has_durations and not recording.is_ping:
        scaled = _with_waits(scaled, recording.file)
    ticks = np.diff(np.unique(stamps[~np.isnan(stamps)][:100_000]))
    tick = ticks.min() * factor * are_whole(ticks / ticks.min())
    recording.tick = tick * any(
        np.mean(np.diff(a.stamps[:1000], prepend=np.nan) == 0) > 0.1 for a in scaled
    )
    if len(stamps) > _COARSE * (1 + np.count_nonzero(np.diff(stamps))):
        log.warning(
            f"{recording.file}: {recording.clock} is coarse, so attempts are spread evenly over "
            "its ticks; if they ran back to back, give --clock-column none"
        )
    for name, source in zip(attempts, scaled, strict=True):
        found[name] = _timeline(
            source, np.median(paces) * factor, span, recording.is_ping, is_end, tick, may_restart
        )
    kept = {name: line for name, line in found.items() if line.instants[-1] <= MAX_TIME}
    return kept if len(kept) == len(found) else None


def _with_waits(sources: list[Attempts], file: str) -> list[Attempts]:
    """Adds how long failures took, where the log does not say but its clock shows it.

    The sources may have taken turns on one server, or each have had its own.
    """
    times = np.concatenate([source.times for source in sources])
    if any(source.waits.any() for source in sources) or not (times < 0).any():
        return sources
    pooled = _waits(times, np.concatenate([source.stamps for source in sources]))
    if pooled.any():
        found = np.split(pooled, np.cumsum([len(source.times) for source in sources])[:-1])
    else:
        found = [_waits(source.times, source.stamps) for source in sources]
    if any(waits.any() for waits in found):
        log.info(f"{file}: failures hold up the next attempt, so the clock gives their durations")
    return [source._replace(waits=waits) for source, waits in zip(sources, found, strict=True)]


def _waits(times: Floats, stamps: Floats) -> Floats:
    """A stamp may mark an attempt's start or its end. The side with the clearer effect counts."""
    order = np.argsort(stamps, kind="stable")
    steps, best, best_ratio = np.diff(stamps[order]), np.zeros(len(times)), _LONGER
    for rows in (order[:-1], order[1:]):
        failed = (times[rows] < 0)[np.isfinite(steps)]
        timed, gaps = rows[np.isfinite(steps)], steps[np.isfinite(steps)]
        if min(failed.sum(), (~failed).sum()) < 3:
            continue
        long, usual = float(np.median(gaps[failed])), float(gaps[~failed].mean())
        error = gaps[~failed].std() / np.sqrt(failed.sum())
        if long > best_ratio * usual and long - usual > _BEYOND_CHANCE * error:
            overhead = usual - times[timed[~failed]].mean()
            best, best_ratio = np.zeros(len(times)), long / (usual or 1e-300)
            best[timed[failed]] = np.clip(gaps[failed] - overhead, 0, 10 * long)
    return best


def _pace(stamps: Floats) -> float:
    """The usual step between attempts, on a coarse clock too."""
    known, falls = np.flatnonzero(~np.isnan(stamps)), np.mean(np.diff(stamps, prepend=0) < 0)
    if 0.25 < falls < 0.75:  # its rows are in no order
        stamps, known = np.sort(stamps), np.arange(len(known))
    moved = known[np.diff(stamps[known], prepend=np.nan) != 0]
    paces = np.abs(np.diff(stamps[moved]) / np.diff(moved))
    return float(np.median(paces)) if len(paces) else 0


def _factor(recording: Recording, unit: str | None, gap: float, duration: float) -> float:
    """From the clock's unit to the times'. A guess is the least at which attempts fit."""
    stated = recording.clock_unit
    if stated and unit:
        return SECONDS[stated] / SECONDS[unit]
    if recording.clock_ratio or not recording.has_durations:
        return recording.clock_ratio or 1.0
    if unit:
        guesses = {f"is taken to be in {u}": SECONDS[u] / SECONDS[unit] for u in _UNITS}
    elif stated:
        guesses = {
            f"is in {stated}, and the times are taken to be in {u}": SECONDS[stated] / SECONDS[u]
            for u in reversed(_UNITS)
        }
    else:
        guesses = {"is taken to be in the times' unit": 1.0}
        guesses |= {f"is taken to count {n:,} of the times' unit": float(n) for n in (10**3, 10**6)}
    fitting = (guess for guess, factor in guesses.items() if gap * factor >= duration / 2)
    guess = next(fitting, [*guesses][-1])
    cure = " and ".join(["--clock-unit"][bool(stated) :] + ["--input-unit"][bool(unit) :])
    log.warning(f"{recording.file}: {recording.clock} {guess}; if that is wrong, give {cure}")
    return guesses[guess]


def _timeline(
    attempts: Attempts,
    pace: float,
    span: float,
    is_ping: bool,
    is_end: bool,
    tick: float,
    may_restart: bool,
) -> Timeline:
    steps, as_written = np.diff(attempts.stamps[~np.isnan(attempts.stamps)]), attempts.times
    if not is_ping and mostly_fall(steps):
        attempts = attempts.take(slice(None, None, -1))
    durations, pace = _durations(attempts), _pace(attempts.stamps) or pace
    is_end = is_end or _marks_ends(np.diff(attempts.stamps), durations)
    stamps = _filled(attempts.stamps - durations * is_end, pace)
    falls = restarts.falls_in(stamps, max(durations.max(), pace)) & may_restart
    if falls.any():  # of its own clock
        stamps = stamps[0] + np.cumsum(np.append(0, np.where(falls, pace, np.diff(stamps))))
    stamps = np.maximum.accumulate(stamps) if is_ping else stamps
    order = np.argsort(stamps, kind="stable")
    attempts, stamps = attempts.take(order), stamps[order]
    # Attempts that share a tick of a coarse clock are spread over it.
    spread = _filled(np.where(np.diff(stamps, prepend=np.nan) == 0, np.nan, stamps), pace)
    stamps = np.minimum(spread, stamps + tick)
    # A source that was polled throughout keeps its place beside the others, for a replay.
    is_throughout = stamps[0] >= 0 and abs(span - np.ptp(stamps)) <= 3 * pace and not falls.any()
    instants = stamps if is_throughout else stamps - stamps[0]
    end = max(span, instants[-1]) if is_throughout else instants[-1]
    instants = np.append(instants, end + pace)
    lags = attempts.lags - durations[order] * is_end
    return Timeline(*attempts[:2], instants, True, as_written, lags, stamps[0] - instants[0])


def _take_turns_before_stamps(sources: list[Attempts]) -> bool:
    stamps = np.concatenate([source.stamps[:10_000] for source in sources])
    durations, order = np.concatenate([_durations(s)[:10_000] for s in sources]), np.argsort(stamps)
    return _marks_ends(np.diff(stamps[order]), durations[order])


def _marks_ends(gaps: Floats, durations: Floats) -> bool:
    """Whether attempts fit into the gaps before their stamps, and plainly not into those after."""
    after, before = (np.count_nonzero(gaps < 0.9 * d) for d in (durations[:-1], durations[1:]))
    return bool(after >= 5 and before < 0.1 * after)


def _filled(stamps: Floats, pace: float) -> Floats:
    """An attempt with no stamp lies evenly between its neighbours."""
    known, places = np.flatnonzero(~np.isnan(stamps)), np.arange(len(stamps))
    if not len(known):
        return np.linspace(0, pace * len(stamps), len(stamps), endpoint=False)
    beyond = places - np.clip(places, known[0], known[-1])
    filled: Floats = np.interp(places, known, stamps[known]) + beyond * pace
    return filled
