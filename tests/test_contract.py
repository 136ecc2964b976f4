"""The contract of benchmarks/contract.py, on a few drawn systems."""

import itertools
import json
import math

import contract
import coverage_page
import numpy as np
import pytest
from contract import Claim, Figure
from drawn_systems import FEATURES, MOST_SOURCES, SEEDS_PER_WALK, drawn_features, drawn_system

import aoi_env
from evaluation import Estimate

FIRST = 10_000  # apart from the benchmark's own seeds
SHORT = {"steps": 20_000, "longest": 1_000_000}


def named(seed):
    return "+".join(drawn_features(seed)) or "plain"


def first_seed(features, sizes):
    return next(s for s in itertools.count(FIRST) if len(drawn_system(s, features)) in sizes)


def check_quickly(seed, features):
    """The policy that comes closest to a bound is the likeliest to show that it is false."""
    has_duty = "duty_cycle" in drawn_system(seed, features).features
    names = ["adaptive-index" if has_duty else "relaxed-index"]
    record = contract.check(seed, features, names, **SHORT)
    assert record.failures == []
    assert record.counts["claims of bound"] > 0


@pytest.mark.parametrize("feature", FEATURES)
def test_the_contract_holds_with_each_feature_alone(feature):
    # Each has a size of its own. The sizes are small, as a bound takes time for each source.
    size = 2 + FEATURES.index(feature) % 3
    check_quickly(first_seed([feature], [size]), [feature])


@pytest.mark.parametrize("seed", range(FIRST + 29, FIRST + 37), ids=named)
def test_the_contract_holds_with_features_combined(seed):
    check_quickly(seed, None)


@pytest.mark.parametrize("size", [1, MOST_SOURCES])
def test_the_contract_holds_at_the_least_and_the_greatest_size(size):
    features = ["outage", "timeout", "deadline"]
    check_quickly(first_seed(features, [size]), features)


@pytest.mark.parametrize("features", [[], ["loss", "poll_time"], ["idle_time"], ["unit_slots"]])
def test_nothing_beats_optimal(features):
    rivals = ["optimal", "variance-index", "look-ahead", "relaxed-index"]
    record = contract.check(first_seed(features, [2]), features, rivals, **SHORT)
    assert (record.failures, record.counts["claims of optimal"]) == ([], 5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(FIRST + SEEDS_PER_WALK, FIRST + 160), ids=named)
def test_the_whole_contract(seed):
    assert contract.check(seed).failures == []


def test_the_draws_span_the_features_the_sizes_and_the_time_scales():
    systems = [drawn_system(seed) for seed in range(500)]
    every_feature = coverage_page.cells()["Network-v0"].keys() - {"replay"}
    assert set().union(*(system.features for system in systems)) == every_feature
    assert {1, MOST_SOURCES - 1} <= set(map(len, systems)) <= set(range(1, MOST_SOURCES + 1))
    for key in ("timeout", "outage_time", "arrival_interval", "relay_delay", "max_credit"):
        ratios = np.array([system.column(key).max() / system.means.mean() for system in systems])
        assert ratios.max() > 3000 * ratios[ratios > 0].min(), key
    assert drawn_system(77) == systems[77]


def test_a_false_bound_breaks_the_contract(monkeypatch):
    true_bound = aoi_env.objective_bound
    monkeypatch.setattr(aoi_env, "objective_bound", lambda system: 3 * true_bound(system))
    record = contract.check(FIRST, ["unit_slots"], names=[], **SHORT)
    assert {failure.check for failure in record.failures} == {"bound"}


@pytest.mark.parametrize(
    ("mean", "half_width", "may_tie", "verdict"),
    [
        (110, 1, True, "holds"),
        (99.9, 0.2, True, "holds"),
        (99.9, 0.2, False, "undecided"),
        (99.5, 0.1, True, "fails"),
        (95, 10, True, "undecided"),
        (math.inf, math.nan, True, "holds"),
        (math.nan, math.nan, True, "untrusted"),
    ],
)
def test_a_difference_is_judged_by_its_interval(mean, half_width, may_tie, verdict):
    bound = Figure("a bound", Estimate(100, 100, 100))
    result = Figure("a result", Estimate(mean, mean - half_width, mean + half_width))
    assert Claim("bound", bound, result, may_tie=may_tie).verdict() == verdict


def test_the_benchmark_resumes_and_fails_on_a_crash(tmp_path, monkeypatch, capsys):
    def check(seed, longest):
        if seed == 2:
            raise ZeroDivisionError
        return contract.Record(seed, 1, [], seconds={"bounds": 0.0})

    def run(systems):
        return contract.main(["--systems", systems, "--jobs", "1", "--out", str(out)])

    out = tmp_path / "records.jsonl"
    monkeypatch.setattr(contract, "check", check)
    assert (run("2"), run("3")) == (0, 1)
    assert [json.loads(line)["seed"] for line in out.read_text().splitlines()] == [0, 1, 2]
    assert "ZeroDivisionError" in capsys.readouterr().out
