"""How long failures took, where the log does not say but its clock shows it."""

import logging

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.fitting.traces import Attempts

log = logging.getLogger(__name__)

_LONGER, _BEYOND_CHANCE = 1.5, 5.0  # the gap at a failure against a success's; in standard errors


def with_waits(sources: list[Attempts], file: str) -> list[Attempts]:
    """The sources may have taken turns on one server, or each have had its own."""
    if any(own.waits.any() for own in sources) or not any((own.times < 0).any() for own in sources):
        return sources
    pooled = _waits(*(np.concatenate([own[k] for own in sources]) for k in (0, 2)))
    if pooled.any():
        found = np.split(pooled, np.cumsum([len(own.times) for own in sources])[:-1])
    else:
        found = [_waits(own.times, own.stamps) for own in sources]
    if any(waits.any() for waits in found):
        log.info(f"{file}: failures hold up the next attempt, so the clock gives their durations")
    return [own._replace(waits=waits) for own, waits in zip(sources, found, strict=True)]


def _waits(times: Floats, stamps: Floats) -> Floats:
    """A stamp may mark an attempt's start or its end. The gap on the plainer side counts."""
    order = np.argsort(stamps, kind="stable")
    steps, best, plainest = np.diff(stamps[order]), np.zeros(len(times)), _LONGER
    for rows in (order[:-1], order[1:]):
        failed = (times[rows] < 0)[np.isfinite(steps)]
        own, gaps = rows[np.isfinite(steps)], steps[np.isfinite(steps)]
        if min(failed.sum(), (~failed).sum()) < 3:
            continue
        long, usual = float(np.median(gaps[failed])), float(gaps[~failed].mean())
        error = gaps[~failed].std() / np.sqrt(failed.sum())
        if long > plainest * usual and long - usual > _BEYOND_CHANCE * error:
            overhead = usual - times[own[~failed]].mean()
            best, plainest = np.zeros(len(times)), long / (usual or 1e-300)
            best[own[failed]] = np.clip(gaps[failed] - overhead, 0, 10 * long)
    return best
