"""`optimal`: dynamic programming over the ages of a few sources."""

import functools
import itertools
import logging
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_env._jit.compiled import kernel, merged
from aoi_env._util import checks, progress
from aoi_env._util.arrays import Floats, Ints
from aoi_env._util.errors import NotApplicableError
from aoi_env.engine.expected import Move, poll_moves
from aoi_env.envs.scaling import age_scale
from aoi_env.features.feature import OF_PROBLEMS
from aoi_env.model.links import may_idle, paper_model
from aoi_env.model.objectives import area_under
from aoi_env.model.service_maths import Atoms, fine_atoms, time_grid
from aoi_env.model.system import System, modelled_sources
from aoi_env.model.time_scales import lasts_whole_ticks
from aoi_env.theory.bounds import age_agnostic_bound
from aoi_env.theory.rates import rates_at_bound
from policies.argmax import first_highest
from policies.design_cache import cached
from policies.policy import Policy
from policies.rule import Memory, Rule, Seen, lazy_rule, overwrite_closed

# Cubic interpolation on a grid over the ages, along one axis at a time.


class Stencil(NamedTuple):
    """For each target: the first of four neighbouring grid points, and their weights."""

    first: Ints
    weights: Floats

    @classmethod
    def at(cls, grid: Floats, targets: Floats) -> "Stencil":
        """Lagrange weights. Linear ones would blur the ages, and understate AoI by percents."""
        inside = np.minimum(targets, grid[-1])
        first = np.clip(np.searchsorted(grid, inside) - 2, 0, len(grid) - 4)
        near = grid[first[:, None] + np.arange(4)]
        weights = np.ones((len(targets), 4))
        for i in range(4):
            for j in {0, 1, 2, 3} - {i}:
                weights[:, i] *= (inside - near[:, j]) / (near[:, i] - near[:, j])
        return cls(first, weights)

    def apply(self, values: Floats, along: int) -> Floats:
        shape = values.shape
        result = np.empty((*shape[:along], len(self.first), *shape[along + 1 :]))
        inner = values[(0,) * (along + 1)].size
        folded = values.reshape(-1, shape[along], inner)
        _interpolate(folded, *self, result.reshape(-1, len(self.first), inner))
        return result


@kernel
def _interpolate(values: Floats, first: Ints, weights: Floats, result: Floats) -> None:
    for outer in range(len(values)):
        block = values[outer]
        for target in range(len(first)):
            k = first[target]
            row = weights[target]
            a, b, c, d = row[0], row[1], row[2], row[3]
            if block.shape[1] == 1:  # the last axis; the loop below would be all overhead
                part = a * block[k, 0] + b * block[k + 1, 0]
                result[outer, target, 0] = part + c * block[k + 2, 0] + d * block[k + 3, 0]
                continue
            p, q, r, s = block[k], block[k + 1], block[k + 2], block[k + 3]
            out = result[outer, target]
            for i in range(len(out)):
                out[i] = a * p[i] + b * q[i] + c * r[i] + d * s[i]


# Relative value iteration for the least time-average AoI.
#
# With ρ the AoI, the relative value of the ages x satisfies
# `h(x) = min over polls of E[area − ρ·duration + h(next ages)]`. With an `idle_time`, a wait is one
# more choice.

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
    grids = np.array([time_grid(size, *end) for end in ends])
    values = start.values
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
        system = self.system
        terms = []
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
        rate = rates_at_bound(self.system).sum()
        slots = self.slots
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


# The policy that acts greedily on the solved values.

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
        if (gap := longest_gap(system)) > _LONGEST_GAP:
            raise NotApplicableError(
                f"the rarest source delivers once in {gap:,.0f} polls, and its limit is "
                f"{_LONGEST_GAP}; use look-ahead"
            )
        usual = _POINTS_TO_WAIT if system.idle_time and len(system) == 1 else _POINTS[len(system)]
        points = usual[bool(system.loss.any())] if points is None else points
        points = checks.whole("points", points, 16, int(_LARGEST_GRID ** (1 / len(system))))
        sizes = [max(10, points // 3), points * 2 // 3, points]
        aoi, error, grids, costs = cached(
            "optimal", system, (points,), lambda: solve(system, sizes)
        )
        self.aoi = float(aoi)
        self.aoi_error = float(error)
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
        size = len(self.system)
        idles = self._merits.shape[1] > len(self.system)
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
    return "adaptive-index" if system.features.isdisjoint(OF_PROBLEMS) else "relaxed-index"


@merged
def _least_cost(seen: Seen, tables: tuple[Floats, Floats], memory: Memory, scratch: Floats) -> int:
    grids, merits = tables
    size, points = grids.shape
    cells = scratch[:size]
    shares = scratch[size : 2 * size]
    scores = scratch[2 * size : 2 * size + merits.shape[1]]
    for action in range(len(scores)):
        scores[action] = 0.0
    for n in range(size):
        age = min(seen.scaled_ages[n], grids[n, -1])
        low = 0
        high = points - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if grids[n, middle] <= age else (low, middle)
        cells[n] = low
        shares[n] = (age - grids[n, low]) / (grids[n, high] - grids[n, low])
    for corner in range(1 << size):
        place = 0
        weight = 1.0
        for n in range(size):
            upper = corner >> n & 1
            place = place * points + int(cells[n]) + upper
            weight *= shares[n] if upper else 1 - shares[n]
        for action in range(len(scores)):
            scores[action] += weight * merits[place, action]
    overwrite_closed(scores, seen.mask, np.nan)
    return first_highest(scores)
