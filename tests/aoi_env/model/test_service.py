import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from support import ENV_ID

import aoi_env
from aoi_env import Source, System
from aoi_env._jit.compiled import kernel
from aoi_env._jit.streams import gamma, normal, uniform


def draws(service, seed=0):
    envs = gym.make_vec(ENV_ID, 1000, system=System([Source(service)]))
    envs.reset(seed=seed)
    return np.array([envs.step(np.zeros(1000, int))[4]["duration"] for _ in range(300)])


CONTINUOUS = [
    (aoi_env.Exponential(3), stats.expon(scale=3)),
    (aoi_env.Gamma(3, 0.25), stats.gamma(4, scale=0.75)),
    (aoi_env.Gamma(3, 5), stats.gamma(0.2, scale=15)),
    (aoi_env.Lognormal(math.exp(0.5), math.e - 1), stats.lognorm(1)),
    (aoi_env.Uniform(3, 1 / 27), stats.uniform(2, 2)),
    (aoi_env.Pareto(3, 1 / 3), stats.pareto(3, scale=2)),
    *(
        (aoi_env.ScipyService(frozen), frozen)
        for frozen in (
            stats.weibull_min(0.7, scale=2),
            stats.truncnorm(-1, 2, loc=4),
            stats.rv_histogram(([3, 0, 1], [1, 2, 50, 51]), density=False)(),
        )
    ),
]


@pytest.mark.parametrize(("service", "reference"), CONTINUOUS)
def test_moments_and_draws_match_scipy(service, reference):
    assert (service.mean, service.variance) == pytest.approx(reference.stats("mv"))
    assert stats.kstest(draws(service).ravel(), reference.cdf).pvalue > 1e-3


def test_hyperexponential_draws_match_the_mixture():
    # Branches of chance 0.9 and 0.1 with means 1/0.9 and 10 each give half of the mean, 2.
    service = aoi_env.Hyperexponential(2, 2 * (1 / 0.9 + 10) / 4 - 1)
    fit = stats.kstest(
        draws(service).ravel(), lambda t: 1 - 0.9 * np.exp(-0.9 * t) - 0.1 * np.exp(-0.1 * t)
    )
    assert fit.pvalue > 1e-3


@pytest.mark.parametrize(
    ("service", "chances"),
    [
        (aoi_env.Deterministic(2), {2: 1}),
        (aoi_env.Geometric.from_success(0.8, slot=2), {2 * k: 4 * 0.2**k for k in range(1, 30)}),
        (aoi_env.Measured([1, 1, 2, 8]), {1: 0.5, 2: 0.25, 8: 0.25}),
        (aoi_env.ScipyService(stats.randint(1, 5)), dict.fromkeys(range(1, 5), 0.25)),
        (aoi_env.ScipyService(stats.geom(0.5)), {k: 0.5**k for k in range(1, 60)}),
    ],
)
def test_discrete_times(service, chances):
    values, weights = np.array(list(chances)), np.array(list(chances.values()))
    assert service.mean == pytest.approx(weights @ values)
    assert service.second_moment == pytest.approx(weights @ values**2)
    drawn = draws(service).round(9)
    assert np.isin(drawn, values).all()
    assert [np.mean(drawn == value) for value in values] == pytest.approx(weights, abs=0.004)


def test_the_exponential_tail_is_right_beyond_the_ziggurat():
    drawn = np.concatenate([draws(aoi_env.Exponential(1), seed).ravel() for seed in range(10)])
    tail = drawn[drawn > 7.5] - 7.5
    assert stats.binomtest(len(tail), len(drawn), math.exp(-7.5)).pvalue > 1e-3
    assert stats.kstest(tail, "expon").pvalue > 1e-3


@kernel
def gammas_with_and_without_a_squeeze(streams, shape, out):
    mode = shape - 1 / 3
    for k in range(len(out)):
        out[k, 0] = gamma(streams, 0, shape)
        while out[k, 1] == 0:
            x = normal(streams, 1)
            v = (1 + x / math.sqrt(9 * mode)) ** 3
            if v > 0 and math.log1p(-uniform(streams, 1)) < x * x / 2 + mode * (
                1 - v + math.log(v)
            ):
                out[k, 1] = mode * v


@pytest.mark.parametrize("shape", [1.0, 1.5, 4.0, 100.0])
def test_the_gamma_squeeze_changes_no_draw(shape):
    drawn = np.zeros((100_000, 2))
    gammas_with_and_without_a_squeeze(np.zeros(2, np.uint64), shape, drawn)
    np.testing.assert_allclose(drawn[:, 0], drawn[:, 1], rtol=1e-9, atol=1e-12)


def test_draws_are_uncorrelated_in_time_and_across_streams():
    drawn = draws(aoi_env.Exponential(1))
    for a, b in ((drawn[1:], drawn[:-1]), (drawn[:, 1:], drawn[:, :-1])):
        assert stats.pearsonr(a.ravel(), b.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("frozen", [stats.lognorm(1.5), stats.pareto(4.5), stats.poisson(30)])
def test_a_quantile_table_keeps_both_moments(frozen):
    chances, times = aoi_env.ScipyService(frozen).sampler()[1].reshape(2, -1)
    widths, a, b = np.diff(chances), times[:-1], times[1:]
    assert widths @ (a + b) / 2 == pytest.approx(frozen.mean(), rel=1e-5)
    assert widths @ (a * a + a * b + b * b) / 3 == pytest.approx(frozen.moment(2), rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: aoi_env.Uniform(1, 0.5), "scov up to 0.333"),
        (lambda: aoi_env.Hyperexponential(1, 0.5), "scov of 1 or more"),
        (lambda: aoi_env.Exponential(1, 2), "scov of 1,"),
        (lambda: aoi_env.Geometric.from_success(0), "success"),
        (lambda: aoi_env.Measured([]), "at least one"),
        (lambda: aoi_env.Measured([1, math.nan]), "sample 1 is nan"),
        (lambda: Source(stats.norm(5)), "can be negative"),
        (lambda: Source(stats.pareto(1.5)), "finite variance"),
        (lambda: Source(stats.gamma(-1)), "outside its domain"),
        (lambda: Source(5), "service must be"),
    ],
)
def test_impossible_services_are_refused(build, message):
    with pytest.raises(aoi_env.InputError, match=message):
        build()


@kernel
def write_normals(streams, out):
    for k in range(len(out)):
        out[k] = normal(streams, 0)


def test_normal_draws_are_right_in_the_body_and_in_the_tails():
    drawn = np.empty(4_000_000)
    write_normals(np.array([1], np.uint64), drawn)
    edges = np.concatenate([[-np.inf], np.linspace(-4.2, 4.2, 85), [np.inf]])
    expected = len(drawn) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(drawn, edges)[0], expected).pvalue > 1e-3
