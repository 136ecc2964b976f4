"""`tight_bound`, for a system given in any way."""

from aoi_env.files.loading import SystemLike, load_system
from aoi_env.theory.tight.bound import best_proof


def tight_bound(system: SystemLike) -> float:
    """A proven lower bound on the weighted AoI of every policy, never below `lower_bounds().any`.

    It allows for idling where the system has an `idle_time`, a duty cycle or several servers.
    Elsewhere it is for policies that never idle. It takes up to several seconds.

    Args:
        system: A `System`, or anything that `load_system` takes.

    Returns:
        The bound, in the system's unit of time.

    Raises:
        InputError: If the system cannot be loaded.
    """
    return best_proof(load_system(system))
