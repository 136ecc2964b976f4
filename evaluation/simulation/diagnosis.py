"""Whether a run can be believed: starved sources, too few deliveries, heavy tails."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from aoi_env._support.arrays import Flags, Floats
from aoi_env.engine.costs import objective_sums
from aoi_env.engine.paths import Batch
from aoi_env.model.capped import capped_each
from aoi_env.model.identity import users_features
from aoi_env.model.links import Links
from aoi_env.model.schedules import name_sources
from aoi_env.model.system import System, modelled_sources, objective_of
from aoi_env.model.time_scales import channel_cycle
from aoi_env.theory.equivalent import equivalent_system
from evaluation.simulation.budgets import undecided
from evaluation.simulation.estimating import Estimates
from evaluation.simulation.refining import takes_expected_area
from evaluation.simulation.results import SourceResult
from evaluation.simulation.run_length import (
    TRUSTED_DELIVERIES,
    ideal_gaps,
    ideal_intervals,
    longest_waits,
)
from policies.indices.blocking import plan_turns
from policies.protocol.tallied_paths import TalliedPaths

_OVERDUE = 10
_LEAST_BATCHES, _ALIKE = (
    20,
    0.6,
)  # a correlation of neighbours that 32 independent ones hardly reach
_NEGLIGIBLE = 1e-4  # of a slot, as what outages add to the AoI
_IN_RARE_DRAWS = 0.05  # of the half width; above it, intervals cover less than about 90%
_WIDEST = 0.1  # of the mean, for half of a trusted interval
_NEVER_LATE = 1e-4  # a share of the time, as a half width that is narrow at any mean


def find_silent(system: System, paths: TalliedPaths) -> tuple[Flags, Flags]:
    """The sources that some path stopped polling, and those that it is too early to tell of.

    The closing silence must last ten ideal gaps, and also half the path or ten times the source's
    longest earlier gap. Counting steps keeps one long service from looking like it. Where quick
    polls fill the steps, the source may not be due yet, so its age must be ten intervals too.
    """
    tallies = paths.tally.sources
    silence = paths.steps - tallies["last_poll"]
    unusual = (2 * silence > paths.steps) | (silence > _OVERDUE * tallies["longest_gap"])
    silent: Flags = unusual & (silence > _OVERDUE * ideal_gaps(system))
    if system.servers > 1:  # the other servers go on stepping during a source's one long poll
        silent &= ~paths.state.sources["busy"]
    starved = silent
    if silent.any():
        intervals = plan_turns(equivalent_system(system)).intervals
        intervals = np.maximum(intervals, ideal_intervals(system))
        intervals = np.maximum(intervals, _longest_outage(system)) + longest_waits(system)
        starved = silent & (paths.ages > _OVERDUE * intervals)
    on_some_path = np.asarray(starved.any(axis=0))
    return on_some_path, silent.any(axis=0) & ~on_some_path


def _longest_outage(system: System) -> float:
    """A policy may spend all of an outage on the link that is down, and come back after it."""
    links = Links.of(system)
    clocks = (getattr(s.service, "instants", None) for s in system.sources if s.replays)
    logs = [clock[-1] / _OVERDUE for clock in clocks if clock is not None]
    return float(
        max([channel_cycle(system), *(2 * links.outage_time[links.outage_share > 0]), *logs])
    )


def locked_phases(locked: list[int]) -> list[str]:
    if not locked:
        return []
    return [
        f"the periodic samples of {name_sources(locked)} keep in step with the polls, so the "
        "result depends on their phase, which the seed picks; compare several seeds"
    ]


def of_length(
    system: System, batches: Batch, found: Estimates, starved: Flags, silent: Flags, steps: int
) -> list[str]:
    """The warnings that depend on how long the run was. `silent` sources may yet be polled."""
    deliveries, polls = (batches[key].sum(axis=0) for key in ("deliveries", "polls"))
    time, aoi = float(batches["time"].sum()), found.totals["aoi"]
    return [
        *_maybe_starved(system, silent, steps),
        *(_few_deliveries(system, deliveries, starved, steps) or _too_wide(system, found, steps)),
        *_heavy_tails(system, polls, (aoi.high - aoi.mean) * time),
        *_few_outages(system, time, steps),
        *_slow_state(system, batches, found, steps),
    ]


def undecided_limits(system: System, sources: Sequence[SourceResult]) -> list[str]:
    if not (near := [b.source for b in undecided(system, sources) if b.key == "max_late"]):
        return []
    return [f"the run cannot tell whether it keeps the max_late of {name_sources(near)}"]


def _few_outages(system: System, time: float, steps: int) -> list[str]:
    """A few long outages can carry much of the AoI, and then the interval is too narrow."""
    if "outage" not in system.features:
        return []
    links, drawn = Links.of(system), [not s.replays_outages for s in system.sources]
    counted = (links.outage_share > 0) & (system.weights > 0) & drawn
    if not counted.any():
        return []
    weights, share, length = (c[counted] for c in (system.weights, *links[1:]))
    # Each source's outages, counted in proportion to what they add to the variance of the AoI.
    spread = scipy.special.softmax(2 * np.log(weights) + np.log(share) + 3 * np.log(length))
    expected = time / (spread**2 * length / share).sum()
    if (weights * share * length).sum() < _NEGLIGIBLE * system.slots.min():
        return []
    if expected >= TRUSTED_DELIVERIES:
        return []
    why = f"it spans about {expected:.0f} of the {TRUSTED_DELIVERIES} long outages needed"
    return [_untrusted(why, steps * 2 * TRUSTED_DELIVERIES / max(expected, 1e-6))]


def _slow_state(system: System, batches: Batch, found: Estimates, steps: int) -> list[str]:
    """A channel, a backlog or a user's feature may outlast a batch, which should be independent."""
    times = batches["time"][:, 0]
    if (cycles := times.sum() / max(channel_cycle(system), 1e-200)) < TRUSTED_DELIVERIES:
        why = f"it spans about {cycles:.0f} of the {TRUSTED_DELIVERIES} cycles of a channel needed"
        return [_untrusted(why, steps * 2 * TRUSTED_DELIVERIES / max(cycles, 1e-6))]
    for n, source in enumerate(system.sources if "queue" in system.features else ()):
        age = found.sources[n].aoi.mean  # a backlog of k samples lasts about k² of their gaps
        if source.queue and source.weight and math.isfinite(age):
            batch = times.mean() / (age * min(age / source.arrival_interval, source.queue))
            if batch < 1:
                why = f"the backlog of source {n} outlasts a batch, and may still be growing"
                return [_untrusted(why, steps * 10 / max(batch, 0.01))]
    if users_features(system) and len(times) > _LEAST_BATCHES and times.all():
        values = objective_sums(system, batches) @ system.weights / times
        off = values - values.mean()
        if values.std() > 1e-6 * values.mean() and off[1:] @ off[:-1] > _ALIKE * (off @ off):
            return [_untrusted("the objective drifts from batch to batch", 10 * steps)]
    return []


