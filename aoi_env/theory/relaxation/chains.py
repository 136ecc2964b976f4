"""A source's problem on a grid, as a semi-Markov decision process with sparse transitions.

In a deciding state the source waits for the next point, or is polled. A poll that delivers leads
to a state in service, which has no choice, and is all that leads back to young ages. A state that
falls between points is shared among them, so that its mean is kept.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from aoi_env._support.arrays import Floats, Ints
from aoi_env.extensions.channel import transitions_of
from aoi_env.model.quadrature import Atoms, service_nodes
from aoi_env.theory.relaxation.problems import Axis, Problem

_FORGOTTEN = 12.0  # mean gaps, within which a Poisson sample has surely come
_LOOKS = 5, 2  # points for the age of the newest sample: at a poll, and after one


class Resolution(NamedTuple):
    points: int  # of the age
    bins: int  # of the service time, in the transitions
    cost_bins: int  # and in the costs
    phases: int


class Chain(NamedTuple):
    """A row for each wait, then for each poll, and then for each state in service."""

    ages: Floats
    places: Ints  # of each deciding state: its age's point, its second axis and its mode
    moves: Any  # the chances of each row's next state
    costs: Floats
    times: Floats
    usage: Floats  # of the server's time


def chain_of(problem: Problem, ages: Floats, resolution: Resolution) -> Chain:
    return _Builder(problem, ages, resolution).chain()


def cell_of(ages: Floats, values: Any) -> tuple[Ints, Floats]:
    """The point below each value, and the share of the way to the next."""
    low = np.clip(np.searchsorted(ages, values, side="right") - 1, 0, len(ages) - 2)
    return low, np.clip((values - ages[low]) / (ages[low + 1] - ages[low]), 0.0, 1.0)


def _newest_within(spans: Any, gap: float, points: int) -> Iterator[tuple[Floats, Floats]]:
    """Ages of the newest Poisson sample with chances that sum to that of any in the span."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    ages = np.multiply.outer((nodes + 1) / 2, np.minimum(spans, _FORGOTTEN * gap))
    chances = weights.reshape(-1, *[1] * np.ndim(spans)) * np.exp(-ages / gap)
    some = -np.expm1(-spans / gap)
    chances *= some / chances.sum(axis=0)
    mean = gap * some - (1 - some) * spans  # times `some`; the points are stretched to keep it
    ages *= np.clip(mean / np.maximum((chances * ages).sum(axis=0), 1e-300), 0.0, 2.0)
    return zip(np.minimum(ages, spans), chances, strict=True)


