"""Random systems."""

import numpy as np
import pytest

from aoi_env import InputError, random_systems


def test_a_sampler_gives_the_sizes_and_features_asked_for():
    rng = np.random.default_rng(0)
    drawn = [random_systems((3, 9), ["outage", "deadline"])(rng) for _ in range(100)]
    assert {len(system) for system in drawn} == set(range(3, 10))
    assert {system.features for system in drawn} == {frozenset({"outage", "deadline"})}
    mixed = [random_systems()(rng) for _ in range(300)]
    assert len(frozenset().union(*(system.features for system in mixed))) >= 10
    # The suite's weights are in ratios of small whole numbers.
    ratios = np.array([system.weights[1] / system.weights[0] for system in mixed])
    assert not np.isclose(ratios * 2520, np.round(ratios * 2520), rtol=1e-9).any()


def test_a_bad_sampler_is_refused():
    with pytest.raises(InputError, match="Did you mean 'outage'"):
        random_systems(features=["outages"])
    with pytest.raises(InputError, match="most sources"):
        random_systems((5, 2))
