"""A source's samples are one process, which no look at it changes."""

import numpy as np
import pytest
from scipy import stats

import aoi_env


def sample_times(gap_of_polls, polls, **keys):
    """The times of the samples that so many polls bring back."""
    system = aoi_env.System.from_moments([1], gap_of_polls, 0, arrival_interval=3, **keys)
    env = aoi_env.NetworkEnv(system)
    env.reset(seed=0, options={"ages": [1000]})
    times = []
    for poll in range(1, polls + 1):
        env.step(0)
        times.append(poll * gap_of_polls - env.ages[0])
    return np.array(times)


@pytest.mark.parametrize("keys", [{}, {"arrivals": "bernoulli", "tick": 0.5}])
def test_polls_far_apart_meet_the_samples_that_quick_ones_do(keys):
    quick = sample_times(0.5, 8000, **keys)
    assert sample_times(40, 100, **keys) == pytest.approx(quick[::80], abs=1e-6)


def test_the_gaps_in_a_long_queue_are_exponential():
    gaps = np.diff(np.unique(sample_times(1, 15_000, queue=1000).round(6)))[1:]
    assert len(gaps) > 4000
    assert stats.kstest(gaps, stats.expon(scale=3).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(gaps[:-1], gaps[1:])[0, 1]) < 4 / len(gaps) ** 0.5
