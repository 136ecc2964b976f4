"""Probabilistic policies, in which each poll is an independent draw, and the paper's SPMS."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._jit.compiled import merged, unsigned
from aoi_env._jit.streams import new_streams, uniform
from aoi_env._util import checks, progress
from aoi_env._util.arrays import Floats, Ints, Streams, read_only
from aoi_env._util.errors import NotApplicableError
from aoi_env.model.schedules import check_probabilities
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis, analyze_probabilities, pattern_figures
from aoi_env.theory.rates import best_rates
from policies.policy import Policy, State, analysed_system
from policies.rule import Memory, Rule, Seen, lazy_rule
from policies.schedules.cyclic import CyclicPolicy, require_positive_weights


class ProbabilisticPolicy(Policy):
    """Polls each source with a fixed probability.

    Args:
        system: From `aoi_env.load_system`.
        probabilities: One for each source.
        seed: Starts the draws of `predict`. `evaluate` uses its own seed in its place.

    Raises:
        InputError: If they are not a probability for each source.
    """

    name = "probabilistic"

    def __init__(self, system: System, probabilities: ArrayLike, seed: int = 0) -> None:
        super().__init__(system)
        self.probabilities = read_only(check_probabilities(system, probabilities))
        self.seed = checks.whole("seed", seed, 0)
        self._streams = np.empty((0, 1), np.uint64)
        self._streams_seed = self.seed

    @property
    def shares(self) -> Floats:
        """Of the steps, for each source."""
        return self.probabilities

    @lazy_rule
    def rule(self) -> Rule:
        """The compiled decision."""
        cumulative = np.cumsum(check_probabilities(self.system, self.probabilities))
        cumulative /= cumulative[-1]
        # Where to start looking, for each of many equal slices of [0, 1): O(1) a draw on average.
        slices = 8 * len(cumulative)
        guide = np.searchsorted(cumulative, (np.arange(slices) - 0.01) / slices, side="right")
        return Rule(_draw_source, (cumulative, guide), observes=[], memory=_new_stream)

    def analyze(self, system: System | None = None) -> Analysis | None:
        return analyze_probabilities(analysed_system(self, system), self.probabilities)

    def _memory(self, rows: int, state: State, episode_start: ArrayLike | None) -> Streams:
        # The streams stay here, so that a caller who drops the state still gets fresh draws.
        if self.seed != self._streams_seed:
            self._streams = self._streams[:0]
            self._streams_seed = self.seed
        if rows > len(self._streams):
            added = self.initial_memory(rows, self.seed)[len(self._streams) :]
            self._streams = np.concatenate([self._streams, added])
        return self._streams[:rows]

    def _state_of(self, memory: Memory) -> State:
        return None


def uniform_polling(system: System, seed: int = 0) -> ProbabilisticPolicy:
    return ProbabilisticPolicy(system, np.full(len(system), 1 / len(system)), seed)


def probabilistic(
    system: System, probabilities: ArrayLike | None = None, seed: int = 0
) -> ProbabilisticPolicy:
    """The given probabilities, or else those of least AoI: the paper's P-GAW*."""
    if probabilities is None:
        second_moments = system.variances + system.slots**2
        rates = best_rates(system.weights / system.success, second_moments / 2, system.slots)
        probabilities = rates / rates.sum()
    return ProbabilisticPolicy(system, probabilities, seed)


def _new_stream(generator: np.random.Generator) -> Streams:
    return new_streams(generator, 1)


@merged
def _draw_source(seen: Seen, tables: tuple[Floats, Ints], memory: Memory, scratch: Floats) -> int:
    cumulative, guide = tables
    chance = uniform(memory, unsigned(0))
    source = int(guide[int(chance * len(guide))])
    while cumulative[source] <= chance:
        source += 1
    return source


_LONGEST = 10_000_000


def spms_1(system: System, seed: int = 0) -> ProbabilisticPolicy:
    """The probabilities of least peak AoI."""
    return ProbabilisticPolicy(system, _least_peak_probabilities(system), seed)


def spms_2(system: System) -> CyclicPolicy:
    """The pattern of least AoI among eleven whose frequencies are close to SPMS-1's.

    It is reconstructed from the paper's summary of Akar, Liyanaarachchi and Ulukus (2024).
    """
    require_positive_weights(system)
    probabilities = _least_peak_probabilities(system)
    shortest = 1 / probabilities.min()
    if 2 * shortest > _LONGEST:
        raise NotApplicableError(
            f"its patterns would have up to {2 * shortest:.3g} polls, and its limit is "
            f"{_LONGEST:,}; use annealed"
        )
    best = np.arange(len(system))
    best_aoi = math.inf
    with progress.task("spms-2", 11) as advance:
        for tenths in range(11):
            length = math.ceil((1 + tenths / 10) * shortest * (1 - 1e-12))
            pattern = _spread(largest_remainder(probabilities, length))
            if (aoi := pattern_figures(system, pattern).aoi) < best_aoi * (1 - 1e-12):
                best = pattern
                best_aoi = aoi
            advance(1)
    return CyclicPolicy(system, best)


def largest_remainder(shares: Floats, total: int) -> Ints:
    """Whole counts in proportion to `shares`, which sum to 1. Ties go to the lowest source."""
    quotas = shares * total
    counts = np.floor(quotas + 1e-9).astype(np.int64)
    remainders = np.round(quotas - counts, 7)  # so that the time unit cannot break a tie
    counts[np.argsort(-remainders, kind="stable")[: total - counts.sum()]] += 1
    return counts


def _least_peak_probabilities(system: System) -> Floats:
    roots = np.sqrt(system.weights / (system.success * system.slots))
    probabilities: Floats = roots / roots.sum()
    return probabilities


def _spread(counts: Ints) -> Ints:
    """Order the polls by the keys j/count, for j from 1 to each source's count."""
    sources = np.repeat(np.arange(len(counts)), counts)
    turns = np.arange(1, len(sources) + 1) - (np.cumsum(counts) - counts)[sources]
    return sources[np.argsort(turns / counts[sources], kind="stable")]
