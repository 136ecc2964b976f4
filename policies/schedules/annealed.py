"""`annealed`: a pattern for each server that suits the objective and keeps the budgets."""

import functools
import hashlib
import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_env._jit.streams import new_streams
from aoi_env._util import checks, progress
from aoi_env._util.arrays import Floats, Ints
from aoi_env._util.errors import MAX_PATTERN_LENGTH
from aoi_env.features.travel import travel_times
from aoi_env.model.cost_curves import integrals
from aoi_env.model.links import idle_slot, lag
from aoi_env.model.schedules import Patterns, in_turns, spread
from aoi_env.model.system import System, objective_of
from aoi_env.theory.analysis import PATTERNS, pattern_figures, schedule_figures
from aoi_env.theory.rates import Pacing, equivalent_system, rates_at_bound
from policies import paired_runs
from policies.design_cache import cached
from policies.schedules import cyclic
from policies.schedules.annealing import Candidate, Counts, Options, Search, anneal_edits, evened
from policies.schedules.cyclic import CyclicPolicy, pattern_rule, spelled
from policies.trials import Trial, excesses, starts_needed

_STEPS = 300_000  # for each schedule
_FINAL_STEPS = 3_000_000  # for each finalist, at most
_FINALISTS = 4
_FINAL_RUNS = 12
_STEPS_PER_PASS = 30_000  # a longer schedule gets as many passes as one of this length
_MOST_STRETCH = 10  # of a run, for those passes
_LEAST_PASSES = 2


class Verdict(NamedTuple):
    """A schedule's figures. Its rank goes first by the budgets, and then by the objective."""

    excess: float  # over the budgets, as shares of them
    objective: float
    late: Floats  # each source's share of its `max_late` and of its duty cycle, less 1
    duty: Floats
    orders: list[Ints]

    @property
    def rank(self) -> tuple[float, float]:
        return round(self.excess, 9), self.objective


