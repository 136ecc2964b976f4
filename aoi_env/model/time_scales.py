"""What a path forgets slowly: the phases of periodic samples, stored credit, a channel's state."""

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.extensions.channel import moves_to_forget, steady_state, transitions_of
from aoi_env.model.lattice import is_continuous
from aoi_env.model.system import System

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
            shares, leaving = steady_state(channel), 1 - np.diag(transitions_of(channel))
            spells = channel["period"] / np.maximum(leaving, 1e-16)
            counts = shares * spells >= _NEGLIGIBLE * system.slots.min()
            forgets = np.nan_to_num(moves_to_forget(channel, 0.5), posinf=0.0) * channel["period"]
            longest = max(longest, forgets, *(spells[counts] / shares[counts]))
    return float(longest)
