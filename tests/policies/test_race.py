"""The race between rules, on patterns whose figures are known by hand."""

import numpy as np
import pytest

from aoi_env import System
from policies.race import Lap, winner
from policies.schedules.cyclic import pattern_rule


def winning(system, *patterns):
    rules = [pattern_rule([np.array(pattern)], True) for pattern in patterns]
    return winner(system, rules, system.slots, 6000, 60_000)


@pytest.mark.parametrize(
    ("weight", "expected"),
    # In turn the AoI is 2. With 0,0,1 it is (11/6 w + 5/2) / (w + 1): 1% and 5% less here.
    [(1, 0), (3.55, 0), (9, 1)],
)
def test_a_rival_wins_only_with_a_clear_lead(weight, expected):
    system = System.from_moments([weight, 1], 1, 0, loss=1e-9, timeout=1)
    assert winning(system, [0, 1], [0, 0, 1]) == expected


def test_the_favourite_gains_no_benefit_of_the_doubt_from_its_own_noise():
    def lap(objective, error):
        return Lap(objective, error, 0.0, 0.0, 0.0)

    assert lap(112, 6).may_match(lap(105, 6))
    assert not lap(112, 6).may_match(lap(105, 1))


def test_a_budget_comes_before_the_objective():
    # With 0,0,1 the second source is above 3.2 for 0.8 of every 3. In turn it never is.
    system = System.from_moments([9, 1], 1, 0, deadline=[None, 3.2], max_late=[None, 0.1])
    assert winning(system, [0, 0, 1], [0, 1]) == 1


def test_a_rule_that_idles_is_run_until_the_span_has_passed():
    """The favourite's ages climb to 1,001, which its first 20,000 steps are far from showing."""
    system = System.from_moments([1], 1, 0, idle_time=1e-3)
    patterns = [np.append(0, np.ones(waits, int)) for waits in (1_000_000, 100_000)]
    rules = [pattern_rule([pattern], True) for pattern in patterns]
    assert winner(system, rules, system.slots, 6000, 6000) == 0
    assert winner(system, rules, system.slots, 6000, 4_000_000, span=3000) == 1
