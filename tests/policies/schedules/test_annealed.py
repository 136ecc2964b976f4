import numpy as np
import pytest
from hypothesis import given, settings
from support import exhaustive_aoi, rescaled, systems

import aoi_env
import policies
from aoi_env import System
from aoi_env.model.schedules import spread
from policies.schedules import annealing


def aoi(policy, system, **options):
    return policies.make(policy, system, **options).analyze().aoi


def gap(system, **options):
    system = aoi_env.load_system(system)
    return aoi("annealed", system, **options) / aoi_env.lower_bounds(system).age_agnostic - 1


def random_system(seed, size, loss=0.0):
    rng = np.random.default_rng(seed)
    return System.from_moments(
        30 ** rng.random(size),
        30 ** rng.random(size),
        rng.choice([0, 0.5, 1, 3], size) * (seed % 2),
        loss=loss * rng.random(size),
        poll_time=0.5 * (seed % 3 == 0),
    )


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("mcs-a", 0.0025),
        ("mcs-b", 0.0025),
        ("slotted", 0.0025),
        ("mcs-wide", 0.01),
        ("lossy", 0.005),
        ("mcs-wide:n=10000", 0.005),
    ],
)
def test_named_systems_come_close_to_the_bound(name, limit):
    assert -1e-12 < gap(name) < limit


@pytest.mark.parametrize("seed", range(8))
def test_random_systems_come_close_to_the_bound(seed):
    assert gap(random_system(seed, 40 + 20 * (seed // 4), loss=0.5 * (seed % 4 > 1))) < 0.005


@pytest.mark.parametrize("size", [3, 5, 8, 14, 30, 100])
def test_never_worse_than_the_papers_designers(size):
    system = random_system(size, size)
    rival = min(aoi("is:y=2", system), aoi("spms-2", system))
    assert aoi("annealed", system) <= rival * (1 + 1e-12)


@given(systems(least=2, most=2, loss=False))
def test_equal_to_the_closed_form_for_two(system):
    assert aoi("annealed", system) == pytest.approx(aoi("closed-form", system), rel=1e-12)


@settings(max_examples=12)
@given(systems(least=2, most=4))
def test_as_good_as_exhaustive_search(system):
    best = exhaustive_aoi(system, 7)
    assert aoi("annealed", system, effort=0.1) <= best * (1 + 1e-12)
    assert aoi("annealed", system, max_length=7, effort=0) == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("name", ["mcs-a", "mcs-b", "mcs-wide"])
def test_better_than_insertion_search_at_its_length(name):
    searched = policies.make("is", name)
    found = policies.make("annealed", name, max_length=searched.length)
    assert found.length <= searched.length
    assert found.analyze().aoi < 0.995 * searched.analyze().aoi


def test_the_shorter_pattern_wins_when_length_gains_next_to_nothing():
    assert policies.make("annealed", System.from_moments([1, 1.001, 1, 0.999] * 5)).length == 20
    tight, loose = (policies.make("annealed", "mcs-b", tolerance=t) for t in (2e-4, 0.01))
    assert loose.length < tight.length / 2
    assert loose.analyze().aoi < 1.01 * tight.analyze().aoi


def test_the_seed_and_the_effort_decide_the_pattern_and_the_time_unit_does_not():
    system = aoi_env.load_system("mcs-b:n=30")
    first, again, other = (policies.make("annealed", system, seed=s).pattern for s in (1, 1, 2))
    assert first == again != other
    assert policies.make("annealed", rescaled(system, 1e-3), seed=1).pattern == first
    assert gap(system, effort=0) > 2 * gap(system)


def test_swaps_end_where_no_swap_improves_the_exact_aoi():
    system = System.from_moments([1, 2, 3, 5, 8], [1, 2, 1, 3, 1], loss=[0.5, 0, 0.3, 0.6, 0.1])
    rng = np.random.default_rng(0)
    start = rng.permutation(spread(system, np.array([1, 2, 5, 4, 9])))
    found = annealing.anneal_swaps(system, start, np.full(200, 1e-9), np.zeros(1, np.uint64))
    best = aoi_env.analyze_pattern(system, found).aoi
    assert best < aoi_env.analyze_pattern(system, start).aoi
    for k in range(len(found)):
        swapped = found.copy()
        swapped[[k - 1, k]] = found[[k, k - 1]]
        assert aoi_env.analyze_pattern(system, swapped).aoi > best * (1 - 1e-5)


@pytest.mark.parametrize("option", ["max_length=49", "effort=-1", "seed=x", "tolerance=2"])
def test_bad_options_are_named(option):
    with pytest.raises(aoi_env.InputError, match=option.partition("=")[0]):
        policies.make(f"annealed:{option}", "mcs-b")
