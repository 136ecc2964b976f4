"""The lower bound: `Σ g_n(λ) − λ · servers` at the best price λ.

Each source is given at least what a scheduler could know and do. Its problem keeps one of its
outages, samples and channel, and has the others at their best; the worst of these counts.
A queue is a buffer of the newest sample, and travel is free.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from aoi_env._support import progress
from aoi_env.extensions.feature import is_built_in
from aoi_env.model.source import Source
from aoi_env.model.system import System, modelled_sources, objective_of
from aoi_env.theory.bounds import ANY_POLICY, bound_for_any
from aoi_env.theory.relaxation.chains import Resolution, chain_of
from aoi_env.theory.relaxation.problems import Axis, Problem, age_grid, problems_of, usual_gaps
from aoi_env.theory.relaxation.solver import Solution, Solver

log = logging.getLogger(__name__)

MARGIN = 0.002  # given up, beside twice the difference between two grids
_LEAST_SHARE = 1e-6  # of the time late, given up too
_MOST_PROBLEMS, _MOST_AT_FULL_SIZE = 2000, 10
_COARSE, _LEAST_SIZE = 0.25, 0.15  # as shares of a grid's states
_RUNG = 2 ** (1 / 8)  # between the prices at which a problem is solved
_LOWEST, _HIGHEST = -240, 400  # rungs from the first guess; below them the price is 0
_FINE = {
    Axis.NONE: Resolution(1200, 16, 48, 1),
    Axis.PHASE: Resolution(240, 6, 48, 4),
    **dict.fromkeys((Axis.LINK, Axis.LOOKED, Axis.GAIN), Resolution(140, 3, 48, 1)),
}


class _Curve:
    """A problem's least cost by the price. It is concave, so a chord between rungs lies below."""

    def __init__(self, problem: Problem, gaps: list[float], size: float) -> None:
        points, bins, cost_bins, phases = _FINE[problem.axis]
        points = round(points * size ** (0.5 if problem.axis.is_an_age else 1))
        bins, phases = (max(2, round(each * size**0.25)) for each in (bins, phases))
        resolution = Resolution(points, bins, cost_bins, phases)
        self._solver = Solver(chain_of(problem, age_grid(problem, points, *gaps), resolution))
        self._solved: dict[float, Solution] = {}

    def at(self, price: float) -> tuple[float, float]:
        """The least cost, with the price; and its slope, which is the usage."""
        if price == 0:
            return self._solution(0.0).cost, self._solution(0.0).usage
        rung = math.floor(math.log(price, _RUNG))
        low, high = _RUNG**rung, _RUNG ** (rung + 1)
        below, above = (self._solution(p).cost + p * self._solution(p).usage for p in (low, high))
        slope = (above - below) / (high - low)
        return below + slope * (price - low), slope

    def price_for(self, usage: float, first: float) -> float:
        return _root(lambda price: self.at(price)[1] - usage, first)

    def _solution(self, price: float) -> Solution:
        if price not in self._solved:
            nearest = min(self._solved, key=lambda p: abs(p - price) / (p + price), default=None)
            self._solved[price] = self._solver.solve(price, self._solved.get(nearest))  # type: ignore[arg-type]
        return self._solved[price]


