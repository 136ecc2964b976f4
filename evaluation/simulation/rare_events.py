"""What a run may not have met: the costliest losses, outages and long polls that it could expect.

Batches show only the events that came. One run in forty meets none of a kind of which it expects
3.7, so no interval is narrower than what the 3.7 costliest events would add.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_env._support.arrays import Floats
from aoi_env.engine.costs import integrals
from aoi_env.engine.paths import Batch
from aoi_env.model.identity import users_features
from aoi_env.model.links import Links, channel_losses, forwarding
from aoi_env.model.objectives import AOI, Objective
from aoi_env.model.service_tails import exceeded_with
from aoi_env.model.system import System, modelled_sources
from aoi_env.model.time_scales import periods
from evaluation.simulation.run_length import BATCHES, TRUSTED_DELIVERIES

_MISSED = math.log(40)
# An event's size is taken at each of these expected counts of larger ones, for a share of _MISSED.
_COUNTS = _MISSED * 0.5 ** np.concatenate([np.arange(1, 17) / 2, np.arange(9, 45)])
_SHARES = -np.diff(_COUNTS, prepend=_MISSED)


class _Events(NamedTuple):
    """Of one kind. The sizes have a row for each source, and a column for each of `_COUNTS`."""

    expected: Floats  # of the rarest case that a regression must meet
    own_wait: NDArray[Any]  # what it adds to the wait for that source's next update
    delay: NDArray[Any]  # for how long it holds up every source


class LeastWidths(NamedTuple):
    total: float
    sources: Floats


def is_random(system: System) -> bool:
    """A user's feature may be."""
    is_drawn = system.variances.any() or np.any(forwarding(system) < 1) or users_features(system)
    return bool(is_drawn or system.features & {"loss", "outage", "arrivals", "channel"})


def least_widths(
    system: System, batches: Batch, objective: Objective, samples_phases: bool
) -> LeastWidths:
    """Of a random run. With `samples_phases`, each batch has kept one phase of each source."""
    time, size = float(batches["time"].sum()), len(system)
    polls, deliveries = (batches[key].sum(axis=0) for key in ("polls", "deliveries"))
    peaks = batches["peaks"].sum(axis=0) / np.maximum(deliveries, 1)
    sources, total, weights = np.zeros(size), 0.0, system.weights
    if objective.is_share and time > 0:  # a source may be late in any one gap, whatever the cause
        sources = np.minimum(_MISSED / np.maximum(deliveries, 1), 1.0) * (deliveries > 0)
        sources *= system.column("deadline") > 0
        total = float((weights * sources).max())
        if samples_phases:  # or at the phases that no batch has, by up to their range
            unseen = periods(system) * deliveries / time * (_MISSED / BATCHES) ** 2 / 2
            sources = np.maximum(sources, np.minimum(unseen, _MISSED / BATCHES) * (sources > 0))
            total = float((weights * sources).max())
    # The batches and the control variates allow for what the AoI has met often.
    most = TRUSTED_DELIVERIES if objective is AOI else math.inf
    for events in _kinds(system, polls, time, most) if time > 0 else ():
        is_counted = (events.expected < most)[:, None]
        own = integrals(system, objective, peaks, events.own_wait * is_counted) / time
        delay = np.tile(_largest(events.delay * is_counted), (size, 1))
        shared = integrals(system, objective, peaks, delay) @ _SHARES / time
        sources = np.maximum.reduce([sources, own @ _SHARES, shared])
        total = max(
            total, float(_largest(weights[:, None] * own) @ _SHARES), float(weights @ shared)
        )
    return LeastWidths(float(total), sources)


def _largest(sizes: Floats) -> Floats:
    """The same for the events of all sources together."""
    if not len(rows := sizes[sizes.any(axis=1)]):
        return np.zeros(len(_COUNTS))
    order = np.argsort(-rows, axis=None)
    counts = np.tile(_SHARES, len(rows))[order].cumsum() + _COUNTS[-1]
    places = np.searchsorted(counts, _COUNTS * (1 + 1e-9), side="right")
    return np.asarray(rows.ravel()[order][np.minimum(places, len(order) - 1)])


def _kinds(system: System, polls: Floats, time: float, most: float) -> Iterator[_Events]:
    """Those of which some source expects fewer than `most`."""
    links, gaps = Links.of(system), time / np.maximum(polls, 1)
    overrun = np.maximum(links.timeout - system.means, 0.0)[:, None]

    def rarity(count: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(count[:, None] / _COUNTS, 1.0)))

    def is_wanted(expected: Floats) -> bool:
        return bool(((expected > 0) & (expected < most)).any())

    losses = 1 - system.success * (1 - channel_losses(system))
    losses = losses if "channel" in system.features else system.loss
    for chance, lost in ((losses, overrun), (1 - forwarding(system) + 0 * gaps, 0.0)):
        twice = polls * chance**2  # single losses do not show what two in a row cost
        if is_wanted(twice):
            with np.errstate(divide="ignore"):
                in_a_row = np.floor(rarity(polls * (1 - chance)) / -np.log(chance)[:, None])
            yield _Events(twice, in_a_row * (gaps[:, None] + lost), (in_a_row > 0) * lost)
    outages = time * links.outage_share / np.where(links.outage_share > 0, links.outage_time, 1)
    if is_wanted(outages):
        lengths = rarity(outages) * links.outage_time[:, None]
        yield _Events(outages, lengths + (lengths > 0) * overrun, (lengths > 0) * overrun)
    # A run with few polls of a source that counts is warned of anyway.
    is_rare = (polls < TRUSTED_DELIVERIES) & (system.weights == 0)
    if is_wanted(expected := np.where(is_rare, polls, TRUSTED_DELIVERIES)):
        usual = np.where(is_rare, 0.0, system.means)  # the peaks have that already
        delays = np.maximum(_longest_services(system, polls) - usual[:, None], 0.0)
        yield _Events(expected, 0 * delays, delays)


def _longest_services(system: System, polls: Floats) -> Floats:
    @functools.cache
    def longest(service: int, count: float) -> Floats:
        chances = np.minimum(_COUNTS / count, 1.0)
        return np.where(chances < 1, exceeded_with(services[service], chances), 0.0)

    # Counts are rounded up, so that equal sources share the work.
    services = {id(source.service): source.service for source in modelled_sources(system)}
    counts = 2 ** (np.ceil(4 * np.log2(np.maximum(polls, 1e-30))) / 4)
    return np.array(
        [longest(id(s.service), n) for s, n in zip(modelled_sources(system), counts, strict=True)]
    )
