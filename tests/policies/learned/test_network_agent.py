"""`network-ppo`: its network, its guards, and what the shipped weights gain."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from support import assert_close, short_run

import aoi_env
import policies
from evaluation.training.network_policy import actor_of
from policies.learned import network_inputs, storage


def untrained():
    return {key: value.numpy() for key, value in actor_of(32).state_dict().items()}


def wild(seed):
    rng = np.random.default_rng(seed)
    return {key: rng.normal(size=w.shape).astype(np.float32) for key, w in untrained().items()}


def stored(folder, weights):
    storage.write_agent(folder, weights, {"algo": "network-ppo"})
    return folder


def test_actions_equal_the_torch_networks():
    agent = policies.make("network-ppo", "batteries", check=False)
    actor, env = actor_of(32), gym.make("aoi_env/Network-v0", system="batteries")
    actor.load_state_dict({key: torch.tensor(value) for key, value in agent.weights.items()})
    view, places = env.reset(seed=0)[0], []
    for _ in range(400):
        shown = policies.agent_inputs(agent, view)
        row = [*np.transpose([*shown.per_source.values()]).ravel(), *shown.overall.values()]
        places.append(int(actor(torch.tensor([row], dtype=torch.float32)).argmax()))
        action = agent.predict(view)[0]
        assert action == [*shown.sources, 10][places[-1]]
        view = env.step(action)[0]
    assert {0, 1, network_inputs.SHORTLIST} <= set(
        places
    )  # it follows its prior, departs from it, and idles


def test_untrained_it_is_the_adaptive_index(tmp_path):
    agent = policies.make("network-ppo", "batteries", path=stored(tmp_path, untrained()))
    runs = [short_run("batteries", policy, 20_000).aoi for policy in (agent, "adaptive-index")]
    assert agent.uses_network
    assert_close(*runs)


def test_no_weights_starve_a_source_and_a_trial_sets_bad_ones_aside(tmp_path):
    for seed in range(5):
        agent = policies.make(
            "network-ppo", "outages", path=stored(tmp_path, wild(seed)), check=False
        )
        assert short_run("outages", agent, 30_000).starved == []
    assert not policies.make("network-ppo", "outages", path=tmp_path).uses_network


def test_its_inputs_are_free_of_the_time_unit():
    def shown(unit):
        keys = {"timeout": 4 * unit, "outage_share": 0.1, "outage_time": 50 * unit, "loss": 0.1}
        system = aoi_env.System.from_moments([3, 1, 2], np.array([1, 2, 4]) * unit, **keys)
        view = gym.make("aoi_env/Network-v0", system=system).reset(seed=0)[0]
        return policies.agent_inputs(policies.make("network-ppo", system, check=False), view)

    small, large = shown(1e-3), shown(1e6)
    assert {"age", "is_up", "slack", "credit", "weight"} <= small.per_source.keys()
    for key, column in small.per_source.items():
        assert large.per_source[key] == pytest.approx(column, abs=1e-4), key


def test_the_older_agents_inputs_are_named_too():
    shown = policies.agent_inputs(policies.make("ppo", "three-mixed"), [0.1, 3.0, 0.2])
    assert (shown.sources[0], len(shown.per_source)) == (1, 22)


def test_the_shipped_agent_beats_its_prior():
    ours, prior = (
        short_run("deadlines", p, 300_000, 7).refined for p in ("network-ppo", "adaptive-index")
    )
    assert ours.high < 0.995 * prior.low


def test_the_shipped_agent_was_trained_on_random_systems():
    record = policies.make("network-ppo", "two-source", check=False).record
    assert record["format"] == 3
    for kind in network_inputs.KINDS:
        assert record["parts"][kind]["command"].startswith(f"aoi train random-networks:kind={kind}")


def test_a_state_for_other_sources_is_refused_and_a_right_one_is_left_as_it_is():
    agent = policies.make("network-ppo", "batteries", check=False)
    view = gym.make("aoi_env/Network-v0", system="batteries").reset(seed=0)[0]
    (memory,) = agent.predict(view)[1]
    memory["awaited"] = 0  # so that the index has something to note
    policies.agent_inputs(agent, view, (memory,))
    assert not memory["awaited"].any()
    with pytest.raises(aoi_env.InputError, match="state is not for"):
        policies.agent_inputs(agent, view, (memory[:, :3],))


def test_pickled_tables_hold_no_address_of_this_process():
    agent = policies.make("network-ppo", "batteries", check=False)
    prior = agent.rule.tables[0].prior
    stored = pickle.dumps(prior)
    assert prior.choose_at.address.to_bytes(6, "little") not in stored
    assert pickle.loads(stored).choose_at is prior.choose_at
