"""What a comparison runs by default, its baseline, its bounds and its headline."""

import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest

import aoi_env
import evaluation
import policies
from aoi_env import System

USUAL = {"round-robin", "max-age", "whittle"}
CHANNEL = {"period": 100, "loss": [0, 1], "transitions": [[0.5, 0.5], [0.9, 0.1]]}


def names_in(comparison):
    return {result.policy for result in comparison.results}


def printed(aoi, system, *arguments, command="compare"):
    """The command's output on one line."""
    aoi_env.save_system(aoi_env.load_system(system), "s.toml", overwrite=True)
    status, out, messages = aoi(command, "s.toml", *arguments)
    assert status == 0, messages
    return " ".join(out.split())


# Which policies run


@pytest.fixture
def chosen(monkeypatch):
    """The default list for a system. A policy that accepts it is not designed, to save the time."""
    from evaluation.simulation import compare

    def made(name, system):
        return policies.make(name, system).name if name in ("edf", "optimal") else name

    monkeypatch.setattr(compare, "resolve", made)
    return lambda system, takes_all=False: set(
        compare.Choice(aoi_env.load_system(system), takes_all).policies()
    )


def test_the_papers_systems_keep_their_list(chosen):
    further = {"shared-queue", "adaptive-index", "relaxed-index", "network-ppo"}
    never = {"pattern", "sb3", "live", "edf", "optimal"}
    assert chosen("mcs-b") == set(policies.names()) - further - never
    assert chosen("mcs-b", takes_all=True) == set(policies.names()) - never


@pytest.mark.parametrize(
    ("system", "others"),
    [
        ("relayed", {"annealed", "adaptive-index", "relaxed-index", "network-ppo"}),
        ("fading", {"relaxed-index"}),
        ("costs", {"annealed", "relaxed-index"}),
        ("estimation", {"annealed", "relaxed-index", "shared-queue"}),
    ],
)
def test_elsewhere_it_has_those_that_model_the_system_and_the_baselines(chosen, system, others):
    assert chosen(system) == USUAL | others
    assert chosen(system, takes_all=True) > USUAL | others | {"uniform", "shared-queue"}


@pytest.mark.parametrize("keys", [{"channel": CHANNEL}, {"cost": "x**2"}])
def test_where_no_index_models_everything_those_that_model_the_most_run(chosen, keys):
    system = System.from_moments([1, 2], 1, duty_cycle=0.2, max_credit=3, **keys)
    found = chosen(system)
    assert found > USUAL | {"adaptive-index", "relaxed-index"}
    assert found.isdisjoint({"uniform", "variance-index", "optimal"})


def test_with_features_and_many_sources_there_is_an_index(chosen):
    keys = {"loss": 0.1, "timeout": 8}
    assert "adaptive-index" in chosen(System.from_moments(np.ones(1000), 1, **keys))
    assert chosen(System.from_moments(np.ones(15_000), 1, **keys)) >= USUAL


def test_a_thousand_plain_sources_get_an_index():
    found = evaluation.compare("lossy:n=1000", steps=200_000, jobs=1)
    assert names_in(found) >= USUAL
    assert found.ranked()[0].policy in ("whittle", "variance-index")


@pytest.mark.slow
def test_an_idle_time_alone_brings_the_index_that_waits():
    """It is best to wait until the age is 9 after a quick poll, which gives 19.7."""
    system = System([aoi_env.Source(aoi_env.Measured([1, 21]))], idle_time=0.05)
    found = evaluation.compare(system, precision=0.005, jobs=1)
    (index,) = (result for result in found.results if result.policy == "relaxed-index")
    gaps = np.maximum([[1], [21]], np.linspace(1, 21, 2001))
    least = 11 + np.min((gaps**2).mean(axis=0) / (2 * gaps.mean(axis=0)))
    assert index.refined.mean == pytest.approx(least, rel=0.01)


def test_all_gives_the_rest_in_place_of_a_list(aoi):
    arguments = "slotted:n=600", "--steps", 2000, "--json"
    default = json.loads(aoi("compare", *arguments)[1])
    assert "--all" in default["left_out"]["shared-queue"]
    everything = json.loads(aoi("compare", *arguments, "--all")[1])
    assert default["left_out"].keys() - everything["left_out"].keys() >= {"shared-queue"}
    assert not any("--all" in reason for reason in everything["left_out"].values())
    with pytest.raises(aoi_env.InputError, match="not both"):
        evaluation.compare("two-source", "rr", all_policies=True)


