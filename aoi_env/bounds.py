"""`tight_bound` and `objective_bound`, for a system given in any way."""

from aoi_env.files.loading import SystemLike, load_system
from aoi_env.theory.relaxation.bound import relaxed_bound
from aoi_env.theory.tight.bound import best_proof


def tight_bound(system: SystemLike) -> float | None:
    """A proven lower bound on the weighted AoI of every policy, never below `lower_bounds().any`.

    It allows for idling where the system has an `idle_time`, a duty cycle or several servers.
    Elsewhere it is for policies that never idle. It takes up to several seconds.

    Args:
        system: A `System`, or anything that `load_system` takes.

    Returns:
        The bound, in the system's unit of time. `None` with a `channel` or a `Feature` of your own.

    Raises:
        InputError: If the system cannot be loaded.
    """
    return best_proof(load_system(system))


def objective_bound(system: SystemLike) -> float | None:
    """A lower bound on the system's own objective, for every policy. It takes several seconds.

    Each source gets a server of its own, and pays a price for the time that it uses. The problems
    are solved on two grids. Twice the difference between them is given up, and 0.2% more.

    Args:
        system: A `System`, or anything that `load_system` takes.

    Returns:
        The bound. `None` under replay, with a `Feature` of your own, or where over 2,000 sources
        differ in more than weight and no plain bound holds.

    Raises:
        InputError: If the system cannot be loaded.

    Example:
        >>> round(aoi_env.objective_bound("deadlines"), 2)
        0.06
    """
    return relaxed_bound(load_system(system))
