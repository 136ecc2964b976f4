import json
import shutil
import threading
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import short_run

import aoi_env
import evaluation
import policies
from aoi_env import Measured, Source, System
from aoi_env.engine import variates
from evaluation import Estimate
from evaluation.output.numbers import interval
from evaluation.output.wording import list_ties
from policies.rollout import Rollout, TalliedPaths

PATTERN = "pattern:2,0,1,2,0,2,1"
EVERYTHING = {
    "loss": 0.2,
    "timeout": [None, 4, 1],
    "outage_share": 0.2,
    "outage_time": 15,
    "relay_loss": 0.3,
    "relay_delay": 2,
    "arrival_interval": 5,
    "arrivals": ["poisson", "poisson", "periodic"],
    "poll_time": 0.5,
}


def three(**keys):
    return System.from_moments([3, 1, 2], [1, 2, 3], **keys)


class Clone:
    """The variance index, in Python."""

    def __init__(self, system):
        self.coefficients = policies.make("variance-index", system).coefficients

    def predict(self, observation):
        return np.polyval(self.coefficients, observation).argmax(axis=-1), None


@pytest.mark.parametrize(
    ("name", "reference"), [("two-source", 19.290), ("three-mixed", 37.738), ("mcs-b", 127.273)]
)
def test_a_million_steps_give_the_reference_to_a_few_parts_in_ten_thousand(name, reference):
    result = evaluation.evaluate(name, "variance-index", 10**6)
    assert result.refined.mean == pytest.approx(reference, rel=5e-4)
    assert result.refined.high - result.refined.mean < (result.aoi.high - result.aoi.mean) / 10


@pytest.mark.parametrize(
    "keys",
    [
        {"loss": [0.1, 0.3, 0.5]},
        {"outage_share": 0.2, "outage_time": 20},
        {"scov": 20, "distribution": "lognormal"},
        {"loss": 1e-6},  # a term that a run never samples
    ],
    ids=str,
)
def test_its_interval_covers_the_exact_value(keys):
    system = three(**keys)
    policy = policies.make(PATTERN, system)
    runs = [short_run(system, policy, 30_000, seed) for seed in range(200)]
    refined, plain = np.array([[r.refined.mean, r.aoi.mean] for r in runs]).T
    assert np.mean([r.refined.low <= r.aoi.exact <= r.refined.high for r in runs]) >= 0.9
    assert refined.std() < plain.std() / 3


def test_every_term_has_mean_zero_under_a_policy_that_reacts_and_is_misinformed():
    system = three(**EVERYTHING, scov=2, servers=2, assumed=System.from_moments(1, [5, 5, 1]))
    policy = policies.make("max-weight", system)
    scale = policy.age_scale
    paths = TalliedPaths(system, 1, 0, scale, variates.variates(system, scale))
    rollout = Rollout(paths, policy.rule, policy.initial_memory(1, 0))
    sums = [rollout.run(5000) for _ in range(400)]
    for key in (variates.AREA, *variates.TERMS):
        column = np.array([batch[key][0] for batch in sums[1:]])
        assert abs(column.mean()) < 3.5 * column.std() / len(column) ** 0.5, key


def test_it_is_of_the_objective():
    system = System.from_moments(1, 1, deadline=3, objective="deadline")
    result = evaluation.evaluate(system, "max-age", 400_000)
    assert result.refined.low < 4 * np.exp(-3) < result.refined.high < result.objective.high + 1e-3
    assert result.refined.high - result.refined.low < (result.objective.high - result.objective.low)


@pytest.mark.parametrize(
    ("system", "steps"),
    [
        (System([Source(Measured([1, 5, 2], replay=True)), Source(aoi_env.Exponential(1))]), 9000),
        (System.from_moments([3, 1], [0.1, 0.7], 0), 9000),
        (three(), 10),
    ],
    ids=["replay", "nothing drawn", "too short"],
)
def test_where_no_term_holds_it_is_the_plain_estimate(system, steps):
    result = short_run(system, "max-weight", steps)
    assert result.refined == result.aoi


def test_a_starved_source_stays_infinite():
    assert short_run(three(), "probabilistic:.5,.5,0", 9000).refined.mean == np.inf


def test_a_heavy_tail_is_told_of_whenever_the_plain_interval_misses():
    system = three(scov=20, distribution="lognormal")
    runs = [short_run(system, "rr", 200_000, seed) for seed in range(30)]
    missed = [run for run in runs if not run.aoi.low <= run.aoi.exact <= run.aoi.high]
    assert len(missed) > 4
    assert all("tail too heavy" in run.warnings[-1] for run in missed)
    assert not evaluation.evaluate(three(scov=5), "rr").warnings


