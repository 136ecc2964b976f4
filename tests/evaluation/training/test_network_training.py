"""Training `network-ppo`."""

import numpy as np
import pytest
from support import short_run

import aoi_env
import policies
from evaluation.training import values
from evaluation.training.network_env import (
    FULL_WIDTH,
    NetworkCopies,
    NetworkInputs,
    fitted_values,
    if_sound,
)
from evaluation.training.train import _averaged
from policies.learned.network_inputs import KINDS

case_of = NetworkInputs().case_of
SMALL = "systems_at_once=2,paths_per_system=128,batch_size=512,validation_steps=200000"


@pytest.mark.slow
def test_a_specialist_improves_on_its_prior_and_resumes(aoi):
    command = "train", "deadlines", "--out", "agent", "--set", SMALL, "--steps"
    assert aoi(*command, 131_072)[0] == 0
    status, out, messages = aoi(*command, 140_000, "--device", "cpu")
    assert (status, "131,072 steps of this run already" in messages) == (0, True)
    assert "network-ppo:path=agent" in out
    agent = policies.make("ppo:path=agent", "deadlines", check=False)
    ours, prior = (
        short_run("deadlines", p, 500_000, 99).refined for p in (agent, "adaptive-index")
    )
    assert ours.high < prior.low


def test_a_device_or_a_pairing_that_cannot_work_is_refused(aoi):
    assert "cannot use the device" in aoi("train", "plant", "--out", "a", "--device", "abacus")[2]
    assert "random-networks for" in aoi("train", "random", "--out", "a", "--algo", "network-ppo")[2]
    assert "unknown kind 'link'" in aoi("train", "random-networks:kind=link", "--out", "a")[2]


def test_shaping_leaves_the_objective_and_puts_a_price_on_credit():
    system, rng = aoi_env.load_system("batteries"), np.random.default_rng(0)
    group = NetworkCopies(case_of(system), 50, rng)
    task, shown, sums = group.task, np.empty((50, FULL_WIDTH), np.float32), []
    for step in range(4000):
        group.step((task.listed == step % 10).argmax(axis=1), shown)
        sums.append([task.costs.sum(), task.durations.sum()])
    cost, time = np.sum(sums[500:], axis=0)
    assert cost / time == pytest.approx(19.98, rel=0.01)  # round robin's, by another simulator
    # With a poll every s/d, the AoI is about w·s/(2d), so a unit of airtime is worth w·s/(2d²).
    assert task.shaping.price == pytest.approx(system.weights * system.means / (2 * 0.08**2), 0.01)


def test_the_fit_finds_the_values_of_a_known_chain():
    """With x' = x/2 + noise and a cost of 3x + 2·variate, x costs 3 / (1 − 0.99/2) in all."""
    rng = np.random.default_rng(0)
    x, variate = rng.normal(size=(2001, 32)), rng.normal(size=(2000, 32))
    for step in range(1, len(x)):
        x[step] += x[step - 1] / 2
    terms = np.stack([x, np.ones_like(x), rng.normal(size=x.shape)], axis=2, dtype=np.float32)
    durations = rng.uniform(1, 3, variate.shape)
    costs = 3 * x[:-1] + 2 * variate + 5 * durations
    found = values.fit(
        values.Run(terms, costs, durations, np.stack([variate, 0 * variate], axis=2))
    )
    assert found.of_terms == pytest.approx([3 / (1 - 0.99 / 2), 0, 0], abs=0.1)
    assert found.of_variates == pytest.approx([2, 0], abs=0.1)


def test_fitted_values_leave_the_objective_and_take_out_most_of_the_noise():
    system = aoi_env.load_system("outages")
    case, spreads = case_of(system), []
    for fitted in (None, fitted_values(case, 32_768)):
        group = NetworkCopies(case, 50, np.random.default_rng(0), fitted)
        shown = np.empty((50, FULL_WIDTH), np.float32)
        turns = ((group.task.listed == step % 10).argmax(axis=1) for step in range(2000))
        costs, durations = np.swapaxes([group._take(at, shown)[:2] for at in turns], 0, 1)[:, 200:]
        objective = costs.sum() / durations.sum()
        spreads.append((costs - objective * durations).reshape(-1, 30, 50).sum(axis=1).std())
    assert objective == pytest.approx(50.4, rel=0.02)  # round robin's, by another simulator
    assert spreads[1] < spreads[0] / 2


def test_a_fit_that_adds_noise_is_dropped():
    system = aoi_env.load_system("outages")
    case = case_of(system)
    fitted = fitted_values(case, 32_768)
    assert if_sound(case, fitted) is fitted
    assert if_sound(case, fitted._replace(of_terms=-50 * fitted.of_terms)) is None


def test_a_system_without_chance_can_be_fitted():
    system = aoi_env.System.from_moments([1], [1], 0, deadline=5, objective="deadline")
    found = fitted_values(case_of(system), 64)
    assert np.isfinite(np.concatenate(found)).all()


def test_the_running_mean_of_stages_is_their_mean():
    stages, earlier = np.random.default_rng(0).normal(size=(5, 3)), {}
    for layer in stages:
        mean = _averaged({"layer": layer}, earlier, earlier := {})
    assert mean["layer"] == pytest.approx(stages.mean(axis=0))


def test_a_kind_is_trained_on_its_own_systems():
    rng = np.random.default_rng(0)
    for system, tables in (NetworkInputs(("links",)).training_case(rng, 0) for _ in range(30)):
        assert KINDS[tables.kind] == "links"
        assert system.told.features <= {"loss", "timeout", "outage"}
