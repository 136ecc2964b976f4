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
from aoi_env.envs.scaling import age_scale
from aoi_env.model.system import System
from aoi_env.theory.bounds import ideal_rates, lower_bounds
from policies.planning.optimal.grid import Stencil, axis
from policies.planning.optimal.quadrature import Atoms, compress, fine_atoms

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
    moves: list[tuple[int, Stencil]]


def longest_gap(system: System) -> float:
    """The steps between deliveries of the rarest source, at the ideal rates."""
    return float(age_scale(system).max() * ideal_rates(system).sum())


def solve(system: System, sizes: list[int]) -> Solution:
    """Solve on ever finer grids, of `sizes` points an axis, each starting from the last."""
    atoms = [fine_atoms(source.service) for source in system.sources]
    nodes = [compress(fine) for fine in atoms]
    typical = age_scale(system)
    oldest = 3 * typical + 2 * np.sum(system.slots / system.success) + max(map(_reach, atoms))
    grids = np.array([axis(4, *ends) for ends in zip(typical, oldest, strict=True)])
    values, aoi, error = np.zeros((4,) * len(system)), lower_bounds(system).age_agnostic, 0.0
    for size in sizes:
        finer = np.array([axis(size, *ends) for ends in zip(typical / 2, oldest, strict=True)])
        for n in range(len(system)):
            values = Stencil.at(grids[n], finer[n]).apply(values, n)
        grids, problem = finer, _Problem(system, finer, nodes)
        values, settled, wobble = problem.iterate(values, aoi)
        aoi, error = settled, max(abs(settled - aoi), wobble)
    return Solution(aoi, error, grids, np.array(problem.costs(values, aoi)))


def _reach(atoms: Atoms) -> float:
    beyond = np.cumsum((atoms.chances * atoms.times)[::-1])[::-1]
    return float(atoms.times[beyond > _TAIL_LEFT_OUT * beyond[0]][-1])


class _Problem:
    def __init__(self, system: System, grids: Floats, nodes: list[Atoms]) -> None:
        self.system = system
        self.grids = grids
        self.areas = [self._mean_area(a, nodes[a]) for a in range(len(system))]
        self.outcomes = [self._outcomes(a, nodes[a]) for a in range(len(system))]

    def _mean_area(self, polled: int, nodes: Atoms) -> Floats:
        """With a charge for ages that leave the grid, which cost at least their own service."""
        system, slot = self.system, self.system.slots[polled]
        terms = []
        for n, grid in enumerate(self.grids):
            later = grid[:, None] + system.poll_time + nodes.times
            excess = np.maximum(later - grid[-1], 0) @ nodes.chances
            if n == polled:
                fresh = np.maximum(nodes.times - grid[-1], 0) @ nodes.chances
                excess = system.loss[n] * excess + system.success[n] * fresh
            turn = system.slots[n] / system.success[n]
            terms.append(system.weights[n] * (grid * slot + excess * turn))
        area: Floats = functools.reduce(np.add.outer, terms)
        return area + float(system.variances[polled] + slot**2) / 2

    def _outcomes(self, polled: int, nodes: Atoms) -> list[list[_Outcome]]:
        """Deliveries, whose value needs only the other sources' ages; then losses, if any."""
        delivered, lost = [], []
        loss = self.system.loss[polled]
        for time, chance in zip(*nodes, strict=True):
            duration = self.system.poll_time + time
            aged = [(n, Stencil.at(grid, grid + duration)) for n, grid in enumerate(self.grids)]
            fresh = polled, Stencil.at(self.grids[polled], np.array([time]))
            others = [move for move in aged if move[0] != polled]
            delivered.append(_Outcome(chance * (1 - loss), [fresh, *others]))
            lost.append(_Outcome(chance * loss, aged))
        return [delivered, lost] if loss else [delivered]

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
        rates = ideal_rates(self.system)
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
    for chance, moves in outcomes:
        moved = values
        for along, stencil in moves:
            moved = stencil.apply(moved, along)
        moved *= chance
        total = np.add(moved, total, out=moved)
    return total
