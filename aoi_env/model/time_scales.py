"""A system's scales of time: its lattice, and what a path forgets only slowly."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_env._util.arrays import Flags, Floats, Ints
from aoi_env.features.channel import moves_to_forget, steady_state, transitions_of
from aoi_env.model.links import idle_slot, trips_after
from aoi_env.model.service_maths import common_times, lattice_times
from aoi_env.model.source import Source
from aoi_env.model.system import System, have_hooks, modelled_sources

_FINEST = 1000  # points of the lattice in a period, beyond which the phase hardly matters


def could_lock(system: System) -> bool:
    """Whether periodic samples could keep in step with polls, so that no phase averages out."""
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


def has_hidden_durations(system: System) -> bool:
    """Whether a step's length may depend on a feature's state. A queue only picks the sample."""
    return bool(have_hooks(system, "approach") or {*have_hooks(system, "serve")} - {"queue"})


def lasts_whole_ticks(system: System, idles: bool) -> bool:
    """Whether every step is sure to last a multiple of the tick. Waits count if a policy idles."""
    if has_hidden_durations(system):
        return False
    times: list[Any] = [
        [system.poll_time, idle_slot(system) if idles else 0.0],
        system.column("timeout"),
    ]
    for service in {source.service for source in modelled_sources(system)}:
        values = lattice_times(service)
        if not values.size:
            return False
        times.append(values)
    ticks = np.concatenate(times) / system.tick
    return bool(np.allclose(ticks, np.round(ticks), rtol=1e-9, atol=0))


def is_continuous(source: Source) -> bool:
    return not _lengths(source)


def _is_periodic(source: Source) -> bool:
    return bool(source.arrivals == "periodic")


def _lengths(source: Source) -> list[float]:
    """Enough of the times that a poll can take to show their lattice. None for continuous ones."""
    service = getattr(source.service, "whole", source.service)  # a cutoff keeps the lattice
    times = list(np.unique(common_times(service))[:_FINEST])
    if not times:
        return []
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


LARGE_BUCKET = 50  # mean service times
_NEGLIGIBLE = 1e-4  # of a slot, as a state's share of the time times its spell


def large_buckets(system: System) -> Flags:
    """The sources whose first credit may outlast a warm-up."""
    return system.column("max_credit") > LARGE_BUCKET * system.means


def periods(system: System) -> Floats:
    """0 for a source without periodic samples."""
    if "arrivals" not in system.features:
        return np.zeros(len(system))
    is_periodic = [source.arrivals == "periodic" for source in system.sources]
    return np.where(is_periodic, system.column("arrival_interval"), 0.0)


def steps_to_forget(system: System, shares: Floats) -> float:
    """Until the phases are forgotten, if each source is polled in this share of the steps.

    Against the polls a phase takes a random walk, which must span a period. Times on a lattice do
    not count, as they may leave a part of it untouched. Nor do those of another server.
    """
    period = periods(system)
    if not period.any():
        return 0.0
    spread = system.variances * [is_continuous(source) for source in system.sources] * shares
    variance = np.where(system.servers == 1, spread.sum(), spread)[period > 0]
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.max(period[period > 0] ** 2 / variance))


def keeps_offsets(system: System) -> bool:
    """Whether two sources sample periodically. The offset between them need never change."""
    return bool(np.count_nonzero(periods(system)) > 1)


def channel_cycle(system: System) -> float:
    """The longest that a channel takes to forget its state, or to return to one that counts."""
    if "channel" not in system.features:
        return 0.0
    longest = 0.0
    for channel in {source.channel for source in system.sources if source.channel}:
        if len({*zip(channel["loss"], channel["slowdown"], strict=True)}) > 1:
            shares = steady_state(channel)
            leaving = 1 - np.diag(transitions_of(channel))
            spells = channel["period"] / np.maximum(leaving, 1e-16)
            counts = shares * spells >= _NEGLIGIBLE * system.slots.min()
            forgets = np.nan_to_num(moves_to_forget(channel, 0.5), posinf=0.0) * channel["period"]
            longest = max(longest, forgets, *(spells[counts] / shares[counts]))
    return float(longest)
