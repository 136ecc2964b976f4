import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from support import exhaustive_aoi, paper_aoi, paper_insertion_search, rescaled, systems

import aoi_env
import policies


@settings(max_examples=60)
@given(systems(least=2, most=5, loss=False), st.integers(1, 3), st.integers(5, 16))
def test_fast_insertion_search_equals_algorithm_1(system, y, max_length):
    found = policies.make("insertion-search", system, y=y, max_length=max_length)
    assert found.pattern == paper_insertion_search(system, y, max_length)


@settings(max_examples=60)
@given(systems(least=2, most=2, loss=False))
def test_the_closed_form_equals_brute_force(system):
    found = policies.make("closed-form", system)
    runs = [[n] * count + [1 - n] for n in (0, 1) for count in range(1, found.length + 20)]
    best = min(exhaustive_aoi(system, 9), *(paper_aoi(system, run) for run in runs))
    assert found.analyze().aoi == pytest.approx(best, rel=1e-12)
    assert policies.make("is", system).analyze().aoi == pytest.approx(best, rel=1e-12)


@settings(max_examples=30)
@given(systems(least=2, most=4), st.sampled_from([("p-gaw", "aoi"), ("spms-1", "peak_aoi")]))
def test_optimal_probabilities_equal_a_solvers(system, case):
    policy, metric = case

    def figure(logits):
        return getattr(aoi_env.analyze_probabilities(system, scipy.special.softmax(logits)), metric)

    solved = scipy.optimize.minimize(figure, np.zeros(len(system)))
    assert getattr(policies.make(policy, system).analyze(), metric) == pytest.approx(solved.fun)


@given(
    systems(loss=False), st.sampled_from([1e-9, 1e-3, 7, 1e9]), st.sampled_from(["is", "spms-2"])
)
def test_rescaling_time_leaves_a_pattern_alone(system, factor, name):
    plain, scaled = (policies.make(name, s) for s in (system, rescaled(system, factor)))
    assert scaled.pattern == plain.pattern
    assert scaled.analyze().aoi == pytest.approx(factor * plain.analyze().aoi)


@pytest.mark.parametrize("name", ["closed-form", "insertion-search"])
def test_a_designer_that_cannot_handle_loss_says_so(name):
    with pytest.raises(aoi_env.NotApplicableError, match=f"{name}: it cannot design for loss"):
        policies.make(name, "lossy:n=2")


def test_an_endless_search_stops_and_says_so(caplog):
    assert policies.make("is", aoi_env.System.from_moments([1, 0])).length == 10_000
    assert "raise max_length" in caplog.text
