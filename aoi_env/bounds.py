"""`tight_bound` and `objective_bound`, for a system given in any way."""

from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.identity import users_features
from aoi_env.theory.best_bound import best_bound
from aoi_env.theory.tight import best_proof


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
    """The best proven lower bound on the system's own objective. It takes seconds.

    It holds for every policy that acts on observations and keeps the duty cycles, whether or not
    it idles. It is the highest of the tight bound, the relaxation's, and the optimum of a small
    slotted system. The relaxation is left out if over 2,000 sources differ in more than weight.

    Args:
        system: A `System`, or anything that `load_system` takes.

    Returns:
        The bound, in the objective's unit; 0 where nothing more can be proven. `None` under
        replay, or with a `Feature` of your own.

    Raises:
        InputError: If the system cannot be loaded.

    Example:
        >>> round(aoi_env.objective_bound("deadlines"), 2)
        0.06
    """
    loaded = load_system(system)
    if loaded.replays or users_features(loaded):
        return None
    return best_bound(loaded, thorough=True) or 0.0
