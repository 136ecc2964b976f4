"""Bounds on every policy that take the whole distribution of each service time into account.

There are three proofs: `joint_bound` for a few sources, `separable_bound` for many, and
`slotted_bound` for a few with equal slots. `best_proof` takes the better of the first two.
"""

import functools
import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._util import progress
from aoi_env._util.arrays import Floats
from aoi_env.model.links import Scope, idle_slot, may_idle
from aoi_env.model.service import Deterministic, Service
from aoi_env.model.service_maths import Atoms, capped_moments, drawn_moments, is_constant, time_grid
from aoi_env.model.system import System, modelled_sources
from aoi_env.theory.bounds import ANY_POLICY, bound_for_any
from aoi_env.theory.rates import equivalent_system, rates_at_bound
from aoi_env.theory.relaxation.problems import problems_of

log = logging.getLogger(__name__)


class Way(NamedTuple):
    """An outcome of an action: the step lasts `lead` plus a service, which is a delivery's age."""

    chance: float
    lead: float
    service: Service
    delivers: bool = False


class Action(NamedTuple):
    """A poll or a wait, as its outcomes. `mean` and `second` are the moments of its duration."""

    ways: tuple[Way, ...]

    @property
    def mean(self) -> float:
        return sum(way.chance * (way.lead + drawn_moments(way.service)[0]) for way in self.ways)

    @property
    def second(self) -> float:
        moments = ((way, *drawn_moments(way.service)) for way in self.ways)
        return sum(
            w.chance * (w.lead * (w.lead + 2 * mean) + second) for w, mean, second in moments
        )

    @property
    def success(self) -> float:
        return sum(way.chance for way in self.ways if way.delivers)

    @property
    def to_others(self) -> "Action":
        """The action as the other sources see it, which is only its duration."""
        chances: dict[tuple[float, Service], float] = defaultdict(float)
        for way in self.ways:
            chances[way.lead, way.service] += way.chance
        is_sure = len(chances) == 1
        return Action(tuple(Way(1.0 if is_sure else p, *key) for key, p in chances.items()))


def actions_of(system: System) -> list[Action]:
    """A poll of each source, and then the ways to wait.

    Outages, arrivals and relays only take freshness away, and credit only takes choices away. What
    they add is ways to pass time: idling, and timing out on a link that is down.
    """
    polls = []
    waits = {Way(1.0, 0.0, Deterministic(idle_slot(system))): may_idle(system)}
    for source in modelled_sources(system):
        failure = Deterministic(source.timeout) if source.timeout else source.service
        ways = (
            Way(1 - source.loss, system.poll_time, source.service, delivers=True),
            Way(source.loss, system.poll_time, failure),
        )
        polls.append(Action(tuple(way for way in ways if way.chance > 0)))
        if source.outage_share > 0 and source.timeout:
            waits[Way(1.0, system.poll_time, failure)] = True
    return polls + [Action((way,)) for way, is_possible in waits.items() if is_possible]


# A bound from the ages of a few sources together, on a grid.
#
# Round each service time and each age to a neighbour on a grid, at random, keeping its mean. Costs
# are linear in the ages, so a policy that does not see the rounding keeps its AoI, and the best
# policy that does see it is no worse. That one's problem is finite. Any values on the grid then
# prove a bound, as their least residual per unit of time, and iteration only makes it better.

_JOINT_DAMPING = 0.8  # a full step would cycle for ever on a periodic schedule
_JOINT_SETTLED = 2e-4
_JOINT_MOST_SWEEPS = 2000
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
    best = 0.0
    values = np.zeros((sizes[0],) * len(counted))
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
        best = 0.0
        moves = [move for group in self.moves for move in group]
        roundings = sum(len(m.chances) * (len(values) if m.delivered is None else 1) for m in moves)
        work = values.ndim * roundings + 50 * len(moves)
        for _ in range(min(_JOINT_MOST_SWEEPS, 1 + int(_WORK / (work * values.size)))):
            residuals = [
                sum((_expected(values, move) for move in group), area - values)
                for area, group in zip(self.areas, self.moves, strict=True)
            ]
            pairs = list(zip(residuals, self.slots, strict=True))
            per_time = functools.reduce(np.minimum, (residual / slot for residual, slot in pairs))
            best = max(best, float(per_time.min()))
            if per_time.max() - best < _JOINT_SETTLED * best:
                break
            change = functools.reduce(np.minimum, (cost - aoi * slot for cost, slot in pairs))
            drift = float(change.mean())
            values = values + _JOINT_DAMPING * (change - drift)
            aoi += 0.3 * drift / max(self.slots)
        return best, values


