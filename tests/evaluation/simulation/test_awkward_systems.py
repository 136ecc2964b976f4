"""Intervals on systems that one path misjudges. benchmarks/calibration.py draws many more."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from support import short_run

import aoi_env
import evaluation
from aoi_env import Source, System
from aoi_env.engine import variates
from aoi_env.model.links import Scope
from aoi_env.model.service_maths import exceeded_with, tail_exponent


def covers(estimate, truth):
    return estimate.low <= truth <= estimate.high


def near_a_lattice(scov=1e-6, period=10, **keys):
    """The first age runs from 1 + φ to 11 + φ, so it is late for (φ − 5)₊ of 10: 0.125."""
    sampled = {"arrivals": "periodic", "arrival_interval": period, "deadline": 16, **keys}
    sources = [{"mean": 1, "scov": scov, **sampled}, {"mean": 9, "scov": 0, "weight": 0}]
    return aoi_env.load_system({"sources": sources, "objective": "deadline"})


@pytest.mark.parametrize("keys", [{}, {"scov": 0, "period": 10.000001}])
def test_a_phase_that_moves_slowly_is_averaged_over(keys):
    runs = [short_run(near_a_lattice(**keys), "rr", 64_000, seed) for seed in range(12)]
    assert np.ptp([run.objective.mean for run in runs]) > 0.25  # each keeps its own phase
    assert np.mean([run.refined.mean for run in runs]) == pytest.approx(0.125, abs=0.025)
    for figures in ([run.refined, run.objective, run.sources[0].late] for run in runs[:4]):
        assert all(0.01 < each.high - each.mean < 0.5 for each in figures)
    assert sum(covers(e, 0.125) for run in runs for e in (run.refined, run.objective)) >= 21


def test_a_phase_that_noise_moves_needs_no_replications():
    assert short_run(near_a_lattice(scov=1), "rr", 64_000).replications == 0


def test_a_limit_on_lateness_is_judged_over_the_phases(aoi):
    aoi_env.save_system(near_a_lattice(max_late=0.05), "s.toml")
    status, _, messages = aoi("design", "s.toml", "-p", "rr", "--out", "schedule.h")
    assert (status, "against a max_late of 5%" in messages) == (1, True)


def batteries(max_credit):
    return System.from_moments(1, [0.06] * 3, 0, duty_cycle=0.01, max_credit=max_credit)


def test_the_warm_up_outlasts_a_large_first_credit():
    result = evaluation.evaluate(batteries(1e5), "rr")
    assert result.aoi.mean == pytest.approx(3.06, rel=1e-3)
    assert result.sources[0].duty.mean == pytest.approx(0.01, rel=1e-3)
    same_path = short_run(batteries(1e5), "rr", warmup=result.warmup)
    assert same_path.aoi.mean == pytest.approx(result.aoi.mean, rel=1e-9)


@pytest.mark.parametrize(("max_credit", "warmup"), [(1e12, None), (1e5, 1000)])
def test_or_else_the_result_says_so(max_credit, warmup):
    result = short_run(batteries(max_credit), "rr", 50_000, warmup=warmup)
    assert "is below the lower bound, 3.06" in result.disagreements[0]
    assert "first credit of sources 0, 1, 2" in result.warnings[-1]


@pytest.mark.parametrize("service", [aoi_env.Pareto(1, 0.1), stats.lomax(4.5), stats.fisk(5)])
def test_a_cost_without_its_moment_is_infinite(service):
    result = short_run(System([Source(service, age_power=4)]), "rr", 20_000)
    assert result.objective.mean == result.refined.low == math.inf > result.aoi.high
    assert "no finite moment of order 5" in result.warnings[0]


def test_tables_and_sweeps_call_that_infinite_and_not_starved(aoi):
    aoi_env.save_system(System([Source(aoi_env.Pareto(1, 0.1), age_power=4)]), "s.toml")
    assert " infinite " in aoi("compare", "s.toml", "-p", "rr", "--steps", 5000)[1]
    plan = {"systems": ["s.toml"], "policies": ["rr"], "steps": 5000, "seeds": [0]}
    assert evaluation.sweep(plan, "out", jobs=1).rows[0]["infinite"] is True


def test_a_cost_without_a_variance_is_warned_of():
    result = short_run(System([Source(aoi_env.Pareto(1, 0.02), age_power=4)]), "rr", 20_000)
    assert math.isfinite(result.refined.mean)
    assert "no finite moment of order 10" in result.warnings[0]


@pytest.mark.parametrize(
    "service",
    [
        *(kind(2, 0.3) for kind in (aoi_env.Gamma, aoi_env.Lognormal, aoi_env.Uniform)),
        *(aoi_env.Pareto(2, 0.3), aoi_env.Exponential(2), aoi_env.Hyperexponential(2, 9)),
        *(aoi_env.Geometric(2, 0.6), aoi_env.Measured(np.arange(1, 500.0))),
        aoi_env.ScipyService(stats.weibull_min(0.7)),
    ],
    ids=lambda service: type(service).__name__,
)
def test_tail_quantiles_are_those_of_the_draws(service):
    envs = aoi_env.PollingVectorEnv(20_000, System([Source(service)]))
    envs.reset(seed=0)
    draws = np.concatenate([envs.step(np.zeros(20_000, int))[4]["duration"] for _ in range(5)])
    (time,) = exceeded_with(service, np.array([0.01]))
    assert np.mean(draws > time * (1 + 1e-9)) < 0.011
    assert np.mean(draws >= time * (1 - 1e-9)) > 0.009
    assert (tail_exponent(service) < math.inf) == isinstance(service, aoi_env.Pareto)


def test_an_interval_allows_for_a_loss_that_never_came():
    system = System.from_moments(1, [1, 1], 0, loss=1e-6, timeout=1000)
    runs = (short_run(system, "adaptive-index", seed=seed) for seed in range(30))
    result = next(run for run in runs if run.aoi.mean == pytest.approx(2))  # no loss came
    assert (covers(result.refined, 2.5), covers(result.sources[0].aoi, 2.5)) == (True, True)
    assert "rare losses" in result.warnings[0]


@pytest.mark.parametrize("loss", [0.02, 0.01])
def test_refining_is_not_believed_about_a_handful_of_events(loss):
    system = System.from_moments([1], 1, 0, loss=loss, deadline=4, objective="deadline")
    found = [short_run(system, "rr", seed=seed).refined for seed in range(10)]
    # An age of 4 takes two losses in a row, and is passed for a step by the third.
    assert sum(covers(each, loss**3) for each in found) >= 9
    assert all(each.high < 30 * loss**3 for each in found)


def test_nor_about_two_losses_in_a_row_when_it_has_met_only_single_ones():
    system = System.from_moments([1], 3, 0, loss=3e-4, timeout=90)
    result = evaluation.evaluate(system, "rr")
    assert covers(result.refined, result.aoi.exact)


def test_only_a_system_without_chance_prints_no_width(aoi):
    def printed(scov):
        system = System.from_moments([1], 1, scov, deadline=50, objective="deadline")
        aoi_env.save_system(system, "s.toml", overwrite=True)
        out = aoi("compare", "s.toml", "-p", "rr", "--steps", 50_000)[1]
        return float(out.split(" ± ")[2].split()[0])

    assert printed(0) == 0 < printed(0.1) < 1e-3


def test_a_limit_that_the_run_cannot_judge_is_warned_of():
    system = System.from_moments([1], 1, 0.1, deadline=50, max_late=1e-7)
    assert (
        "cannot tell whether it keeps the max_late" in short_run(system, "rr", 50_000).warnings[0]
    )


def test_a_source_whose_cost_hardly_grows_may_wait_long_without_starving():
    system = System.from_moments([1, 1000], [30, 1], loss=[0.3, 0], age_power=[0.1, 1])
    result = short_run(system, "adaptive-index", 1_000_000)
    assert (result.starved, result.refined.mean) == ([], pytest.approx(2.002, abs=0.005))


def test_refining_is_withheld_outside_its_scope(monkeypatch):
    monkeypatch.setattr(variates, "SCOPE", Scope("loss"))
    inside, outside = (short_run(name, "rr", 20_000) for name in ("lossy:n=3", "relayed"))
    assert (inside.refined != inside.aoi, outside.refined == outside.aoi) == (True, True)


def test_a_wide_interval_is_named_and_design_takes_steps(aoi):
    aoi_env.save_system(System.from_moments([1], 1, 30, age_power=2), "s.toml")
    design = "design", "s.toml", "-p", "rr", "--json", "--steps"
    _, out, messages = aoi(*design, 5000)
    assert "for the plain average of the weighted cost" in messages
    assert json.loads(out)["refined"] != json.loads(aoi(*design, 6000)[1])["refined"]
    assert "--steps has no effect" in aoi("design", "two-source", "-p", "rr", "--steps", 9)[2]
