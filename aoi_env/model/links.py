"""What timeouts and outages make of a poll on average, and which features a formula covers."""

import logging
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats, Ints
from aoi_env.features.channel import steady_state
from aoi_env.features.travel import travel_times
from aoi_env.model.system import System, have_hooks, modelled_sources

log = logging.getLogger(__name__)


class Links(NamedTuple):
    """Each source's timeout and outages. A key that is not set is 0."""

    timeout: Floats
    outage_share: Floats
    outage_time: Floats

    @classmethod
    def of(cls, system: System) -> "Links":
        if system.features.isdisjoint(("timeout", "outage")):
            return cls._make(np.zeros((3, len(system))))
        keys = [
            (s.timeout or 0.0, s.outage_share, s.outage_time or 0.0)
            for s in modelled_sources(system)
        ]
        return cls._make(np.array(keys).T.copy())

    @property
    def memory(self) -> Floats:
        """θ: the time in which a link forgets its state, down to 1/e."""
        return self.outage_time * (1 - self.outage_share)


def slot_moments(system: System, success: Floats | float | None = None) -> tuple[Floats, Floats]:
    """The mean and variance of each source's slot, given its chance of success.

    That is by default the chance while its link is up.
    """
    timeout = Links.of(system).timeout
    if not timeout.any():
        return system.slots, system.variances
    cut_short = (1 - (system.success if success is None else success)) * (timeout > 0)
    longer = timeout - system.means
    variances = (1 - cut_short) * (system.variances + cut_short * longer**2)
    return system.slots + cut_short * longer, variances


def turn_moments(system: System) -> tuple[Floats, Floats]:
    """The mean and variance of each source's turn: a poll and its retries, up to a delivery."""
    means = system.slots / system.success
    return means, system.variances / system.success + system.loss * means**2


def overall_success(system: System) -> Floats:
    """Of a poll at a moment that does not depend on the link."""
    return system.success * (1 - Links.of(system).outage_share)


def channel_losses(system: System) -> Floats:
    """The mean loss of each source's channel, or 0."""
    channels = (source.channel for source in system.sources)
    return np.array([steady_state(each) @ each["loss"] if each else 0.0 for each in channels])


def forwarding(system: System) -> Floats | float:
    """The chance that a delivered update reaches the monitor."""
    return 1 - system.column("relay_loss") if "relay" in system.features else 1.0


def lag(system: System) -> Floats:
    """What arrivals and the relay's delay add to each age under a fixed schedule."""
    if system.features.isdisjoint(("arrivals", "relay")):
        return np.zeros(len(system))
    shares = np.array([0.5 if s.arrivals == "periodic" else 1.0 for s in system.sources])
    added: Floats = system.column("arrival_interval") * shares + system.column("relay_delay")
    return added


def trips_after(system: System, order: Ints) -> Floats:
    """The travel between each slot of a pattern and the next one's poll. Empty without any."""
    polls = np.flatnonzero(order < len(system)) if "travel" in system.features else np.empty(0, int)
    trips = np.zeros(len(order) if len(polls) else 0)
    if len(polls):
        trips[polls - 1] = travel_times(system)(np.roll(order[polls], 1), order[polls])
    return trips


def masks_actions(system: System) -> bool:
    """Whether a source can be closed to a poll, as busy or in debt."""
    return bool(closing_features(system))


def closing_features(system: System) -> list[str]:
    """The names of its features that can close a source to a poll."""
    return [*sorted(system.features & {"servers", "credit"}), *have_hooks(system, "allows")]


def airtime_factors(system: System) -> Floats:
    """For each source, its time on the air over the sum of its modelled service times."""
    if modelled_sources(system) is system.sources:
        return np.ones(len(system))
    from aoi_env.model.cutoffs import airtime_factor  # it loads SciPy

    return np.array([airtime_factor(source) for source in system.sources])


def may_idle(system: System) -> bool:
    """Whether it sets a time to idle for, or has a budget or a server that calls for idling."""
    has_time = bool(system.idle_time or system.told.idle_time)
    return has_time or masks_actions(system) or "duty_cycle" in system.features


def idle_slot(system: System) -> float:
    """How long the last action waits."""
    stated = system.idle_time or system.told.idle_time
    return stated or float(slot_moments(system.told)[0].min())


def paper_model(system: System) -> System:
    """Its service times, loss and polling time alone: the world of the paper and `Polling-v0`."""
    plain = system.only("loss", "replay")
    has_more = plain.idle_time or plain.assumed
    return replace(plain, idle_time=None, assumed=None) if has_more else plain


_warned: weakref.WeakValueDictionary[int, System] = weakref.WeakValueDictionary()


class Scope:
    """The features that a formula accounts for. Outside them it is withheld.

    `where` is a further condition on how a system combines the features.
    """

    def __init__(self, *features: str, where: Callable[[System], bool] = lambda system: True):
        self.features = frozenset(features)
        self._where = where

    def holds(self, system: System) -> bool:
        """Whether the formula is exact for the system."""
        return system.features <= self.features and self._where(system)

    def gives(self, system: System) -> bool:
        """Whether the formula's figure is given: where it holds, and as a prediction under replay.

        A replay shows how far that prediction is off, so the figure is given, with a warning.
        """
        if not (system.features <= self.features | {"replay"} and self._where(system)):
            return False
        if not self.holds(system) and _warned.get(id(system)) is not system:
            _warned[id(system)] = system
            log.warning(
                f"{system.name} replays traces: its exact figures and bounds are the prediction "
                "for independent times, and need not hold"
            )
        return True