def _expected(values: Floats, move: _Move) -> Floats:
    """The expected values after a move. The axis of a delivered source has a single point."""
    first = move.delivered or 0
    size = len(values)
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
    if is_constant(service):
        return Atoms(np.array([mean]), np.ones(1))
    times = time_grid(size, mean, oldest)
    capped = capped_moments(service, times).mean
    beyond = np.append(1, np.diff(capped) / np.diff(times))
    chances = -np.diff(beyond, append=0)
    times[-1] += max(mean - capped[-1], 0) / max(beyond[-1], 1e-13)
    kept = chances > 1e-13
    return Atoms(times[kept], chances[kept] / chances[kept].sum())


# A bound from a potential that is a sum over the sources, chosen by a linear program.
#
# If `area − ρ·duration + E h(x') − h(x) ≥ 0` for all ages x and all actions, no policy beats ρ.
# Here `h = Σ w h_n(x_n)`, and each `h_n` is a concave quadratic spline. The program sees only a few
# ages, so its own figure proves nothing. The bound comes from `_Part.least`, which covers them all.

_ROUNDS = 6
_MOST_HALVINGS = 30
_CLOSE = 2e-4  # of the bound: what the program's figure may lose in the check
_MARGIN = 2e-5  # of a source's interval: what the check gives away between its points


class _Part(NamedTuple):
    """What one source adds to the inequality for some like actions, per unit of their time.

    A spline is its curvature between the knots, with the sign turned, and then its last slope.
    """

    action: Action
    knots: Floats
    actions: list[int]

    def change(self, ages: Floats) -> Floats:
        """Times a spline, this is `E h(x') − h(x)` over the mean duration, at each age."""
        x = ages[:, None]
        capped = np.minimum(x, self.knots)
        first = -capped
        second = -(capped**2)
        age = -x
        for way in self.action.ways:
            start = np.zeros((1, 1)) if way.delivers else x + way.lead
            mean, square = capped_moments(way.service, self.knots - start)
            first = first + way.chance * (start + mean)
            second = second + way.chance * (start * (start + 2 * mean) + square)
            age = age + way.chance * (start + drawn_moments(way.service)[0])
        return np.hstack([np.diff(self.knots * first - second / 2), age]) / self.action.mean

    def least(self, spline: Floats, margin: float) -> tuple[float, Floats]:
        """A value that `x + change(x) @ spline` is never below, and ages where it comes close.

        `E h(x')` is concave, so between two points the sum sags by no more than h's own curvature
        allows. Past the last knot it does not fall, since the last slope is limited.
        """
        ages = _subdivided(self.knots, 4)
        values = ages + self.change(ages) @ spline
        for halvings in range(_MOST_HALVINGS + 1):
            curvature = spline[np.searchsorted(self.knots, ages[:-1], "right") - 1]
            sag = curvature * np.diff(ages) ** 2 / (8 * self.action.mean)
            floors = np.minimum(values[:-1], values[1:]) - sag
            doubtful = np.flatnonzero(floors < values.min() - margin)
            if not 0 < len(doubtful) < 20_000 or halvings == _MOST_HALVINGS:
                break
            middles = (ages[doubtful] + ages[doubtful + 1]) / 2
            ages = np.insert(ages, doubtful + 1, middles)
            values = np.insert(values, doubtful + 1, middles + self.change(middles) @ spline)
        pieces = np.split(np.arange(len(ages)), np.searchsorted(ages, self.knots[1:-1]))
        return float(floors.min()), ages[[piece[values[piece].argmin()] for piece in pieces]]


class _Source:
    """A source's parts, and the ages at which the program holds each to its least value."""

    def __init__(self, n: int, actions: Sequence[Action], interval: float, pieces: int) -> None:
        alike: dict[Action, list[int]] = {}
        for a, action in enumerate(actions):
            alike.setdefault(action if a == n else action.to_others, []).append(a)
        knots = _knots(interval, max(action.second / action.mean for action in actions), pieces)
        self.interval = interval
        self.steepest = actions[n].mean / actions[n].success
        self.parts = [_Part(action, knots, members) for action, members in alike.items()]
        self.ages = [_subdivided(knots, 2) for _ in self.parts]
        self.size = len(knots)

    def constraints(self) -> "tuple[scipy.sparse.csr_array, Floats]":
        """On the spline, with its slope over `steepest`, and each least value over `interval`."""
        pairs = list(zip(self.parts, self.ages, strict=True))
        changes = np.vstack([part.change(ages) for part, ages in pairs]) / self.interval
        changes[:, -1] *= self.steepest
        owners = np.repeat(np.eye(len(pairs)), [len(ages) for ages in self.ages], axis=0)
        limits = np.concatenate(self.ages) / self.interval
        return scipy.sparse.csr_array(np.hstack([-changes, owners])), limits

    def check(self, solved: Floats, totals: Floats, weight: float) -> None:
        """Adds its true least values to the actions' totals, and keeps the ages that it missed."""
        spline = np.append(np.maximum(solved[: self.size - 1], 0), 0.0)
        spline[-1] = self.steepest * np.clip(solved[self.size - 1], 0, 1)
        margin = _MARGIN * self.interval
        for k, part in enumerate(self.parts):
            least, lowest = part.least(spline, margin)
            totals[part.actions] += weight * least
            values = lowest + part.change(lowest) @ spline
            missed = values < solved[self.size + k] * self.interval - margin
            self.ages[k] = np.append(self.ages[k], lowest[missed])