class _Relaxation:
    """Sources that are alike in weight too are counted, and solved once."""

    def __init__(self, system: System) -> None:
        self.servers, gaps = system.servers, usual_gaps(system)
        self.counts: dict[tuple[float, float, tuple[Problem, ...]], int] = {}
        self.gaps: dict[Problem, list[float]] = {}
        round_time = float(system.slots.sum()) / system.servers
        for n, problem in enumerate(problems_of(system)):
            if weight := float(system.weights[n]):
                source = modelled_sources(system)[n]
                eased = tuple(_eased(system, source, problem))
                key = weight, _most_usage(system, source), eased
                self.counts[key] = self.counts.get(key, 0) + 1
                for each in eased:
                    shortest, longest = self.gaps.get(each, [round_time / 4, round_time])
                    self.gaps[each] = [min(shortest, gaps[n]), max(longest, gaps[n])]
        self.first_price = max(
            sum(
                count * weight * float(eased[0].curve.at(round_time + eased[0].lag) or 1e-3)
                for (weight, _, eased), count in self.counts.items()
            )
            / self.servers,
            1e-100,
        )

    def bound(self) -> float:
        size = min(max(_MOST_AT_FULL_SIZE / len(self.gaps), _LEAST_SIZE), 1.0)
        coarse = {p: _Curve(p, gaps, _COARSE * size) for p, gaps in self.gaps.items()}
        own = {key: self._own_prices(key, coarse) for key in self.counts}
        price = _root(lambda p: self._total(coarse, own, p)[1], self.first_price)
        fine = {p: _Curve(p, gaps, size) for p, gaps in self.gaps.items()}
        rough, close = (self._total(curves, own, price)[0] for curves in (coarse, fine))
        return (close - 2 * abs(close - rough)) * (1 - MARGIN)

    def _own_prices(self, key: Any, curves: dict[Problem, _Curve]) -> list[float]:
        """For each of a source's problems, the price that keeps it within its credit."""
        weight, most, eased = key
        if most >= 1:
            return [0.0] * len(eased)
        first = self.first_price / weight
        return [curves[each].price_for(most, first) for each in eased]

    def _total(self, curves: Any, own: Any, price: float) -> tuple[float, float]:
        """The bound at a price, and its slope."""
        total, slope = -price * self.servers, -float(self.servers)
        for key, count in self.counts.items():
            (weight, most, eased), found = key, []
            for problem, least in zip(eased, own[key], strict=True):
                paid = max(price / weight, least)
                cost, usage = curves[problem].at(paid)
                found.append((weight * cost - (weight * paid - price) * most, min(usage, most)))
            total, slope = total + count * max(found)[0], slope + count * max(found)[1]
        return total, slope


def _root(slope: Callable[[float], float], first: float) -> float:
    """The price at which a falling slope passes 0, to within a rung."""
    if slope(0.0) <= 0:
        return 0.0
    low, high, stride, rung = float(_LOWEST), float(_HIGHEST), 8, 0.0
    while high - low > 0.25:
        if slope(first * _RUNG**rung) > 0:
            low, rung = rung, min(rung + stride, (rung + high) / 2)
        else:
            high, rung = rung, max(rung - stride, (rung + low) / 2)
        stride *= 2
    return float(first * _RUNG**rung)


def _eased(system: System, source: Source, problem: Problem) -> Iterator[Problem]:
    """Problems that are each no harder than the source's own."""
    is_linear = problem.cost == "x**1.0" and not problem.tick
    is_fresh = not (problem.period or problem.gap)
    if source.queue:  # whose head may be any sample, so that the age does not tell the phase
        problem = replace(problem, period=0.0)
    best = replace(problem, gap=0.0, hides_relay=bool(source.relay_loss and is_linear and is_fresh))
    if channel := source.channel:
        yield replace(best, channel=channel, axis=Axis.PHASE, period=0.0, hides_relay=False)
        loss = 1 - (1 - problem.loss) * (1 - min(channel["loss"]))
        best = replace(best, loss=loss, slowdown=min(channel["slowdown"]))
    if source.outage_share:
        outages = {"outage_share": source.outage_share, "outage_time": source.outage_time}
        yield replace(best, axis=Axis.LINK, **outages)
    if problem.gap:
        is_told = "samples" in system.observed or source.queue or source.relay_loss
        # A Bernoulli sample is up to a tick fresher than the Poisson one behind it.
        lag = problem.lag - problem.tick * (source.arrivals == "bernoulli")
        yield replace(best, gap=problem.gap, lag=lag, axis=Axis.GAIN if is_told else Axis.LOOKED)
    yield best


def _most_usage(system: System, source: Source) -> float:
    """The share of a server's time that its credit can pay for."""
    if source.max_credit is None:
        return 1.0
    airtime = source.service.mean * (min(source.channel["slowdown"]) if source.channel else 1.0)
    longest = system.poll_time + max(airtime, source.timeout or 0.0)
    if source.timeout and not (source.outage_share or source.channel):
        longest = system.poll_time + airtime + source.loss * (source.timeout - airtime)
    return min(1.0, float(source.duty_cycle * longest / airtime))


def relaxed_bound(system: System) -> float | None:
    if system.replays or not all(map(is_built_in, system.extensions)):
        return None
    plain = bound_for_any(system) if system.scores_aoi and ANY_POLICY.holds(system) else None
    relaxation = _Relaxation(system)
    if len(relaxation.gaps) > _MOST_PROBLEMS:
        log.info(f"{system.name} has too many sources that differ to solve each one's problem")
        return plain
    with progress.task("bounding the objective"):
        found = relaxation.bound() - _LEAST_SHARE * objective_of(system).is_share
    return max(found, plain or 0.0)
