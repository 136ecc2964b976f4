"""Holds each cell of docs/coverage.md to what the product does on a small system."""

from dataclasses import replace

import coverage_page
import pytest
from support import short_run, slow

import aoi_env
import policies
from aoi_env import InputError, NotApplicableError, System
from aoi_env.engine.variates import variates
from aoi_env.features.feature import BUILT_IN
from evaluation.simulation.plan import unmodelled
from evaluation.training import train

CELLS = coverage_page.cells()
YOUR_OWN = {"pattern", "sb3"}
LESS_WORK = {"annealed": {"effort": 0}, "network-ppo": {"check": False}}


def two_sources(**keys):
    return System.from_moments([2, 1], 1, 0, **keys)


OUTAGE = {"outage_share": 0.1, "outage_time": 5}
TRAVEL = {"switch_time": [[0, 1], [1, 0]]}
FADING = {"transitions": [[0.9, 0.1], [0.3, 0.7]], "period": 1, "loss": [0, 0.5]}
# Each has that feature, and only those others that it needs.
SYSTEMS = {
    "loss": two_sources(loss=0.2),
    "timeout": two_sources(timeout=3),
    "outage": two_sources(**OUTAGE),
    "arrivals": two_sources(arrival_interval=3),
    "relay": two_sources(relay_loss=0.2),
    "deadline": two_sources(deadline=2.5, objective="deadline"),
    "age_power": two_sources(age_power=2),
    "duty_cycle": two_sources(duty_cycle=0.4),
    "credit": two_sources(duty_cycle=0.4, max_credit=2),
    "servers": two_sources(servers=2),
    "replay": System([aoi_env.Source(aoi_env.Measured([1, 2], replay=True))] * 2),
    "tick": two_sources(tick=1),
    "cost": two_sources(cost="x**2"),
    "channel": two_sources(channel=FADING),
    "queue": two_sources(arrival_interval=3, queue=2),
    "bernoulli": two_sources(arrival_interval=3, arrivals="bernoulli", tick=1),
    "observed": two_sources(arrival_interval=3, observed="samples"),
    "travel": two_sources(**TRAVEL),
}

# For a cell that reads "partly": a system on which the tool goes the other way than on those.
_FORMULAS = "analyze_pattern", "analyze_probabilities", "age_agnostic"
_WITHOUT_A_FORMULA = {
    "timeout": two_sources(timeout=3, **OUTAGE),
    "outage": two_sources(timeout=3, **OUTAGE),
    "arrivals": two_sources(arrival_interval=2, arrivals="periodic"),
}
OTHER_WAY = {
    **{(tool, name): system for tool in _FORMULAS for name, system in _WITHOUT_A_FORMULA.items()},
    ("optimal", "deadline"): two_sources(deadline=2.5),
    ("optimal", "tick"): two_sources(tick=0.7),
    ("aoi train", "replay"): replace(SYSTEMS["replay"], servers=2),
    ("control variates", "travel"): two_sources(**TRAVEL, **OUTAGE),
}


def column(tool, outcome):
    """What the tool does with each feature. `outcome` says so of a feature on one system."""
    found = {}
    for feature, system in SYSTEMS.items():
        found[feature] = outcome(feature, system)
        other = OTHER_WAY.get((tool, feature))
        if other and outcome(feature, other) != found[feature]:
            found[feature] = "partly"
    return found


def of_a_refusal(feature, error):
    """A refusal must name what it refuses, which may be a feature that this one needs."""
    assert any(name in str(error) for name in SYSTEMS[feature].features), str(error)
    return "refuses"


