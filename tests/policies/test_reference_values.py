"""Values from an independent implementation, and from the paper's text."""

import numpy as np
import pytest

import aoi_env
import evaluation
import policies

# Round robin, best probabilities, insertion search and its length, and the two bounds.
EXACT = {
    "two-source": (23.2500, 23.1459, 20.3333, 7, 18.5729, 13.9641),
    "two-source-bursty": (45.7500, 32.3323, 27.5625, 14, 26.4995, 13.9641),
    "three-mixed": (60.0000, 48.8393, 40.3953, 22, 38.8686, 19.9956),
    "mcs-b:n=5": (30.6588, 40.1999, 30.3923, 7, 29.7588, 24.6895),
    "mcs-b:n=10": (44.2373, 61.8104, 39.6590, 18, 38.6424, 33.9137),
    "mcs-wide:n=10": (536.5317, 603.8819, 416.9204, 38, 394.9727, 317.1225),
    "mcs-a": (79.9118, 131.7982, 72.0274, 111, 68.9775, 67.2735),
    "mcs-b": (166.9824, 243.3346, 133.3306, 167, 128.1496, 123.6988),
    "mcs-wide": (1880.2609, 1971.3486, 1125.8321, 273, 1058.4352, 982.4342),
    "slotted": (26.0000, 45.3142, 26.0000, 50, 23.4071, 23.4071),
    "lossy": (29.7217, 49.3556, None, None, 27.4123, 25.4278),
}
WHITTLE = [20.81, 36.44, 54.28, 30.34, 39.00, 429.6, 68.75, 127.3, 1053, 23.80, 25.87]
VARIANCE_INDEX = [19.29, 26.15, 37.70, 29.72, 38.54, 410.8, 68.72, 127.2, 1049, 23.80, 25.88]


def exact(policy, system):
    return policies.make(policy, system).analyze()


@pytest.mark.parametrize("name", EXACT)
def test_the_suite(name):
    round_robin, best_random, searched, length, *bounds = EXACT[name]
    assert exact("round-robin", name).aoi == pytest.approx(round_robin, abs=6e-5)
    assert exact("probabilistic", name).aoi == pytest.approx(best_random, abs=6e-5)
    assert aoi_env.lower_bounds(aoi_env.load_system(name)) == pytest.approx(bounds, abs=6e-5)
    if searched:
        assert exact("insertion-search", name).aoi == pytest.approx(searched, abs=6e-5)
        assert len(policies.make("insertion-search", name).pattern) == length


@pytest.mark.parametrize(("name", "reference"), list(zip(EXACT, WHITTLE, strict=True)))
def test_whittle_on_the_suite(name, reference):
    found = evaluation.evaluate(name, "whittle").refined
    # The reference is itself simulated, to about 0.15%.
    assert found.mean == pytest.approx(reference, rel=0.0015)


@pytest.mark.parametrize(("name", "reference"), list(zip(EXACT, VARIANCE_INDEX, strict=True)))
def test_the_variance_index_on_the_suite(name, reference):
    found = evaluation.evaluate(name, "variance-index").refined
    assert found.mean == pytest.approx(reference, rel=0.0015)


def test_deterministic_scenario_b():
    assert len(policies.make("is", "mcs-b:scov=0").pattern) == 118
    assert exact("is", "mcs-b:scov=0").aoi == pytest.approx(130.3265, abs=6e-5)
    assert exact("rr", "mcs-b:scov=0").aoi == pytest.approx(161.4824, abs=6e-5)


def test_looking_two_insertions_ahead():
    assert exact("is:y=2", "slotted").aoi == pytest.approx(24.699, abs=6e-4)


def test_arq_takes_fewer_samples():
    assert exact("is", "arq").aoi == pytest.approx(27.475, abs=6e-4)
    assert exact("is", "arq").sampling_rate == pytest.approx(0.9134, abs=6e-5)
    assert evaluation.evaluate("lossy", "whittle").sampling_rate.mean == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("policy", "gains"), [("spms-1", (-4.9, 45.7)), ("spms-2", (35.8, 45.6)), ("is", (40.1, 42.4))]
)
def test_gains_over_round_robin(policy, gains):
    found, baseline = exact(policy, "mcs-wide"), exact("rr", "mcs-wide")
    ratios = np.array([found.aoi / baseline.aoi, found.peak_aoi / baseline.peak_aoi])
    assert 100 * (1 - ratios) == pytest.approx(gains, abs=0.05)


def test_whittle_indices():
    policy = policies.make("whittle", aoi_env.System.from_moments(1, 1, 0, loss=0.2))
    indices = np.polyval(policy.coefficients[:, 0], np.array([1, 2, 3, 4]) / policy.age_scale)
    assert indices / indices[0] == pytest.approx([1, 2.8, 5.4, 8.8])


def test_the_corrected_closed_form():
    system = aoi_env.System.from_moments([0.2, 0.8], [15, 5], 1)
    assert policies.make("closed-form", system).pattern == [0] + [1] * 6
