"""One source's problem as a semi-Markov decision process, its solution and its Whittle indices."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._jit.compiled import kernel
from aoi_env._util.arrays import Flags, Floats, Ints
from aoi_env.features.channel import transitions_of
from aoi_env.model.service_maths import Atoms, service_nodes
from aoi_env.theory.relaxation.problems import Axis
from policies.indices.relaxed.problems import SeenProblem, belief_grid, shut_until

# A source's problem on a grid, as a semi-Markov decision process with sparse transitions.
#
# In a deciding state the source waits for the next point, or is polled. A poll that delivers leads
# to a state in service, which has no choice, and is all that leads back to young ages. A state that
# falls between points is shared among them, so that its mean is kept.

_FORGOTTEN = 12.0  # mean gaps, within which a Poisson sample has surely come
_POINTS_AT_A_POLL = 5  # for the time of a Poisson sample
_POINTS_AFTER_ONE = 2
_COST_BINS = 8  # of the service time


class Chain(NamedTuple):
    """A row for each wait, then for each poll, and then for each state in service."""

    ages: Floats
    points: Ints  # of each deciding state's age
    moves: Any  # the chances of each row's next state
    costs: Floats
    times: Floats
    usage: Floats  # of the server's time


def chain_of(problem: SeenProblem, ages: Floats, bins: int) -> Chain:
    """The transitions take the service time in so many bins."""
    return _Builder(problem, ages, bins).chain()


def _cell_of(grid: Floats, values: Any) -> tuple[Ints, Floats]:
    """The point below each value, and the share of the way to the next."""
    low = np.clip(np.searchsorted(grid, values, side="right") - 1, 0, len(grid) - 2)
    return low, np.clip((values - grid[low]) / (grid[low + 1] - grid[low]), 0.0, 1.0)


def _nearest_sample(spans: Any, gap: float, points: int) -> Iterator[tuple[Floats, Floats]]:
    """How far the nearest Poisson sample lies from one end of a span, as times with chances.

    The chances sum to that of any sample in the span.
    """
    nodes, weights = np.polynomial.legendre.leggauss(points)
    times = np.multiply.outer((nodes + 1) / 2, np.minimum(spans, _FORGOTTEN * gap))
    chances = weights.reshape(-1, *[1] * np.ndim(spans)) * np.exp(-times / gap)
    some = -np.expm1(-spans / gap)
    chances *= some / chances.sum(axis=0)
    mean = gap * some - (1 - some) * spans  # times `some`; the points are stretched to keep it
    times *= np.clip(mean / np.maximum((chances * times).sum(axis=0), 1e-300), 0.0, 2.0)
    return zip(np.minimum(times, spans), chances, strict=True)


class _Builder:
    """A deciding state is an age, a second value and a mode, which is an observed channel's state.

    With `Axis.GAIN` the second value is the gain. With `Axis.LOOKED` it is the time in which a
    sample may have come unseen, so that short waits are told apart at any age. Neither exceeds the
    age, so those states form a triangle. Otherwise it is the chance that the link is good.
    """

    def __init__(self, problem: SeenProblem, ages: Floats, bins: int) -> None:
        self.problem = problem
        self.ages = ages
        self.nodes = service_nodes(problem.service, bins)
        self.cost_nodes = service_nodes(problem.service, _COST_BINS)
        channel = problem.channel or {"loss": [0.0], "slowdown": [problem.slowdown]}
        self.modes = len(channel["loss"])
        self.slowdown = np.array(channel["slowdown"])
        self.success = (1 - problem.loss) * (1 - np.array(channel["loss"]))
        self.has_axis = problem.axis is not Axis.NONE
        if self.has_axis:
            self.second_grid = ages
            widths = np.arange(len(ages)) + 1
        else:
            self.second_grid = belief_grid(problem)
            widths = np.full(len(ages), len(self.second_grid))
        self.starts = np.append(0, np.cumsum(widths))
        points = np.repeat(np.arange(len(ages)), widths)
        sides = np.arange(len(points)) - self.starts[points]
        self.point = np.repeat(points, self.modes)
        self.age = ages[self.point]
        self.side = np.repeat(sides, self.modes)
        self.second = self.second_grid[self.side]
        self.mode = np.tile(np.arange(self.modes), len(points))
        self.deciding = len(self.mode)
        oldest_sample = np.inf if problem.gap or problem.places else problem.period
        self.sample_ages = ages[: int(np.searchsorted(ages, oldest_sample)) + 1]
        self.serving = len(self.sample_ages) * self.modes
        self.poll_rows = self.deciding + np.arange(self.deciding)
        self.costs, self.times, self.usage = np.zeros((3, 2 * self.deciding + self.serving))
        self.entries: list[list[Any]] = []

    def chain(self) -> Chain:
        self._waits()
        self._polls()
        self._services()
        rows, columns, chances = map(np.concatenate, zip(*self.entries, strict=True))
        shape = len(self.costs), self.deciding + self.serving
        moves = scipy.sparse.csr_array((chances, (rows, columns)), shape)
        return Chain(self.ages, self.point, moves, self.costs, self.times, self.usage)

    def _cost(self, ages: Any, durations: Any) -> Floats:
        """Beyond the grid the cost stays level."""
        curve = self.problem.curve
        within = np.clip(self.ages[-1] - ages, 0.0, durations)
        level = curve.at(self.ages[-1] + self.problem.lag)
        area = curve.over(ages + self.problem.lag, within)
        return np.asarray(area + (durations - within) * level)

    def _wait_lengths(self) -> Floats:
        """Up to the next point of the grid, or until the channel or the belief may have moved."""
        problem = self.problem
        steps = np.diff(self.ages)
        steps = np.append(steps, steps.max())
        lengths: Floats = steps[self.side if problem.axis is Axis.LOOKED else self.point]
        if problem.channel:
            return np.minimum(lengths, float(problem.channel["period"]))
        if problem.link:
            rising = self.second_grid[self.second_grid < problem.link.good_share]
            to_next = -problem.link.memory * np.diff(np.log(problem.link.good_share - rising))
            is_rising = self.second < rising[-1]
            waits = np.maximum(to_next, problem.slot)[
                np.searchsorted(rising, self.second[is_rising])
            ]
            lengths[is_rising] = np.minimum(lengths[is_rising], waits)
        return lengths

    def _waits(self) -> None:
        rows = np.arange(self.deciding)
        age = self.age
        length = self._wait_lengths()
        sees_samples = self.problem.axis is Axis.GAIN
        none = np.exp(-length / self.problem.gap) if sees_samples else np.ones(len(rows))
        self.costs[rows] = none * self._cost(age, length)
        self.times[rows] = none * length
        self._land(rows, none, self.mode, length, age + length, self.second)
        if sees_samples:  # a sample ends the wait, as it may be polled at once
            some = -np.expm1(-length / self.problem.gap)
            until = np.clip(self.problem.gap - length * none / some, 0.0, length)
            self.costs[rows] += some * self._cost(age, until)
            self.times[rows] += some * until
            self._land(rows, some, self.mode, until, age + until, age + until)

    def _polls(self) -> None:
        problem = self.problem
        replies = self.success[self.mode]
        after_failure = self.second
        if link := problem.link:
            fails_if_good = 1 - replies * link.best
            replies = replies * (link.worst + self.second * (link.best - link.worst))
            after_failure = self.second * fails_if_good / np.maximum(1 - replies, 1e-300)
        if problem.timeout:
            timed_out = Atoms(np.array([problem.timeout]), np.ones(1))
            self._gain_nothing(1 - replies, after_failure, timed_out)
        else:
            self._gain_nothing(1 - replies, after_failure)
        if problem.places and problem.gap:
            self._take_from_queue(replies)
        else:
            self._deliver(replies, self._sample_ages())

    def _charge(self, chance: Floats, durations: Floats, chances: Floats) -> None:
        """Adds to each poll what happens with this chance. `durations` has a row for each mode."""
        costs = self._cost(self.ages[:, None, None], durations[None]) @ chances
        mean_duration = (durations @ chances)[self.mode]
        self.costs[self.poll_rows] += chance * costs[self.point, self.mode]
        self.times[self.poll_rows] += chance * mean_duration
        self.usage[self.poll_rows] += chance * mean_duration

    def _gain_nothing(self, chance: Floats, second: Floats, fixed: Atoms | None = None) -> None:
        """A poll that fails or finds nothing. It takes a service time, or else the `fixed` one."""
        if not (chance > 1e-15).any():
            return
        factors = np.ones(self.modes) if fixed else self.slowdown
        times, chances = fixed or self.cost_nodes
        self._charge(chance, self.problem.poll_time + np.outer(factors, times), chances)
        times, chances = fixed or self.nodes
        elapsed = self.problem.poll_time + np.outer(times, factors[self.mode])
        chance = np.outer(chances, chance)
        self._land_later(self.poll_rows, chance, self.mode, elapsed, self.age + elapsed, second)

    def _take_from_queue(self, replies: Floats) -> None:
        """The head is the first sample that came after the last look."""
        unseen = self.second
        self._gain_nothing(replies * np.exp(-unseen / self.problem.gap), np.zeros(self.deciding))
        heads = _nearest_sample(unseen, self.problem.gap, _POINTS_AT_A_POLL)
        self._deliver(replies, [(unseen - delay, chance) for delay, chance in heads])

    def _sample_ages(self) -> list[tuple[Floats, Any]]:
        """Of what a poll gets, with their chances. One as old as the age is no news."""
        problem = self.problem
        if problem.axis is Axis.GAIN:
            return [(self.age - self.second, 1.0)]
        if problem.axis is Axis.LOOKED:
            unseen = self.second
            newest = _nearest_sample(unseen, problem.gap, _POINTS_AT_A_POLL)
            return [(self.age, np.exp(-unseen / problem.gap)), *newest]
        if not problem.period:
            return [(np.zeros(self.deciding), 1.0)]
        gain = problem.period * np.floor(self.age / problem.period + 1e-9)
        if problem.places:  # the head is the next sample, or in a full queue its share of the age
            gain = np.minimum(gain, np.maximum(problem.period, self.age / (problem.places + 1)))
        return [(self.age - gain, 1.0)]

    def _deliver(self, chance: Floats, samples: list[tuple[Floats, Any]]) -> None:
        times, chances = self.cost_nodes
        some = sum(share for _, share in samples)
        self._charge(chance * some, np.outer(self.slowdown, times), chances)
        for sample_age, share in samples:
            low, part = _cell_of(self.ages, sample_age)
            for point, weight in ((low, 1 - part), (low + 1, part)):
                state = self.deciding + point * self.modes + self.mode
                self._add(self.poll_rows, state, chance * share * weight)

    def _services(self) -> None:
        problem = self.problem
        rows = 2 * self.deciding + np.arange(self.serving)
        point, mode = np.divmod(np.arange(self.serving), self.modes)
        sampled = self.sample_ages[point]
        times, chances = self.nodes if len(self.sample_ages) > 1 else self.cost_nodes
        served = np.outer(times, self.slowdown[mode])
        delivered = sampled + served
        self.costs[rows] = chances @ self._cost(delivered, np.full(served.shape, problem.poll_time))
        self.times[rows] = problem.poll_time
        self.usage[rows] = problem.poll_time
        second: Any = 0.0
        if link := problem.link:  # what a reply shows of a link that is in its steady state
            good = link.good_share * link.best
            second = good / (good + (1 - link.good_share) * link.worst)
        elif problem.places:
            second = sampled - np.maximum(shut_until(delivered, problem.gap, problem.places), 0.0)
        elapsed = served + problem.poll_time
        self._land_later(rows, chances[:, None], mode, elapsed, sampled + elapsed, second)

    def _land_later(
        self, rows: Any, chance: Any, mode: Any, elapsed: Any, age: Any, second: Any
    ) -> None:
        """Samples may have been seen to come meanwhile."""
        if self.problem.axis is Axis.GAIN:
            gap = self.problem.gap
            for sample_age, share in _nearest_sample(elapsed, gap, _POINTS_AFTER_ONE):
                self._land(rows, chance * share, mode, elapsed, age, age - sample_age)
            chance = chance * np.exp(-elapsed / gap)
        self._land(rows, chance, mode, elapsed, age, second)

    def _land(self, *given: Any) -> None:
        """The mode and the second value are given as they were `elapsed` earlier."""
        rows, chance, mode, elapsed, age, second = (a.ravel() for a in np.broadcast_arrays(*given))
        corners = self._corners(elapsed, age, second)
        if not self.problem.channel:
            for place, share in corners:
                self._add(rows, place, chance * share)
            return
        moves = np.minimum(elapsed / self.problem.channel["period"], 1e15)
        whole = np.floor(moves + 1e-9).astype(int)
        rest = (moves - whole)[:, None]
        moved = (1 - rest) * self._after_moves(whole, mode)
        moved += rest * self._after_moves(whole + 1, mode)
        for place, share in corners:
            states = place[:, None] * self.modes + np.arange(self.modes)
            self._add(rows[:, None], states, moved * (chance * share)[:, None])

    def _corners(self, elapsed: Floats, age: Floats, second: Floats) -> list[tuple[Ints, Floats]]:
        """The points round each age and second value, and their shares of it."""
        beyond = np.maximum(age - self.ages[-1], 0.0)
        low, part = _cell_of(self.ages, age - beyond)
        below = self.starts[low]
        above = self.starts[low + 1]
        if self.has_axis:  # on the triangle that holds it, so that no corner is beyond its age
            second = second + elapsed if self.problem.axis is Axis.LOOKED else second - beyond
            side, way = _cell_of(self.ages, np.clip(second, 0.0, age - beyond))
            middle = np.where(way > part, below + side + 1, above + side)
            return [
                (below + side, 1 - np.maximum(part, way)),
                (middle, np.abs(part - way)),
                (above + side + 1, np.minimum(part, way)),
            ]
        by_age = [(below, 1 - part), (above, part)]
        if not self.problem.link:
            return by_age
        side, way = _cell_of(self.second_grid, self.problem.link.good_after(second, elapsed))
        corners = [(place + side, share * (1 - way)) for place, share in by_age]
        return corners + [(place + side + 1, share * way) for place, share in by_age]

    def _after_moves(self, counts: Ints, modes: Ints) -> Floats:
        """The chance of each of the channel's states."""
        distinct, places = np.unique(counts, return_inverse=True)
        power = transitions_of(self.problem.channel or {})
        found = np.tile(np.eye(self.modes), (len(distinct), 1, 1))
        for bit in range(int(distinct[-1]).bit_length()):
            found[distinct >> bit & 1 == 1] @= power
            power = power @ power
            power /= power.sum(axis=1, keepdims=True)
        return np.asarray(found[places, modes])

    def _add(self, *given: Any) -> None:
        rows, states, chances = np.broadcast_arrays(*given)
        is_kept = chances > 1e-13
        self.entries.append([rows[is_kept], states[is_kept], chances[is_kept]])


