"""Exact AoI, peak AoI and sampling rate of patterns and of polling probabilities."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.compiled import kernel
from aoi_env.model.links import Links, idle_slot, overall_success, slot_moments
from aoi_env.model.schedules import check_pattern, check_probabilities
from aoi_env.model.system import System
from aoi_env.theory import outages
from aoi_env.theory.scope import Scope


def _slots_ignore_links(system: System) -> bool:
    """With a timeout on a link that goes down, a slot's length would depend on that link."""
    links = Links.of(system)
    return not (links.timeout * links.outage_share).any()


PATTERNS = Scope("loss", "timeout", "outage", where=_slots_ignore_links)
PROBABILITIES = PATTERNS


@dataclass(frozen=True, eq=False)
class Analysis:
    """Weighted AoI and peak AoI, the total sampling rate, and each of them per source."""

    aoi: float
    peak_aoi: float
    sampling_rate: float
    source_aoi: Floats
    source_peak_aoi: Floats
    source_sampling_rate: Floats


def analyze_pattern(system: System, pattern: ArrayLike) -> Analysis | None:
    """The long-run figures of polling `pattern` over and over, in O(its length).

    `None` if the system has a feature that the formula does not account for.
    """
    order = check_pattern(system, pattern)
    return pattern_figures(system, order) if PATTERNS.gives(system) else None


def analyze_probabilities(system: System, probabilities: ArrayLike) -> Analysis | None:
    """The long-run figures of polling at random. A source of probability 0 has infinite AoI.

    `None` if the system has a feature that the formula does not account for.
    """
    chances = check_probabilities(system, probabilities)
    return _probability_figures(system, chances) if PROBABILITIES.gives(system) else None


def pattern_figures(system: System, order: Ints) -> Analysis:
    """For a designer, whose pattern is sound. Outside `PATTERNS` it is a guide, not a result:
    it then takes each slot's length to be independent of the links."""
    success = overall_success(system)
    slots, variances = slot_moments(system, success)
    work = np.empty((4, len(system) + 1))
    with_idle = np.append(slots, idle_slot(system) if order.max() == len(system) else 0.0)
    gap_squares(order, with_idle, np.append(system.loss, 0.0), work)
    cycle, (squares, counts) = work[1] @ with_idle, work[:2, :-1]
    if "outage" in system.features:
        for n, value in outages.pattern_squares(system, order, with_idle, success).items():
            squares[n] = value
    served = system.means + (slots - system.slots)
    aoi = served + (counts @ variances + squares) / (2 * cycle)
    return _summarise(system, aoi, counts / cycle)


def _probability_figures(system: System, chances: Floats) -> Analysis:
    slots, variances = slot_moments(system)
    rates = chances / (chances @ slots)
    ages = _delivery_gaps(system, rates) - system.poll_time
    for n, age in outages.random_ages(system, chances, slots).items():
        ages[n] = age
    return _summarise(system, ages + rates @ (variances + slots**2) / 2, rates)


def _delivery_gaps(system: System, rates: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (overall_success(system) * rates)


def _summarise(system: System, aoi: Floats, rates: Floats) -> Analysis:
    peak = system.means + _delivery_gaps(system, rates)
    return Analysis(
        system.weighted(aoi), system.weighted(peak), float(rates.sum()), aoi, peak, rates
    )


@kernel
def gap_squares(pattern: Ints, slots: Floats, loss: Floats, work: Floats) -> None:
    """Per source, put `Σ g_k (g_k + 2 c_k)` in `work[0]` and its count of polls in `work[1]`.

    g are its mean start-to-start gaps, and `c_k = p (g_{k−1} + c_{k−1})` is the mean time already
    lost to failed polls when gap k starts. `work` has four rows.
    """
    squares, counts, last_start, carried = work[0], work[1], work[2], work[3]
    laps = 1
    for n in range(len(slots)):
        counts[n] = carried[n] = 0.0
        laps = 2 if loss[n] > 0 else laps
    cycle = 0.0
    for source in pattern:
        last_start[source] = cycle
        counts[source] += 1
        cycle += slots[source]
    for lap in range(laps):
        now = 0.0
        for n in range(len(slots)):
            last_start[n] -= cycle
            squares[n] = 0.0
            if lap == 1:  # the first lap began from 0; close the recursion
                carried[n] /= 1 - loss[n] ** max(1, int(counts[n]))
        for source in pattern:
            gap = now - last_start[source]
            squares[source] += gap * (gap + 2 * carried[source])
            carried[source] = loss[source] * (carried[source] + gap)
            last_start[source] = now
            now += slots[source]
