"""`compare` to a precision: how far each run goes, and that its interval still holds."""

import json

import numpy as np
import pytest
from support import assert_close, short_run

import aoi_env
import evaluation
import policies
from aoi_env import System

FULL = 1_000_000


def width(result):
    return result.refined.high / result.refined.mean - 1


def by_name(*arguments, **options):
    return {result.policy: result for result in evaluation.compare(*arguments, **options).results}


class Oldest:
    def predict(self, observation):
        return observation.argmax(axis=-1)


def test_the_leader_and_the_baseline_reach_it_and_those_far_behind_stop_sooner():
    names = ["adaptive-index", "round-robin", "whittle", "max-age"]
    found = by_name("plant", names, precision=0.007)
    assert list(found) == names
    assert max(width(found[name]) for name in names[:2]) <= 0.007
    for name in names[2:]:
        behind = 1 - found[names[0]].refined.mean / found[name].refined.mean
        assert 0.007 < width(found[name]) <= behind / 20
    assert all(result.steps <= FULL / 4 and not result.warnings for result in found.values())
    assert found == by_name("plant", names, precision=0.007, jobs=1)


@pytest.mark.slow
def test_a_stage_that_gains_nothing_by_chance_does_not_end_a_run():
    """On `plant` the phases count for little, and about one stage in five is no narrower."""
    for seed in range(16):
        (result,) = by_name("plant", "adaptive-index", seed=seed, precision=0.005).values()
        assert width(result) <= 0.005 or result.steps == FULL


def test_a_finer_precision_runs_longer_up_to_the_usual_length():
    runs = [by_name("outages", "max-age", precision=p)["max-age"] for p in (0.1, 0.02, 1e-6)]
    assert runs[0].steps < runs[1].steps < runs[2].steps == FULL
    assert_close(runs[2], evaluation.evaluate("outages", "max-age"))


@pytest.mark.parametrize(
    ("system", "policy"),
    [("plant", "whittle"), ("mcs-b", "insertion-search"), ("three-mixed", Oldest())],
)
def test_a_run_that_stops_early_is_the_start_of_the_seeded_path(system, policy):
    (early,) = evaluation.compare(system, policy, seed=3, precision=0.01, tails=True).results
    fixed = short_run(system, policy, early.steps, 3, warmup=early.warmup, tails=True)
    assert early.steps < FULL
    found, expected = (result.sources[1] for result in (early, fixed))
    assert_close(
        *((each.aoi.mean, each.peak_aoi.mean, each.quantiles) for each in (found, expected))
    )
    # A pattern's batches are whole cycles, and replications have a warm-up of their own.
    if policy != "insertion-search" and not early.replications:
        assert_close(found.aoi, expected.aoi)


def test_only_those_that_tie_for_first_go_on():
    found = by_name("slotted:n=4,ratio=1,scov=1", ["whittle", "max-age", "uniform"], precision=0.02)
    assert found["whittle"].steps == found["max-age"].steps == FULL  # they are the same policy
    assert found["uniform"].steps < FULL / 20


def test_a_policy_meets_the_same_draws_when_it_is_told_the_truth():
    found = evaluation.compare("outages", ["rr", "whittle"], assumed="mcs-b:n=10", precision=0.01)
    assert_close(found.results[0].aoi, found.informed[0].aoi)


@pytest.mark.parametrize(
    "keys",
    [
        {"scov": 0, "loss": 1e-5, "timeout": 300},
        {"deadline": 30, "objective": "deadline"},
        {"scov": 0.2, "distribution": "pareto"},
        {"deadline": 4, "max_late": 5 * np.exp(-4)},  # just what round robin has
    ],
    ids=["a rare loss", "rare lateness", "a heavy tail", "a close budget"],
)
def test_a_short_run_is_not_believed_about(keys):
    system = System.from_moments([1], 1, **keys)
    assert by_name(system, "rr", precision=0.05)["round-robin"].steps == FULL


