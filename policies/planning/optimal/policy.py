"""The policy that acts greedily on the solved values."""

import logging

import numpy as np

from aoi_env._support import checks
from aoi_env._support.arrays import Floats
from aoi_env._support.compiled import inlined
from aoi_env._support.errors import NotApplicableError
from aoi_env.extensions.feature import is_built_in
from aoi_env.model.lattice import lasts_whole_ticks
from aoi_env.model.links import may_idle
from aoi_env.model.system import System
from policies.design_cache import cached
from policies.planning.optimal import solver
from policies.protocol.argmax import first_highest
from policies.protocol.policy import Policy
from policies.protocol.rule import Memory, Rule, Seen, lazy_rule, overwrite_closed

log = logging.getLogger(__name__)

# Points on each axis, by the number of sources: without loss, and with it, which costs far more.
_POINTS = {1: (16, 16), 2: (256, 160), 3: (72, 48), 4: (36, 28)}
_POINTS_TO_WAIT = 600, 600  # one source has a choice only if it may wait
_LARGEST_GRID = 20_000_000
_LONGEST_GAP = 500
_TRUSTED_ERROR = 0.005


class OptimalPolicy(Policy):
    """The age-aware policy of least AoI, up to the error of a grid with `points` on each axis.

    It waits where that pays, if the system has an `idle_time`. It refuses a system with any
    feature that could make another policy better.

    Attributes:
        aoi: The solver's own figure for its weighted AoI.
        objective: The same in the system's objective, which with a `tick` is half a tick less.
        aoi_error: An estimate of the error in either figure.
    """

    def __init__(self, system: System, points: int | None = None) -> None:
        if unsolved := _unsolved_features(system):
            raise NotApplicableError(
                f"it does not solve a system with {', '.join(unsolved)}; use "
                f"{_alternative(system)}, or give it a simpler system as assumed"
            )
        tick = system.tick or 0.0
        system = system.only("loss")
        super().__init__(system)
        if len(system) not in _POINTS:
            raise NotApplicableError(
                f"it is for up to {max(_POINTS)} sources, not {len(system)}; use look-ahead"
            )
        if (gap := solver.longest_gap(system)) > _LONGEST_GAP:
            raise NotApplicableError(
                f"the rarest source delivers once in {gap:,.0f} polls, and its limit is "
                f"{_LONGEST_GAP}; use look-ahead"
            )
        usual = _POINTS_TO_WAIT if system.idle_time and len(system) == 1 else _POINTS[len(system)]
        points = usual[bool(system.loss.any())] if points is None else points
        points = checks.whole("points", points, 16, int(_LARGEST_GRID ** (1 / len(system))))
        sizes = [max(10, points // 3), points * 2 // 3, points]
        aoi, error, grids, costs = cached(
            "optimal", system, (points,), lambda: solver.solve(system, sizes)
        )
        self.aoi, self.aoi_error = float(aoi), float(error)
        self.objective = self.aoi - tick / 2
        self._grids = grids / self.age_scale[:, None]
        costs = costs.reshape(len(costs), -1).T
        # Only differences matter. The offset gives the test for ties a scale that is never 0.
        self._merits = np.ascontiguousarray(costs.min(axis=1, keepdims=True) - costs)
        self._merits += self.aoi * min(system.slots.min(), system.idle_time or np.inf)
        if self.aoi_error > _TRUSTED_ERROR * self.aoi:
            log.warning(
                f"optimal: its own AoI may be off by {self.aoi_error / self.aoi:.1%}; "
                f"raise points above {points}"
            )

    @lazy_rule
    def rule(self) -> Rule:
        size, idles = len(self.system), self._merits.shape[1] > len(self.system)
        return Rule(
            _least_cost,
            (self._grids, self._merits),
            ["scaled_ages", "mask"] if idles else ["scaled_ages"],
            scratch_size=3 * size + 1,
            work=2.0**size,
            idles=idles,
        )


def _unsolved_features(system: System) -> list[str]:
    """What the solver leaves out and the optimum may depend on, in the words of a system file."""
    unsolved = sorted(system.features - {"loss", "deadline", "tick"})
    # A deadline alone only adds a measure.
    if system.objective == "deadline":
        unsolved.append("the deadline objective")
    if any(source.max_late is not None for source in system.sources):
        unsolved.append("max_late")
    # If each step lasts whole ticks, rounding the ages down takes half a tick off every policy.
    if system.tick and not unsolved and not lasts_whole_ticks(system, may_idle(system)):
        unsolved.append("times that are not whole ticks")
    return unsolved


def _alternative(system: System) -> str:
    return "relaxed-index" if any(map(is_built_in, system.extensions)) else "adaptive-index"


@inlined
def _least_cost(seen: Seen, tables: tuple[Floats, Floats], memory: Memory, scratch: Floats) -> int:
    grids, merits = tables
    size, points = grids.shape
    cells, shares = scratch[:size], scratch[size : 2 * size]
    scores = scratch[2 * size : 2 * size + merits.shape[1]]
    for action in range(len(scores)):
        scores[action] = 0.0
    for n in range(size):
        age = min(seen.scaled_ages[n], grids[n, -1])
        low, high = 0, points - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if grids[n, middle] <= age else (low, middle)
        cells[n] = low
        shares[n] = (age - grids[n, low]) / (grids[n, high] - grids[n, low])
    for corner in range(1 << size):
        place, weight = 0, 1.0
        for n in range(size):
            upper = corner >> n & 1
            place = place * points + int(cells[n]) + upper
            weight *= shares[n] if upper else 1 - shares[n]
        for action in range(len(scores)):
            scores[action] += weight * merits[place, action]
    overwrite_closed(scores, seen.mask, np.nan)
    return first_highest(scores)
