"""The paper's two benchmarks that minimise peak AoI.

SPMS-2 is reconstructed from the paper's summary of Akar, Liyanaarachchi and Ulukus (2024).
"""

import math

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import NotApplicableError
from aoi_env.model.system import System
from aoi_env.theory.analysis import pattern_figures
from policies.schedules.cyclic import CyclicPolicy, require_positive_weights
from policies.schedules.probabilistic import ProbabilisticPolicy

_LONGEST = 10_000_000


def spms_1(system: System, seed: int = 0) -> ProbabilisticPolicy:
    return ProbabilisticPolicy(system, _least_peak_probabilities(system), seed)


def spms_2(system: System) -> CyclicPolicy:
    """The pattern of least AoI among eleven whose frequencies are close to SPMS-1's."""
    require_positive_weights(system)
    probabilities = _least_peak_probabilities(system)
    shortest = 1 / probabilities.min()
    if 2 * shortest > _LONGEST:
        raise NotApplicableError(
            f"its patterns would have up to {2 * shortest:.3g} polls, and its limit is "
            f"{_LONGEST:,}; use annealed"
        )
    best, best_aoi = np.arange(len(system)), math.inf
    with progress.task("spms-2", 11) as advance:
        for tenths in range(11):
            length = math.ceil((1 + tenths / 10) * shortest * (1 - 1e-12))
            pattern = _spread(largest_remainder(probabilities, length))
            if (aoi := pattern_figures(system, pattern).aoi) < best_aoi * (1 - 1e-12):
                best, best_aoi = pattern, aoi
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
