"""Exact AoI, peak AoI and sampling rate of patterns and of polling probabilities."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._jit.compiled import helper, kernel, unsigned
from aoi_env._util.arrays import Floats, Ints
from aoi_env.features.feature import OF_PROBLEMS
from aoi_env.model.links import (
    Links,
    Scope,
    forwarding,
    idle_slot,
    lag,
    overall_success,
    slot_moments,
    trips_after,
)
from aoi_env.model.schedules import check_patterns, check_probabilities
from aoi_env.model.service_maths import forgotten_during
from aoi_env.model.source import JUDGING
from aoi_env.model.system import System, modelled_sources
from aoi_env.model.time_scales import could_lock, locked_sources

# What outages add to the age under a fixed schedule.
#
# Each source has two first moments: `m = E[age]` and `y = E[age · (1_down − π)]`. Time adds to m
# and shrinks y. A poll takes `r = u ((1 − π) m − y)` from m, and adds `π r` to y.

_FORGOTTEN = 50.0  # after this many of its memory times, a link has forgotten its state


def pattern_squares(
    system: System, order: Ints, slots: Floats, trips: Floats, success: Floats
) -> dict[int, float]:
    """`Σ g_k (g_k + 2 m_k)` for each source with outages, with m_k the mean age after its poll k.

    `slots` ends with an idle slot. `success` is the chance that sets the slots' lengths.
    """
    links = Links.of(system)
    delivery = system.success * forwarding(system)
    found = {}
    places = np.split(np.argsort(order, kind="stable"), np.cumsum(np.bincount(order))[:-1])
    travel = trips if len(trips) else 0.0
    starts = np.append(0, np.cumsum(slots[order] + travel))
    for memory in np.unique(links.memory[links.outage_share > 0]):
        with np.errstate(divide="ignore"):
            decay = np.minimum(-np.log1p(-_forgotten(system, memory, success)), _FORGOTTEN)
        decayed = np.append(0, np.cumsum(decay[order] + np.minimum(travel / memory, _FORGOTTEN)))
        for n in np.flatnonzero((links.memory == memory) & (links.outage_share > 0)).tolist():
            gaps, decays = (
                np.diff(c[places[n]], append=c[places[n][0]] + c[-1]) for c in (starts, decayed)
            )
            found[n] = _squares(gaps, np.exp(-decays), delivery[n], links.outage_share[n])
    return found


def random_ages(system: System, chances: Floats, slots: Floats) -> dict[int, float]:
    """The mean age at the start of a step, for each source with outages that is ever polled."""
    links = Links.of(system)
    delivery = system.success * forwarding(system)
    found = {}
    polled = (links.outage_share > 0) & (chances > 0)
    for memory in np.unique(links.memory[polled]):
        forgotten = _forgotten(system, memory, system.success)[:-1]
        for n in np.flatnonzero(polled & (links.memory == memory)).tolist():
            share = links.outage_share[n]
            taken = chances @ slots / chances[n]
            # y as it stands at the sampling instant, one polling time into the step.
            y = chances[n] * share * taken * (1 - forgotten[n]) / (chances @ forgotten)
            found[n] = (taken / delivery[n] + y) / (1 - share) - system.poll_time
    return found


def _forgotten(system: System, memory: float, success: Floats) -> Floats:
    """`1 − E[exp(−τ/θ)]` for each source's slot τ, and then for an idle one."""
    services = {id(source.service): source.service for source in modelled_sources(system)}
    known = {key: forgotten_during(service, memory) for key, service in services.items()}
    served = np.array([known[id(source.service)] for source in modelled_sources(system)])
    timeout = Links.of(system).timeout
    rest = np.where(
        timeout > 0, success * served - (1 - success) * np.expm1(-timeout / memory), served
    )
    slot = rest - (1 - rest) * np.expm1(-system.poll_time / memory)
    return np.append(np.minimum(slot, 1), -np.expm1(-idle_slot(system) / memory))


@helper(inline=False)
def _lap(
    gaps: Floats, kept: Floats, success: float, share: float, m: float, y: float, pace: float
) -> tuple[float, float, float]:
    """From just before the first poll's sampling instant. A `pace` of 0 leaves the linear part."""
    squares = 0.0
    for k in range(len(gaps)):
        taken = success * ((1 - share) * m - y)
        m = m - taken
        y = y + share * taken
        squares += gaps[k] * (gaps[k] + 2 * m)
        m = m + pace * gaps[k]
        y = y * kept[k]
    return m, y, squares


