"""Relative value iteration for the least time-average AoI.

With ρ the AoI, the relative value of the ages x satisfies
`h(x) = min over polls of E[area − ρ·duration + h(next ages)]`. With an `idle_time`, a wait is one
more choice.
"""

import functools
import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats
from aoi_env.engine.expected import Move, poll_moves
from aoi_env.envs.scaling import age_scale
from aoi_env.model.links import paper_model
from aoi_env.model.objectives import area_under
from aoi_env.model.quadrature import Atoms, fine_atoms, time_grid
from aoi_env.model.system import System, modelled_sources
from aoi_env.theory.bounds import age_agnostic_bound
from aoi_env.theory.rates import rates_at_bound
from policies.planning.optimal.grid import Stencil

_DAMPING = 0.8  # a full step would cycle for ever on a periodic schedule
_SETTLED = 1e-4
_MOST_WINDOWS = 60
# Short steps move the values so slowly that the AoI can seem to have settled. Where the residuals
# leave this much doubt, the iteration goes on until they leave `_SETTLED`, or the work is spent.
_DOUBTFUL = 5e-3
_MOST_EXTRA_WORK = 3e8  # grid points, summed over the iterations
_TAIL_LEFT_OUT = 2e-3  # the share of a mean service time that may lie beyond the grid


class Solution(NamedTuple):
    aoi: float
    error: float  # from refining the grid, from widening it, and from stopping the iteration
    grids: Floats  # a row of ages per source
    costs: Floats  # costs[a] is the value of polling a, at each point of the grid


class _Stage(NamedTuple):
    grids: Floats
    values: Floats
    aoi: float
    doubt: float  # how far the AoI may be from where endless iteration would take it


class _Outcome(NamedTuple):
    chance: float
    stencils: list[tuple[int, Stencil]]


def longest_gap(system: System) -> float:
    """The steps between deliveries of the rarest source, at the ideal rates."""
    return float(age_scale(system).max() * rates_at_bound(system).sum())


def solve(system: System, sizes: list[int]) -> Solution:
    """Solve on ever finer grids, of `sizes` points an axis, each starting from the last."""
    atoms = [fine_atoms(source.service) for source in modelled_sources(system)]
    typical = age_scale(system)
    oldest = 3 * typical + 2 * np.sum(system.slots / system.success) + max(map(_reach, atoms))
    grids = np.array([time_grid(4, *ends) for ends in zip(typical, oldest, strict=True)])
    bound = age_agnostic_bound(paper_model(system))
    stages = [_Stage(grids, np.zeros((4,) * len(system)), bound, 0.0)]
    for size in sizes:
        stages.append(_refine(system, stages[-1], size, oldest))
    coarser, finest = stages[-2:]
    wider = _refine(system, coarser, sizes[-2], 2 * oldest)
    error = abs(finest.aoi - coarser.aoi) + abs(wider.aoi - coarser.aoi) + finest.doubt
    costs = _Problem(system, finest.grids).costs(finest.values, finest.aoi)
    return Solution(finest.aoi, error, finest.grids, np.array(costs))


def _refine(system: System, start: _Stage, size: int, oldest: Floats) -> _Stage:
    ends = zip(age_scale(system) / 2, oldest, strict=True)
    grids, values = np.array([time_grid(size, *end) for end in ends]), start.values
    for n in range(len(system)):
        values = Stencil.at(start.grids[n], grids[n]).apply(values, n)
    return _Problem(system, grids).iterate(values, start.aoi)


def _reach(atoms: Atoms) -> float:
    beyond = np.cumsum((atoms.chances * atoms.times)[::-1])[::-1]
    return float(atoms.times[beyond > _TAIL_LEFT_OUT * beyond[0]][-1])


class _Problem:
    def __init__(self, system: System, grids: Floats) -> None:
        self.system = system
        self.grids = grids
        moves = [poll_moves(system, source) for source in range(len(system))]
        self.slots = system.slots
        if system.idle_time:
            moves.append([Move(1.0, system.idle_time, 0.0, 0.0, 0.0)])
            self.slots = np.append(system.slots, system.idle_time)
        self._variances = np.append(system.variances, 0.0)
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
            area = area_under(grid, self.slots[polled], self._variances[polled])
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
        for area, slot, groups in zip(self.areas, self.slots, self.outcomes, strict=True):
            cost = area + (_expected(values, groups[0]) - aoi * slot)
            for group in groups[1:]:
                cost += _expected(values, group)
            costs.append(cost)
        return costs

    def iterate(self, values: Floats, aoi: float) -> _Stage:
        window = int(10 + 2 * longest_gap(self.system))
        recent: deque[float] = deque(maxlen=window)
        sweeps = self._sweeps(values, aoi, window)
        with progress.task(f"optimal, {len(values)} points an age") as advance:
            for stage in itertools.islice(sweeps, _MOST_WINDOWS * window):
                recent.append(stage.aoi)
                advance(1)
                if len(recent) == window and max(recent) - min(recent) < _SETTLED * stage.aoi:
                    break
            if stage.doubt > _DOUBTFUL * stage.aoi:
                for stage in itertools.islice(sweeps, int(_MOST_EXTRA_WORK / (values.size + 5000))):
                    recent.append(stage.aoi)
                    advance(1)
                    if stage.doubt < _SETTLED * stage.aoi:
                        break
        doubt = max(stage.doubt, max(recent) - min(recent))
        return stage._replace(aoi=float(np.mean(recent)), doubt=doubt)

    def _sweeps(self, values: Floats, aoi: float, window: int) -> Iterator[_Stage]:
        rate, slots = rates_at_bound(self.system).sum(), self.slots
        # The drift is averaged over the ages that a good schedule passes through.
        scale = age_scale(self.system)
        usual = np.ix_(*(grid <= limit for grid, limit in zip(self.grids, scale, strict=True)))
        while True:
            costs = self.costs(values, aoi)
            change = functools.reduce(np.minimum, costs) - values
            drift = float(change[usual].mean())
            # The AoI lies between the least and the greatest residual per unit of time.
            per_time = [(c[usual] - values[usual]) / s for c, s in zip(costs, slots, strict=True)]
            doubt = float(np.abs(np.min(per_time, axis=0) - drift * rate).max())
            values = values + _DAMPING * (change - drift)
            yield _Stage(self.grids, values, aoi + drift * rate, doubt)
            aoi += drift * rate * 4 / window


def _expected(values: Floats, outcomes: list[_Outcome]) -> Floats:
    total = np.zeros(())
    for chance, stencils in outcomes:
        moved = values
        for along, stencil in stencils:
            moved = stencil.apply(moved, along)
        moved *= chance
        total = np.add(moved, total, out=moved)
    return total
