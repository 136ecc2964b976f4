"""The Whittle index of every state of one problem: the highest price at which it is polled."""

import numpy as np

from aoi_env._support.arrays import Floats
from policies.indices.relaxed.chains import Chain
from policies.indices.relaxed.solver import Solution, Solver

_LEAST_RISE = 1.05  # of the price, from one solution to the next
_MOST_RISE = 1e4  # over as many solutions as there are rungs
_NOTHING = 1e-6  # of the cost, as a price


def indices_of(chain: Chain, rungs: int) -> Floats:
    """The price rises in about so many steps, each of which ends the polls at some more ages.

    Under one policy the advantage of a poll is linear in the price, and its root is the index. A
    state that is not polled even for nothing has an index below 0, and lower if it is further off.
    """
    solver, price = Solver(chain), 0.0
    found = solver.solve(price)
    poll_times = chain.times[len(found.polls) : 2 * len(found.polls)]
    indices = np.minimum(found.benefit, 0.0) / poll_times
    shares = 1 / (np.bincount(chain.points)[chain.points] * len(chain.ages))
    for _ in range(4 * rungs):
        roots = _roots(found, price)
        least = _LEAST_RISE * price + _NOTHING * found.cost
        if not (is_open := found.polls & (roots > least) & (roots < np.inf)).any():
            break
        order = np.flatnonzero(is_open)[np.argsort(roots[is_open], kind="stable")]
        place = min(int(np.searchsorted(shares[order].cumsum(), 1 / rungs)), len(order) - 1)
        higher = float(np.clip(price * _MOST_RISE ** (1 / rungs), *roots[order[[0, place]]]))
        indices[found.polls] = np.minimum(roots, higher)[found.polls]
        price, found = higher, solver.solve(higher, found)
    last = _roots(found, price)
    indices[found.polls] = np.where(np.isfinite(last), last, price)[found.polls]
    return np.asarray(indices)


def _roots(found: Solution, price: float) -> Floats:
    """Infinite where a poll now saves the server time later."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(found.burden > 0, np.maximum(found.benefit / found.burden, price), np.inf)
