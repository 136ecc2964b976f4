"""The best pattern for two sources (Theorem 1 of Gamgam, Akar and Ulukus, errata corrected)."""

import math

import numpy as np

from aoi_env._support.errors import NotApplicableError
from aoi_env._support.limits import MAX_PATTERN_LENGTH
from aoi_env.model.system import System
from policies.schedules.cyclic import CyclicPolicy, require_no_loss, require_positive_weights


def closed_form(system: System) -> CyclicPolicy:
    """A run of polls of one source, then one poll of the other."""
    if len(system) != 2:
        raise NotApplicableError(
            f"it is for two sources, not {len(system)}; use annealed for any number"
        )
    require_no_loss(system)
    require_positive_weights(system)
    counts = [best_run(system, 0), best_run(system, 1)]  # the theorem: at most one exceeds 1
    if sum(counts) > MAX_PATTERN_LENGTH:
        raise NotApplicableError(
            f"the best pattern has {sum(counts):.3g} polls, and the limit is "
            f"{MAX_PATTERN_LENGTH:,}; use annealed with max_length"
        )
    return CyclicPolicy(system, np.repeat([0, 1], counts))


def best_run(system: System, source: int) -> int:
    """The best number of polls of `source` for each poll of the other."""
    # Polling time lengthens both slots, and otherwise only shifts AoI by a constant.
    order = [source, 1 - source]
    (w1, w2), (s1, s2) = system.weights[order], system.slots[order]
    q1, q2 = (system.variances + system.slots**2)[order]
    psi = (s1 * q2 - q1 * s2 + (w1 + 1) * s1**2 * s2 - w2 * s2**2 * s1) / (s1 * w2)
    if psi <= (s1 + s2) ** 2:
        return 1
    # AoI is w2 (T + ψ/T) / 2 plus a constant, with T the length of a cycle.
    run = max(1, math.floor((math.sqrt(psi) - s2) / s1))
    cycle = run * s1 + s2
    return run + 1 if psi > cycle * (cycle + s1) * (1 + 1e-13) else run