class Judge:
    """Scores by formula where one covers the objective and the budgets, and else by simulation."""

    def __init__(self, system: System, seed: int) -> None:
        self.system = system
        self._seed = seed
        self._has_formula = PATTERNS.holds(system)
        self._has_limits = np.isfinite(system.column("max_late", np.inf)).any()
        self.is_exact = self._has_formula and system.scores_aoi and not self._has_limits
        self._verdicts: dict[bytes, Verdict] = {}
        self._finalists: dict[bytes, Verdict] = {}

    def score(self, orders: list[Ints]) -> Verdict:
        """A search offers the same schedule many times, and it is simulated only once."""
        key = hashlib.sha256(np.concatenate(Patterns.of(orders)).tobytes()).digest()
        if key not in self._verdicts:
            new = self._verdict(orders, self._first_runs(orders))
            self._verdicts[key] = new._replace(orders=[])  # which may be very long
        verdict = self._verdicts[key]._replace(orders=orders)
        ranked = sorted((self._finalists | {key: verdict}).items(), key=lambda item: item[1].rank)
        self._finalists = dict(ranked[:_FINALISTS])
        return verdict

    def winner(self) -> list[Ints]:
        """The best few get longer runs, since the first of many is often just the luckiest."""
        finals = list(self._finalists.values())
        if not self.is_exact and len(finals) > 1:
            finals = self._final_verdicts(finals)
        best = min(finals, key=lambda verdict: verdict.rank)
        as_good = best.rank[0], best.objective * (1 + 1e-9)
        return min((v.orders for v in finals if v.rank <= as_good), key=lambda o: sum(map(len, o)))

    def _first_runs(self, orders: list[Ints]) -> list[Trial]:
        if self.is_exact:
            return []
        steps = _whole_run(_STEPS, sum(map(len, orders)))
        count = starts_needed(self.system, steps, False)
        seeds = range(self._seed * count, (self._seed + 1) * count)
        return [self._run(orders, steps // count, seed) for seed in seeds]

    def _final_verdicts(self, finalists: list[Verdict]) -> list[Verdict]:
        """Of those that do not fall surely behind. Each run has whole passes of every schedule."""
        schedules = [verdict.orders for verdict in finalists]
        longest = max(sum(map(len, orders)) for orders in schedules)
        steps = _whole_run(_FINAL_STEPS, longest)
        count = min(_FINAL_RUNS, steps // (_LEAST_PASSES * longest))
        rivals = [functools.partial(self._run, orders, steps // count) for orders in schedules]
        seeds = range((self._seed + 1) * _FINAL_RUNS, (self._seed + 1) * _FINAL_RUNS + count)
        has_own_duty = any((verdict.duty > -1).any() for verdict in finalists)
        has_budgets = self._has_limits or has_own_duty
        least_time = math.inf if has_budgets else paired_runs.time_for_outages(self.system)
        left = paired_runs.contenders(rivals, seeds, least_time)
        return [self._verdict(schedules[place], runs) for place, runs in left.items()]

    def _run(self, orders: list[Ints], steps: int, seed: int) -> Trial:
        return Trial.of(self.system, pattern_rule(orders, True), self.system.slots, steps, seed)

    def _verdict(self, orders: list[Ints], runs: list[Trial]) -> Verdict:
        system = self.system
        exact = schedule_figures(system, orders) if self._has_formula else None
        if exact and self.is_exact:
            trial = Trial(exact.aoi, np.zeros(len(system)), np.zeros(len(system)))
        else:
            trial = Trial.mean_of(runs)
        if exact:
            trial = trial._replace(duty=exact.source_sampling_rate * system.means)
        late, duty = excesses(system, trial, duty_is_exact=bool(exact))
        # A duty cycle is a hard limit and can always be kept, so it outweighs any lateness.
        excess = np.maximum(late, 0).sum() + 1e6 * np.maximum(duty - 1e-12, 0).sum()
        return Verdict(float(excess), trial.objective, late, duty, orders)


def _whole_run(steps: int, length: int) -> int:
    """A long schedule gets more steps, so that its run has several passes through it."""
    passes = min(steps // _STEPS_PER_PASS, _MOST_STRETCH * steps // length)
    return max(steps, length * max(passes, _LEAST_PASSES))


_ROUNDS = 14  # of tightening the budgets that a schedule misses
_MOST_GAP_STRETCH = 10.0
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
        self.system = system
        self.judge = judge
        self.effort = options.effort
        self.tolerance = _LOOSER * options.tolerance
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
                stretch = np.minimum(stretch * growth, _MOST_GAP_STRETCH)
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
        least = pacing.least[group]
        load = float((pacing.plain.slots[group] / gaps).sum())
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
        plain = pacing.plain
        used = counts > 0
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


_LAPS = 1, 2, 3, 4, 6, 8, 12, 24  # of a short tour, in the patterns that annealing starts from
_MOST_PAIRS = 5e7  # of places in a tour, that 2-opt tries in all
_ANNEALED_UP_TO = 400  # polls
_VISITS = 4e7  # polls visited for each start, at effort 1
_GOLDEN = (math.sqrt(5) - 1) / 2


def tours(system: System, plain: System, options: Options) -> list[Ints]:
    """Each server takes an arc of the tour. `plain` has the weights and polls, but no travel."""
    tour = _shortened(system, _by_nearest_neighbours(system))
    legs = travel_times(system)(np.roll(tour, 1), tour)
    tour = np.roll(tour, -legs.argmax())
    legs = np.roll(legs, -legs.argmax())
    loads = np.cumsum(np.sqrt(plain.weights[tour] * (plain.slots[tour] + legs)) + 1e-30)
    cuts = np.searchsorted(loads, loads[-1] * np.arange(1, system.servers) / system.servers) + 1
    spare = np.maximum.accumulate(cuts - np.arange(1, system.servers))
    cuts = np.minimum(spare, len(tour) - system.servers) + np.arange(1, system.servers)
    return [_one_tour(system, plain, _shortened(system, a), options) for a in np.split(tour, cuts)]


def _by_nearest_neighbours(system: System) -> Ints:
    tour = np.arange(len(system))
    times = travel_times(system)
    for k in range(1, len(tour)):
        nearest = k + int(times(tour[k - 1], tour[k:]).argmin())
        tour[[k, nearest]] = tour[[nearest, k]]
    return tour


def _shortened(system: System, tour: Ints) -> Ints:
    """2-opt: a stretch is reversed wherever that saves time. The two directions may differ."""
    tour = tour.copy()
    times = travel_times(system)
    size = len(tour)
    for _ in range(int(min(20, _MOST_PAIRS // size**2))):
        before = tour.copy()
        for first in range(1, size - 1):
            stretch = tour[first:]
            after = np.append(tour[first + 1 :], tour[0])
            within = np.cumsum(times(stretch[1:], stretch[:-1]) - times(stretch[:-1], stretch[1:]))
            ends = (
                times(tour[first - 1], stretch) + times(stretch[0], after) - times(stretch, after)
            )
            change = ends + np.append(0, within) - ends[0]
            if change[last := int(change.argmin())] < -1e-9 * ends.max():
                stretch[: last + 1] = stretch[last::-1].copy()
        if (tour == before).all():
            break
    return tour


def _one_tour(system: System, plain: System, tour: Ints, options: Options) -> Ints:
    sources = [plain.sources[n] for n in tour]
    if len(tour) == 1 or not any(source.weight for source in sources):
        return tour
    alone = System(sources, plain.poll_time)
    times = travel_times(system)
    longest = max(options.longest(len(system)) * len(tour) // len(system), len(tour))

    def aoi(order: Ints) -> float:
        return pattern_figures(alone, order, times(tour[order], tour[np.roll(order, -1)])).aoi

    rates = rates_at_bound(alone)
    found = [_laps(rates / rates.max(), count) for count in _LAPS]
    found = [order for order in found if len(order) <= longest]
    stream = new_streams(np.random.default_rng(options.seed), 1)
    for start in [order for order in found if len(order) <= _ANNEALED_UP_TO]:
        room = min(longest, 2 * len(start) + 8)
        travel = times(tour[:, None], tour)
        for _ in range(math.ceil(options.effort)):
            tries = int(min(options.effort, 1) * _VISITS / (len(start) + 2 * len(tour) + 40))
            temperatures = aoi(start) / len(start) * np.geomspace(0.15, 0.003, tries)
            found.append(anneal_edits(alone, start, room, temperatures, stream, travel))
    values = [aoi(order) for order in found]
    good = (
        o for o, v in zip(found, values, strict=True) if v <= min(values) * (1 + options.tolerance)
    )
    return np.asarray(tour[min(good, key=len)])


def _laps(shares: Floats, count: int) -> Ints:
    """Each source is polled in its share of the laps, evenly, and in at least one."""
    polls = np.maximum(np.round(shares * count), 1)
    due = np.floor(
        np.arange(count + 1)[:, None] * polls / count + np.arange(len(polls)) * _GOLDEN % 1
    )
    return np.nonzero(np.diff(due, axis=0))[1]


def annealed(
    system: System,
    max_length: int | None = None,
    effort: float = 1.0,
    seed: int = 0,
    tolerance: float = 2e-4,
) -> CyclicPolicy:
    """A pattern close to the age-agnostic bound, or as good as budgets and deadlines allow.

    `effort` scales the work. Of the patterns within `tolerance` of the best AoI found, the
    shortest wins, provided that it is no worse than the paper's designers or exhaustive search.
    Under another objective, short runs choose between patterns that are made for it.
    Where no design keeps the budgets, it gives the one that misses them least.
    """
    if max_length is not None:
        max_length = checks.whole("max_length", max_length, len(system), MAX_PATTERN_LENGTH)
    options = Options(
        max_length,
        checks.non_negative("effort", effort, most=100),
        checks.whole("seed", seed, 0),
        checks.non_negative("tolerance", tolerance, most=1),
    )
    orders = cached("annealed", system, tuple(options), lambda: _design(system, options))
    return CyclicPolicy(system, spelled(system, orders) if needs_pacing(system) else orders)


def _design(system: System, options: Options) -> list[Ints]:
    with progress.task("designing"):
        orders = _for_the_ages(system, options)
        is_paced = needs_pacing(system)
        if not is_paced and system.features.isdisjoint(("outage", "servers")):
            return orders
        judge = Judge(system, options.seed)
        for rival in (in_turns(system), orders):
            judge.score(rival)
        if "travel" in system.features and not system.scores_aoi:
            judge.score(tours(system, _by_slope(system, orders), options))
        if is_paced:
            BudgetSearch(system, judge, options).run(orders)
        return judge.winner()


def _for_the_ages(system: System, options: Options) -> list[Ints]:
    """The least weighted AoI with no waiting, whatever the objective and the budgets."""
    plain = equivalent_system(system)
    if "travel" in system.features:
        return tours(system, plain, options)
    if system.servers == 1:
        return [_one_server(plain, options, system.scores_aoi)]
    orders = []
    for group in divided(rates_at_bound(plain) * plain.slots, system.servers):
        sources = [plain.sources[n] for n in group]
        share = options.max_length and options.max_length * len(group) // len(system)
        if any(source.weight for source in sources):
            subsystem = replace(plain, sources=tuple(sources))
            group = group[
                _one_server(subsystem, options._replace(max_length=share), system.scores_aoi)
            ]
        orders.append(group)
    return orders


def _by_slope(system: System, orders: list[Ints]) -> System:
    """The system whose weights are what a longer gap adds to the costs, near these patterns'."""
    plain = equivalent_system(system)
    figures = schedule_figures(system, orders)
    gaps = 1 / figures.source_sampling_rate
    spans = gaps[:, None] * [1, 2]
    means = integrals(system, objective_of(system), system.means + lag(system), spans) / spans
    slopes = system.weights * np.diff(means)[:, 0] / gaps
    if not slopes.max() > 0:
        return plain
    weights = np.maximum(slopes / slopes.max(), 1e-4).tolist()
    sources = (replace(s, weight=w) for s, w in zip(plain.sources, weights, strict=True))
    return replace(plain, sources=tuple(sources))


def _one_server(plain: System, options: Options, scores_aoi: bool) -> Ints:
    """Under another objective it is only a rival, and the last bit of AoI is of no use."""
    size = len(plain)
    longest = options.max_length or MAX_PATTERN_LENGTH
    if size == 1 or longest == size:
        return np.arange(size)
    if size == 2 and not plain.loss.any() and plain.weights.all():
        return np.repeat([0, 1], [min(cyclic.best_run(plain, n), longest - 1) for n in (0, 1)])
    search = Search(plain, options)
    return search.run(longest) if scores_aoi else search.run_roughly()
