"""Patterns for duty cycles, deadlines, other costs and waiting: from paced gaps to slots."""

import heapq
import math
from collections.abc import Iterator

import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.streams import new_streams
from aoi_env.model.links import idle_slot
from aoi_env.model.schedules import spread
from aoi_env.model.system import System
from aoi_env.theory.analysis import pattern_figures
from aoi_env.theory.equivalent import equivalent_system
from aoi_env.theory.pacing import Pacing
from policies.schedules.annealing.counts import Counts
from policies.schedules.annealing.judging import Judge, Verdict
from policies.schedules.annealing.search import Candidate, Options, evened

_ROUNDS, _MOST_STRETCH = 14, 10.0
_MOST_UNASKED = 10_000_000  # slots
_SWAPS = 1_000_000
_CYCLES = 2.0 ** np.arange(-3, 7.1, 1 / 16)  # in longest gaps
_PER_RUNG = 16
LARGE = 300  # sources, above which simulating schedules of several lengths would take minutes
_LOOSER = 25  # times the tolerance, as rounding down to a duty cycle shrinks slowly with the length


def needs_pacing(system: System) -> bool:
    """Whether the design has a budget or an objective other than the AoI, or may gain by waits."""
    if not system.scores_aoi or np.isfinite(system.column("max_late", np.inf)).any():
        return True
    if "duty_cycle" in system.features:
        return True
    if not system.idle_time:
        return False
    plain = equivalent_system(system)  # waiting pays only where a poll is mostly variance
    return bool(Pacing(plain).best().load < 0.99 or system.servers > 1)


def _room_for_waits(system: System) -> int:
    """A length in which the source that rests longest fits, with every wait."""
    duty = system.column("duty_cycle")
    longest = float((system.means / duty)[duty < 1].max(initial=0.0))
    return int(min(1.5 * system.servers * longest / idle_slot(system), _MOST_UNASKED))


def divided(loads: Floats, servers: int) -> list[Ints]:
    """Each server's sources: the heaviest go first, each to the server with least to do."""
    heap: list[tuple[float, int, int, list[int]]] = [(0.0, 0, k, []) for k in range(servers)]
    shares = np.round(loads / loads.sum(), 9)  # so that the time unit breaks no tie
    for n in np.argsort(-shares, kind="stable").tolist():
        load, count, server, members = heap[0]
        members.append(n)
        heapq.heapreplace(heap, (round(load + shares[n], 9), count + 1, server, members))
    return [np.sort(members) for *_, members in sorted(heap, key=lambda entry: entry[2])]


