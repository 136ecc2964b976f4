import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from support import paper_aoi, rescaled, systems, systems_with_patterns

import aoi_env
from aoi_env import System, analyze_pattern, analyze_probabilities, lower_bounds

LOSS = [0.1, 0.3, 0.5]


@pytest.mark.parametrize(
    ("options", "aoi", "peak"),
    [
        ({"scov": 0}, [4.9, 5.9, 5.566667], [8.5, 9.5, 8]),
        ({"scov": 1}, [6.133333, 7.133333, 6.8], [8.5, 9.5, 8]),
        ({"loss": LOSS}, [6.939394, 10.278388, 11.761905], [9.333333, 12.714286, 13]),
        (
            {"loss": LOSS, "poll_time": 0.5},
            [7.788220, 11.678423, 13.286680],
            [11.277778, 15.214286, 15.333333],
        ),
    ],
)
def test_the_papers_example_pattern(options, aoi, peak):
    system = System.from_moments([1, 2, 5], [1, 2, 3], **options)
    found = analyze_pattern(system, [2, 0, 1, 2, 0, 2, 1])
    assert found.source_aoi == pytest.approx(aoi, abs=1e-6)
    assert found.source_peak_aoi == pytest.approx(peak, abs=1e-6)
    assert found.aoi == pytest.approx(np.dot([1, 2, 5], aoi) / 8)
    cycle = 15 + 7 * system.poll_time
    assert found.source_sampling_rate == pytest.approx(np.array([2, 2, 3]) / cycle)


@given(systems_with_patterns())
def test_patterns_agree_with_the_papers_formula(case):
    system, pattern = case
    system = System.from_moments(system.weights, system.means, system.scov, poll_time=0.25)
    assert analyze_pattern(system, pattern).aoi == pytest.approx(paper_aoi(system, pattern))


@given(systems_with_patterns())
def test_loss_agrees_with_summing_over_runs_of_losses(case):
    system, pattern = case
    laps = np.tile(pattern, 80)
    means = np.concatenate([[0], np.cumsum(system.slots[laps])])
    variances = np.concatenate([[0], np.cumsum(system.variances[laps])])
    found = analyze_pattern(system, pattern)
    for n, loss in enumerate(system.loss):
        polls = np.flatnonzero(laps == n)
        first = second = 0.0
        for k in range(pattern.count(n)):
            ends = polls[k + 1 : k + 70]
            chances = (1 - loss) * loss ** np.arange(len(ends))
            gaps = means[ends] - means[polls[k]]
            first += chances @ gaps
            second += chances @ (gaps**2 + variances[ends] - variances[polls[k]])
        assert found.source_aoi[n] == pytest.approx(system.means[n] + second / (2 * first))


def test_probabilities_agree_with_the_papers_formula():
    system = aoi_env.load_system("three-mixed")
    p, s = np.array([0.5, 0.3, 0.2]), system.means
    q = system.variances + s**2
    s_tilde = (p @ s - p * s) / p
    q_tilde = (p @ q - p * q) / p + 2 * s_tilde**2
    found = analyze_probabilities(system, p)
    area = 2 * s**2 + 4 * s * s_tilde + q + q_tilde
    assert found.source_aoi == pytest.approx(area / (2 * (s + s_tilde)))
    assert found.source_peak_aoi == pytest.approx(2 * s + s_tilde)


@given(systems_with_patterns())
def test_no_schedule_beats_a_bound(case):
    system, pattern = case
    bounds = lower_bounds(system)
    assert bounds.any <= bounds.age_agnostic * (1 + 1e-12)
    assert bounds.age_agnostic <= analyze_pattern(system, pattern).aoi * (1 + 1e-12)
    chances = np.bincount(pattern) / len(pattern)
    assert bounds.age_agnostic <= analyze_probabilities(system, chances).aoi * (1 + 1e-12)


@given(systems(least=2, most=4))
def test_the_age_agnostic_bound_is_the_minimum_that_a_solver_finds(system):
    def relaxed_aoi(logits):
        rates = scipy.special.softmax(logits) / system.slots
        waiting = system.weights * (1 + system.loss) / (2 * system.success * rates)
        return system.weights @ system.means + waiting.sum() + rates @ system.variances / 2

    solved = scipy.optimize.minimize(relaxed_aoi, np.zeros(len(system)))
    assert lower_bounds(system).age_agnostic == pytest.approx(solved.fun, rel=1e-6)


def test_the_bound_allows_for_waiting_on_a_source_of_weight_zero():
    system = System.from_moments([1, 0], [1, 1], [99, 0])
    # 1 + 1/(2f) + 99f/2 is least at f = 1/sqrt(99), which leaves time to spend on source 1.
    assert lower_bounds(system).age_agnostic == pytest.approx(1 + np.sqrt(99))
    assert analyze_pattern(system, [0] + [1] * 9).aoi == pytest.approx(10.95)


@given(systems_with_patterns())
def test_rescaling_time_rescales_the_figures(case):
    system, pattern = case
    slow = rescaled(system, 1e6)
    assert analyze_pattern(slow, pattern).aoi == pytest.approx(
        1e6 * analyze_pattern(system, pattern).aoi
    )
    assert lower_bounds(slow) == pytest.approx(1e6 * np.array(lower_bounds(system)))


@pytest.mark.parametrize(
    ("analyze", "schedule", "message"),
    [
        (analyze_pattern, [0, 1, 0], "omits source 2"),
        (analyze_pattern, [0, 1, 2, 3], "holds 3.*0 to 2"),
        (analyze_pattern, [0, 1, 2, -1], "holds -1"),
        (analyze_pattern, [0, 1.5, 2], "holds 1.5"),
        (analyze_pattern, [], "length must be at least 1"),
        (analyze_pattern, "abc", "list of source numbers"),
        (analyze_probabilities, [0.5, 0.3, 0.1], "sum to 1, not 0.9"),
        (analyze_probabilities, [0.5, 0.5], "2 values for 3 sources"),
        (analyze_probabilities, [1.5, -0.5, 0], "between 0 and 1"),
        (analyze_probabilities, [np.nan, 0.5, 0.5], "not nan"),
    ],
)
def test_bad_schedules_are_refused(analyze, schedule, message):
    with pytest.raises(aoi_env.InputError, match=message):
        analyze(aoi_env.load_system("three-mixed"), schedule)
