"""Service times from a user's subclass, and from all of scipy."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from support import assert_close

import aoi_env
import policies
from aoi_env import InputError, Source, System
from aoi_env.model import service_maths
from evaluation import evaluate


class Rayleigh(aoi_env.Service):
    def __init__(self, mean, scov=4 / math.pi - 1):
        super().__init__(mean, scov)

    def quantile(self, chances):
        return self.mean * np.sqrt(-4 / math.pi * np.log1p(-chances))


def assert_draws_have(service, mean, variance):
    """One source, always polled, has the AoI `s + E[S²] / 2s`."""
    aoi = evaluate(pickle.loads(pickle.dumps(System([Source(service)]))), "rr").aoi
    assert aoi.exact == pytest.approx(mean + (variance + mean**2) / (2 * mean))
    assert abs(aoi.mean - aoi.exact) < 2 * (aoi.high - aoi.mean) < 0.02 * aoi.exact


def test_a_subclass_needs_only_its_moments_and_its_quantiles():
    assert_draws_have(Rayleigh(2), 2, 4 * (4 / math.pi - 1))
    own, scipys = Rayleigh(2), stats.rayleigh(scale=2 / math.sqrt(math.pi / 2))
    solved = [policies.make("optimal", System([Source(s, 3), Source(s)])) for s in (own, scipys)]
    assert solved[0].aoi == pytest.approx(solved[1].aoi, rel=1e-6)


def test_a_subclass_is_refused_where_it_would_give_a_wrong_number():
    class Falling(Rayleigh):
        def quantile(self, chances):
            return super().quantile(1 - chances)

    for service, message in [
        (Rayleigh(2, scov=0.3), "scov 0.3, but its quantile has 2 and 0.273"),
        (Falling(2), "never fall"),
        (aoi_env.Service(2, 1), "no shape to draw from"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate(System([Source(service)]), "rr")
    with pytest.raises(InputError, match="cannot be stored"):
        System([Source(Rayleigh(2))]).to_dict()


def test_a_familys_subclass_keeps_its_shape_beside_a_helper_of_that_name():
    class Handy(aoi_env.Gamma):
        def quantile(self, percent):
            raise AssertionError

    own, plain = (System([Source(kind(2, 3))]) for kind in (Handy, aoi_env.Gamma))
    assert own.to_dict() == plain.to_dict()
    assert_close(evaluate(own, "rr").aoi, evaluate(plain, "rr").aoi)


@pytest.mark.parametrize(
    ("family", "frozen"),
    [
        (aoi_env.Exponential, stats.expon(scale=2)),
        (aoi_env.Gamma, stats.gamma(3, scale=0.5)),
        (aoi_env.Lognormal, stats.lognorm(0.5)),
        (aoi_env.Uniform, stats.uniform(1, 2)),
        (aoi_env.Pareto, stats.pareto(5)),
        (aoi_env.Geometric, stats.geom(0.4)),
    ],
)
def test_a_familys_formulas_agree_with_those_of_its_table_of_quantiles(family, frozen):
    def figures(service):
        return [
            *service_maths.drawn_moments(service),
            *np.ravel(service_maths.parts_at(service, np.array([1.2, 2.5]))),
            *service_maths.exceeded_with(service, np.array([0.5, 0.01])),
            service_maths.log_growth(service, -0.3),
            service_maths.forgotten_during(service, 4.0),
        ]

    table = aoi_env.ScipyService(frozen)
    exact = family(table.mean, table.scov)
    assert figures(exact) == pytest.approx(figures(table), rel=2e-3)
    # A table only estimates the exponent, from two slopes that may differ by 2%.
    estimate = service_maths.tail_exponent(table)
    assert service_maths.tail_exponent(exact) == pytest.approx(estimate, rel=0.02)


def test_equal_moments_do_not_make_two_shapes_equal():
    class Either(aoi_env.Service):
        def __init__(self, is_flat):
            super().__init__(1, 1 / 3)
            self.shape = stats.uniform(0, 2) if is_flat else stats.gamma(3, scale=1 / 3)

        def quantile(self, chances):
            return self.shape.ppf(chances)

    assert Either(True) == Either(True) != Either(False)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.truncnorm(-0.7 / 0.3, 9, loc=0.7, scale=0.3),
        stats.truncnorm(0, np.inf),
        stats.yulesimon(6),
        stats.zipf(6.6),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_awkward_scipy_distributions(frozen, tmp_path):
    assert_draws_have(frozen, *frozen.stats("mv"))
    system = System([Source(frozen)])
    aoi_env.save_system(system, tmp_path / "s.json")
    json.loads((tmp_path / "s.json").read_text(), parse_constant=pytest.fail)
    assert aoi_env.load_system(tmp_path / "s.json") == system


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="these came with scipy 1.15")
def test_scipys_newer_distributions():
    assert_draws_have(stats.Uniform(a=1, b=4), 2.5, 0.75)
    half_normal = stats.truncate(stats.Normal(mu=0, sigma=1), lb=0)
    assert_draws_have(half_normal, math.sqrt(2 / math.pi), 1 - 2 / math.pi)
    with pytest.raises(InputError, match="can be negative"):
        Source(stats.Normal(mu=5, sigma=1))
