"""The best lower bound that applies to a system, in the unit of its objective."""

from dataclasses import replace

from aoi_env.model.links import idle_slot
from aoi_env.model.system import System
from aoi_env.theory.bounds import ANY_POLICY, bound_for_any
from aoi_env.theory.relaxation.bound import relaxed_bound
from aoi_env.theory.tight.bound import best_proof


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
    if system.scores_aoi and ANY_POLICY.holds(system):
        bounds.append(bound_for_any(system, keeps_duty=True))
    if thorough:
        bounds.append(relaxed_bound(system))
    if thorough and system.scores_aoi:
        bounds.append(best_proof(replace(system, idle_time=idle_slot(system)) if idles else system))
    return max(filter(None, bounds), default=None)