class BudgetSearch:
    """Offers the judge schedules of many lengths, and tightens whatever the best one misses."""

    def __init__(self, system: System, judge: Judge, options: Options) -> None:
        self.system, self.judge = system, judge
        self.effort, self.tolerance = options.effort, _LOOSER * options.tolerance
        usual = options.longest(len(system))
        self.max_length = options.max_length or max(usual, _room_for_waits(system))
        self.stream = new_streams(np.random.default_rng(options.seed), 1)
        self.idle = idle_slot(system)

    def run(self, unpaced: list[Ints]) -> None:
        stretch, caution = np.ones((2, len(self.system)))
        pacing = Pacing(self.system)
        self._offer_padded(pacing, [np.unique(order) for order in unpaced])
        if "credit" in self.system.features:  # at exactly its limit, a source is often in debt
            for margin in (1.05, 1.15):
                self._offer(Pacing(self.system, margin), caution)
        for _ in range(_ROUNDS):
            late, duty = self._offer(pacing, caution)
            if (late <= 0).all() and (duty <= 1e-12).all():
                return
            caution = caution * np.where(late > 0, np.clip(1 + late / 10, 1.04, 1.25), 1)
            if (duty > 1e-12).any():
                growth = np.where(duty > 1e-12, 1.005 + duty, 1)
                stretch = np.minimum(stretch * growth, _MOST_STRETCH)
                pacing = Pacing(self.system, stretch)

    def _offer_padded(self, pacing: Pacing, groups: list[Ints]) -> None:
        """Round robin, with the waits that its duty cycles need."""
        counts = [self._with_waits(pacing, group, np.ones_like(group), 0.0) for group in groups]
        if sum(map(np.sum, counts)) <= max(self.max_length, len(self.system)):
            self._score(pacing, groups, counts)

    def _offer(self, pacing: Pacing, caution: Floats) -> tuple[Floats, Floats]:
        """Scores schedules at the paced gaps. Returns how far the best one exceeds each budget."""
        gaps = pacing.best(caution).gaps
        groups = divided(pacing.plain.slots / gaps, self.system.servers)
        ladders = [self._ladder(pacing, group, gaps[group]) for group in groups]
        verdicts = []
        for rung in range(max(map(len, ladders))):
            counts = [ladder[min(rung, len(ladder) - 1)] for ladder in ladders]
            verdicts.append(self._score(pacing, groups, counts))
        best = min(verdicts, key=lambda verdict: verdict.rank)
        return best.late, best.duty

    def _score(self, pacing: Pacing, groups: list[Ints], counts: list[Ints]) -> Verdict:
        pairs = zip(groups, counts, strict=True)
        return self.judge.score([self._order(pacing, *pair) for pair in pairs])

    def _ladder(self, pacing: Pacing, group: Ints, gaps: Floats) -> list[Ints]:
        """Counts of polls, and last of waits: the best at each doubling of the length."""
        limit = max(self.max_length * len(group) // len(self.system), len(group))
        is_limited = np.isfinite(self.system.column("max_late", np.inf)[group])
        rungs: dict[int, tuple[float, Ints]] = {}
        for k, counts in self._roundings(pacing, group, gaps, limit):
            cycle = counts[:-1] @ pacing.plain.slots[group] + counts[-1] * self.idle
            rounded_gaps = cycle / counts[:-1]
            overrun = np.maximum(rounded_gaps / gaps - 1, 0)[is_limited].sum()
            cost = pacing.cost_of(group, rounded_gaps) * (1 + 3 * overrun)
            if cost < rungs.get(k // _PER_RUNG, (np.inf,))[0] * (1 - 1e-9):
                rungs[k // _PER_RUNG] = cost, counts
        if not rungs:  # even round robin's waits do not fit
            return [np.append(np.ones(len(group), int), limit - len(group))]
        enough = min(cost for cost, _ in rungs.values()) * (1 + self.tolerance)
        ladder: list[Ints] = []
        for cost, counts in rungs.values():
            ladder += [] if ladder and np.array_equal(counts, ladder[-1]) else [counts]
            if cost <= enough:
                break
        return ladder[-1:] if self.judge.is_exact or len(self.system) > LARGE else ladder[-6:]

    def _roundings(
        self, pacing: Pacing, group: Ints, gaps: Floats, limit: int
    ) -> Iterator[tuple[int, Ints]]:
        least, load = pacing.least[group], float((pacing.plain.slots[group] / gaps).sum())
        may_wait = bool(self.system.idle_time) or (gaps <= least * (1 + 1e-9)).any()
        for k, cycle in enumerate(gaps.max() * _CYCLES):
            polls = np.round(cycle / gaps + 1e-9)
            polls = np.minimum(polls, np.floor(cycle / np.maximum(least, 1e-30 * cycle) + 1e-9))
            polls = np.maximum(polls, 1).astype(int)
            for wanted in (0.0, cycle) if may_wait and load < 0.99 else (0.0,):
                if (counts := self._with_waits(pacing, group, polls, wanted)).sum() <= limit:
                    yield k, counts

    def _with_waits(self, pacing: Pacing, group: Ints, polls: Ints, wanted: float) -> Ints:
        busy = float(polls @ pacing.plain.slots[group])
        needed = math.ceil(((polls * pacing.least[group]).max() * (1 - 1e-13) - busy) / self.idle)
        return np.append(polls, min(max(0, needed, round((wanted - busy) / self.idle)), 2**40))

    def _order(self, pacing: Pacing, group: Ints, counts: Ints) -> Ints:
        """A wait is a steady source of weight 0. The others weigh as their counts imply."""
        plain, used = pacing.plain, counts > 0
        slots = np.append(plain.slots[group], self.idle)[used]
        weights = np.append(counts[:-1] ** 2.0 * plain.slots[group], 0)[used]
        loss = np.append(plain.loss[group], 0)[used]
        steady = System.from_moments(weights / weights.max(), slots, 0, loss=loss)
        rung = Counts.of(steady, counts[used])
        pattern = spread(steady, rung.polls)
        start = Candidate(pattern, pattern_figures(steady, pattern).aoi)
        if self.effort and start.aoi > rung.floor * (1 + 1e-5):
            pattern = evened(steady, rung, start, _SWAPS, self.effort, self.stream)
        order: Ints = np.append(group, len(self.system))[pattern]
        return order