# Policy iteration: the least average cost of one source, at a price for the server's time.

_RESTARTS = 1e-7  # in the time of the whole grid; so every policy has one class that recurs
_MOST_ROUNDS = 60
_TIE = 1e-11


class Solution(NamedTuple):
    """Of one policy. At a price, a poll beats a wait by `benefit − price · burden`."""

    polls: Flags  # in each deciding state
    cost: float  # per unit time, without the price
    benefit: Floats
    burden: Floats
    values: Floats  # of each state, in cost and in usage


class Solver:
    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self._deciding = len(chain.points)
        rows, states = chain.moves.shape
        own = np.append(np.arange(self._deciding), np.arange(states))
        going_on = 1 - _RESTARTS * np.minimum(chain.times / chain.ages[-1], 1.0)
        balance = scipy.sparse.csr_array((np.ones(rows), (np.arange(rows), own)))
        balance = balance - chain.moves.multiply(going_on[:, None]).tocsr()
        # The last state's relative value is 0, and its column is for the average.
        times = scipy.sparse.csr_array(chain.times[:, None])
        self._balance: Any = scipy.sparse.hstack([balance[:, :-1], times], "csr")
        self._starts = self._balance.indptr.astype(int)
        self._states = self._balance.indices.astype(int)
        self._rewards = np.column_stack([chain.costs, chain.usage])

    def solve(self, price: float, start: Solution | None = None) -> Solution:
        """From an earlier solution, if there is one."""
        found = start or self._evaluated(self.chain.points > 0)
        prices = np.array([1.0, price])
        for _ in range(_MOST_ROUNDS):
            values = found.values @ prices
            polls = found.polls.copy()
            tie = _TIE * values[-1] * self.chain.ages[-1]
            costs = self._rewards @ prices
            _improve(self._starts, self._states, self._balance.data, costs, tie, values, polls)
            if (polls == found.polls).all():
                return found
            found = self._evaluated(polls)
        return found

    def _evaluated(self, polls: Flags) -> Solution:
        """Ages only rise between deliveries, so in the states' order the matrix hardly fills in."""
        deciding = self._deciding
        rows = np.arange(deciding, len(self._rewards))
        rows[:deciding] -= deciding * ~polls
        factors = scipy.sparse.linalg.splu(self._balance[rows].tocsc(), "NATURAL", 0.0, 1, 1)
        values = factors.solve(self._rewards[rows])
        excess = self._rewards - self._balance @ values
        gains = excess[:deciding] - excess[deciding : 2 * deciding]
        return Solution(polls, float(values[-1, 0]), gains[:, 0], -gains[:, 1], values)


