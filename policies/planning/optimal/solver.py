"""Relative value iteration for the least time-average AoI.

With ρ the AoI, the relative value of the ages x satisfies
`h(x) = min over polls of E[area − ρ·duration + h(next ages)]`.
"""

import functools
from collections import deque
from typing import NamedTuple

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats
from aoi_env.engine.area import area_under
from aoi_env.engine.expected import Move, poll_moves
from aoi_env.envs.scaling import age_scale
from aoi_env.model.quadrature import Atoms, fine_atoms
from aoi_env.model.system import System
from aoi_env.theory.bounds import age_agnostic_bound, rates_at_bound
from policies.planning.optimal.grid import Stencil, axis

_DAMPING = 0.8  # a full step would cycle for ever on a periodic schedule
_SETTLED = 1e-4
_MOST_WINDOWS = 60
_TAIL_LEFT_OUT = 2e-3  # the share of a mean service time that may lie beyond the grid


class Solution(NamedTuple):
    aoi: float
    error: float  # how much the AoI moved at the last refinement, or was still moving
    grids: Floats  # a row of ages per source
    costs: Floats  # costs[a] is the value of polling a, at each point of the grid


class _Outcome(NamedTuple):
    chance: float
    stencils: list[tuple[int, Stencil]]


def longest_gap(system: System) -> float:
    """The steps between deliveries of the rarest source, at the ideal rates."""
    return float(age_scale(system).max() * rates_at_bound(system).sum())


def solve(system: System, sizes: list[int]) -> Solution:
    """Solve on ever finer grids, of `sizes` points an axis, each starting from the last."""
    atoms = [fine_atoms(source.service) for source in system.sources]
    typical = age_scale(system)
    oldest = 3 * typical + 2 * np.sum(system.slots / system.success) + max(map(_reach, atoms))
    grids = np.array([axis(4, *ends) for ends in zip(typical, oldest, strict=True)])
    values, aoi, error = np.zeros((4,) * len(system)), age_agnostic_bound(system), 0.0
    for size in sizes:
        finer = np.array([axis(size, *ends) for ends in zip(typical / 2, oldest, strict=True)])
        for n in range(len(system)):
            values = Stencil.at(grids[n], finer[n]).apply(values, n)
        grids, problem = finer, _Problem(system, finer)
        values, settled, wobble = problem.iterate(values, aoi)
        aoi, error = settled, max(abs(settled - aoi), wobble)
    return Solution(aoi, error, grids, np.array(problem.costs(values, aoi)))


def _reach(atoms: Atoms) -> float:
    beyond = np.cumsum((atoms.chances * atoms.times)[::-1])[::-1]
    return float(atoms.times[beyond > _TAIL_LEFT_OUT * beyond[0]][-1])


class _Problem:
    def __init__(self, system: System, grids: Floats) -> None:
        self.system = system
        self.grids = grids
        moves = [poll_moves(system, source) for source in range(len(system))]
        self.areas = [self._mean_area(*polled) for polled in enumerate(moves)]
        self.outcomes = [self._outcomes(*polled) for polled in enumerate(moves)]

    def _later(self, n: int, polled: int, move: Move) -> Floats:
        """Source n's ages after the move, from each point of its grid; or its one fresh age."""
        if n == polled and move.delivered:
            return np.array([move.fresh_age])
        later: Floats = self.grids[n] + move.duration
        return later

    def _mean_area(self, polled: int, moves: list[Move]) -> Floats:
        """With a charge for ages that leave the grid, which cost at least their own service."""
        system, terms = self.system, []
        for n, grid in enumerate(self.grids):
            excess = sum(
                move.chance * np.maximum(self._later(n, polled, move) - grid[-1], 0)
                for move in moves
            )
            area = area_under(grid, system.slots[polled], system.variances[polled])
            terms.append(system.weights[n] * (area + excess * system.slots[n] / system.success[n]))
        total: Floats = functools.reduce(np.add.outer, terms)
        return total

    def _outcomes(self, polled: int, moves: list[Move]) -> list[list[_Outcome]]:
        """Deliveries, whose value needs only the other sources' ages; then losses, if any."""
        order = sorted(range(len(self.grids)), key=lambda n: n != polled)
        groups: dict[float, list[_Outcome]] = {}
        for move in moves:
            stencils = [(n, Stencil.at(self.grids[n], self._later(n, polled, move))) for n in order]
            groups.setdefault(move.delivered, []).append(_Outcome(move.chance, stencils))
        return list(groups.values())

    def costs(self, values: Floats, aoi: float) -> list[Floats]:
        costs = []
        for area, slot, groups in zip(self.areas, self.system.slots, self.outcomes, strict=True):
            cost = area + (_expected(values, groups[0]) - aoi * slot)
            for group in groups[1:]:
                cost += _expected(values, group)
            costs.append(cost)
        return costs

    def iterate(self, values: Floats, aoi: float) -> tuple[Floats, float, float]:
        """Returns the values, the AoI, and the range over which the AoI still moved."""
        rates = rates_at_bound(self.system)
        window = int(10 + 2 * longest_gap(self.system))
        # The drift is averaged over the ages that a good schedule passes through.
        scale = age_scale(self.system)
        usual = np.ix_(*(grid <= limit for grid, limit in zip(self.grids, scale, strict=True)))
        recent: deque[float] = deque(maxlen=window)
        with progress.task(f"optimal, {len(values)} points an age") as advance:
            for _ in range(_MOST_WINDOWS * window):
                change = functools.reduce(np.minimum, self.costs(values, aoi)) - values
                drift = float(change[usual].mean())
                values = values + _DAMPING * (change - drift)
                recent.append(aoi + drift * rates.sum())
                aoi += drift * rates.sum() * 4 / window
                advance(1)
                if len(recent) == window and max(recent) - min(recent) < _SETTLED * aoi:
                    break
        return values, float(np.mean(recent)), max(recent) - min(recent)


def _expected(values: Floats, outcomes: list[_Outcome]) -> Floats:
    total = np.zeros(())
    for chance, stencils in outcomes:
        moved = values
        for along, stencil in stencils:
            moved = stencil.apply(moved, along)
        moved *= chance
        total = np.add(moved, total, out=moved)
    return total
