"""The bounds in a report are the best that hold, and a false one unseats no true result."""

import json
import shutil
from pathlib import Path

import pytest

import aoi_env
import evaluation

STORED = Path(__file__).parents[2] / "stored"
PLAN = {"systems": ["two-source"], "policies": ["rr", "whittle"], "steps": 20_000, "seeds": [0, 1]}


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("evaluation.reports.plots.all_figures", lambda *given: [])


def column(table, key):
    return {row["policy"]: row[key] for row in table.data}


def falsify(folder, bound):
    """Each bound for any policy that the manifest holds, but the plain one."""
    path = Path(folder, "manifest.json")
    manifest = json.loads(path.read_text())
    (system,) = manifest["systems"]
    system["bounds"]["objective"] = bound
    if "best_bounds" in system:
        system["best_bounds"] = dict.fromkeys(system["best_bounds"], bound)
    path.write_text(json.dumps(manifest))


def own(system):
    return "variance-index"


def test_a_bound_that_the_zoo_contradicts_is_withdrawn(caplog):
    """Round robin has 23.25, Whittle 20.8 and the user's policy 19.3."""
    evaluation.sweep(PLAN, "out", policies=[own])
    falsify("out", 22.0)
    tables = evaluation.report("out")
    for name in ("ranking", "leaderboard"):
        assert column(tables[name], "rank") == {"own": 1, "whittle": 2, "round-robin": 3}
    assert set(column(tables["gaps"], "gap two-source").values()) == {None}
    assert set(column(tables["leaderboard"], "proven_gap").values()) == {None}
    said = "two-source, the lower bound of 22 is withdrawn, as whittle reaches 20.8"
    assert all(said in tables[name].note for name in ("ranking", "leaderboard", "gaps"))
    assert said in caplog.text
    assert column(evaluation.report("out", policies="own")["ranking"], "rank") == {"own": 1}


def test_a_users_policy_that_alone_is_under_a_bound_has_no_rank():
    evaluation.sweep(PLAN, "out", policies=[own])
    falsify("out", 20.0)
    ranking = evaluation.report("out")["ranking"]
    assert column(ranking, "rank") == {"whittle": 1, "round-robin": 2, "own": None}
    assert column(ranking, "gap")["round-robin"] == pytest.approx(23.25 / 20 - 1)


def test_the_bound_is_for_those_that_keep_the_budgets():
    """A slot in four gives a mean age of 1 + 4 / 2, and polling in each one gives 1.5."""
    system = aoi_env.System.from_moments([1], 1, 0, duty_cycle=0.25, idle_time=1)
    keeping = "pattern:0,idle,idle,idle"
    evaluation.sweep(PLAN | {"systems": [system], "policies": ["rr", keeping]}, "out")
    ranking = evaluation.report("out")["ranking"]
    assert [row["rank"] for row in ranking.data] == [1, 2]
    assert [row["gap"] for row in ranking.data] == [pytest.approx(0, abs=1e-9), None]
    assert "withdrawn" not in ranking.note


def test_the_bound_that_an_earlier_format_stored_is_not_used():
    shutil.copytree(STORED / "format-3" / "sweep", "out")
    falsify("out", 0.5)
    (row,) = evaluation.report("out")["ranking"].data
    bound = aoi_env.objective_bound("deadlines")
    assert (row["rank"], row["gap"]) == (1, pytest.approx(row["refined"] / bound - 1))
    plan = {"systems": ["deadlines"], "policies": ["rr"], "steps": 2000}
    assert evaluation.sweep(plan, "out").rows[0]["bound_objective"] == pytest.approx(bound)


def test_room_left_is_small_where_a_formula_is_near_the_optimum():
    """The problem tutorial's system, whose optimum is 18.1253 by value iteration."""
    sources = [
        {"mean": 1, "scov": 0, "loss": 0.1, "cost": "13*x"},
        {"mean": 1, "scov": 0, "loss": 0.5, "cost": "x**2"},
    ]
    plan = {"systems": [{"tick": 1, "sources": sources}], "policies": ["rr"], "steps": 400_000}
    plan |= {"formulas": ["relaxed-index"], "score_against": "rr"}

    def copycat(make_envs, steps, seed):
        return "relaxed-index"

    done = evaluation.sweep(plan, "out", learners=[copycat], tight=True)
    start, best, _ = (row["refined_exact"] or row["refined"] for row in done.rows)
    table = evaluation.report("out")["learners"]
    true_room = (best - 18.1253) / (start - best)
    assert true_room - 1e-4 < table.data[0]["room_left"] < true_room + 0.002
    assert "upper limit" in table.note