def separable_bound(
    actions: Sequence[Action], weights: Floats, intervals: Floats, pieces: int, known: float
) -> float:
    """`intervals` are the rough times between each source's deliveries. They place the knots.

    It stops as soon as it cannot improve on the `known` bound.
    """
    counted = np.flatnonzero(weights).tolist()
    sources = [_Source(n, actions, intervals[n], pieces) for n in counted]
    squares = np.array([action.second / (2 * action.mean) for action in actions])
    best = known
    with progress.task("the bound's linear program", _ROUNDS) as advance:
        for _ in range(_ROUNDS):
            if (solution := _solve(sources, weights[counted], squares)) is None:
                break
            totals = squares.copy()
            for source, solved, weight in zip(sources, solution[1], weights[counted], strict=True):
                source.check(solved, totals, weight)
            best = max(best, float(totals.min()))
            advance(1)
            if best > (1 - _CLOSE) * solution[0]:
                break
    return best


def _solve(
    sources: list[_Source], weights: Floats, squares: Floats
) -> tuple[float, list[Floats]] | None:
    """The greatest ρ, and each source's variables. `None` if the solver gives up."""
    unit = float(weights @ [source.interval for source in sources])
    matrices, limits = zip(*(source.constraints() for source in sources), strict=True)
    links = [np.ones((len(squares), 1))]
    ranges = [(0.0, np.inf)]
    for source, weight in zip(sources, weights, strict=True):
        links.append(np.zeros((len(squares), source.size + len(source.parts))))
        for k, part in enumerate(source.parts):
            links[-1][part.actions, source.size + k] = -weight * source.interval / unit
        ranges += [(0.0, np.inf)] * (source.size - 1) + [(0.0, 1.0)]
        ranges += [(-np.inf, np.inf)] * len(source.parts)
    blocks = scipy.sparse.block_diag([scipy.sparse.csr_array((0, 1)), *matrices])
    matrix: Any = scipy.sparse.vstack([blocks, scipy.sparse.csr_array(np.hstack(links))])
    found = scipy.optimize.linprog(
        -np.eye(1, len(ranges))[0],
        matrix,
        np.concatenate([*limits, squares / unit]),
        bounds=ranges,
        method="highs-ipm",
    )
    if found.x is None:
        return None
    ends = np.cumsum([link.shape[1] for link in links])
    return float(found.x[0] * unit), np.split(found.x, ends[:-1])[1:]


def _knots(interval: float, longest_step: float, pieces: int) -> Floats:
    """Closest together round the interval, where a good potential levels off."""
    scale = min(longest_step, interval) / 2
    below, above = (np.arcsinh(reach / scale) for reach in (interval, interval + 2 * longest_step))
    points = pieces // 2 + 1
    offsets = np.append(np.linspace(-below, 0, points)[1:], np.linspace(0, above, points)[1:])
    return np.append(0.0, interval + scale * np.sinh(offsets))


def _subdivided(knots: Floats, parts: int) -> Floats:
    return np.append(np.linspace(knots[:-1], knots[1:], parts, endpoint=False).T, knots[-1])


# A bound on any objective for a few sources whose polls all take one fixed time.
#
# Their ages then move in whole slots, so value iteration can follow them all together. Ages are cut
# off at the last point of a grid, which favours the sources. Any values prove a bound, as their
# least residual, and iteration brings it up to the optimum.

_AGES = {1: 400, 2: 200, 3: 48, 4: 18, 5: 10}  # on each axis, by the sources that have a weight
_SLOTTED_DAMPING = 0.7  # a full step would cycle for ever on a periodic schedule
_SLOTTED_SETTLED = 1e-5
_SLOTTED_MOST_SWEEPS = 600
_STEEPEST = 1e7  # the highest cost, over that of a round; beyond it the values would lose digits
_ROUNDING = 1e-6


