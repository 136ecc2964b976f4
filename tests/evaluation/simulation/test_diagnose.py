"""What a result claims is so: its order of sources, its starvation, its error, its blame."""

import itertools
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from support import short_run

import aoi_env
import evaluation
import policies
from aoi_env import Deterministic, Exponential, InputError, Measured, Source, System
from evaluation import UntrustedRunWarning, evaluate


@pytest.mark.parametrize("names", [("a", "b"), ("", "")])
@pytest.mark.parametrize("name", ["closed-form", "whittle"])
def test_sources_in_another_order_are_warned_of(name, names):
    sources = [Source(Exponential(5), 4, name=names[0]), Source(Exponential(15), name=names[1])]
    policy = policies.make(name, System(sources))
    with pytest.warns(UntrustedRunWarning, match="matched by position"):
        evaluate(System(sources[::-1]), policy)
    if name == "closed-form":
        with pytest.warns(UserWarning, match="matched by position"):
            policy.analyze(System(sources[::-1]))
    assert evaluate("two-source-bursty", policy).warnings == []


@pytest.mark.parametrize("policy", ["ppo", "variance-index", "look-ahead"])
def test_a_source_that_is_not_due_yet_is_not_starved(policy):
    with pytest.warns(UntrustedRunWarning) as warned:
        result = evaluate(System.from_moments(1, 10.0 ** np.arange(7)), policy, 60_000)
    assert (result.starved, math.isinf(result.aoi.mean)) == ([], False)
    assert "too short to tell" in str(warned[0].message)


class Counting:
    def __init__(self, pattern):
        self.pattern, self.count = pattern, 0

    def predict(self, observation):
        turns = self.count + np.arange(len(observation))
        self.count += len(observation)
        return np.take(self.pattern, turns, mode="wrap"), None


@pytest.mark.parametrize("pattern", [[0, 1], [0, 0, 0, 1, 1]])
def test_a_predict_that_counts_on_itself_gets_one_path(pattern):
    ours = short_run("two-source", Counting(pattern), 4000)
    assert ours.starved == []
    theirs = short_run("two-source", policies.make("pattern", "two-source", pattern=pattern), 4000)
    assert ours.aoi.mean == pytest.approx(theirs.aoi.mean)


def test_so_does_one_that_counts_elsewhere_but_not_one_that_only_draws():
    turns, rows = itertools.cycle([0, 1]), []

    class Elsewhere:
        def predict(self, observation):
            return np.array([next(turns) for _ in observation]), None

    class Drawing:
        generator = None

        def predict(self, observation):
            rows.append(len(observation))
            return self.generator.integers(2, size=len(observation)), None

    assert short_run("two-source", Elsewhere(), 4000).starved == []
    drawing = Drawing()
    drawing.generator = np.random.default_rng(0)
    short_run("two-source", drawing, 3200)
    assert set(rows) == {32}


def test_the_optimums_error_covers_the_known_answers():
    """A quick source of weight 0 is a way to wait, which leaves about 1e-5 to its finite steps."""
    for service, best in ((Measured([0, 2]), 2 * math.sqrt(2) - 1), (Exponential(1), 1.90120)):
        policy = policies.make("optimal", System([Source(service), Source(Deterministic(0.01), 0)]))
        assert abs(policy.aoi - best) <= policy.aoi_error < 1e-3 * best


def test_and_a_simulation_of_its_policy():
    policy = policies.make("optimal", "lossy:n=4")
    found = evaluate(policy.system, policy, 10**7).aoi
    assert found.low - policy.aoi_error < policy.aoi < found.high + policy.aoi_error


@pytest.fixture
def own_bug(monkeypatch):
    """The interval's arithmetic is ours, whatever the policy."""
    monkeypatch.setattr("scipy.special.stdtrit", lambda *arguments: 1 / 0)