FIGURES = {
    "analyze_pattern": lambda s: aoi_env.analyze_pattern(
        s, [[0], [1]] if s.servers > 1 else [0, 1]
    ),
    "analyze_probabilities": lambda s: aoi_env.analyze_probabilities(s, [0.5, 0.5]),
    "age_agnostic": lambda s: aoi_env.lower_bounds(s).age_agnostic,
    "any": lambda s: aoi_env.lower_bounds(s).any,
    "tight_bound": aoi_env.tight_bound,
    "objective_bound": aoi_env.objective_bound,
    "control variates": lambda s: variates(s, s.slots) or None,
}
ENVIRONMENTS = {"Polling-v0": aoi_env.PollingEnv, "Network-v0": aoi_env.NetworkEnv}
TRAINERS = {"aoi train": "ppo", "aoi train --algo dqn": "dqn"}
COMMANDS = {
    "C export": ["design", "-p", "adaptive-index", "--format", "c"],
    "aoi advise": ["advise"],
}


def test_each_feature_and_each_tool_has_its_cells():
    features = {"loss", "servers", *BUILT_IN} - {"cutoff"}
    assert SYSTEMS.keys() == features
    assert all(feature in system.features for feature, system in SYSTEMS.items())
    zoo = {name for name, entry in policies.registry.ZOO.items() if entry.kind != "yours"}
    assert CELLS.keys() == (zoo - YOUR_OWN) | {*FIGURES, *ENVIRONMENTS, *TRAINERS, *COMMANDS}
    for tool, cells in CELLS.items():
        assert cells.keys() == features, tool


@pytest.mark.parametrize("name", sorted(CELLS.keys() & policies.names()))
def test_a_policy_models_a_feature_or_says_that_it_does_not(name):
    def outcome(feature, system):
        if name == "edf":
            system = replace(system, sources=[replace(s, deadline=2.5) for s in system.sources])
        try:
            policy = policies.make(name, system, **LESS_WORK.get(name, {}))
        except NotApplicableError as error:
            return of_a_refusal(feature, error) if feature != "tick" else "refuses"
        return "no" if feature in unmodelled(system, policy) else "yes"

    assert column(name, outcome) == CELLS[name]


def test_a_result_lists_what_its_policy_leaves_out():
    system = two_sources(loss=0.2, timeout=3, **OUTAGE)
    assert short_run(system, "whittle", 1000).unmodelled == ["outage", "timeout"]
    assert short_run(system, "pattern:0,1", 1000).unmodelled == []


@pytest.mark.parametrize("tool", FIGURES)
def test_a_figure_is_given_or_withheld(tool, caplog):
    def outcome(feature, system):
        caplog.clear()
        if FIGURES[tool](replace(system)) is None:  # the warning comes once for each object
            return "withheld"
        return "predicts" if "prediction" in caplog.text else "yes"

    assert column(tool, outcome) == CELLS[tool]


@pytest.mark.parametrize("tool", [*ENVIRONMENTS, *TRAINERS])
def test_learning_has_a_feature_or_says_that_it_does_not(tool, caplog):
    def outcome(feature, system):
        caplog.clear()
        try:
            if tool in ENVIRONMENTS:
                ENVIRONMENTS[tool](system)
            else:
                train._task(TRAINERS[tool], system)  # all that `train` decides before it learns
        except InputError as error:
            return of_a_refusal(feature, error)
        is_warned = any(record.levelname == "WARNING" for record in caplog.records)
        return "no" if is_warned else "yes"

    assert column(tool, outcome) == CELLS[tool]


@pytest.mark.parametrize("tool", ["C export", *slow("aoi advise")])
def test_a_command_says_what_its_policy_leaves_out(tool, aoi):
    command, *options = COMMANDS[tool]

    def outcome(feature, system):
        aoi_env.save_system(system, f"{feature}.toml")
        status, _, messages = aoi(command, f"{feature}.toml", *options, "--steps", 2000)
        assert status == 0, messages
        said = [line for line in messages.splitlines() if "is made without" in line]
        return "no" if any(feature in line for line in said) else "yes"

    assert column(tool, outcome) == CELLS[tool]


@pytest.mark.parametrize("command", [["design", "--format", "c"], ["advise"]], ids=str)
def test_a_command_names_the_features_of_a_network_that_it_leaves_out(command, aoi):
    aoi_env.save_system(SYSTEMS["outage"], "links.toml")
    _, _, messages = aoi(*command, "links.toml", "-p", "whittle", "--steps", 2000)
    assert "whittle is made without outage" in messages