def _has_equal_slots(system: System) -> bool:
    """Whether each poll, failed or not, takes one slot, and a wait takes whole ones."""
    service = system.means[0]
    is_steady = all(is_constant(s.service) for s in modelled_sources(system))
    is_equal = (system.means == service).all() and (
        system.column("timeout", service) == service
    ).all()
    waited = idle_slot(system) / system.slots[0]
    return bool(is_steady and is_equal and math.isclose(waited, round(waited)))


# Those after the first line are left out. They only take deliveries, freshness or choices away.
SLOTTED = Scope(
    *("loss", "timeout", "cost", "tick", "deadline", "age_power", "observed"),
    *("outage", "arrivals", "bernoulli", "queue", "relay", "duty_cycle", "credit"),
    where=_has_equal_slots,
)


def slotted_bound(system: System) -> float | None:
    """`None` unless the system is slotted and small."""
    counted = np.flatnonzero(system.weights).tolist()
    if len(counted) not in _AGES or not SLOTTED.holds(system):
        return None
    slot = float(system.slots[0])
    ages = system.means[0] + slot * np.arange(_AGES[len(counted)])
    problems = problems_of(system)
    weighted = [
        system.weights[n] * problems[n].curve.over(ages + problems[n].lag, slot) / slot
        for n in counted
    ]
    costs = functools.reduce(np.add.outer, weighted)
    of_a_round = costs[(len(counted) - 1,) * len(counted)]
    costs = np.minimum(costs, _STEEPEST * (of_a_round or 1.0))
    return _least_average(costs, system.success[counted]) * (1 - _ROUNDING)


def _least_average(costs: Floats, success: Floats) -> float:
    """A wait is never better than a poll, so it is no action here."""
    values = np.zeros_like(costs)
    best = 0.0
    for _ in range(_SLOTTED_MOST_SWEEPS):
        padded = np.pad(values, (0, 1), "edge")
        older = [slice(1, None)] * costs.ndim
        unchanged = padded[tuple(older)]
        gains = []
        for axis, chance in enumerate(success):
            delivered = padded[(*older[:axis], slice(0, 1), *older[axis + 1 :])]
            gains.append(chance * (unchanged - delivered))
        residuals = costs + unchanged - functools.reduce(np.maximum, gains) - values
        best = max(best, float(residuals.min()))
        if residuals.max() - best <= _SLOTTED_SETTLED * best:
            break
        values += _SLOTTED_DAMPING * (residuals - residuals.flat[0])
    return best


# The best of the proofs that are practical at a system's size.

# The points on each axis of ever finer grids, by the number of sources that have a weight.
_GRIDS = {1: (16, 64, 192), 2: (16, 48, 96), 3: (12, 24, 48), 4: (8, 14, 20), 5: (8, 12)}
_MOST_ACTIONS_ON_A_GRID = 12
_MOST_PAIRS = 1000  # of a source and a kind of action
_PROOF_MARGIN = 1e-4  # given up, as the optimum's solver settles its own figure no closer than this


@functools.lru_cache(maxsize=2)  # a comparison asks for it alone, and as part of the best bound
def best_proof(system: System) -> float | None:
    if not ANY_POLICY.gives(system):
        return None
    best = bound_for_any(system)
    counted = np.flatnonzero(system.weights)
    if system.servers > 1:
        return _no_tighter(system, best, "it has several servers")
    if "travel" in system.features:
        return _no_tighter(system, best, "it has travel")
    actions = actions_of(system) if len(counted) <= _MOST_PAIRS else []
    pairs = len(counted) * (1 + len({action.to_others for action in actions}))
    if pairs > _MOST_PAIRS:
        return _no_tighter(system, best, "it has too many sources that differ")
    plain = equivalent_system(system.only("loss", "timeout"))
    with np.errstate(divide="ignore"):
        intervals = 1 / (plain.success * rates_at_bound(plain))
    pieces = 24 if pairs <= 150 else 12 if pairs <= 250 else 8
    proved = separable_bound(actions, system.weights, intervals, pieces, best)
    if len(counted) in _GRIDS and len(actions) <= _MOST_ACTIONS_ON_A_GRID:
        proved = max(proved, joint_bound(actions, system.weights, intervals, _GRIDS[len(counted)]))
    return max(best, proved * (1 - _PROOF_MARGIN))


def _no_tighter(system: System, bound: float, reason: str) -> float:
    log.info(f"the tight bound on {system.name} is the plain bound for any policy: {reason}")
    return bound
