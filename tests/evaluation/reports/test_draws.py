"""Runs that met different draws under one seed are never paired."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import evaluation
from aoi_env._util.draws import DRAWS_VERSION

RELEASED = Path(__file__).parents[2] / "stored" / "aff4beb" / "study"
LEARNER = "mine.py:train"


@pytest.fixture(autouse=True)
def _released_study(monkeypatch, tmp_path):
    """max-age is its baseline, and whittle its best formula, which the learner returns."""
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "study"))
    monkeypatch.setattr("evaluation.reports.plots.all_figures", lambda *given: [])
    monkeypatch.setattr("evaluation.output.figures.save_for_print", lambda *given: None)


def cells():
    return {path: path.read_bytes() for path in Path("sweep/cells").iterdir()}


def values(policy):
    rows = evaluation.load_sweep("sweep").rows
    return np.array([row["refined"] for row in rows if row["policy"] == policy])


def find(table, **wanted):
    (row,) = (row for row in table.data if wanted.items() <= row.items())
    return row


def give_other_draws(is_chosen):
    for path, content in cells().items():
        cell = json.loads(content)
        if is_chosen(cell):
            path.write_text(json.dumps(cell | {"draws_version": 2}))


def test_a_policy_that_joins_a_released_sweep_is_not_paired_with_its_cells(caplog):
    before = cells()
    with caplog.at_level("INFO"):
        rows = evaluation.sweep("plan.toml", "sweep", policies=["rr"]).rows
    assert "3 cells to run, 9 already stored" in caplog.text
    assert before.items() < cells().items()
    for row in rows:
        assert row["draws_version"] == (DRAWS_VERSION if row["policy"] == "round-robin" else 1)
    table = evaluation.report("sweep", baseline="max-age")["differences"]
    for policy, is_paired in (("whittle", True), ("round-robin", False)):
        samples = values(policy), values("max-age")
        test = (
            stats.ttest_rel(*samples) if is_paired else stats.ttest_ind(*samples, equal_var=False)
        )
        row = find(table, policy=policy, baseline="max-age")
        assert (row["low"], row["high"]) == pytest.approx(test.confidence_interval())
        assert row["paired"] is is_paired
    assert [row[1] for row in table.rows if "other draws: not paired" in row[-1]] == ["round-robin"]
    assert "Welch's" in table.note


def test_seeds_that_all_policies_ran_in_a_later_release_are_paired():
    before = evaluation.report("sweep")
    give_other_draws(lambda cell: cell["seed"] == 2)
    assert evaluation.report("sweep") == before


def test_a_score_against_other_draws_is_a_ratio_of_means():
    give_other_draws(lambda cell: cell["policy"]["label"] == LEARNER)
    board = evaluation.report("sweep")["leaderboard"]
    ours, theirs = values(LEARNER), values("max-age")
    ratio = ours.mean() / theirs.mean()
    high = stats.ttest_ind(ours, ratio * theirs, equal_var=False).confidence_interval().high
    row = find(board, policy=LEARNER)
    assert (row["score"], row["score_half_width"]) == pytest.approx((ratio, high / theirs.mean()))
    paired = find(board, policy="whittle")
    assert paired["score"] == pytest.approx(np.mean(values("whittle") / theirs), rel=1e-12)
    assert f"The score of {LEARNER} is not paired" in board.note


def test_a_learner_on_other_draws_has_the_noise_of_the_formula_too():
    """Its runs equal the formula's, which pairing would take for a share of 1 without doubt."""
    (paired,) = evaluation.report("sweep")["learners"].data
    assert paired["share_half_width system.toml"] == pytest.approx(0)
    give_other_draws(lambda cell: cell["policy"]["label"] == LEARNER)
    table = evaluation.report("sweep")["learners"]
    (row,) = table.data
    formula = values("whittle")
    half = stats.t.ppf(0.975, 2) * stats.sem(formula) / (values("max-age") - formula).mean()
    assert row["share system.toml"] == pytest.approx(1)
    assert row["share_half_width system.toml"] == pytest.approx(np.sqrt(2) * half)
    assert row["share_low"] < row["share"] - half < row["share"] + half < row["share_high"]
    assert "not paired by seed" in table.note