@kernel
def _improve(
    starts: Ints,
    states: Ints,
    terms: Floats,
    costs: Floats,
    tie: float,
    values: Floats,
    polls: Flags,
) -> None:
    """A Gauss–Seidel sweep from the oldest age down, so that a long wait is found at once."""
    for state in range(len(polls) - 1, -1, -1):
        best = 0.0
        was_polled = polls[state]
        for is_poll in (False, True):
            row = state + is_poll * len(polls)
            excess = costs[row]
            leaving = 1.0
            for k in range(starts[row], starts[row + 1]):
                excess -= terms[k] * values[states[k]]
                leaving = terms[k] if states[k] == state else leaving
            least = 0.0 if is_poll == was_polled else tie + _TIE * abs(values[state])
            if excess < -least and excess / leaving < best:
                best = excess / leaving
                polls[state] = is_poll
        values[state] += best


# The Whittle index of every state of one problem: the highest price at which it is polled.

_LEAST_RISE = 1.05  # of the price, from one solution to the next
_MOST_RISE = 1e4  # over as many solutions as there are rungs
_NOTHING = 1e-6  # of the cost, as a price


def indices_of(chain: Chain, rungs: int) -> Floats:
    """The price rises in about so many steps, each of which ends the polls at some more ages.

    Under one policy the advantage of a poll is linear in the price, and its root is the index. A
    state that is not polled even for nothing has an index below 0, and lower if it is further off.
    """
    solver = Solver(chain)
    price = 0.0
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
        price = higher
        found = solver.solve(higher, found)
    last = _roots(found, price)
    indices[found.polls] = np.where(np.isfinite(last), last, price)[found.polls]
    return np.asarray(indices)


def _roots(found: Solution, price: float) -> Floats:
    """Infinite where a poll now saves the server time later."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(found.burden > 0, np.maximum(found.benefit / found.burden, price), np.inf)
