"""The shipped agents, and the loading of users' own."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import short_run

import aoi_env
import policies
from aoi_env import InputError, System
from evaluation.sweeps.plan import read_plan
from evaluation.training.networks import SourceNetwork
from policies.indices.tables import plan_turns
from policies.learned import age_inputs
from policies.learned.agent import Agent

SUITE = [system.label for system in read_plan("suite-v1").systems]
SHIPPED = Path(policies.__file__).parent / "learned" / "agents"
LOSSY = System.from_moments([3, 1, 2], [1, 2, 4], [1, 0.5, 3], loss=[0.5, 0, 0.2], poll_time=0.25)


def aoi(system, policy, steps=300_000):
    return short_run(system, policy, steps, seed=7).aoi.mean


def observations(system):
    return np.random.default_rng(0).uniform(0, 1.3, (500, len(system))).astype(np.float32)


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.parametrize("system", ["two-source", LOSSY, "mcs-wide"])
def test_actions_equal_the_torch_networks(algo, system):
    from policies.learned.age_inputs import _describe_rows

    agent = policies.make(algo, system)
    seen, size = observations(agent.system), len(agent.system)
    shortlists = np.empty((len(seen), age_inputs.SHORTLIST))
    rows = np.empty((len(seen), age_inputs.SHORTLIST * age_inputs.INPUTS), np.float32)
    tables = age_inputs.SystemTables.of(agent.system, plan_turns(agent.system))
    _describe_rows(tables, seen, np.empty(2 * size), shortlists, rows)
    network = SourceNetwork(len(agent.weights["embed.bias"]))
    network.load_state_dict({key: torch.tensor(value) for key, value in agent.weights.items()})
    places = network(torch.tensor(rows))[:, :size].argmax(1).numpy()
    assert places.any()  # or only the prior would have been tested
    assert agent.predict(seen)[0].tolist() == shortlists[np.arange(len(seen)), places].tolist()


def test_an_untrained_agent_is_its_prior():
    weights = {key: value.numpy() for key, value in SourceNetwork(8).state_dict().items()}
    system = aoi_env.load_system("mcs-wide:n=10")
    prior, seen = policies.make("variance-index:blocking=true", system), observations(system)
    agent = Agent(system, age_inputs.AgeRows(), weights)
    assert agent.predict(seen)[0].tolist() == prior.predict(seen)[0].tolist()


def test_no_weights_can_starve_a_source():
    rng = np.random.default_rng(0)
    shapes = policies.make("ppo", LOSSY).weights
    for _ in range(10):
        wild = {key: 30 * rng.normal(size=layer.shape) for key, layer in shapes.items()}
        agent = Agent(LOSSY, age_inputs.AgeRows(), wild)
        assert short_run(LOSSY, agent, 30_000).starved == []


@pytest.mark.parametrize("name", SUITE)
def test_the_shipped_agents_on_the_suite(name):
    assert aoi(name, "ppo") < 1.01 * aoi(name, "variance-index")
    if name != "lossy":
        assert aoi(name, "dqn") < aoi(name, "insertion-search")


@pytest.mark.parametrize("name", SUITE[:3])
def test_ppo_is_near_the_optimum(name):
    assert aoi(name, "ppo", 2_000_000) < 1.01 * aoi(name, "optimal", 2_000_000)


@pytest.mark.parametrize("size", [2, 7, 30, 120])
def test_ppo_on_random_systems_with_loss_and_heavy_tails(size):
    weights, means, loss = np.random.default_rng(size).uniform(0.02, 1, (3, size))
    system = System.from_moments(weights, means, loss=loss / 2)
    assert aoi(system, "ppo") < 1.02 * aoi(system, "variance-index")
    heavy = System.from_moments(weights, means, 20, loss=loss / 2, distribution="pareto")
    assert short_run(heavy, "ppo", 300_000).starved == []


def test_the_shipped_agents_need_no_torch_and_say_how_they_were_made():
    script = (
        "import sys; sys.modules['torch'] = sys.modules['stable_baselines3'] = None\n"
        "from evaluation.cli.app import main; main(sys.argv[1:])"
    )

    def run(command):
        words = [sys.executable, "-c", script, *command.split()]
        return subprocess.run(words, capture_output=True, text=True, check=False)

    assert run("compare two-source -p ppo -p dqn --steps 9000").returncode == 0
    refused = run("train two-source --out never-made")
    assert (refused.returncode, ".[rl]" in refused.stderr) == (2, True)
    for algo in ("ppo", "dqn"):
        record = policies.make(algo, LOSSY).record
        assert record["command"].startswith(f"aoi train random --algo {algo}")
        assert {"seed", "steps", "versions"} <= set(record)
        assert (SHIPPED / algo / "weights.npz").stat().st_size < 100_000


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("this was unpickled",)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: np.savez(f / "weights.npz", x=np.array([Bomb()])), "plain arrays"),
        (lambda f: (f / "weights.npz").write_bytes(b"junk"), "plain arrays"),
        (lambda f: np.savez(f / "weights.npz", x=np.zeros(1)), "embed.weight must be"),
        (lambda f: (f / "agent.json").write_text("{"), "damaged"),
        (lambda f: (f / "agent.json").write_text(json.dumps({"format": 99})), "upgrade"),
        (lambda f: (f / "agent.json").unlink(), "cannot read"),
        (lambda f: shutil.copy(SHIPPED / "dqn" / "agent.json", f), "holds a dqn agent"),
    ],
)
def test_a_damaged_agent_is_refused(tmp_path, damage, message):
    folder = Path(shutil.copytree(SHIPPED / "ppo", tmp_path / "agent"))
    assert policies.make(f"ppo:path={folder}", LOSSY).record["algo"] == "ppo"
    damage(folder)
    with pytest.raises(InputError, match=message):
        policies.make("ppo", LOSSY, path=folder)
