"""From the table of polls to sources, each with its timeout and outages, and a check of the fit."""

import logging
from typing import NamedTuple

import numpy as np

from aoi_env._util import progress
from aoi_env._util.arrays import Floats
from aoi_env._util.errors import brief, located
from aoi_env._util.text import some
from aoi_env.logs.outages import Outages, Polling, Trace, chance_of_such_bursts, fit_outages
from aoi_env.logs.polls import Polls
from aoi_env.logs.timeline import Timeline
from aoi_env.model.measured import LOST_MARK, Measured
from aoi_env.model.source import Source

log = logging.getLogger(__name__)

_SIGNIFICANCE = 1e-4  # for each of up to ten sources, and shared out among more
_POOR_FIT = 0.1
_PAUSE = 10  # usual gaps


class LinkFit(NamedTuple):
    """How a measured source's model compares with its log, when it is polled as the log was."""

    log_aoi: float | None
    model_aoi: float
    spacing: float  # the mean time between its attempts
    has_clock: bool  # otherwise they were taken to run back to back
    is_bursty: bool


def measured_sources(timeline: Timeline, independent: bool) -> dict[str, tuple[Source, LinkFit]]:
    """Each source and its fit, sorted by name."""
    found = {}
    paused = []
    misses = []
    significance = _SIGNIFICANCE / max(1, len(timeline.names) / 10)
    starts = timeline.polls.start
    extent = (float(starts.min()), float(starts.max())) if len(starts) else (0.0, 0.0)
    with progress.task("fitting links", len(timeline.names)) as advance:
        for n, polls in enumerate(timeline.polls.per_source()):
            name = timeline.names[n]
            has_clock = bool(timeline.has_clock[n])
            lost = ~polls.delivered
            if lost.all():
                count = len(lost)
                log.warning(f"left out source {brief(name)}: none of its {count:,} updates arrived")
                continue
            as_logged = Trace(lost, _instants(polls, extent if has_clock else None))
            trace = _without_pauses(as_logged, polls.start, timeline.resumptions)
            is_bursty = chance_of_such_bursts(lost) < significance
            with located(f"source {brief(name)}"):
                source, link = _source(name, polls, trace, has_clock, is_bursty, independent)
            staleness, model_lost, _ = Polling.of(as_logged).predict(*link).tolist()
            fit = LinkFit(
                log_aoi=polls.sawtooth(timeline.ends[n]).mean,
                model_aoi=source.service.mean + staleness,
                spacing=float(np.ptp(trace.instants)) / len(lost),
                has_clock=has_clock,
                is_bursty=is_bursty,
            )
            found[name] = source, fit
            misses += _misses(name, fit, model_lost, float(lost.mean()))
            if has_clock and _has_a_pause(as_logged):
                paused.append(brief(name))
            advance(1)
    _log_findings(found, independent, paused)
    if misses:
        log.warning(f"the model misses the log's own {some(misses)}; see aoi compare --replay")
    return found


def _instants(polls: Polls, extent: tuple[float, float] | None) -> Floats:
    """The start of each poll and of the next one. `extent` is that of the whole log's clock."""
    starts = polls.start
    gaps = np.diff(polls.start)
    if extent is None or not gaps.any():
        between = max(np.median(gaps - polls.duration[:-1]), 0.0) if len(gaps) else 0.0
        last = polls.duration[-1] + between or polls.duration.mean()
        return np.append(starts, starts[-1] + last) - float(starts[0])
    pace = float(np.median(gaps[gaps > 0]))
    first, last = extent
    # A source that was polled throughout keeps its place beside the others, for a replay.
    if (last - first) - (starts[-1] - starts[0]) > 3 * pace:
        first = starts[0]
        last = starts[-1]
    return np.append(starts, last + pace) - first


def _without_pauses(trace: Trace, starts: Floats, resumptions: Floats) -> Trace:
    """The time between two files or runs says nothing of the link."""
    gaps = np.diff(trace.instants)
    rows = np.searchsorted(starts, resumptions) - 1
    rows = rows[(rows >= 0) & (rows < len(starts) - 1)]
    rows = rows[gaps[rows] > _PAUSE * np.median(gaps)] if len(rows) else rows
    if not (len(rows) and np.median(gaps)):
        return trace
    gaps[rows] = np.median(gaps)
    return Trace(trace.lost, np.cumsum(np.append(trace.instants[0], gaps)))


def _source(
    name: str, polls: Polls, trace: Trace, has_clock: bool, is_bursty: bool, independent: bool
) -> tuple[Source, Outages]:
    waits = polls.duration[trace.lost]
    has_moved = has_clock and trace.instants[-1] > trace.instants[0]
    service = Measured.from_trace(
        np.where(trace.lost, LOST_MARK, polls.duration),
        clock=trace.instants if has_moved and not independent else None,
        failure_times=waits if waits.any() and not independent else None,
    )
    if is_bursty and not independent:
        link = fit_outages(trace)
    else:
        link = Outages(service.loss, 0, float(np.ptp(trace.instants)) / len(trace.lost))
    outages = {"outage_share": link.outage_share, "outage_time": link.outage_time}
    keys = outages if link.outage_share else {}
    return Source(service, loss=link.loss, name=name, timeout=service.timeout, **keys), link


def _misses(name: str, fit: LinkFit, model_lost: float, lost: float) -> list[str]:
    found = []
    if fit.log_aoi and abs(error := fit.model_aoi / fit.log_aoi - 1) > _POOR_FIT:
        found.append(f"AoI for {brief(name)} ({error:+.0%})")
    if abs(model_lost - lost) > max(_POOR_FIT * lost, 0.002):
        found.append(f"loss for {brief(name)} ({model_lost:.1%} for {lost:.1%})")
    return found


def _has_a_pause(trace: Trace) -> bool:
    """Whether one gap between attempts carries most of the AoI."""
    squares = np.diff(trace.instants) ** 2
    return len(squares) > 20 and bool(2 * squares.max() > squares.sum())


def _log_findings(
    found: dict[str, tuple[Source, LinkFit]], independent: bool, paused: list[str]
) -> None:
    fits = {brief(name): fit for name, (_, fit) in found.items()}
    if unclocked := [name for name, fit in fits.items() if not fit.has_clock]:
        whose = "" if len(unclocked) == len(fits) else f" for {some(unclocked)}"
        log.info(
            f"there is no clock{whose}, so attempts are taken to run back to back, row by row, "
            "each for the polling time plus its own; outage times and the AoI rest on that "
            "spacing. See --clock-column, --poll-time and ping -D"
        )
    if paused:
        log.warning(
            f"one pause in the log carries most of the AoI of {some(paused)}; split the log"
        )
    if bursty := [name for name, fit in fits.items() if fit.is_bursty]:
        if independent:
            log.warning(f"the losses of {some(bursty)} come in bursts, which --independent ignores")
        else:
            log.info(f"the losses of {some(bursty)} come in bursts, and are fitted as outages")
