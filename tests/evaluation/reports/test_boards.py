"""A table or board compares like with like, and ranks nothing that contradicts itself."""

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


class Boastful(policies.CyclicPolicy):
    name = "boastful"

    def __init__(self, system, share=0.1):
        super().__init__(system, range(len(system)))
        self.share = share

    def analyze(self, system=None):
        true = super().analyze(system)
        return replace(true, aoi=self.share * true.aoi)


def board(systems, entries, **more):
    plan = {"systems": systems, "policies": entries, "steps": 20_000, "seeds": [0, 1], **more}
    evaluation.sweep(plan, "out", jobs=1)
    return evaluation.report("out")


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("evaluation.reports.plots.all_figures", lambda *given: [])


def ranks(table):
    return {row["policy"]: row["rank"] for row in table.data}


@pytest.mark.parametrize(("share", "below"), [(0.1, "lower bound"), (0.95, "refined AoI")])
def test_a_formula_that_its_simulation_contradicts_has_no_rank(share, below):
    entry = Boastful(aoi_env.load_system("two-source"), share)
    found = evaluation.compare("two-source", [entry, "rr"], 50_000)
    assert [(r.policy, found.rank(r)) for r in found.ranked()] == [
        ("round-robin", 1),
        ("boastful", None),
    ]
    assert any(f"is below the {below}" in text for text in found.results[0].disagreements)
    assert [result["rank"] for result in found.to_dict()["results"]] == [None, 1]


def test_nor_on_a_board():
    tables = board(["two-source"], [Boastful, "rr"])
    for name in ("ranking", "leaderboard"):
        assert list(ranks(tables[name]).values()) == [1, None]
        assert "its figures disagree" in tables[name].data[1]["remark"]


def test_nor_a_policy_that_foresees_the_draws():
    """It prefers a long next service, which the control variates take for bad luck."""
    system = System.from_moments(1, [1, 1], 1)
    twin = aoi_env.PollingEnv(system)
    twin.reset(seed=0)

    def foreseeing(ages):
        before, times = twin.get_state(), []
        for source in (0, 1):
            times.append(twin.step(source)[4]["duration"])
        twin.set_state(before)
        twin.step(choice := int(np.argmax(np.array(times) + ages / 2)))
        return choice

    result = short_run(system, foreseeing, 50_000)
    assert "the simulated AoI" in result.disagreements[0]


HALF_LOST = System.from_moments([1], 1, 0, loss=0.5, duty_cycle=0.4)


def test_those_that_keep_the_budgets_come_first(aoi):
    aoi_env.save_system(HALF_LOST, "s.toml")
    names = ["round-robin", "pattern:0,idle,idle"]
    found = evaluation.compare(HALF_LOST, names, 20_000)
    assert [found.rank(result) for result in found.results] == [2, 1]
    tables = board(["s.toml"], names)
    assert (
        ranks(tables["ranking"])["round-robin"] == ranks(tables["leaderboard"])["round-robin"] == 2
    )


def all_but_the_first(ages):
    return 1 + int(np.argmax(ages[1:]))


def test_starving_is_marked_where_the_objective_does_not_show_it(aoi):
    tables = board(["deadlines"], [all_but_the_first, "rr"], steps=5000)
    starving = next(row for row in tables["leaderboard"].rows if "first" in row[1])
    assert ["†" in cell for cell in (starving[2], starving[-1])] == [True, True]
    assert [row["starves"] for row in tables["leaderboard"].data].count(True) == 1
    Path("mine.py").write_text("def choose(ages):\n    return 1 + int(ages[1:].argmax())\n")
    out = aoi("compare", "deadlines", "-p", "mine.py:choose", "--steps", 5000)[1]
    assert out.count("†") == 2


def test_an_entry_that_lacks_seeds_has_no_rank():
    Path("mine.py").write_text(
        "import policies\ndef make(system, path):\n    return policies.make('whittle', system)\n"
    )
    Path("two-source-1").touch()
    tables = board(["two-source"], ["mine.py:make:path={system}-{seed}", "rr"], seeds=[*range(5)])
    for name in ("ranking", "leaderboard"):
        assert list(ranks(tables[name]).values()) == [1, None]
        assert "1 of 5 seeds" in tables[name].data[1]["remark"]


class ThroughPredict:
    def __init__(self, policy):
        self.predict = policy.predict


def test_a_policy_meets_the_same_phases_by_name_and_through_predict():
    policy = policies.make("edf", "control")
    named = short_run("control", policy, 16_000, 5)
    other = short_run("control", ThroughPredict(policy), 16_000, 5, env="Network-v0")
    assert (named.replications, other.paths) == (32, 32)
    assert named.refined.mean == pytest.approx(other.refined.mean, rel=1e-9)


def test_ties_are_between_two(aoi):
    out = aoi("compare", "mcs-b:n=5", "--steps", 300, "--json")[1]
    text = " ".join(aoi("compare", "mcs-b:n=5", "--steps", 300)[1].split())
    known = {result["policy"]: result["refined"] for result in json.loads(out)["results"]}
    ends = {k: (e["exact"] or e["low"], e["exact"] or e["high"]) for k, e in known.items()}
    for group in text.split("overlap: ")[1].split(". ")[0].split("; "):
        lows, highs = zip(*(ends[name] for name in group.split(" ≈ ")), strict=True)
        assert max(lows) <= min(highs) * (1 + 1e-9)


class Uncopyable:
    """A round robin on an iterator, as `itertools.cycle` is from Python 3.14."""

    def __init__(self):
        self.turns = iter(range(10**9))

    def __deepcopy__(self, memo):
        raise TypeError("cannot pickle")

    def predict(self, observation):
        return np.array([next(self.turns) % 2 for _ in observation])


def test_an_object_that_cannot_be_tried_runs_on_one_path():
    result = short_run("two-source", Uncopyable(), 20_000)
    assert (result.paths, result.refined.mean) == (1, pytest.approx(23.25, rel=0.01))
