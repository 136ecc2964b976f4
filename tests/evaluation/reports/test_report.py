"""A report's tables and figures, and the benchmark command."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_hex
from scipy import stats

import aoi_env
import evaluation
from evaluation.reports import plots, scores
from evaluation.sweeps import plan
from policies.registry import ZOO

SIZES = [3, 5, 8]
HOSTILE = r"=a|b \input{x} $1 & 50% [c](d) <b> _e_ #~^"


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    systems = [{"name": "mcs-b", "n": SIZES}, "lossy:n=3"]
    policies = ["rr", "whittle", "p-gaw", {"name": "is", "y": [1, 2]}]
    given = {"systems": systems, "policies": policies, "seeds": [0, 1, 2, 3], "steps": 5000}
    return evaluation.sweep(given, tmp_path_factory.mktemp("swept"))


@pytest.fixture(scope="module")
def tables(swept):
    return evaluation.report(swept.folder, baseline="rr")


def runs(swept, system, policy, key="refined"):
    return [r[key] for r in swept.rows if (r["system"], r["policy"]) == (system, policy)]


def find(table, **wanted):
    (row,) = (row for row in table.data if wanted.items() <= row.items())
    return row


def test_the_ranking_has_students_interval_over_the_seeds(swept, tables):
    row = find(tables["ranking"], system="mcs-b:n=8", policy="whittle")
    interval = stats.ttest_1samp(runs(swept, "mcs-b:n=8", "whittle"), 0).confidence_interval()
    assert (row["refined_low"], row["refined_high"]) == pytest.approx(tuple(interval))
    assert row["aoi"] == pytest.approx(np.mean(runs(swept, "mcs-b:n=8", "whittle", "aoi")))
    ranks = [(r["rank"], r["policy"]) for r in tables["ranking"].data if r["system"] == "lossy:n=3"]
    assert ranks[:4] == [
        (1, "whittle"),
        (2, "round-robin"),
        (3, "probabilistic"),
        (None, "insertion-search:y=1"),
    ]


def test_differences_are_paired_by_seed(swept, tables):
    row = find(tables["differences"], system="mcs-b:n=5", policy="whittle", baseline="round-robin")
    ours, theirs = (runs(swept, "mcs-b:n=5", policy) for policy in ("whittle", "round-robin"))
    interval = stats.ttest_rel(ours, theirs).confidence_interval()
    assert (row["low"], row["high"]) == pytest.approx(interval)
    assert {row[2] for row in tables["differences"].rows} == {"round-robin"}


def test_the_score_is_a_geometric_mean_and_needs_every_system(swept, tables):
    systems = [aoi_env.load_system(entry["label"]) for entry in swept.manifest["systems"]]
    ratios = [
        aoi_env.analyze_pattern(s, range(len(s))).aoi / aoi_env.lower_bounds(s).age_agnostic
        for s in systems
    ]
    board = tables["leaderboard"]
    assert find(board, policy="round-robin")["score"] == pytest.approx(stats.gmean(ratios))
    assert find(board, policy="insertion-search:y=1")["score"] is None


def test_plots_have_bands_bounds_and_one_colour_a_policy(swept, tables):
    figures = dict(plots.all_figures(scores.by_system(swept)))
    assert list(figures) == ["aoi-over-n", "aoi-over-policy-y", "ranking", "gap-to-best"]
    assert all((swept.folder / "report" / f"{name}.pdf").stat().st_size for name in figures)
    (axes,) = figures["aoi-over-n"].axes
    lines = {line.get_label(): line for line in axes.lines}
    means = [np.mean(runs(swept, f"mcs-b:n={n}", "whittle")) for n in SIZES]
    assert lines["whittle"].get_xydata() == pytest.approx(np.c_[SIZES, means])
    assert {"age-agnostic bound", "bound for any policy"} <= lines.keys()
    assert len(axes.collections) == 5
    for panel in figures["aoi-over-policy-y"].axes:
        (level,) = (line for line in panel.lines if line.get_label() == "whittle")
        assert level.get_color() == lines["whittle"].get_color()
    bars = figures["ranking"].axes[0]
    place = [label.get_text() for label in bars.get_yticklabels()].index("whittle")
    assert to_hex(bars.patches[place].get_facecolor()) == to_hex(lines["whittle"].get_color())


def test_a_report_of_hostile_names_starvation_and_one_seed(aoi):
    system = aoi_env.System.from_moments(means=[1, 2], name=HOSTILE + "$^$")
    given = {"systems": [system], "policies": ["rr", lambda ages: 0], "steps": 2000}
    evaluation.sweep(given, "out")
    status, out, _ = aoi("report", "out")
    assert status == 0
    assert re.search(r"\| 2 +\| \\<lambda\\> +\| +starves \|", out)


def test_a_report_says_what_is_missing(aoi):
    evaluation.sweep({"systems": ["two-source"], "policies": ["rr"], "seeds": [0, 1]}, "out")
    next(Path("out/cells").iterdir()).unlink()
    _, out, messages = aoi("report", "out", "--format", "latex")
    assert "1 of 2 seeds" in out
    assert "1 that have not run" in messages
    assert "holds no sweep" in aoi("report", ".")[2]
    assert "unknown baseline 'whittle'" in aoi("report", "out", "--baseline", "whittle")[2]


def test_the_suite_has_the_zoo_of_its_day_and_does_not_change():
    suite = plan.read_plan("suite-v1")
    later = {"adaptive-index", "edf", "live", "network-ppo", "relaxed-index", "shared-queue"}
    assert {policy.label for policy in suite.policies} == ZOO.keys() - {"pattern", "sb3", *later}
    assert [len(entry.system) for entry in suite.systems] == [2, 2, 3, 5, 10, 10, *[50] * 5]
    assert (suite.seeds, suite.steps) == ([0, 1, 2, 3, 4], 1_000_000)


@pytest.mark.usefixtures("short_suite")
def test_benchmark_scores_a_users_policy_beside_the_zoo(aoi):
    Path("mine.py").write_text(
        "import policies\n@policies.index_policy\ndef oldest(age, source): return age\n"
    )
    status, out, _ = aoi("benchmark", "-p", "mine.py:oldest", "--steps", "2000", "--format", "csv")
    board = {row.pop("policy"): row for row in csv.DictReader(out.splitlines())}
    assert (status, len(board)) == (0, 17)
    assert board["mine.py:oldest"] == board["max-age"]
    assert float(board["annealed"]["score"]) < float(board["round-robin"]["score"])
    manifest = json.loads(Path("aoi-benchmark/manifest.json").read_text())
    assert manifest["name"] == "suite-v1 at 2,000 steps"


def test_a_wide_interval_does_not_round_a_value_past_another(tmp_path, monkeypatch):
    """The mean of 18.17 and 18.72 is above 18.24, and is uncertain by 3.49."""
    monkeypatch.setattr(plots, "all_figures", lambda scores: [])
    given = {"systems": ["lossy:n=2"], "policies": ["whittle", "max-age"], "seeds": [0, 1]}
    evaluation.sweep(given, tmp_path, steps=20_000)
    values = {"whittle": [18.17, 18.72], "max-age": [18.2395, 18.2405]}
    for path in (tmp_path / "cells").iterdir():
        cell = json.loads(path.read_text())
        mean = values[cell["policy"]["label"]][cell["seed"]]
        cell["result"]["refined"] |= {"mean": mean, "low": mean - 0.5, "high": mean + 0.5}
        path.write_text(json.dumps(cell))
    evaluation.report(tmp_path)
    for name in ("leaderboard", "ranking"):
        for suffix, sign in ((".tex", r"$\pm$"), (".md", "±")):
            text = (tmp_path / "report" / (name + suffix)).read_text()
            assert f" 18.4 {sign} 3.5 " in text
            assert f" 18.240 {sign} 0.006 " in text