# The baseline


def modbus():
    return System.from_moments(np.ones(50), 0.01, 0.25, loss=0.001, timeout=3, servers=8)


def test_with_several_servers_gains_are_against_the_shared_queue(aoi):
    """A timeout holds up one source of a shared queue, and six or seven of round robin."""
    alone = evaluation.compare(modbus(), "max-age", 400_000)
    assert abs(alone.gain(alone.results[0])) < 0.1
    arguments = "-p", "rr", "--steps", 400_000
    text = printed(aoi, modbus(), *arguments)
    assert "vs SQ" in text
    found = json.loads(printed(aoi, modbus(), *arguments, "--json"))
    shared = found["baseline"]["objective"]["mean"]
    assert (found["baseline"]["policy"], shared) == ("shared-queue", pytest.approx(0.11, rel=0.1))
    round_robin = found["results"][0]
    assert round_robin["gain"] == pytest.approx(1 - round_robin["aoi"]["exact"] / shared)
    rows = csv.DictReader(aoi("compare", "s.toml", *arguments, "--csv")[1].splitlines())
    assert {row["baseline"] for row in rows} == {"shared-queue"}


def test_a_design_has_the_same_baseline(aoi):
    text = printed(aoi, modbus(), "-p", "rr", command="design")
    assert "% above the shared queue's 0.1" in text


def test_round_robin_stays_the_baseline_where_it_is_better():
    """The heavy source has a server to itself, and so is polled without a pause."""
    system = System.from_moments([1, 100, 1], 1, 0, servers=2)
    found = evaluation.compare(system, ["shared-queue", "rr"], 20_000)
    assert found.baseline.policy == "round-robin"
    assert found.gain(found.results[0]) < -0.1


def test_a_baseline_that_keeps_the_budgets_is_the_better_one():
    """Round robin would have that source transmit all the time."""
    system = System.from_moments([1, 100, 1], 1, 0, servers=2, duty_cycle=[1, 0.8, 1])
    found = evaluation.compare(system, ["shared-queue", "rr"], 20_000)
    assert found.baseline.policy == "shared-queue"
    assert found.baseline.objective.mean > found.round_robin_objective


# The headline


def test_round_robin_is_not_set_against_itself(aoi):
    """Under its alias too, and when its run goes on for longer to break a tie."""
    system = System.from_moments(np.ones(4), 1, 1, arrival_interval=2, queue=2)
    found = evaluation.compare(system, ["rr", "pattern:3,2,1,0"], precision=0.005, jobs=1)
    assert found.gain(found.results[0]) == 0
    assert "round robin's" not in printed(aoi, system, "-p", "rr").split(". ")[0]
    assert " 0.00% saved" in printed(aoi, system, "-p", "rr", "--steps", 9000, command="design")


@pytest.mark.parametrize(
    ("keys", "policy", "phrase"),
    [
        ({"deadline": 9}, "maf", "is about round robin's."),
        ({"deadline": 3}, "pattern:0,0,0,1", ", where round robin's is 0."),
        ({"duty_cycle": 0.3}, "pattern:0,idle,1,idle", "but breaks a budget."),
        ({}, "pattern:" + "0," * 30 + "1", "is 4.5 times round robin's."),  # 9.02 against 2
        (
            {"cost": ["1.6**x", "x"], "loss": [0.5, 0]},
            "pattern:0,0,0,0,1",
            ", where round robin's is infinite.",
        ),
    ],
)
def test_the_headline_at_the_edges(aoi, keys, policy, phrase):
    objective = "deadline" if "deadline" in keys else "age"
    system = System.from_moments([1, 1], 1, 0, objective=objective, **keys)
    assert phrase in printed(aoi, system, "-p", policy, "--steps", 20_000)


def test_a_difference_within_chance_is_not_called_a_gain(aoi):
    text = printed(aoi, "outages", "-p", "pattern:9,8,7,6,5,4,3,2,1,0", "--steps", 20_000)
    assert "within chance of round robin's" in text


def test_rounding_does_not_reverse_the_table():
    from evaluation.output.comparison import comparison_text

    found = evaluation.compare("two-source", ["whittle", "max-age"], 20_000)
    sharp = replace(found.results[0], refined=evaluation.Estimate(18.24, 18.23, 18.25))
    vague = replace(found.results[1], refined=evaluation.Estimate(18.44, 14.94, 21.94))
    assert "18.4 ± 3.5" in comparison_text(replace(found, results=[sharp, vague]), False)


