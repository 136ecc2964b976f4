"""Random systems, and slow literal versions of the maths to test against."""

import dataclasses
import itertools
import os
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import strategies as st

import aoi_env
import evaluation

ENV_ID = "aoi_env/Polling-v0"


def assert_close(found, expected, place=""):
    """Nested data agrees up to the rounding of its floats, which differs between processors."""
    if dataclasses.is_dataclass(expected):
        found, expected = dataclasses.asdict(found), dataclasses.asdict(expected)
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), place
        for key in expected:
            assert_close(found[key], expected[key], f"{place}.{key}")
    elif isinstance(expected, list | tuple) or getattr(expected, "dtype", None) == "O":
        assert len(found) == len(expected), place
        for k, pair in enumerate(zip(found, expected, strict=True)):
            assert_close(*pair, f"{place}[{k}]")
    elif np.asarray(expected).dtype.kind == "f":
        rounding = 3e-7 if np.asarray(found).dtype == np.float32 else 1e-9
        assert np.shape(found) == np.shape(expected), place
        np.testing.assert_allclose(found, expected, rounding, 1e-12, err_msg=place)
    else:
        np.testing.assert_equal(found, expected, place)


def assert_same(found, expected):
    """Nested data is exactly equal. This is much quicker than `np.testing.assert_equal`."""
    assert _plain(found) == _plain(expected)


def _plain(data):
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(each) for each in data]
    return data.tolist() if isinstance(data, np.ndarray) else data


def slow(*cases):
    """Further cases of a test, which `make test` leaves to `make test-all`."""
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def make_env(system, **options):
    return gym.make(ENV_ID, system=system, **options)


def short_run(*arguments, **options):
    """`evaluate`, for tests whose point is not the run's length."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", evaluation.UntrustedRunWarning)
        return evaluation.evaluate(*arguments, **options)


@st.composite
def systems(draw, least=1, most=6, loss=True):
    size = draw(st.integers(least, most))

    def column(values):
        return draw(st.lists(values, min_size=size, max_size=size))

    # Few distinct values, so that ties and equal sources come up often.
    return aoi_env.System.from_moments(
        weights=column(st.integers(1, 12)),
        means=column(st.sampled_from([0.3, 1, 1, 2, 3.7, 9])),
        scov=column(st.sampled_from([0, 0, 0.4, 1, 3])),
        loss=column(st.sampled_from([0, 0, 0.1, 0.6])) if loss else 0,
        poll_time=draw(st.sampled_from([0, 0, 0.5])),
    )


@st.composite
def systems_with_patterns(draw):
    system = draw(systems())
    extra = draw(st.lists(st.integers(0, len(system) - 1), max_size=8))
    return system, draw(st.permutations([*range(len(system)), *extra]))


def rescaled(system, factor):
    return aoi_env.System.from_moments(
        system.weights,
        system.means * factor,
        system.scov,
        loss=system.loss,
        poll_time=system.poll_time * factor,
    )


def paper_aoi(system, pattern):
    """Section IV of the paper, sub-pattern by sub-pattern. Polling time lengthens each slot."""
    s, v = system.slots, system.variances
    total = 0.0
    for n in range(len(system)):
        places = [k for k, source in enumerate(pattern) if source == n]
        ends = [*places[1:], places[0] + len(pattern)]
        between = [(pattern + pattern)[a + 1 : b] for a, b in zip(places, ends, strict=True)]
        s_tilde = np.mean([s[sub].sum() for sub in between])
        q_tilde = np.mean([v[sub].sum() + s[sub].sum() ** 2 for sub in between])
        area = 2 * s[n] ** 2 + 4 * s[n] * s_tilde + v[n] + s[n] ** 2 + q_tilde
        total += system.weights[n] * area / (2 * (s[n] + s_tilde))
    return total - system.poll_time


def paper_insertion_search(system, y=1, max_length=10**9):
    """Algorithm 1 as printed, with positions running over the old length."""
    best = current = list(range(len(system)))
    best_aoi, failures = paper_aoi(system, best), 0
    while failures < y and len(current) < max_length:
        pattern, current_aoi, failures = current, np.inf, failures + 1
        for n, k in itertools.product(range(len(system)), range(len(pattern))):
            if pattern[k] != n:
                candidate = [*pattern[:k], n, *pattern[k:]]
                aoi = paper_aoi(system, candidate)
                if aoi < current_aoi * (1 - 1e-13):
                    current, current_aoi = candidate, aoi
        if current_aoi < best_aoi * (1 - 1e-13):
            best, best_aoi, failures = current, current_aoi, 0
    return best


def exhaustive_aoi(system, longest):
    """The least AoI of all patterns up to a length. Rotations are equal, so each starts with 0."""
    size = len(system)
    return min(
        aoi_env.analyze_pattern(system, (0, *rest)).aoi
        for length in range(size, longest + 1)
        for rest in itertools.product(range(size), repeat=length - 1)
        if len({0, *rest}) == size
    )


def run_aoi(*arguments, cwd, env=None, **options):
    """The command, in a process of its own."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    command = [Path(sys.executable).with_name("aoi"), *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=os.environ | (env or {}), **options)
