import itertools
from dataclasses import replace

import numpy as np
import pytest
from released_probes import SERVICES
from scipy import integrate, stats
from support import short_run

import aoi_env
import policies
from aoi_env import Measured, Source, System
from aoi_env.model.service_maths import capped_each, capped_moments, fine_atoms
from aoi_env.theory import tight as joint
from aoi_env.theory import tight as separable
from aoi_env.theory.tight import actions_of

EVERY_SERVICE = [Source(service).service for service in SERVICES]


def proofs(system):
    """Each of the two alone, on small grids."""
    given = actions_of(system), system.weights, policies.make("rr", system).age_scale
    return separable.separable_bound(*given, 12, 0.0), joint.joint_bound(*given, (12, 32))


@pytest.mark.parametrize("service", EVERY_SERVICE, ids=repr)
def test_capped_moments_match_a_fine_sum(service):
    times, chances = fine_atoms(service)
    caps = service.mean * np.array([-1, 0, 0.1, 0.5, 1, 1.7, 4, 1e4])
    capped = np.minimum(times[:, None], caps)
    expected = [chances @ capped, chances @ capped**2]
    assert np.array(capped_moments(service, caps)) == pytest.approx(np.array(expected), rel=3e-3)


def test_capped_moments_of_many_services_at_once():
    each = [np.ravel(capped_moments(service, np.array([2.5]))) for service in EVERY_SERVICE]
    assert np.transpose(capped_each(EVERY_SERVICE * 2, 2.5)) == pytest.approx(np.array(each * 2))


@pytest.mark.parametrize(
    ("name", "floor", "best"),
    [
        ("two-source", 18.9, 18.98),
        ("two-source-bursty", 25.8, 25.87),
        ("three-mixed", 37.2, 37.5),
        ("mcs-wide:n=10", 367, 407.5),
    ],
)
def test_reference_values(name, floor, best):
    assert floor < aoi_env.tight_bound(name) < best


@pytest.mark.parametrize(
    ("system", "least"),
    [
        (System.from_moments(1, 1, 9), 6.0),  # no choice: s + E[S²] / 2s
        (System.from_moments(1, 2, 1, loss=0.5, poll_time=1), 2 + 31 / 6),
        (System([Source(Measured([0, 2]))]), 2.0),
        (System.from_moments(1, [1, 1], 0), 2.0),  # in turn
    ],
)
def test_each_proof_comes_close_to_a_known_optimum_from_below(system, least):
    assert policies.make("rr", system).analyze().aoi == pytest.approx(least)
    for proved in proofs(system):
        assert 0.98 * least < proved <= least * (1 + 1e-9)


@pytest.mark.parametrize(
    ("service", "least"), [(aoi_env.Exponential(1), 1.9012), (Measured([0, 2]), 8**0.5 - 1)]
)
def test_it_allows_for_waiting_where_the_system_does(service, least):
    system = System([Source(service)], idle_time=0.05)
    assert 0.99 * least < aoi_env.tight_bound(system) < 1.001 * least
    assert aoi_env.tight_bound(replace(system, idle_time=None)) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_neither_proof_is_above_a_run_of_the_optimum(seed):
    rng = np.random.default_rng(seed)
    sources = [
        Source(EVERY_SERVICE[2 * seed + k], rng.uniform(1, 5), rng.uniform(0, 0.4) * (seed % 2))
        for k in range(2)
    ]
    system = System(sources, poll_time=0.5 * (seed % 3))
    run = short_run(system, policies.make("optimal", system, points=64), 200_000).refined
    apart, together = proofs(system)
    assert 0.85 * run.mean < apart <= run.high
    assert 0.98 * run.mean < together <= run.high


def test_the_check_finds_the_least_value_between_knots_under_the_true_distribution():
    system = System([Source(aoi_env.Lognormal(1, 2)), Source(aoi_env.Exponential(1))], 0.25)
    knots, spline = np.array([0.0, 2.0, 9.0]), np.array([0.3, 1.6, 0.5])
    density = stats.lognorm(np.log(3) ** 0.5, scale=3**-0.5).pdf

    def potential(x):
        levelled = knots * np.minimum(x, knots) - np.minimum(x, knots) ** 2 / 2
        return np.diff(levelled) @ spline[:2] + spline[2] * x

    def value(x):
        pieces = np.unique(np.clip([0, *(knots - x - 0.25), np.inf], 0, None))
        later = sum(
            integrate.quad(lambda s: potential(x + 0.25 + s) * density(s), *ends)[0]
            for ends in itertools.pairwise(pieces)
        )
        return x + (later - potential(x)) / 1.25

    least = min(map(value, np.linspace(0, 10, 41)))
    assert least < min(map(value, knots)) - 0.1
    found, _ = separable._Part(actions_of(system)[0].to_others, knots, [0]).least(spline, 1e-5)
    assert least - 0.005 < found <= least


@pytest.mark.parametrize(
    "keys",
    [
        {"loss": 0.4, "timeout": 0.2},
        {"timeout": 3, "outage_share": 0.3, "outage_time": 1},
        {"duty_cycle": 0.4, "max_credit": 3},
        {"servers": 2},
    ],
    ids=str,
)
def test_on_real_links_it_stays_below_what_a_policy_reaches(keys):
    system = System.from_moments([3, 1], [1, 2], [9, 1], **keys)
    tight = aoi_env.tight_bound(system)
    assert aoi_env.lower_bounds(system).any <= tight
    assert tight < short_run(system, "variance-index", 100_000).refined.high


def test_the_time_unit_and_a_source_of_no_weight():
    system = System.from_moments([4, 1, 0], [1, 3, 0.5], [1, 5, 0])
    scaled = System.from_moments([4, 1, 0], 1e9 * system.means, system.scov)
    waiting = System.from_moments([4, 1], [1, 3], [1, 5], idle_time=0.5)
    tight = aoi_env.tight_bound(system)
    assert aoi_env.tight_bound(scaled) == pytest.approx(1e9 * tight, rel=1e-3)
    assert aoi_env.tight_bound(waiting) == pytest.approx(tight, rel=2e-3)


def test_a_large_system_gets_the_plain_bound_with_a_word(caplog):
    system = System.from_moments(1, np.arange(1, 60))
    with caplog.at_level("INFO", "aoi_env"):
        assert aoi_env.tight_bound(system) == aoi_env.lower_bounds(system).any
    assert "too many sources" in caplog.text