# Bounds


def oldest(ages):
    return int(np.argmax(ages))


@pytest.fixture
def false_bound(monkeypatch):
    """Whittle has 19.9 on `two-source`, and max-age and round robin 23.25."""

    def falsify(value):
        monkeypatch.setattr("evaluation.simulation.bounding.best_bound", lambda *_, **__: value)

    return falsify


@pytest.mark.parametrize("tight", [False, True])
def test_a_bound_that_the_zoo_contradicts_is_withdrawn(aoi, false_bound, monkeypatch, tight):
    false_bound(22.0)
    monkeypatch.setattr("evaluation.simulation.bounding.tight_bound", lambda system: 22.0)
    found = evaluation.compare("two-source", ["whittle", "max-age"], 50_000, tight=tight)
    assert [found.rank(result) for result in found.results] == [1, 2]
    assert all(math.isnan(found.gap(result)) for result in found.results)
    assert (found.bound, found.tight, found.objective_bound) == (None, None, None)
    assert (found.recommended.policy, found.recommended.warnings) == ("whittle", [])
    flags = ["--tight"] if tight else []
    text = printed(aoi, "two-source", "-pwhittle", "-pmaf", "--steps", 50_000, *flags)
    assert text.startswith("Use whittle")
    assert text.count("bound of 22 is withdrawn, as whittle reaches") == 1
    assert "report this as a bug" in text


def test_and_then_it_costs_a_users_policy_nothing(false_bound):
    false_bound(30.0)
    found = evaluation.compare("two-source", [oldest, "whittle"], 20_000)
    assert [found.rank(result) for result in found.results] == [2, 1]


def test_a_users_policy_that_alone_is_under_a_bound_has_no_rank(false_bound):
    false_bound(30.0)
    found = evaluation.compare("two-source", [oldest, "uniform"], 20_000)
    assert [found.rank(result) for result in found.results] == [None, 1]
    assert (found.bound, found.withdrawn) == (30, [])
    assert "is below the lower bound, 30" in found.results[0].disagreements[0]


def test_a_single_run_withdraws_a_quick_bound_too(aoi, monkeypatch, caplog):
    monkeypatch.setattr("aoi_env.theory.bounds.age_agnostic_bound", lambda system: 25.0)
    result = evaluation.evaluate("two-source", "rr", 50_000)
    assert (result.disagreements, result.warnings) == ([], [])
    assert "bound of 25 is withdrawn, as round-robin reaches 23.25" in caplog.text
    designed = json.loads(printed(aoi, "two-source", "-p", "rr", "--json", command="design"))
    assert designed["bounds"]["age_agnostic"] is None
    assert designed["gap"] == pytest.approx(23.25 / designed["bounds"]["any"] - 1)


def test_a_policy_over_budget_has_no_gap_and_contradicts_nothing():
    """Polling a steady source for a quarter of the time gives an age of 1 + 4 / 2."""
    system = System.from_moments([1], 1, 0, duty_cycle=0.25)
    found = evaluation.compare(system, ["rr", "pattern:0,idle,idle,idle"], 20_000)
    greedy, frugal = found.results
    assert (found.bound, found.withdrawn) == (pytest.approx(3), [])
    assert math.isnan(found.gap(greedy))
    assert found.gap(frugal) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_the_index_is_recommended_on_a_slow_channel():
    system = System.from_moments(np.ones(10), 1, 0, cost="x**2", channel=CHANNEL)
    system = replace(system, observed="channel")
    found = evaluation.compare(system, ["relaxed-index", "max-age"], tight=True, jobs=1)
    assert [found.rank(result) for result in found.results] == [1, 2]


def test_with_a_tick_there_is_one_bound_in_the_objectives_unit(aoi):
    system = System.from_moments([1, 1], 1, 0, loss=[0.33, 0.9], tick=1)
    text = printed(aoi, system, "-p", "whittle", "--tight", "--steps", 200_000)
    assert text.count("bound") == 1
    designed = printed(aoi, system, "-p", "rr", "--steps", 200_000, command="design")
    assert f"{aoi_env.lower_bounds(system).any:.6f}" not in designed
