"""The search for a pattern: ideal rates, whole counts, an even spread, and then annealing."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aoi_env._jit.addresses import words_at
from aoi_env._jit.compiled import helper, kernel, signed, unsigned
from aoi_env._jit.streams import exponential, new_streams, uniform
from aoi_env._util import progress
from aoi_env._util.arrays import Floats, Ints, Records, Streams
from aoi_env._util.errors import MAX_PATTERN_LENGTH, NotApplicableError
from aoi_env.model.schedules import spread
from aoi_env.model.system import System
from aoi_env.theory.analysis import gap_squares, pattern_figures
from aoi_env.theory.bounds import age_agnostic_bound
from aoi_env.theory.rates import rates_at_bound, staleness_costs
from policies.schedules import insertion_search, probabilistic
from policies.schedules.insertion_search import TIE

_RUNG = math.sqrt(2)
_SCALES_PER_RUNG = 24


class Counts(NamedTuple):
    """How often a pattern polls each source."""

    polls: Ints  # per source
    floor: float  # the AoI with perfectly even gaps, which no order of these polls beats

    @classmethod
    def of(cls, system: System, polls: Ints) -> "Counts":
        cycle = polls @ system.slots
        waiting = cycle * np.sum(staleness_costs(system) / polls)
        variance = polls @ system.variances / (2 * cycle)
        return cls(polls, float(system.weights @ system.means + waiting + variance))


def ladder(system: System, max_length: int, good_enough: float, per_rung: int) -> list[Counts]:
    """The best roundings at lengths that grow by steps, until rounding costs next to nothing."""
    rates = rates_at_bound(system)
    shares = rates / rates.sum()
    largest = _largest_scale(shares, max_length)
    found: dict[int, Counts] = {}
    scale = len(system) / 2
    while True:
        top = min(scale * _RUNG, largest)
        rounded = (_round(shares * s) for s in np.geomspace(top / _RUNG, top, _SCALES_PER_RUNG))
        rung = {int(polls.sum()): Counts.of(system, polls) for polls in rounded}
        # Rounded, so that the time unit cannot decide between multiples of one set of counts.
        best = sorted(rung.items(), key=lambda item: round(item[1].floor / good_enough, 11))
        found |= best[:per_rung]
        if top >= largest or (best[0][1].floor <= good_enough and top >= 8 * len(system)):
            return [found[length] for length in sorted(found)]
        scale = top


def _round(quotas: Floats) -> Ints:
    """The count c that minimises `quota/c + c/quota`, which is how a source's cost varies."""
    return np.maximum(1, np.ceil(np.sqrt(0.25 + quotas**2) - 0.5)).astype(np.int64)


def _largest_scale(shares: Floats, max_length: int) -> float:
    low = 1e-3
    high = 2.0 * max_length
    for _ in range(30):  # coarse enough to stay clear of the rounding of `shares`
        middle = (low + high) / 2
        if _round(shares * middle).sum() <= max_length:
            low = middle
        else:
            high = middle
    return low


# Annealing by swaps of neighbouring polls, each priced in O(1).
#
# A source's cost is a quadratic in the start times of its polls, like a ring of springs. Each poll
# keeps the `force` on it; delaying it by δ costs `δ (2 force + δ stiffness)`. Loss adds springs to
# farther polls, weaker by a factor p each, which only an accepted swap has to visit.

_RING = np.dtype(
    [
        ("first", "i8"),  # a source's polls are numbered from here
        ("count", "i8"),
        ("reach", "i8"),
        ("loss", "f8"),
        ("weight", "f8"),
        ("slot", "f8"),
        ("stiffness", "f8"),
    ]
)
_WEAKEST_SPRING = 0.01
_LONGEST_REACH = 12
_SWAPS_PER_CALL = 5_000_000