@kernel
def _squares(gaps: Floats, kept: Floats, success: float, share: float) -> float:
    """A lap is an affine map of (m, y). Its images of three points give its fixed point."""
    m0, y0, _ = _lap(gaps, kept, success, share, 0.0, 0.0, 1.0)
    mm, ym, _ = _lap(gaps, kept, success, share, 1.0, 0.0, 0.0)
    my, yy, _ = _lap(gaps, kept, success, share, 0.0, 1.0, 0.0)
    determinant = (1 - mm) * (1 - yy) - my * ym
    m = ((1 - yy) * m0 + my * y0) / determinant
    y = (ym * m0 + (1 - mm) * y0) / determinant
    return _lap(gaps, kept, success, share, m, y, 1.0)[2]


_LONGEST_MEMORY = 1e9  # cycles; what a link forgets in one would be lost to rounding


def _slots_ignore_links(system: System) -> bool:
    """With a timeout on a link that goes down, a slot's length would depend on that link."""
    links = Links.of(system)
    return not (links.timeout * links.outage_share).any()


def _has_a_formula(system: System) -> bool:
    is_precise = Links.of(system).memory.max() < _LONGEST_MEMORY * system.slots.sum()
    return _slots_ignore_links(system) and bool(is_precise)


_ONE_SERVER = ("loss", "timeout", "outage", "arrivals", "relay", "observed", *JUDGING)
# For a pattern that periodic samples keep in step with, the formula is the mean over their phases.
PATTERNS = Scope(*_ONE_SERVER, "servers", "travel", where=_has_a_formula)
PROBABILITIES: Scope = Scope(*_ONE_SERVER, where=lambda s: _has_a_formula(s) and not could_lock(s))


@dataclass(frozen=True, eq=False)
class Analysis:
    """The exact long-run figures of a schedule.

    Attributes:
        aoi: The weighted time average of the ages.
        peak_aoi: The weighted mean age just before a delivery. It is `None` where sources sample by
            themselves, since not every reply lowers an age.
        sampling_rate: Polls per unit time, of all sources together.
        source_aoi: Each source's own.
        source_peak_aoi: Each source's own.
        source_sampling_rate: Each source's own.
    """

    aoi: float
    peak_aoi: float | None
    sampling_rate: float
    source_aoi: Floats
    source_peak_aoi: Floats | None
    source_sampling_rate: Floats


def analyze_pattern(system: System, pattern: Any) -> Analysis | None:
    """Work out what polling a pattern over and over gives.

    Args:
        system: From `load_system`.
        pattern: Sources by position or name, and `"idle"` for a wait; or a list for each server.

    Returns:
        The exact figures, or `None` if the system has a feature that no formula accounts for.

    Raises:
        InputError: If the pattern is empty, or names what is no source.

    Example:
        Two sources take turns of one time unit, so each age runs from 1 to 3.

        >>> aoi_env.analyze_pattern(aoi_env.load_system("slotted:n=2"), [0, 1]).aoi
        2.0
    """
    orders = check_patterns(system, pattern)
    holds = PATTERNS.gives(system) and not locked_sources(system, orders)
    return schedule_figures(system, orders) if holds else None


def analyze_probabilities(system: System, probabilities: ArrayLike) -> Analysis | None:
    """Work out what polling at random gives.

    Args:
        system: From `load_system`.
        probabilities: One for each source. A source of probability 0 has infinite AoI.

    Returns:
        The exact figures, or `None` if the system has a feature that no formula accounts for.

    Raises:
        InputError: If they are not a probability for each source.

    Example:
        >>> aoi_env.analyze_probabilities(aoi_env.load_system("slotted:n=2"), [0.5, 0.5]).aoi
        2.5
    """
    chances = check_probabilities(system, probabilities)
    return _probability_figures(system, chances) if PROBABILITIES.gives(system) else None


