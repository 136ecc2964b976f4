"""A bound from the ages of a few sources together, on a grid.

Round each service time and each age to a neighbour on a grid, at random, keeping its mean. Costs
are linear in the ages, so a policy that does not see the rounding keeps its AoI, and the best
policy that does see it is no worse. That one's problem is finite. Any values on the grid then
prove a bound, as their least residual per unit of time, and iteration only makes it better.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats
from aoi_env.model.capped import capped_moments
from aoi_env.model.quadrature import Atoms, time_grid
from aoi_env.model.service import Service
from aoi_env.theory.tight.actions import Action, Way, drawn_moments

_DAMPING = 0.8  # a full step would cycle for ever on a periodic schedule
_SETTLED = 2e-4
_MOST_SWEEPS = 2000
_WORK = 1.2e10  # multiplications on each grid; a time limit would make the result vary


class _Move(NamedTuple):
    """An outcome of an action, as a rounding of each axis for each of its service times."""

    chances: Floats
    roundings: list[Floats]
    delivered: int | None


def joint_bound(
    actions: Sequence[Action], weights: Floats, intervals: Floats, sizes: Sequence[int]
) -> float:
    """Iterates on grids of `sizes` points an age, each starting from the last."""
    counted = np.flatnonzero(weights).tolist()
    longest = max(action.second / action.mean for action in actions)
    grids: list[Floats] = []
    best, values = 0.0, np.zeros((sizes[0],) * len(counted))
    with progress.task("the bound's grid", len(sizes)) as advance:
        for size in sizes:
            finer = [time_grid(size, intervals[n] / 2, 2 * intervals[n] + longest) for n in counted]
            for coarse, fine in zip(grids, finer, strict=False):
                values = np.tensordot(values, _rounding(coarse, fine), (0, 1))
            grids = finer
            bound, values = _Problem(actions, weights, counted, grids).iterate(values, best)
            best = max(best, bound)
            advance(1)
    return best


class _Problem:
    def __init__(
        self, actions: Sequence[Action], weights: Floats, counted: list[int], grids: list[Floats]
    ) -> None:
        self.slots = [action.mean for action in actions]
        self.areas: list[Floats] = []
        self.moves: list[list[_Move]] = []
        oldest = max(grid[-1] for grid in grids)
        # Age that leaves the grid is charged at once, for the least time that it would last.
        prices = [weights[n] * actions[n].mean / actions[n].success for n in counted]
        for a, action in enumerate(actions):
            polled_axis = counted.index(a) if a in counted else None
            terms = [weights[n] * g * action.mean for n, g in zip(counted, grids, strict=True)]
            self.moves.append([])
            for way in action.ways:
                times, chances = _spread(way.service, oldest, len(grids[0]))
                delivered = polled_axis if way.delivers else None
                later = [_later(way, times, g, k == delivered) for k, g in enumerate(grids)]
                for term, price, ages, grid in zip(terms, prices, later, grids, strict=True):
                    term += price * way.chance * chances @ np.maximum(ages - grid[-1], 0)
                roundings = list(map(_rounding, grids, later))
                self.moves[-1].append(_Move(way.chance * chances, roundings, delivered))
            self.areas.append(functools.reduce(np.add.outer, terms) + action.second / 2)

    def iterate(self, values: Floats, aoi: float) -> tuple[float, Floats]:
        best, moves = 0.0, [move for group in self.moves for move in group]
        roundings = sum(len(m.chances) * (len(values) if m.delivered is None else 1) for m in moves)
        work = values.ndim * roundings + 50 * len(moves)
        for _ in range(min(_MOST_SWEEPS, 1 + int(_WORK / (work * values.size)))):
            residuals = [
                sum((_expected(values, move) for move in group), area - values)
                for area, group in zip(self.areas, self.moves, strict=True)
            ]
            pairs = list(zip(residuals, self.slots, strict=True))
            per_time = functools.reduce(np.minimum, (residual / slot for residual, slot in pairs))
            best = max(best, float(per_time.min()))
            if per_time.max() - best < _SETTLED * best:
                break
            change = functools.reduce(np.minimum, (cost - aoi * slot for cost, slot in pairs))
            drift = float(change.mean())
            values = values + _DAMPING * (change - drift)
            aoi += 0.3 * drift / max(self.slots)
        return best, values


def _expected(values: Floats, move: _Move) -> Floats:
    """The expected values after a move. The axis of a delivered source has a single point."""
    first, size = move.delivered or 0, len(values)
    moved = np.tensordot(move.roundings[first], values, (2, first))
    others = [axis for axis in range(values.ndim) if axis != first]
    for axis in others:  # each turn takes the axis after the first, and puts its result last
        moved = moved.reshape(*moved.shape[:2], size, -1).swapaxes(2, 3)
        moved = moved @ move.roundings[axis].swapaxes(1, 2)[:, None]
    total = np.tensordot(move.chances, moved, 1).reshape(-1, *[size] * len(others))
    return np.moveaxis(total, 0, first)


def _later(way: Way, times: Floats, grid: Floats, is_delivered: bool) -> Floats:
    """For each service time, the age that follows each age of the grid; or the one fresh age."""
    return times[:, None] + (0.0 if is_delivered else grid + way.lead)


def _rounding(grid: Floats, ages: Floats) -> Floats:
    """The chance of each grid point, along a new last axis."""
    places = np.interp(ages, grid, np.arange(len(grid)))
    chances: Floats = np.maximum(1 - np.abs(places[..., None] - np.arange(len(grid))), 0)
    return chances


def _spread(service: Service, oldest: float, size: int) -> Atoms:
    """The service time, rounded. From `oldest` on all is linear, so one value stands for that."""
    mean = drawn_moments(service)[0]
    if service.sampler()[0] == "constant":
        return Atoms(np.array([mean]), np.ones(1))
    times = time_grid(size, mean, oldest)
    capped = capped_moments(service, times).mean
    beyond = np.append(1, np.diff(capped) / np.diff(times))
    chances = -np.diff(beyond, append=0)
    times[-1] += max(mean - capped[-1], 0) / max(beyond[-1], 1e-13)
    kept = chances > 1e-13
    return Atoms(times[kept], chances[kept] / chances[kept].sum())
