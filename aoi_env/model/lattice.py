"""Whether a system's times lie on a lattice.

Periodic samples then keep in step with the polls, so that their phase never averages out.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_env._support.arrays import Ints
from aoi_env.model.links import idle_slot, trips_after
from aoi_env.model.scipy_service import is_discrete
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources

_FINEST = 1000  # points of the lattice in a period, beyond which the phase hardly matters


def could_lock(system: System) -> bool:
    """Whether some schedule could: there are periodic samples, and no time is continuous."""
    has_periods = "arrivals" in system.features and any(map(_is_periodic, modelled_sources(system)))
    return has_periods and all(_lengths(source) for source in modelled_sources(system))


def locked_sources(system: System, orders: Sequence[Ints] | None = None) -> list[int]:
    """The periodic sources whose polls fall on a lattice that divides their period.

    `orders` has each server's pattern, if the policy is one.
    """
    if "arrivals" not in system.features:
        return []
    locked = []
    for order in orders or [np.arange(len(system))]:
        polls = np.bincount(order, minlength=len(system) + 1)
        members = np.flatnonzero(polls[:-1]).tolist()
        periodic = [n for n in members if _is_periodic(modelled_sources(system)[n])]
        lengths = [_lengths(modelled_sources(system)[n]) for n in members] if periodic else []
        if not (lengths and all(lengths)):
            continue
        shortest = system.poll_time + np.array([times[0] for times in lengths])
        cycle = polls[members] @ shortest + polls[-1] * idle_slot(system)
        cycle += trips_after(system, order).sum()
        steps = {float(cycle)} if orders else set(shortest.tolist())
        steps |= set() if orders else set(trips_after(system, order).tolist()) - {0.0}
        steps |= {length - times[0] for times in lengths for length in times[1:]}
        periods = {n: modelled_sources(system)[n].arrival_interval or 0.0 for n in periodic}
        shares = {period: _share_a_lattice(period, steps) for period in set(periods.values())}
        locked += [n for n in periodic if shares[periods[n]]]
    return sorted(locked)


def lasts_whole_ticks(system: System, idles: bool) -> bool:
    """Whether every step is sure to last a multiple of the tick. Waits count if a policy idles."""
    if not system.features.isdisjoint(("travel", "channel")):
        return False
    times: list[Any] = [
        [system.poll_time, idle_slot(system) if idles else 0.0],
        system.column("timeout"),
    ]
    for service in {source.service for source in modelled_sources(system)}:
        method, numbers = service.sampler()
        if method not in ("constant", "geometric", "samples"):
            return False
        times.append(numbers[:1] if method == "geometric" else numbers)
    ticks = np.concatenate(times) / system.tick
    return bool(np.allclose(ticks, np.round(ticks), rtol=1e-9, atol=0))


def is_continuous(source: Source) -> bool:
    return not _lengths(source)


def _is_periodic(source: Source) -> bool:
    return bool(source.arrivals == "periodic")


def _lengths(source: Source) -> list[float]:
    """Enough of the times that a poll can take to show their lattice. None for continuous ones."""
    service = getattr(source.service, "whole", source.service)  # a cutoff keeps the lattice
    method, numbers = service.sampler()
    if method == "quantiles" and is_discrete(service):
        frozen: Any = getattr(service, "frozen", None)
        method, numbers = "samples", frozen.ppf([0.01, 0.3, 0.6, 0.99])
    if method not in ("constant", "geometric", "samples"):
        return []
    times = list(np.unique(numbers)[:_FINEST])
    if method == "geometric":
        times = [numbers[0], 2 * numbers[0]]
    if source.channel:
        times = list(np.unique(np.outer(times, source.channel["slowdown"])))
    can_time_out = source.timeout and (source.loss or source.outage_share or source.channel)
    return sorted(map(float, [*times, source.timeout or 0.0] if can_time_out else times))


def _share_a_lattice(period: float, steps: set[float]) -> bool:
    points = 1
    for step in steps:
        ratio = Fraction(step / period).limit_denominator(_FINEST)
        points = math.lcm(points, ratio.denominator)
        if points > _FINEST or not math.isclose(ratio, step / period, rel_tol=1e-9):
            return False
    return True
