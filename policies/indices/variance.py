"""An index that charges a poll for the variance that it adds to everyone's age."""

from aoi_env._support import checks
from aoi_env._support.arrays import Floats
from aoi_env.model.system import System
from policies.indices.blocking import THETA, Turns, plan_turns
from policies.protocol.index import QuadraticIndexPolicy


def variance_index(
    system: System, theta: float = THETA, blocking: bool = False
) -> QuadraticIndexPolicy:
    """`(u w x (x + (2/u − 2 + θ) s') − v) / s'`. At θ = 1 and v = 0 it is Whittle's index.

    With `blocking`, a poll also pays for holding up sources that are due more often than it lasts.
    """
    turns = plan_turns(system) if checks.flag("blocking", blocking) else None
    return QuadraticIndexPolicy(system, *coefficients(system, checks.finite("theta", theta), turns))


def coefficients(
    system: System, theta: float, turns: Turns | None
) -> tuple[Floats, Floats, Floats]:
    """Of x², x and 1."""
    return (
        system.weights * system.success / system.slots,
        system.weights * (2 + (theta - 2) * system.success),
        -system.variances / system.slots - (turns.blocking / turns.means if turns else 0),
    )
