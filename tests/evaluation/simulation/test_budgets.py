"""Designs keep duty cycles and deadlines, and every output follows the objective."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import short_run

import aoi_env
import evaluation
import policies
from aoi_env import System

AIRTIMES = np.geomspace(0.06, 1.3, 40)


def saved(system):
    aoi_env.save_system(system, "s.toml", overwrite=True)
    return "s.toml"


@pytest.mark.parametrize("weights", [1, np.arange(1, 41)])
def test_a_one_percent_duty_cycle_is_kept_and_used(aoi, weights):
    system = System.from_moments(weights, AIRTIMES, 0, duty_cycle=0.01)
    status, out, _ = aoi("design", saved(system), "--json")
    design = json.loads(out)
    slots = [0.06 if n == "idle" else AIRTIMES[n] for n in design["pattern"]]
    duties = [
        design["pattern"].count(n) * airtime / sum(slots) for n, airtime in enumerate(AIRTIMES)
    ]
    assert (status, design["over_budget"], max(duties) <= 0.01 + 1e-12) == (0, [], True)
    assert [source["duty"] for source in design["sources"]] == pytest.approx(duties)
    assert design["aoi"] < 1.05 * system.weights @ (AIRTIMES + AIRTIMES / 0.02)
    above = design["aoi"] / (system.weights @ (AIRTIMES + AIRTIMES / 0.02)) - 1
    assert f"at most {above:.2%} above the best within the duty" in aoi("design", "s.toml")[1]


def test_a_broken_budget_is_flagged_everywhere_and_not_written(aoi):
    system = System.from_moments(1, [1, 3], 0, duty_cycle=[0.5, 0.5], names=["a", "b"])
    assert short_run(system, "rr", 2000).over_budget == [1]
    assert short_run(system, "max-age", 2000).over_budget == [1]
    breach = "'b' has 75% against a duty_cycle of 50%"
    assert breach in aoi("compare", saved(system), "-p", "rr", "--steps", 2000)[1]
    assert breach in aoi("analyze", "s.toml", "--pattern", "a,b")[2]
    for policy in ("rr", "annealed:max_length=2"):
        status, _, message = aoi("design", "s.toml", "-p", policy, "--out", "s.h")
        assert (status, breach in message, Path("s.h").exists()) == (1, True, False)
    assert aoi("design", "s.toml", "--out", "s.h")[0] == 0


@pytest.mark.slow
def test_max_late_is_met_at_a_price_or_the_miss_is_told(aoi):
    limits = {"deadline": [9, 20, None, None], "max_late": [0.02, 0.01, None, None]}
    system = System.from_moments([1, 1, 9, 9], [1, 2, 2, 2], 0.1, loss=0.05, **limits)
    blind, *aware = (
        short_run(system, policies.make(name, told), seed=5)
        for name, told in (
            ("annealed", system.only("loss")),
            ("annealed", system),
            ("adaptive-index", system),
        )
    )
    assert 0 in blind.over_budget
    for result in aware:
        assert result.sources[0].late.mean < 0.02
        assert result.sources[1].late.mean < 0.01
        assert result.aoi.mean < 1.4 * blind.aoi.mean
    hopeless = replace(
        system, sources=[replace(system.sources[0], deadline=1), *system.sources[1:]]
    )
    status, _, message = aoi("design", saved(hopeless))
    assert (status, "'s0' has" in message, "max_late of 2%" in message) == (1, True, True)


def test_annealed_waits_where_that_pays_and_divides_the_sources():
    waiting = policies.make("annealed", System.from_moments(1, 1, 9, idle_time=2))
    assert (waiting.pattern, waiting.analyze().aoi) == ([0, "idle"], pytest.approx(4))
    divided = policies.make("annealed", System.from_moments(1, [1, 1, 1, 9], 0, servers=2))
    assert sorted(map(sorted, divided.patterns)) == [[0, 1, 2], [3]]
    assert policies.make("annealed", "radios").analyze().aoi < 0.98 * 6.1182


def test_edf_polls_the_earliest_deadline():
    policy = policies.make("edf", System.from_moments(1, 1, deadline=[10, 30, None]))
    for ages, first in (([5, 20, 0], 0), ([1, 22, 0], 1), ([1, 1, 55], 2)):
        assert policy.predict(ages / policy.age_scale)[0] == first


@pytest.mark.parametrize("suffix", ["json", "csv", "h", "txt"])
@pytest.mark.parametrize("policy", ["pattern:2,idle,idle,0,2/1", "pattern:2,0,1,2", "uniform"])
def test_analyze_reads_what_design_wrote(aoi, suffix, policy):
    system = System.from_moments(
        [1, 2, 3], [1, 2, 3], names=["=a", 'é"', "c/d"], servers=1 + ("/" in policy)
    )
    if (policy, suffix) == ("uniform", "h"):
        policy = "pattern:c/d,0,1"
    designed = json.loads(aoi("design", saved(system), "-p", policy, "--json")[1])
    assert aoi("design", "s.toml", "-p", policy, "--out", f"out.{suffix}")[0] == 0
    if suffix != "txt":  # the others carry the names
        saved(replace(system, sources=system.sources[::-1]))
    analysed = json.loads(aoi("analyze", "s.toml", "--schedule", f"out.{suffix}", "--json")[1])
    assert analysed["aoi"] == pytest.approx(designed["aoi"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("radios --pattern 0,1,2,3,4,5,6,7,8,9", "one for each"),
        ("radios --pattern 0,1,2,3/3,4,5/6,7,8,9", "source 3 to several servers"),
        ("radios --schedule notes.txt", "not a schedule"),
        ("two-source --schedule index.h", "holds an index"),
    ],
)
def test_a_bad_schedule_is_refused(aoi, arguments, message):
    Path("notes.txt").write_text("hello\n")
    aoi("design", "two-source", "-p", "whittle", "--out", "index.h")
    status, _, messages = aoi("analyze", *arguments.split())
    assert (status, message in messages) == (2, True)


def test_tables_rankings_and_reports_follow_the_objective(aoi):
    chosen = "-p", "variance-index", "-p", "adaptive-index", "--steps", 100_000, "--tails"
    compared = json.loads(aoi("compare", "deadlines", *chosen, "--json", "--plot", "tails.png")[1])
    index, adaptive = compared["results"]
    assert index["aoi"]["mean"] < adaptive["aoi"]["mean"]
    assert list(adaptive["sources"][0]["quantiles"]) == ["0.5", "0.9", "0.99", "0.999"]
    first, _ = csv.DictReader(aoi("compare", "deadlines", *chosen, "--csv")[1].splitlines())
    assert (first["policy"], first["gap"]) == ("adaptive-index", "")
    assert "1  adaptive-index" in aoi("compare", "deadlines", *chosen, "--per-source")[1]
    plan = {"systems": ["deadlines"], "policies": chosen[1:4:2], "steps": 100_000}
    assert "worst_quantile_0.99" not in evaluation.sweep(plan, "out").rows[0]
    row = evaluation.sweep(plan | {"tails": True}, "out").rows[1]
    assert row["worst_quantile_0.99"] == pytest.approx(float(first["worst_quantile_0.99"]))
    for table in map(evaluation.report("out").get, ("ranking", "leaderboard")):
        assert table.data[0]["policy"] == "adaptive-index"
        assert "share of time late" in table.note
    assert row["objective"] == pytest.approx(adaptive["objective"]["mean"])


@pytest.mark.parametrize("suffix", ["json", "csv", "h", "txt"])
def test_a_schedule_brings_its_idle_time(aoi, suffix):
    aoi("design", saved(System.from_moments(1, 1, duty_cycle=0.1)), "--out", f"out.{suffix}")
    slower = saved(System.from_moments(1, 2, duty_cycle=0.1))
    analysed = json.loads(aoi("analyze", slower, "--schedule", f"out.{suffix}", "--json")[1])
    assert (analysed["sources"][0]["duty"], analysed["over_budget"]) == (pytest.approx(2 / 11), [0])


def test_waits_beyond_the_usual_length_and_beyond_the_given_one():
    system = System.from_moments(1, [0.001, 3], duty_cycle=0.01)
    kept, short = (policies.make("annealed", system, max_length=n) for n in (None, 50))
    assert max(kept.analyze().source_sampling_rate * system.means) < 0.01 + 1e-12
    assert short.length <= 50


def test_a_source_that_may_never_be_late():
    system = System.from_moments([1, 1, 20], 1, 0, deadline=[3.2, 5.2, 5.2], max_late=0)
    assert [source.late.mean for source in short_run(system, "annealed").sources] == [0, 0, 0]


def test_credit_that_the_scheduler_was_not_told_of():
    system = System.from_moments(1, [1, 2], duty_cycle=0.1, max_credit=2)
    result = short_run(system, "adaptive-index", 50_000, assumed=system.only())
    assert [source.duty.mean for source in result.sources] == pytest.approx([0.1, 0.1], rel=0.02)