class _Builder:
    def __init__(self, problem: Problem, ages: Floats, resolution: Resolution) -> None:
        self.problem, self.ages, self.axis = problem, ages, problem.axis
        self.nodes, self.cost_nodes = (service_nodes(problem.service, n) for n in resolution[1:3])
        channel = problem.channel or {}
        self.modes = 2 if self.axis is Axis.LINK else len(channel.get("loss", [0]))
        self.slowdown = np.array(channel.get("slowdown", [problem.slowdown] * self.modes))
        lost = [0.0, 1.0] if self.axis is Axis.LINK else channel.get("loss", [0.0])
        self.success = (1 - problem.loss) * (1 - np.array(lost))
        self.phases = resolution.phases if self.axis is Axis.PHASE else 1
        self.phase_step = channel.get("period", np.inf) / self.phases
        widths = (
            np.arange(len(ages)) + 1 if self.axis.is_an_age else np.full(len(ages), self.phases)
        )
        self.starts = np.append(0, np.cumsum(widths))
        points = np.repeat(np.arange(len(ages)), widths)
        seconds = np.arange(len(points)) - self.starts[points]
        self.point, self.second = (np.repeat(each, self.modes) for each in (points, seconds))
        self.mode = np.tile(np.arange(self.modes), len(points))
        self.deciding = len(self.mode)
        oldest = np.inf if problem.gap or problem.hides_relay else problem.period
        self.sample_ages = ages[: int(np.searchsorted(ages, oldest)) + 1]
        self.serving = len(self.sample_ages) * self.phases * self.modes
        self.costs, self.times, self.usage = np.zeros((3, 2 * self.deciding + self.serving))
        self.entries: list[list[Any]] = []

    def chain(self) -> Chain:
        self._waits()
        self._polls()
        self._services()
        rows, columns, chances = map(np.concatenate, zip(*self.entries, strict=True))
        shape = len(self.costs), self.deciding + self.serving
        moves = scipy.sparse.csr_array((chances, (rows, columns)), shape)
        places = np.array([self.point, self.second, self.mode])
        return Chain(self.ages, places, moves, self.costs, self.times, self.usage)

    def _second_values(self) -> Floats:
        return np.asarray(self.ages[self.second] if self.axis.is_an_age else self.second, float)

    def _cost(self, ages: Any, durations: Any) -> Floats:
        """Beyond the grid the cost stays level, which errs on the low side."""
        curve, lag, last = self.problem.curve, self.problem.lag, self.ages[-1]
        within = np.clip(last - ages, 0.0, durations)
        unborn = np.clip(-lag - ages, 0.0, durations)
        level, first = curve.at(np.array([last + lag, 0.0]))
        return np.asarray(
            curve.over(ages + lag, within) + (durations - within) * level + unborn * first
        )

    def _waits(self) -> None:
        rows, age, second = np.arange(self.deciding), self.ages[self.point], self._second_values()
        steps = np.diff(self.ages)
        step = np.minimum(np.append(steps, steps.max())[self.point], self.phase_step)
        none = np.exp(-step / self.problem.gap) if self.axis is Axis.GAIN else np.ones(len(rows))
        self.costs[rows], self.times[rows] = none * self._cost(age, step), none * step
        self._land(rows, none, self.mode, step, age + step, second)
        if self.axis is Axis.GAIN:  # a sample ends the wait, as it may be polled at once
            some = -np.expm1(-step / self.problem.gap)
            until = np.clip(self.problem.gap - step * none / some, 0.0, step)
            self.costs[rows] += some * self._cost(age, until)
            self.times[rows] += some * until
            self._land(rows, some, self.mode, until, age + until, age + until)

    def _polls(self) -> None:
        problem, age, second = self.problem, self.ages[self.point], self._second_values()
        rows = self.deciding + np.arange(self.deciding)
        meetings = [(self.mode, np.ones(self.deciding))]
        if self.axis is Axis.LINK:
            share = problem.outage_share
            kept = np.exp(-(age - second) / (problem.outage_time * (1 - share)))
            down, second = share + (self.mode - share) * kept, age
            meetings = [(0 * self.mode, 1 - down), (0 * self.mode + 1, down)]
        dropped = 0.0 if problem.hides_relay else problem.relay_loss
        timed_out = Atoms(np.array([problem.timeout]), np.ones(1))
        for mode, chance in meetings:
            replies = chance * self.success[mode]
            self._deliver(rows, replies * (1 - dropped), mode, second)
            silent = (chance - replies) * bool(problem.timeout)
            self._fail(rows, chance - replies * (1 - dropped) - silent, mode, second, None)
            self._fail(rows, silent, mode, second, timed_out)

    def _charge(
        self, rows: Ints, chance: Floats, mode: Ints, durations: Floats, chances: Any
    ) -> None:
        """`durations` has a row for each mode."""
        costs = self._cost(self.ages[:, None, None], durations[None]) @ chances
        self.costs[rows] += chance * costs[self.point, mode]
        self.times[rows] += chance * (durations @ chances)[mode]
        self.usage[rows] += chance * (durations @ chances)[mode]

    def _fail(
        self, rows: Ints, chance: Floats, mode: Ints, second: Floats, fixed: Atoms | None
    ) -> None:
        if not (chance > 1e-15).any():
            return
        factors = np.ones(self.modes) if fixed else self.slowdown
        times, chances = fixed or self.cost_nodes
        self._charge(rows, chance, mode, self.problem.poll_time + np.outer(factors, times), chances)
        times, chances = fixed or self.nodes
        elapsed = self.problem.poll_time + np.outer(times, factors[mode])
        age = self.ages[self.point] + elapsed
        self._land_later(rows, np.outer(chances, chance), mode, elapsed, age, second)

    def _deliver(self, rows: Ints, chance: Floats, mode: Ints, second: Floats) -> None:
        times, chances = self.cost_nodes
        self._charge(rows, chance, mode, np.outer(self.slowdown, times), chances)
        age, problem = self.ages[self.point], self.problem
        phase = self.second * (self.axis is Axis.PHASE)
        for sample_age, share in self._sample_ages(age, second):
            if problem.hides_relay:
                sample_age = sample_age + problem.relay_loss * (age - sample_age)
            low, part = cell_of(self.ages, sample_age)
            for point, weight in ((low, 1 - part), (low + 1, part)):
                state = self.deciding + (point * self.phases + phase) * self.modes + mode
                self._add(rows, state, chance * share * weight)

    def _sample_ages(self, age: Floats, second: Floats) -> Iterator[tuple[Floats, Any]]:
        """Of what a poll gets, with their chances. One as old as the age is no news."""
        period, gap = self.problem.period, self.problem.gap
        if self.axis is Axis.GAIN:
            yield age - second, 1.0
        elif self.axis is Axis.LOOKED:
            yield age, np.exp(-(age - second) / gap)
            yield from _newest_within(age - second, gap, _LOOKS[0])
        else:
            yield age - period * np.floor(age / period + 1e-9) if period else 0 * age, 1.0

    def _services(self) -> None:
        numbers, poll_time = np.arange(self.serving), self.problem.poll_time
        rows = 2 * self.deciding + numbers
        point, phase, mode = np.unravel_index(
            numbers, (len(self.sample_ages), self.phases, self.modes)
        )
        sampled = self.sample_ages[point]
        times, chances = self.nodes if self.serving > self.phases * self.modes else self.cost_nodes
        served = np.outer(times, self.slowdown[mode])
        self.costs[rows] = chances @ self._cost(sampled + served, poll_time + 0 * served)
        self.times[rows] = self.usage[rows] = poll_time
        second = sampled * (self.axis is not Axis.GAIN) if self.axis.is_an_age else phase
        elapsed = served + poll_time
        self._land_later(rows, chances[:, None], mode, elapsed, sampled + elapsed, second)

    def _land_later(
        self, rows: Any, chance: Any, mode: Any, elapsed: Any, age: Any, second: Any
    ) -> None:
        """Samples may have come meanwhile."""
        if self.axis is Axis.GAIN:
            for sample_age, share in _newest_within(elapsed, self.problem.gap, _LOOKS[1]):
                self._land(rows, chance * share, mode, elapsed, age, age - sample_age)
            chance = chance * np.exp(-elapsed / self.problem.gap)
        self._land(rows, chance, mode, elapsed, age, second)

    def _land(self, *given: Any) -> None:
        """For a channel, `second` is the phase at the start, as a number of its steps."""
        rows, chance, mode, elapsed, age, second = (a.ravel() for a in np.broadcast_arrays(*given))
        beyond = np.maximum(age - self.ages[-1], 0.0)
        low, part = cell_of(self.ages, age - beyond)
        corners: list[Any] = [(self.starts[low], 1 - part), (self.starts[low + 1], part)]
        if (
            self.axis.is_an_age
        ):  # on the triangle that holds it, so that no corner is beyond its age
            side, way = cell_of(self.ages, np.clip(second, 0.0, age) - beyond)
            is_above = way > part
            middle = np.where(is_above, self.starts[low] + side + 1, self.starts[low + 1] + side)
            corners = [
                (self.starts[low] + side, 1 - np.maximum(part, way)),
                (middle, np.abs(part - way)),
                (self.starts[low + 1] + side + 1, np.minimum(part, way)),
            ]
        if not self.problem.channel:
            for place, share in corners:
                self._add(rows, place * self.modes + mode, chance * share)
            return
        steps = second * (self.axis is Axis.PHASE) + np.minimum(elapsed / self.phase_step, 1e15)
        whole = np.floor(steps + 1e-9).astype(int)
        for reached, weight in ((whole, 1 - (steps - whole)), (whole + 1, steps - whole)):
            moved = self._after_moves(reached // self.phases, mode) * (chance * weight)[:, None]
            for place, share in corners:
                states = (place + reached % self.phases)[:, None] * self.modes + np.arange(
                    self.modes
                )
                self._add(rows[:, None], states, moved * share[:, None])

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
