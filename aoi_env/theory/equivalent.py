"""A system of the paper's kind, on which to design a fixed schedule for a real one."""

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.links import Links, forwarding, overall_success, paper_model, slot_moments
from aoi_env.model.system import System
from aoi_env.theory.rates import best_rates

_ROUNDS = 12


def equivalent_system(system: System) -> System:
    """Exact for timeouts, which act as one more value of the service time, and for a relay.

    Outages become the independent loss under which a longer gap between polls costs as much. A
    long outage costs the same however often it is polled, so that is far less than its share.
    """
    if system.features.isdisjoint(("timeout", "outage", "relay")):
        return paper_model(system)
    slots, variances = slot_moments(system, overall_success(system))
    slopes = 1 / (system.success * forwarding(system)) - 0.5
    for _ in range(_ROUNDS if "outage" in system.features else 0):
        rates = best_rates(system.weights * slopes, variances / 2, slots)
        gaps = 1 / np.maximum(rates, 1e-9 * rates.max())
        longer, shorter = (_even_age(system, gaps * factor) for factor in (1.05, 0.95))
        slopes = np.sqrt(slopes * np.maximum(0.5, (longer - shorter) / (0.1 * gaps)))
    loss = np.maximum((2 * slopes - 1) / (2 * slopes + 1), 0)
    means = system.means + (slots - system.slots)
    scov = np.minimum(variances / means**2, 1e12)
    return System.from_moments(system.weights, means, scov, loss=loss, poll_time=system.poll_time)


def _even_age(system: System, gaps: Floats) -> Floats:
    """The mean age, from the sampling instant, of each source if it is polled at even gaps."""
    links = Links.of(system)
    share, memory = links.outage_share, np.where(links.outage_share > 0, links.memory, 1e-3 * gaps)
    with np.errstate(over="ignore"):
        held = share / np.expm1(gaps / memory)
    before_a_poll = gaps * (1 / (system.success * forwarding(system)) + held) / (1 - share)
    ages: Floats = before_a_poll - gaps / 2
    return ages
