"""Lower bounds on weighted AoI, and the polling rates that would reach them."""

from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env.model.links import Scope, forwarding, lag, slot_moments
from aoi_env.model.source import JUDGING
from aoi_env.model.system import System
from aoi_env.theory.analysis import PROBABILITIES
from aoi_env.theory.rates import best_rates, staleness_costs

# Both come from the system without its outages, which only take deliveries away. With a timeout
# they also change a fixed schedule's timing, and no better bound than that for any policy is known.
AGE_AGNOSTIC = PROBABILITIES
ANY_POLICY = Scope(
    *("loss", "timeout", "outage", "arrivals", "relay", "credit", "servers", *JUDGING),
    *("queue", "bernoulli", "observed", "travel"),
)


class Bounds(NamedTuple):
    """Lower bounds on the weighted AoI, whatever the system's objective.

    Each is `None` if the system has a feature that it does not account for.

    Attributes:
        age_agnostic: No policy that ignores the ages beats it. It allows for idling where the
            system has an `idle_time`.
        any: No policy at all beats it, even by idling.
    """

    age_agnostic: float | None
    any: float | None


def lower_bounds(system: System) -> Bounds:
    """The two quick bounds. `tight_bound` is slower, and closer for policies that read the ages.

    Args:
        system: From `load_system`.

    Returns:
        The bounds.

    Example:
        >>> [round(bound, 2) for bound in aoi_env.lower_bounds(aoi_env.load_system("mcs-b"))]
        [128.15, 123.7]
    """
    return Bounds(
        age_agnostic=age_agnostic_bound(system) if AGE_AGNOSTIC.gives(system) else None,
        any=bound_for_any(system) if ANY_POLICY.gives(system) else None,
    )


def ideal_rates(system: System) -> Floats | None:
    """How often each source is polled at the age-agnostic bound.

    Args:
        system: From `load_system`.

    Returns:
        Polls per unit time for each source, or `None` where that bound does not hold.
    """
    return _best_even_rates(system) if AGE_AGNOSTIC.gives(system) else None


def age_agnostic_bound(system: System) -> float:
    """A timeout acts on a fixed schedule as if it were one more value of the service time."""
    rates = _best_even_rates(system)
    slots, variances = slot_moments(system)
    polled = rates > 0
    waiting = np.sum(staleness_costs(system, forwarding(system))[polled] / rates[polled])
    served = system.weights @ (system.means + (slots - system.slots) + lag(system))
    return float(served) + float(waiting + rates @ variances / 2)


def bound_for_any(system: System, keeps_duty: bool = False) -> float:
    """`w·s + min Σ w / (2 u f)` over `Σ f s' ≤ servers`, within the duty that credit enforces.

    With `keeps_duty`, it is within every duty cycle.
    """
    polled = system.weights > 0
    waiting = (system.weights / (2 * system.success))[polled]
    slots = slot_moments(system)[0][polled]
    duty_cycles = system.column("duty_cycle")
    # A duty cycle of 1 is no budget: a timeout shorter than the replies lets a duty pass it.
    is_kept = np.isfinite(system.column("max_credit", np.inf)) | (keeps_duty & (duty_cycles < 1))
    most = np.where(is_kept, duty_cycles / system.means, np.inf)[polled]
    shape = np.sqrt(waiting / slots)
    rates = most.copy()
    free = np.ones(len(most), bool)
    while free.any():  # the time that capped sources cannot use goes to the others
        room = system.servers - most[~free] @ slots[~free]
        rates[free] = shape[free] * room / (shape[free] @ slots[free])
        if not (capped := free & (rates > most)).any():
            break
        rates[capped] = most[capped]
        free = free & ~capped
    return float(system.weights @ system.means) + float((waiting / rates).sum())


def _best_even_rates(system: System) -> Floats:
    waiting = staleness_costs(system, forwarding(system))
    slots, variances = slot_moments(system)
    if not system.idle_time:
        return best_rates(waiting, variances / 2, slots)
    # Idling is polling a steady source of weight 0.
    columns = np.append(waiting, 0), np.append(variances / 2, 0), np.append(slots, system.idle_time)
    return best_rates(*columns)[:-1]
