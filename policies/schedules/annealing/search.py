"""Tries patterns of many lengths, and keeps the shortest that is as good as any."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Streams
from aoi_env._support.errors import NotApplicableError
from aoi_env._support.limits import MAX_PATTERN_LENGTH
from aoi_env._support.streams import new_streams
from aoi_env.model.schedules import spread
from aoi_env.model.system import System
from aoi_env.theory.analysis import pattern_figures
from aoi_env.theory.bounds import age_agnostic_bound
from policies.schedules import insertion_search, spms
from policies.schedules.annealing import counts, edits, swaps

_RIVALS_UP_TO = 100  # sources; beyond this the paper's designers are slow, and far behind
_EDITS_UP_TO = 500  # polls
# Work at effort 1: swaps tried for each length and for the winner, and polls visited by edits.
_TRIAL_SWAPS = 1_500_000
_FINAL_SWAPS = 15_000_000
_EDIT_VISITS = 15_000_000
_LEAST_SWEEPS = 12


class Candidate(NamedTuple):
    pattern: Ints
    aoi: float


class Options(NamedTuple):
    max_length: int | None
    effort: float
    seed: int
    tolerance: float

    def longest(self, size: int) -> int:
        return self.max_length or min(MAX_PATTERN_LENGTH, max(200_000, 200 * size))


class Search:
    def __init__(self, system: System, options: Options) -> None:
        self.system, self.max_length = system, options.longest(len(system))
        self.effort, self.tolerance = options.effort, options.tolerance
        self.negligible = float(np.clip(options.tolerance / 2, 1e-5, 1e-4))
        self.stream = new_streams(np.random.default_rng(options.seed), 1)
        self.bound = age_agnostic_bound(system)
        self.candidates: list[Candidate] = []

    def run(self, longest_rival: int) -> Ints:
        rivals = [self._keep(pattern) for pattern in _rivals(self.system, longest_rival)]
        ceiling = min(rival.aoi for rival in rivals)
        self._try_lengths()
        for start in (*rivals[1:], self._choose(ceiling)):
            self._edit(start)
        winner = self._choose(ceiling).pattern
        if 2 * _LEAST_SWEEPS * len(winner) < _FINAL_SWAPS:
            polls = np.bincount(winner)
            self._edit(self._anneal(counts.Counts.of(self.system, polls), _FINAL_SWAPS))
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
        for rung in reversed(counts.ladder(self.system, self.max_length, good_enough, per_rung)):
            if rung.floor <= self._acceptable():
                self._anneal(rung, _TRIAL_SWAPS)

    def _anneal(self, rung: counts.Counts, work: int) -> Candidate:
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
            edited = edits.anneal_edits(self.system, start.pattern, room, temperatures, self.stream)
            self._keep(edited)


def evened(
    system: System, rung: counts.Counts, start: Candidate, work: int, effort: float, stream: Streams
) -> Ints:
    """The same polls, in an order with more even gaps."""
    length = len(start.pattern)
    # The first spread's excess per poll sets the temperatures, in any unit and at any size.
    excess = (start.aoi - rung.floor) * 2 * float(rung.polls @ system.slots) / length
    sweeps = int(effort * max(_LEAST_SWEEPS, work / max(length, 100)))
    hottest = min(2.0, sweeps / 100)  # a short run could not recover from a high temperature
    quench = np.full(2 + min(sweeps // 4, 20), 1e-6)
    temperatures = excess * np.append(_cooling(hottest, hottest / 30, sweeps), quench)
    return swaps.anneal_swaps(system, start.pattern, temperatures, stream)


def _cooling(hottest: float, coldest: float, steps: int) -> Floats:
    return np.geomspace(hottest, coldest, steps) if steps else np.empty(0)


def _rivals(system: System, max_length: int) -> list[Ints]:
    """Patterns that the result must not be worse than. Round robin comes first."""
    size = len(system)
    found = [np.arange(size)]
    if size <= 6:
        found.append(edits.exhaustive(system, max_length))
    if size <= _RIVALS_UP_TO:
        limit = min(max_length, insertion_search.default_limit(system))
        found.append(insertion_search.search(system, 2, limit).pattern)  # blind to loss
        with suppress(NotApplicableError):
            found.append(np.array(spms.spms_2(system).pattern))
    return [pattern for pattern in found if len(pattern) <= max_length]