def _untrusted(why: str, enough: float) -> str:
    return f"the run is too short to trust: {why}; try {_round_up(enough):,} steps"


def _maybe_starved(system: System, silent: Flags, steps: int) -> list[str]:
    if not (waiting := np.flatnonzero(silent & (system.weights > 0)).tolist()):
        return []
    return [
        f"the run is too short to tell whether it starves {name_sources(waiting)}; "
        f"try {_round_up(100 * steps):,} steps"
    ]


def _few_deliveries(system: System, deliveries: Floats, starved: Flags, steps: int) -> list[str]:
    counted = np.where(starved | (system.weights == 0), np.inf, deliveries)
    rarest = int(counted.argmin())
    if (fewest := counted[rarest]) >= TRUSTED_DELIVERIES:
        return []
    why = f"source {rarest} had {fewest:.0f} of the {TRUSTED_DELIVERIES} deliveries needed"
    return [_untrusted(why, steps * 2 * TRUSTED_DELIVERIES / max(fewest, 0.5))]


def _too_wide(system: System, found: Estimates, steps: int) -> list[str]:
    objective = objective_of(system)
    for key, label in (("objective", objective.label), ("aoi", "weighted AoI")):
        mean, width = found.totals[key].mean, found.totals[key].high - found.totals[key].mean
        is_narrow = key == "objective" and objective.is_share and width < _NEVER_LATE
        if width > _WIDEST * mean > 0 and not is_narrow:
            why = f"for the plain average of the {label}, its interval is ±{width / mean:.0%}"
            if key in found.unmet:
                why += ", as rare losses, outages or long polls can add that much"
            return [_untrusted(why, steps * min(2 * width / (_WIDEST * mean), 1e6) ** 2)]
    return []


def _heavy_tails(system: System, polls: Floats, doubt: float) -> list[str]:
    """Warns if much of the AoI lies in draws so long that one of them would outweigh `doubt`.

    That is the half width of the interval, as an area. Most runs have too few such draws.
    """
    services = [source.service for source in modelled_sources(system)]
    why = "have no finite fourth moment"
    heavy = [n for n, service in enumerate(services) if service.heavy_tailed]
    if not heavy and system.scov.max() > 1 and 0 < doubt < math.inf and not system.replays:
        capped = capped_each(services, math.sqrt(2 * doubt)).second
        beyond = polls * (system.variances + system.means**2 - capped) / 2
        if beyond.sum() > _IN_RARE_DRAWS * doubt:
            why = "have a tail too heavy for a run of this length"
            heavy = np.flatnonzero(beyond > beyond.max() / 100).tolist()
    if not heavy:
        return []
    cure = "; the refined estimate allows for it" if takes_expected_area(system) else ""
    return [
        f"service times of {name_sources(heavy)} {why}: the plain average tends to be too low, and "
        f"its interval too narrow{cure}"
    ]


def _round_up(steps: float) -> int:
    unit: int = 10 ** int(math.log10(steps))
    return math.ceil(steps / unit) * unit