@pytest.mark.parametrize("name", ["two-source-bursty", "mcs-b:n=10"])
def test_a_clone_in_python_ties_with_the_index(name):
    index, clone = evaluation.compare(name, ["variance-index", Clone]).results
    assert (index.paths, clone.paths) == (1, 32)
    assert clone.refined.mean == pytest.approx(index.refined.mean, rel=1e-3)


def test_a_report_calls_paired_only_what_met_the_same_draws(tmp_path):
    plan = {"systems": ["two-source"], "policies": ["variance-index", "whittle"], "seeds": [0, 1]}
    evaluation.sweep(plan, tmp_path, policies=[Clone], steps=32_000, tight=True)
    tables = evaluation.report(tmp_path, baseline="variance-index")
    verdicts = {row[1]: row[-1] for row in tables["differences"].rows}
    assert verdicts == {"whittle": "higher", "Clone": "not clear (other paths: not paired)"}
    board = {row["policy"]: row for row in tables["leaderboard"].data}
    assert board["variance-index"]["proven_gap"] == pytest.approx(19.29 / 18.98 - 1, abs=2e-3)
    assert {"Clone", "variance-index"} < set(tables["leaderboard"].note[-30:-1].split())
    assert evaluation.sweep(plan, tmp_path, steps=32_000).rows[0]["bound_tight"] > 18.9


def test_a_stored_sweep_without_it_reports_plain_values_and_says_so(tmp_path):
    stored = Path(__file__).parents[2] / "stored/88d1e07/study/sweep"
    ranking = evaluation.report(shutil.copytree(stored, tmp_path / "sweep"))["ranking"]
    assert "stored without a refined value" in ranking.note
    assert all(row["refined"] == row["aoi"] for row in ranking.data)


def test_compare_ranks_by_it_and_keeps_the_plain_average_in_json(aoi):
    arguments = "compare", "two-source", "-p", "optimal", "-p", "variance-index", "--tight"
    arguments += "--steps", 1_000_000
    data, text = json.loads(aoi(*arguments, "--json")[1]), aoi(*arguments)[1]
    best = data["results"][0]
    assert best["aoi"] == evaluation.evaluate("two-source", "optimal").aoi.to_dict()
    assert data["bounds"]["any"] < 18.9 < data["bounds"]["tight"] < best["refined"]["high"] < 19
    assert interval(Estimate(**best["refined"])) in text
    assert "0.0%*" in text
    assert "values are refined" in text


def test_the_tight_bound_allows_for_a_policy_that_idles_unasked():
    system = System.from_moments(1, 1, 9)
    compared = evaluation.compare(system, ["pattern:0,idle,idle"], tight=True)
    assert compared.tight < compared.results[0].aoi.exact == pytest.approx(4)


def test_any_number_of_jobs_gives_the_same_and_a_users_policy_stays_on_its_thread():
    met = set()

    def oldest(ages):
        met.add(threading.current_thread())
        return ages.argmax()

    system = replace(three(loss=0.1), assumed=three())
    listed = ["ppo", oldest, "rr", "probabilistic", "whittle"]
    with warnings.catch_warnings(action="error"):
        one, *more = (evaluation.compare(system, listed, 20_000, jobs=j) for j in (1, 2, 5))
    assert [other.to_dict() for other in more] == [one.to_dict()] * 2
    assert met == {threading.main_thread()}
    with pytest.raises(aoi_env.InputError, match="jobs must be 1 or more"):
        evaluation.compare(system, "rr", jobs=0)


@pytest.mark.parametrize(
    ("mean", "half", "text"),
    [
        (19.28913, 0.0034, "19.289 ± 0.003"),
        (19.28913, 0.0012, "19.2891 ± 0.0012"),
        (1048.49, 6.2, "1048 ± 6"),
        (0.03143, 0.011, "0.031 ± 0.011"),
    ],
)
def test_only_the_digits_that_an_interval_supports(mean, half, text):
    assert interval(Estimate(mean, mean - half, mean + half)) == text


def test_ties():
    ends = {"a": (1, 2), "b": (3, 3.5), "c": (3.6, 3.7), "d": (3.2, 5), "e": (6, 6)}
    ranked = [(name, evaluation.Estimate(low, low, high)) for name, (low, high) in ends.items()]
    assert list_ties(ranked) == "Tied, as their intervals overlap: b ≈ d; c ≈ d."
    assert list_ties(ranked[:3]) == ""
