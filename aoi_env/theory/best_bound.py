"""The best lower bound that applies to a system, in the unit of its objective."""

from dataclasses import replace

from aoi_env.model.links import idle_slot, may_idle
from aoi_env.model.system import System
from aoi_env.model.time_scales import lasts_whole_ticks
from aoi_env.theory.bounds import ANY_POLICY, bound_for_any
from aoi_env.theory.relaxation.bound import relaxed_bound
from aoi_env.theory.tight import best_proof, slotted_bound


def best_bound(system: System, *, thorough: bool, idles: bool = True) -> float | None:
    """A lower bound on the objective of every policy that keeps the duty cycles.

    Args:
        system: The one that is simulated.
        thorough: Whether to add the proofs that take seconds to the formulas.
        idles: If false, the bound may rest on the policy never idling where the system does not
            call for it.

    Returns:
        The highest bound, or `None` if there is none above 0.
    """
    if system.replays:
        return None
    bounds: list[float | None] = []
    if _counts_the_age(system) and ANY_POLICY.holds(system):
        on_the_aoi = bound_for_any(system, keeps_duty=True)
        if thorough:
            allowed = replace(system, idle_time=idle_slot(system)) if idles else system
            on_the_aoi = max(on_the_aoi, best_proof(allowed) or 0.0)
        bounds.append(on_the_aoi - _lost_to_ticks(system, idles or may_idle(system)))
    if thorough:
        bounds += [relaxed_bound(system), slotted_bound(system)]
    return max((float(bound) for bound in bounds if bound and bound > 0), default=None)


def _counts_the_age(system: System) -> bool:
    """Whether the objective is the weighted AoI, but for any rounding down to ticks."""
    return system.objective == "age" and system.features.isdisjoint(("cost", "age_power"))


def _lost_to_ticks(system: System, idles: bool) -> float:
    """The most by which reading the ages in whole ticks lowers their mean.

    That is half a tick if every step lasts whole ticks, as each age then runs through whole ones.
    """
    if not system.tick:
        return 0.0
    return float(system.tick / 2 if lasts_whole_ticks(system, idles) else system.tick)