def anneal_swaps(system: System, pattern: Ints, temperatures: Floats, stream: Streams) -> Ints:
    """One sweep along the pattern at each temperature. Counts stay as they are."""
    rings = _rings(system, np.bincount(pattern))
    sources = pattern.copy()
    polls = np.empty_like(pattern)
    forces = np.zeros(len(pattern))
    _load(rings, sources, np.zeros(len(system), np.int64), polls, forces)
    per_call = max(1, _SWAPS_PER_CALL // len(pattern))
    with progress.task(f"annealing {len(pattern):,} polls", len(temperatures)) as advance:
        for done in range(0, len(temperatures), per_call):
            part = temperatures[done : done + per_call]
            _sweep(rings, sources, polls, forces, part, done, stream)
            advance(len(part))
    return sources


def _rings(system: System, counts: Ints) -> Records:
    rings = np.zeros(len(system), _RING)
    rings["first"] = np.cumsum(counts) - counts
    rings["count"] = counts
    rings["loss"] = system.loss
    rings["weight"] = system.weights
    rings["slot"] = system.slots
    reach = math.log(_WEAKEST_SPRING) / np.log(np.maximum(system.loss, _WEAKEST_SPRING / 2))
    rings["reach"] = np.minimum(np.ceil(reach), _LONGEST_REACH)
    return rings


@helper
def _delay(ring: Records, forces: Floats, poll: int, delay: float) -> None:
    """The last spring within reach also stands for all beyond it."""
    pull = (1 - ring.loss) * delay
    forces[poll] += 2 * pull
    before = after = poll
    first = ring.first
    last = first + ring.count - 1
    for distance in range(1, ring.reach + 1):
        before = last if before == first else before - 1
        after = first if after == last else after + 1
        share = pull if distance == ring.reach else pull * (1 - ring.loss)
        forces[unsigned(before)] -= share
        forces[unsigned(after)] -= share
        pull -= share


@kernel(nogil=True)
def _load(rings: Records, sources: Ints, seen: Ints, polls: Ints, forces: Floats) -> None:
    """Number the polls, and find each ring's stiffness and the force on each poll."""
    cycle = 0.0
    for source in range(len(rings)):
        ring = rings[source]
        cycle += ring.count * ring.slot
        _delay(ring, forces, ring.first, 1.0)
        ring.stiffness = forces[ring.first]
    for poll in range(len(forces)):
        forces[poll] = 0.0
    start = 0.0
    for position in range(len(sources)):
        source = sources[position]
        ring = rings[source]
        polls[position] = ring.first + seen[source]
        _delay(ring, forces, polls[position], start - cycle * seen[source] / ring.count)
        seen[source] += 1
        start += ring.slot


@kernel(nogil=True)
def _sweep(
    rings: Records,
    sources: Ints,
    polls: Ints,
    forces: Floats,
    temperatures: Floats,
    sweeps_done: int,
    stream: Streams,
) -> None:
    length = len(sources)
    words = words_at(stream.ctypes.data)  # as the engine has its streams, so that they share code
    for sweep in range(len(temperatures)):
        backwards = (sweeps_done + sweep) % 2  # so that polls drift neither way
        for k in range(length):
            left = length - 1 - k if backwards else k
            right = left + 1 if left + 1 < length else 0
            if sources[left] == sources[right]:
                continue
            early = rings[sources[left]]
            late = rings[sources[right]]
            early_force = forces[polls[left]]
            late_force = forces[polls[right]]
            cost = early.weight * late.slot * (late.slot * early.stiffness + 2 * early_force)
            cost += late.weight * early.slot * (early.slot * late.stiffness - 2 * late_force)
            if cost < temperatures[sweep] * exponential(words, signed(0)):
                _delay(early, forces, polls[left], late.slot)
                _delay(late, forces, polls[right], -early.slot)
                sources[left], sources[right] = sources[right], sources[left]
                polls[left], polls[right] = polls[right], polls[left]


_EXHAUSTIVE_PATTERNS = 1_100_000
_EXHAUSTIVE_LENGTH = 16
_NEARBY = 4


def anneal_edits(
    system: System,
    pattern: Ints,
    max_length: int,
    temperatures: Floats,
    stream: Streams,
    travel: Floats | None = None,
) -> Ints:
    """At each temperature, try to insert, delete, replace or move one poll. Returns the best.

    A try takes time as the pattern's length. `travel` has the time from each source to each other.
    """
    buffers = np.zeros((3, max_length + 1), np.int64)
    buffers[:, : len(pattern)] = pattern
    work = np.empty((4, len(system)))
    columns = _columns(system)
    if travel is not None:
        columns = np.vstack([columns, travel])
    trips = np.empty(0 if travel is None else max_length + 1)
    length = _edit(columns, buffers, len(pattern), temperatures, stream, work, trips)
    return buffers[2, :length].copy()


def exhaustive(system: System, max_length: int) -> Ints:
    """The best of all patterns, up to the length at which there are about a million."""
    size = len(system)
    affordable = 1 + int(math.log(_EXHAUSTIVE_PATTERNS) / math.log(size))
    best = np.arange(size)
    best_cost = math.inf
    for length in range(size, min(max_length, affordable, _EXHAUSTIVE_LENGTH) + 1):
        buffers = np.zeros((2, length), np.int64)
        cost = _try_all(_columns(system), buffers[0], buffers[1], np.empty((4, size)))
        if cost < best_cost * (1 - TIE):
            best = buffers[1]
            best_cost = cost
    return best


def _columns(system: System) -> Floats:
    return np.array([system.weights, system.slots, system.variances, system.loss])


@helper(inline=False)
def _cost(columns: Floats, pattern: Ints, work: Floats, trips: Floats) -> float:
    """AoI less the weighted mean service time; infinite if a source is missing."""
    weights = columns[0]
    slots = columns[1]
    variances = columns[2]
    loss = columns[3]
    area = cycle = 0.0
    for k in range(min(len(trips), len(pattern))):
        trips[k] = columns[4 + pattern[k], pattern[k + 1 if k + 1 < len(pattern) else 0]]
        cycle += trips[k]
    gap_squares(pattern, slots, loss, work, trips)
    for n in range(len(slots)):
        if work[1, n] == 0:
            return math.inf
        area += weights[n] * work[0, n] + work[1, n] * variances[n]
        cycle += work[1, n] * slots[n]
    return area / (2 * cycle)


@helper
def _copy(pattern: Ints, length: int, target: Ints) -> None:
    for k in range(length):
        target[k] = pattern[k]


@helper(inline=False)
def _propose(pattern: Ints, length: int, sources: int, stream: Streams) -> int:
    """Change `pattern` in place, and return its new length."""
    kind = uniform(stream, unsigned(0))
    position = int(uniform(stream, unsigned(0)) * length)
    source = int(uniform(stream, unsigned(0)) * sources)
    if kind < 0.8:  # all but an insertion take a poll out
        taken = pattern[position]
        length -= 1
        for k in range(position, length):
            pattern[k] = pattern[k + 1]
        if kind < 0.2:
            return length
        if kind > 0.35:
            source = taken
            position = (
                position + int((2 * _NEARBY + 1) * uniform(stream, unsigned(0))) - _NEARBY
            ) % length
    for k in range(length, position, -1):
        pattern[k] = pattern[k - 1]
    pattern[position] = source
    return length + 1


@kernel(nogil=True)
def _edit(
    columns: Floats,
    buffers: Ints,
    length: int,
    temperatures: Floats,
    stream: Streams,
    work: Floats,
    trips: Floats,
) -> int:
    current = buffers[0]
    trial = buffers[1]
    best = buffers[2]
    cost = best_cost = _cost(columns, current[:length], work, trips)
    best_length = length
    for temperature in temperatures:
        _copy(current, length, trial)
        trial_length = _propose(trial, length, columns.shape[1], stream)
        if trial_length == len(trial):
            continue
        trial_cost = _cost(columns, trial[:trial_length], work, trips)
        if trial_cost - cost < temperature * exponential(stream, unsigned(0)):
            current, trial = trial, current
            length = trial_length
            cost = trial_cost
            if cost < best_cost * (1 - TIE):
                _copy(current, length, best)
                best_length = length
                best_cost = cost
    return best_length


@kernel(nogil=True)
def _try_all(columns: Floats, pattern: Ints, best: Ints, work: Floats) -> float:
    """Count through the patterns that begin with source 0, as rotations are equal."""
    best_cost = math.inf
    while pattern[0] == 0:
        cost = _cost(columns, pattern, work, work[0, :0])
        if cost < best_cost * (1 - TIE):
            _copy(pattern, len(pattern), best)
            best_cost = cost
        k = len(pattern) - 1
        while pattern[k] == columns.shape[1] - 1:
            pattern[k] = 0
            k -= 1
        pattern[k] += 1
    return best_cost


_RIVALS_UP_TO = 100  # sources; beyond this the paper's designers are slow, and far behind
_EDITS_UP_TO = 500  # polls
# Work at effort 1: swaps tried for each length and for the winner, and polls visited by edits.
_TRIAL_SWAPS = 1_500_000
_FINAL_SWAPS = 15_000_000
_EDIT_VISITS = 15_000_000
_LEAST_SWEEPS = 12


class Candidate(NamedTuple):
    """A pattern with its exact AoI."""

    pattern: Ints
    aoi: float


class Options(NamedTuple):
    """The arguments of `annealed`."""

    max_length: int | None
    effort: float
    seed: int
    tolerance: float

    def longest(self, size: int) -> int:
        return self.max_length or min(MAX_PATTERN_LENGTH, max(200_000, 200 * size))


class Search:
    """Tries patterns of many lengths, and keeps the shortest that is as good as any."""

    def __init__(self, system: System, options: Options) -> None:
        self.system = system
        self.max_length = options.longest(len(system))
        self.effort = options.effort
        self.tolerance = options.tolerance
        self.negligible = float(np.clip(options.tolerance / 2, 1e-5, 1e-4))
        self.stream = new_streams(np.random.default_rng(options.seed), 1)
        self.bound = age_agnostic_bound(system)
        self.candidates: list[Candidate] = []

    def run_roughly(self) -> Ints:
        """The best of round robin and a short annealing at each length."""
        ceiling = self._keep(np.arange(len(self.system))).aoi
        self._try_lengths()
        return self._choose(ceiling).pattern

    def run(self, longest_rival: int) -> Ints:
        """The full search, which also improves on the paper's designs and on its own winner."""
        rivals = [self._keep(pattern) for pattern in _rivals(self.system, longest_rival)]
        ceiling = min(rival.aoi for rival in rivals)
        self._try_lengths()
        for start in (*rivals[1:], self._choose(ceiling)):
            self._edit(start)
        winner = self._choose(ceiling).pattern
        if 2 * _LEAST_SWEEPS * len(winner) < _FINAL_SWAPS:
            polls = np.bincount(winner)
            self._edit(self._anneal(Counts.of(self.system, polls), _FINAL_SWAPS))
        return self._choose(ceiling).pattern

    def _keep(self, pattern: Ints) -> Candidate:
        found = Candidate(pattern, pattern_figures(self.system, pattern).aoi)
        self.candidates.append(found)
        limit = self._acceptable() * (1 + insertion_search.TIE)
        self.candidates = [candidate for candidate in self.candidates if candidate.aoi <= limit]
        return found

    def _acceptable(self) -> float:
        return min(candidate.aoi for candidate in self.candidates) * (1 + self.tolerance)

    def _choose(self, ceiling: float) -> Candidate:
        limit = min(self._acceptable(), ceiling) * (1 + insertion_search.TIE)
        good = (candidate for candidate in self.candidates if candidate.aoi <= limit)
        return min(good, key=lambda c: (len(c.pattern), round(c.aoi / self.bound, 12)))

    def _try_lengths(self) -> None:
        good_enough = self.bound * (1 + self.negligible)
        per_rung = 3 if len(self.system) <= 20 else 1
        for rung in reversed(ladder(self.system, self.max_length, good_enough, per_rung)):
            if rung.floor <= self._acceptable():
                self._anneal(rung, _TRIAL_SWAPS)

    def _anneal(self, rung: Counts, work: int) -> Candidate:
        start = self._keep(spread(self.system, rung.polls))
        if start.aoi <= rung.floor * (1 + self.negligible) or self.effort == 0:
            return start
        return self._keep(evened(self.system, rung, start, work, self.effort, self.stream))

    def _edit(self, start: Candidate) -> None:
        length = len(start.pattern)
        if length > _EDITS_UP_TO or start.aoi <= self.bound * (1 + 1e-9):
            return
        excess = (start.aoi - self.bound) / length
        room = min(self.max_length, length + max(length // 2, 12))
        # More effort gives more rounds of the same length, so that each compiled call stays short.
        for _ in range(int(np.ceil(self.effort))):
            tries = int(min(self.effort, 1) * _EDIT_VISITS / (room + 2 * len(self.system) + 40))
            temperatures = excess * _cooling(0.3, 0.01, tries)
            edited = anneal_edits(self.system, start.pattern, room, temperatures, self.stream)
            self._keep(edited)


def evened(
    system: System, rung: Counts, start: Candidate, work: int, effort: float, stream: Streams
) -> Ints:
    """The same polls, in an order with more even gaps."""
    length = len(start.pattern)
    # The first spread's excess per poll sets the temperatures, in any unit and at any size.
    excess = (start.aoi - rung.floor) * 2 * float(rung.polls @ system.slots) / length
    sweeps = int(effort * max(_LEAST_SWEEPS, work / max(length, 100)))
    hottest = min(2.0, sweeps / 100)  # a short run could not recover from a high temperature
    quench = np.full(2 + min(sweeps // 4, 20), 1e-6)
    temperatures = excess * np.append(_cooling(hottest, hottest / 30, sweeps), quench)
    return anneal_swaps(system, start.pattern, temperatures, stream)


def _cooling(hottest: float, coldest: float, steps: int) -> Floats:
    return np.geomspace(hottest, coldest, steps) if steps else np.empty(0)


def _rivals(system: System, max_length: int) -> list[Ints]:
    """Patterns that the result must not be worse than. Round robin comes first."""
    size = len(system)
    found = [np.arange(size)]
    if size <= 6:
        found.append(exhaustive(system, max_length))
    if size <= _RIVALS_UP_TO:
        limit = min(max_length, insertion_search.default_limit(system))
        found.append(insertion_search.search(system, 2, limit).pattern)  # blind to loss
        with suppress(NotApplicableError):
            found.append(np.array(probabilistic.spms_2(system).pattern))
    return [pattern for pattern in found if len(pattern) <= max_length]