def test_a_short_run_allows_for_a_relay_loss_that_it_has_not_met():
    system = System.from_moments([1], 1, 0, relay_loss=1e-5)
    (result,) = evaluation.compare(system, "rr", precision=0.05).results
    assert result.refined.mean == 1.5 < result.aoi.exact < result.refined.high


def test_a_run_stops_once_its_interval_comes_from_the_phases():
    (result,) = evaluation.compare("control", "edf", precision=0.005).results
    assert (width(result) > 0.005, result.steps < FULL, result.warnings) == (True, True, [])


def test_no_run_earns_a_warning_by_being_short():
    system = System.from_moments([1, 1e-3], 1, outage_share=0.02, outage_time=40)
    assert short_run(system, "rr", 200_000).warnings
    (result,) = evaluation.compare(system, "rr", precision=0.1).results
    assert (result.warnings, result.steps < FULL) == ([], True)


@pytest.mark.parametrize(
    ("keys", "precision"),
    [({"loss": [0.1, 0.3, 0.5]}, 0.005), ({"outage_share": 0.2, "outage_time": 20}, 0.01)],
)
def test_the_intervals_cover_the_exact_value(keys, precision):
    system = System.from_moments([3, 1, 2], [1, 2, 3], **keys)
    policy = policies.make("uniform", system)
    runs = [
        evaluation.compare(system, policy, seed=seed, precision=precision, jobs=1).results[0]
        for seed in range(150)
    ]
    assert len({run.steps for run in runs}) > 1  # so the stopping rule had a say
    covered = np.mean([run.refined.low <= run.aoi.exact <= run.refined.high for run in runs])
    assert covered >= 0.9  # 95% less three standard errors


def test_the_command_uses_it_unless_steps_or_tails_are_given(aoi):
    def run(*options):
        found = json.loads(aoi("compare", "three-mixed", "-p", "rr", "--json", *options)[1])
        return found["precision"], found["results"][0]["steps"] < FULL

    assert run() == (0.005, True)
    assert run("--precision", "2%") == run("--precision", 0.02) == (0.02, True)
    assert run("--steps", FULL) == run("--tails") == (None, False)
    assert evaluation.compare("three-mixed", "rr").results[0].steps == FULL


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--precision", "0.5"], "0.005 for ±0.5%"),
        (["--precision", "0"], "above 0"),
        (["--precision", "nan"], "finite"),
        (["--precision", "half"], "such as 0.005 or 0.5%"),
        (["--precision", "1%", "--steps", "1000"], "give one"),
    ],
)
def test_a_bad_precision_is_refused(aoi, options, message):
    status, _, messages = aoi("compare", "two-source", *options)
    assert (status, message in messages) == (2, True)


@pytest.mark.parametrize(
    ("system", "names", "sentence"),
    [
        ("two-source", "rr is", "Use insertion-search: its weighted AoI is 12.5% below round"),
        ("two-source", "is", "The weighted AoI of insertion-search is 12.5% below round robin's."),
        ("two-source", "uniform pattern:0,1,1", "Of these, use pattern:pattern=0,1,1: its"),
        ("slotted:n=2", "maf rr", "is about round robin's, and this run cannot tell it from"),
        ("duty.toml", "rr annealed", "use annealed, the best that keeps every budget"),
        ("duty.toml", "rr maf", "Use none of these"),
    ],
)
def test_the_table_opens_with_which_policy_to_use(aoi, system, names, sentence):
    aoi_env.save_system(System.from_moments([1, 1], 1, 0, duty_cycle=0.25), "duty.toml")
    out = aoi("compare", system, *(f"-p{name}" for name in names.split()))[1]
    assert sentence in " ".join(out.split("\n\n")[0].split())


def test_a_leader_that_misses_it_is_named(aoi):
    out = aoi("compare", "outages", "-p", "rr", "--precision", "0.01%")[1]
    assert "Wider than ±0.01% at full length; see --steps: round-robin." in out
