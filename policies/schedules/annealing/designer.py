"""Tries patterns of many lengths, and keeps the shortest that is as good as any."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aoi_env._support import checks, progress
from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import NotApplicableError
from aoi_env._support.limits import MAX_PATTERN_LENGTH
from aoi_env._support.streams import new_streams
from aoi_env.model.schedules import spread
from aoi_env.model.system import System
from aoi_env.theory.analysis import PATTERNS, pattern_figures
from aoi_env.theory.bounds import age_agnostic_bound
from aoi_env.theory.equivalent import equivalent_system
from policies.protocol.tallied_paths import trial_aoi
from policies.schedules import closed_form, insertion_search, spms
from policies.schedules.annealing import counts, edits, swaps
from policies.schedules.cyclic import CyclicPolicy

_RIVALS_UP_TO = 100  # sources; beyond this the paper's designers are slow, and far behind
_EDITS_UP_TO = 500  # polls
# Work at effort 1: swaps tried for each length and for the winner, and polls visited by edits.
_TRIAL_SWAPS = 1_500_000
_FINAL_SWAPS = 15_000_000
_EDIT_VISITS = 15_000_000
_LEAST_SWEEPS = 12
_TRIAL_STEPS = 3_000_000


class Candidate(NamedTuple):
    pattern: Ints
    aoi: float


def annealed(
    system: System,
    max_length: int | None = None,
    effort: float = 1.0,
    seed: int = 0,
    tolerance: float = 2e-4,
) -> CyclicPolicy:
    """A pattern close to the age-agnostic bound, with loss, polling time, timeouts and outages.

    `effort` scales the work. Of the patterns within `tolerance` of the best AoI found, the
    shortest wins, provided that it is no worse than the paper's designers or exhaustive search.
    """
    size = len(system)
    longest = MAX_PATTERN_LENGTH if max_length is None else max_length
    longest = checks.whole("max_length", longest, size, MAX_PATTERN_LENGTH)
    plain = equivalent_system(system)
    search = _Search(
        plain,
        min(longest, max(200_000, 200 * size)) if max_length is None else longest,
        checks.non_negative("effort", effort, most=100),
        checks.whole("seed", seed, 0),
        checks.non_negative("tolerance", tolerance, most=1),
    )
    if size == 1 or longest == size:
        return CyclicPolicy(system, np.arange(size))
    if size == 2 and not plain.loss.any() and system.weights.all():
        runs = [min(closed_form.best_run(plain, n), longest - 1) for n in (0, 1)]
        pattern = np.repeat([0, 1], runs)
    else:
        with progress.task("designing"):
            pattern = search.run(longest)
    if "outage" in system.features:
        pattern = _best_under_outages(system, [np.arange(size), pattern])
    return CyclicPolicy(system, pattern)


def _best_under_outages(system: System, patterns: list[Ints]) -> Ints:
    """The equivalent system is not exact for outages, so round robin gets a second hearing."""
    if PATTERNS.holds(system):
        return min(patterns, key=lambda pattern: pattern_figures(system, pattern).aoi)
    steps = max(_TRIAL_STEPS, 100 * len(patterns[-1]))
    rules = [CyclicPolicy(system, pattern).rule for pattern in patterns]
    return patterns[np.argmin([trial_aoi(system, rule, system.slots, steps) for rule in rules])]


class _Search:
    def __init__(
        self, system: System, max_length: int, effort: float, seed: int, tolerance: float
    ) -> None:
        self.system = system
        self.max_length = max_length
        self.effort = effort
        self.tolerance = tolerance
        self.negligible = float(np.clip(tolerance / 2, 1e-5, 1e-4))
        self.stream = new_streams(np.random.default_rng(seed), 1)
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
        length = len(start.pattern)
        if start.aoi <= rung.floor * (1 + self.negligible) or self.effort == 0:
            return start
        # The first spread's excess per poll sets the temperatures, in any unit and at any size.
        excess = (start.aoi - rung.floor) * 2 * float(rung.polls @ self.system.slots) / length
        sweeps = int(self.effort * max(_LEAST_SWEEPS, work / max(length, 100)))
        hottest = min(2.0, sweeps / 100)  # few sweeps could not undo the disorder of much heat
        quench = np.full(2 + min(sweeps // 4, 20), 1e-6)
        temperatures = excess * np.append(_cooling(hottest, hottest / 30, sweeps), quench)
        return self._keep(swaps.anneal_swaps(self.system, start.pattern, temperatures, self.stream))

    def _edit(self, start: Candidate) -> None:
        length = len(start.pattern)
        if length > _EDITS_UP_TO or start.aoi <= self.bound * (1 + 1e-9):
            return
        excess = (start.aoi - self.bound) / length
        room = min(self.max_length, length + max(length // 2, 12))
        # Effort buys rounds, not longer ones, so that each call stays short.
        for _ in range(int(np.ceil(self.effort))):
            tries = int(min(self.effort, 1) * _EDIT_VISITS / (room + 2 * len(self.system) + 40))
            temperatures = excess * _cooling(0.3, 0.01, tries)
            self._keep(
                edits.anneal_edits(self.system, start.pattern, room, temperatures, self.stream)
            )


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
