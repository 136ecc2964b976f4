"""Paired runs stop early only where the result is plain."""

import math

import numpy as np

from policies.paired_runs import contenders
from policies.trials import Trial

SEEDS = range(12)


def rival(offset, wobble=0.0):
    """Runs of one time unit. The seed's own noise is large, and the same for every rival."""

    def run(seed):
        objective = 100 * math.sin(seed) + offset + wobble * (-1) ** seed
        return Trial(objective, np.zeros(1), np.zeros(1))

    return run


def runs_left(rivals, least_time=0.0):
    return {place: len(runs) for place, runs in contenders(rivals, SEEDS, least_time).items()}


def test_a_plain_lead_ends_the_runs():
    assert runs_left([rival(1, 0.1), rival(0), rival(2)]) == {1: 3}


def test_close_rivals_and_a_lone_one_get_every_seed():
    assert runs_left([rival(0), rival(0.1, 1), rival(50), rival(0)]) == {0: 12, 1: 12, 3: 12}
    assert runs_left([rival(0)]) == {0: 12}


def test_none_is_dropped_before_the_least_time():
    assert runs_left([rival(0), rival(1)], least_time=7.5) == {0: 8}
    assert runs_left([rival(0), rival(1)], least_time=math.inf) == {0: 12, 1: 12}
