"""From recordings to sources, each with its timeout and outages, and a check of the fit."""

import itertools
import logging
from typing import NamedTuple

import numpy as np

from aoi_env._support import progress
from aoi_env._support.errors import brief, located
from aoi_env._support.text import some
from aoi_env.fitting.bursts import Outages, chance_of_such_bursts, fit_outages
from aoi_env.fitting.histories import histories
from aoi_env.fitting.log_ages import Polling
from aoi_env.fitting.timeline import Timeline
from aoi_env.fitting.traces import Recording
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source

log = logging.getLogger(__name__)

_SIGNIFICANCE = 1e-4  # for each of up to ten sources, and shared out among more
_POOR_FIT = 0.1


class LinkFit(NamedTuple):
    """How a measured source's model compares with its log, when it is polled as the log was."""

    log_aoi: float | None
    model_aoi: float
    spacing: float  # the mean time between its attempts
    has_clock: bool  # otherwise they were taken to run back to back
    is_bursty: bool


def measured_sources(
    recordings: list[Recording], poll_time: float, unit: str | None, independent: bool
) -> dict[str, tuple[Source, LinkFit]]:
    """Each source and its fit, sorted by name."""
    logged = histories(recordings, poll_time, unit)
    found, paused, misses = {}, [], []
    significance = _SIGNIFICANCE / max(1, len(logged) / 10)
    with progress.task("fitting links", len(logged)) as advance:
        for name, history in logged.items():
            line = Timeline.joined(history.parts)
            if len(history.files) > 1:
                log.info(f"source {brief(name)} joins its rows from {len(history.files)} files")
            if any(
                b.start + b.instants[0] < a.start + a.instants[-2]
                for a, b in itertools.pairwise(history.parts)
            ):
                log.warning(
                    f"the files of {brief(name)} overlap in time, but are joined end to end; if "
                    "they tell of one run, merge them into one table"
                )
            if (line.times < 0).all():
                count = len(line.times)
                log.warning(f"left out source {brief(name)}: none of its {count:,} updates arrived")
                continue
            with located(f"source {brief(name)}"):
                log_aoi = history.attempts().sawtooth(history.end).mean
                source, fit, lost = _fitted(name, line, log_aoi, significance, independent)
            found[name] = source, fit
            misses += _misses(name, fit, lost, float(np.mean(line.times < 0)))
            paused += [brief(name)] if _has_a_pause(line) else []
            advance(1)
    _log_findings(found, independent, paused)
    if misses:
        log.warning(f"the model misses the log's own {some(misses)}; see aoi compare --replay")
    return found


def _fitted(
    name: str, line: Timeline, log_aoi: float | None, significance: float, independent: bool
) -> tuple[Source, LinkFit, float]:
    """The last is the share of attempts that the model loses, when polled as the log was."""
    lost = line.times < 0
    is_bursty = chance_of_such_bursts(lost) < significance
    service = Measured.from_trace(
        line.as_written if independent else line.times,
        clock=line.instants if line.has_clock and not independent else None,
        failure_times=line.waits[lost] if line.waits.any() and not independent else None,
    )
    spacing = float(np.ptp(line.instants)) / len(lost)
    link = fit_outages(line) if is_bursty and not independent else Outages(service.loss, 0, spacing)
    outages = {"outage_share": link.outage_share, "outage_time": link.outage_time}
    keys = outages if link.outage_share else {}
    source = Source(service, loss=link.loss, name=name, timeout=service.timeout, **keys)
    staleness, model_lost, _ = Polling.of(line).predict(*link).tolist()
    fit = LinkFit(log_aoi, service.mean + staleness, spacing, line.has_clock, is_bursty)
    return source, fit, model_lost


def _misses(name: str, fit: LinkFit, model_lost: float, lost: float) -> list[str]:
    found = []
    if fit.log_aoi and abs(error := fit.model_aoi / fit.log_aoi - 1) > _POOR_FIT:
        found.append(f"AoI for {brief(name)} ({error:+.0%})")
    if abs(model_lost - lost) > max(_POOR_FIT * lost, 0.002):
        found.append(f"loss for {brief(name)} ({model_lost:.1%} for {lost:.1%})")
    return found


def _has_a_pause(line: Timeline) -> bool:
    """Whether one gap between attempts carries most of the AoI."""
    squares = np.diff(line.instants) ** 2
    return line.has_clock and len(squares) > 20 and bool(2 * squares.max() > squares.sum())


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