@pytest.mark.usefixtures("own_bug")
@pytest.mark.parametrize("policy", ["rr", np.argmax])
def test_our_own_fault_is_not_called_bad_input(policy):
    with pytest.raises(ZeroDivisionError):
        evaluation.compare("two-source", [policy], 1000)


@pytest.mark.usefixtures("own_bug")
def test_nor_in_a_sweep(tmp_path, capsys):
    done = evaluation.sweep({"systems": ["two-source"], "policies": ["rr"], "steps": 99}, tmp_path)
    assert "a fault in aoi-env" in done.failed[0]["error"]
    assert "Traceback" in capsys.readouterr().err


def test_a_users_fault_is_bad_input_in_compare_and_itself_in_evaluate():
    with pytest.raises(InputError, match=r"KeyError.*test_diagnose.py, line"):
        evaluation.compare("two-source", [lambda ages: {}[0]])
    with pytest.raises(KeyError):
        evaluate("two-source", lambda ages: {}[0])


@pytest.mark.parametrize("given", [policies.make("rr", "two-source"), np.argmax])
def test_one_policy_may_stand_for_a_list(given, tmp_path):
    assert len(evaluation.compare("two-source", given, 1000).results) == 1
    plan = {"systems": ["two-source"], "policies": ["maf"], "steps": 1000}
    assert [r["status"] for r in evaluation.sweep(plan, tmp_path, policies=given).rows] == [
        "ok"
    ] * 2


MINE = """\
import policies, params
def make(system):
    return policies.CyclicPolicy(system, params.PATTERN)
def late(ages):
    from params import PATTERN
    return int(ages[1] > 10 * len(PATTERN))
"""


def test_each_file_gets_its_own_neighbours(aoi, monkeypatch):
    for folder, pattern in (("a", [0, 1]), ("b", [0] * 6 + [1]), ("caller", [1, 1, 0])):
        Path(folder).mkdir()
        Path(folder, "mine.py").write_text(MINE)
        Path(folder, "params.py").write_text(f"PATTERN = {pattern}")
    monkeypatch.syspath_prepend("caller")
    monkeypatch.setitem(sys.modules, "params", callers := __import__("params"))
    chosen = [f"-p{folder}/mine.py:{name}" for name in ("make", "late") for folder in "ab"]
    found = json.loads(aoi("compare", "two-source", *chosen, "--steps", 2000, "--json")[1])
    assert [r["aoi"]["exact"] for r in found["results"][:2]] == pytest.approx([23.25, 61 / 3])
    rates = [r["sources"][1]["sampling_rate"]["mean"] for r in found["results"][2:]]
    assert rates[0] > 2 * rates[1]
    assert sys.modules.pop("params") is callers
    Path("a/params.py").write_text("PATTERN = [0, 0, 1]")
    edited = aoi_env.analyze_pattern(aoi_env.load_system("two-source"), [0, 0, 1])
    assert short_run("two-source", "a/mine.py:make", 99).aoi.exact == pytest.approx(edited.aoi)
    sys.modules["params"] = callers


def test_under_replay_the_formula_is_only_a_prediction(aoi, caplog):
    slow_and_fast = np.repeat([1.0, 9.0], 50)
    aoi_env.save_system(System([Source(Measured(slow_and_fast, replay=True))]), "s.toml")
    true = np.mean(slow_and_fast * np.roll(slow_and_fast, 1) + slow_and_fast**2 / 2) / 5
    result = evaluate("s.toml", "rr")
    assert (result.unmodelled, "need not hold" in caplog.text) == (["replay"], True)
    for command in (["design", "s.toml"], ["analyze", "s.toml", "--pattern", "0"]):
        found = json.loads(aoi(*command, "--json")[1])
        assert (found["aoi"], found["simulated"], found["gap"]) == (pytest.approx(true), True, None)
    independent = aoi_env.load_system("s.toml").without("replay")
    compared = evaluation.compare("s.toml", ["optimal"], assumed=independent)
    assert (compared.optimum, math.isnan(compared.gap(compared.results[0]))) == (None, True)