def schedule_figures(system: System, orders: list[Ints]) -> Analysis:
    """Servers over disjoint sources are independent systems."""
    if len(orders) == 1:
        return pattern_figures(system, orders[0])
    aoi, rates = np.empty((2, len(system)))
    plain = system.without(*OF_PROBLEMS)
    for order in orders:
        members, local_order = np.unique(order, return_inverse=True)
        if len(members := members[members < len(system)]):
            sources = (replace(plain.sources[n], weight=1.0) for n in members)
            alone = System(sources, system.poll_time, idle_time=idle_slot(system))
            figures = pattern_figures(alone, local_order, trips_after(system, order))
            aoi[members] = figures.source_aoi - lag(alone)
            rates[members] = figures.source_sampling_rate
    return _summarise(system, aoi, rates)


def pattern_figures(system: System, order: Ints, trips: Floats | None = None) -> Analysis:
    """The figures of a pattern that is not checked, as a designer's need not be.

    Outside `PATTERNS` it is only a guide, which takes each slot to be independent of the links.
    `trips` stand for the system's own travel after each slot.
    """
    trips = trips_after(system, order) if trips is None else trips
    success = overall_success(system)
    slots, variances = slot_moments(system, success)
    work = np.empty((4, len(system) + 1))
    with_idle = np.append(slots, idle_slot(system) if order.max() == len(system) else 0.0)
    loss = 1 - system.success * forwarding(system) if "relay" in system.features else system.loss
    gap_squares(order, with_idle, np.append(loss, 0.0), work, trips)
    cycle = work[1] @ with_idle + trips.sum()
    (squares, counts) = work[:2, :-1]
    if "outage" in system.features:
        for n, value in pattern_squares(system, order, with_idle, trips, success).items():
            squares[n] = value
    served = system.means + (slots - system.slots)
    aoi = served + (counts @ variances + squares) / (2 * cycle)
    return _summarise(system, aoi, counts / cycle)


def _probability_figures(system: System, chances: Floats) -> Analysis:
    slots, variances = slot_moments(system)
    rates = chances / (chances @ slots)
    ages = _delivery_gaps(system, rates) - system.poll_time
    for n, age in random_ages(system, chances, slots).items():
        ages[n] = age
    return _summarise(system, ages + rates @ (variances + slots**2) / 2, rates)


def _delivery_gaps(system: System, rates: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (overall_success(system) * forwarding(system) * rates)


def _summarise(system: System, aoi: Floats, rates: Floats) -> Analysis:
    """`aoi` is without the lag."""
    aoi = aoi + lag(system)
    peak = system.means + _delivery_gaps(system, rates) + lag(system)
    mean_aoi = system.weighted(aoi)
    total_rate = float(rates.sum())
    if "arrivals" in system.features:
        return Analysis(mean_aoi, None, total_rate, aoi, None, rates)
    return Analysis(mean_aoi, system.weighted(peak), total_rate, aoi, peak, rates)


@kernel
def gap_squares(pattern: Ints, slots: Floats, loss: Floats, work: Floats, trips: Floats) -> None:
    """Per source, put `Σ g_k (g_k + 2 c_k)` in `work[0]` and its count of polls in `work[1]`.

    g are its mean start-to-start gaps, and `c_k = p (g_{k−1} + c_{k−1})` is the mean time already
    lost to failed polls when gap k starts. `work` has four rows, and `trips` may be empty.
    """
    squares = work[0]
    counts = work[1]
    last_start = work[2]
    carried = work[3]
    laps = 1
    for n in range(len(slots)):
        counts[n] = carried[n] = 0.0
        laps = 2 if loss[n] > 0 else laps
    cycle = 0.0
    for k in range(len(pattern)):
        source = unsigned(pattern[k])
        last_start[source] = cycle
        counts[source] += 1
        cycle += slots[source] + trips[k] if len(trips) else slots[source]
    for lap in range(laps):
        now = 0.0
        for n in range(len(slots)):
            last_start[n] -= cycle
            squares[n] = 0.0
            if lap == 1 and counts[n]:  # the first lap began from 0; close the recursion
                carried[n] /= 1 - loss[n] ** int(counts[n])
        for k in range(len(pattern)):
            source = unsigned(pattern[k])
            gap = now - last_start[source]
            squares[source] += gap * (gap + 2 * carried[source])
            carried[source] = loss[source] * (carried[source] + gap)
            last_start[source] = now
            now += slots[source] + trips[k] if len(trips) else slots[source]
