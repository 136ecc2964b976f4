"""The index policies of the literature."""

import numpy as np

from aoi_env._support.errors import NotApplicableError
from aoi_env.model.system import System
from policies.protocol.index import QuadraticIndexPolicy


def max_age(system: System) -> QuadraticIndexPolicy:
    """Maximum age first (Bedewy et al., 2021)."""
    return QuadraticIndexPolicy(system, 0.0, 1.0, 0.0)


def max_weight(system: System) -> QuadraticIndexPolicy:
    """`x sqrt(w u / s')`."""
    factors = np.sqrt(system.weights * system.success / system.slots)
    return QuadraticIndexPolicy(system, 0.0, factors, 0.0)


def whittle(system: System) -> QuadraticIndexPolicy:
    """`u w x (x + (2/u − 1) s') / s'`: the index of Kadota et al. (2018), for unequal slots."""
    weights, success = system.weights, system.success
    return QuadraticIndexPolicy(
        system, weights * success / system.slots, weights * (2 - success), 0
    )


def edf(system: System) -> QuadraticIndexPolicy:
    """Earliest deadline first (Liu and Layland, 1973): the least `deadline − x`.

    A source without a deadline gets twice the longest.
    """
    if "deadline" not in system.features:
        raise NotApplicableError("no source has a deadline; use max-age")
    longest = 2 * system.column("deadline").max()
    return QuadraticIndexPolicy(system, 0.0, 1.0, longest - system.column("deadline", longest))
