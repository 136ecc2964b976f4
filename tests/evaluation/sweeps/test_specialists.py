"""An agent for each system and seed, scores against a baseline, and filtered reports."""

import json
from pathlib import Path

import numpy as np
import pytest

import aoi_env
import evaluation
from aoi_env import InputError
from evaluation.sweeps.plan import Changes, read_plan

SYSTEMS = ["two-source", "three-mixed"]
MINE = "mine.py:make:path=runs/{system}/{seed}.json"
MAKER = """import json, pathlib, policies

def make(system, path):
    return policies.CyclicPolicy(system, json.loads(pathlib.Path(path).read_text()))
"""
PLAN = {
    "systems": SYSTEMS,
    "policies": ["round-robin", "spms-2", MINE],
    "seeds": [0, 1, 2, 3],
    "steps": 3000,
    "score_against": "rr",
}


def pattern(system, seed):
    return [0] * seed + list(range(len(aoi_env.load_system(system))))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("study"))
        Path("mine.py").write_text(MAKER)
        for system in SYSTEMS:
            Path("runs", system).mkdir(parents=True)
            for seed in range(3):
                Path(f"runs/{system}/{seed}.json").write_text(json.dumps(pattern(system, seed)))
        assert not evaluation.sweep(PLAN, "board").failed
    return folder


def test_the_score_is_over_the_baseline_and_covers_the_training_seeds(study):
    def exact(system, seed):
        return aoi_env.analyze_pattern(aoi_env.load_system(system), pattern(system, seed)).aoi

    ratios = [np.sqrt(np.prod([exact(s, k) / exact(s, 0) for s in SYSTEMS])) for k in range(3)]
    board = evaluation.report(study / "board")["leaderboard"]
    rows = {row["policy"]: row for row in board.data}
    assert rows["round-robin"]["score"] == pytest.approx(1)
    assert rows[MINE]["score"] == pytest.approx(np.mean(ratios))
    half = 4.302653 * np.std(ratios, ddof=1) / np.sqrt(3)  # Student's, for three seeds
    assert rows[MINE]["score_half_width"] == pytest.approx(half)
    assert [name for name, row in rows.items() if row["specialist"]] == [MINE]
    assert "(specialist)" in board.text("markdown")
    assert (study / "board/report/gap-to-best.png").exists()


def test_only_a_changed_agents_cell_is_redone(study, monkeypatch, caplog):
    monkeypatch.chdir(study)
    Path("runs/two-source/1.json").write_text("[0, 1, 0]")
    with caplog.at_level("INFO"):
        evaluation.sweep(PLAN, "board")
    assert "1 cells to run, 23 already stored" in caplog.text


def test_reports_filter_and_label(study, aoi):
    words = ["report", study / "board", "--out", "shown", "--table", "leaderboard", "-p", MINE]
    status, out, _ = aoi(*words, "--label", f"Ours={MINE}")
    assert (status, "Ours (specialist)" in out, "spms-2" in out) == (0, True, False)
    assert "Did you mean 'spms-2'" in aoi(*words, "-p", "spms2x")[2]
    assert "NAME=POLICY" in aoi(*words, "--label", "Ours")[2]
    assert "twice" in aoi(*words, "--label", f"A={MINE}", "--label", f"B={MINE}")[2]
    with pytest.raises(InputError, match="2 policies would have the label"):
        evaluation.report(study / "board", "shown", labels={MINE: "spms-2"})


def test_a_pattern_that_names_no_file_is_refused():
    with pytest.raises(InputError, match="names no file"):
        read_plan("suite-v2", Changes(["sb3:path=nowhere/{system}/{seed}.zip"]))
    with pytest.raises(InputError, match="score_against must be one of the policies"):
        read_plan({"systems": SYSTEMS, "policies": ["whittle"], "score_against": "rr"})
