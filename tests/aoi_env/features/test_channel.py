"""A channel moves as its matrix says, whether its states are sticky or soon left."""

import numpy as np
import pytest

import aoi_env

MOVES = np.array([[0.97, 0.02, 0.01], [0.3, 0.2, 0.5], [0.0, 0.15, 0.85]])


@pytest.mark.parametrize("moves_a_step", [1, 5, 5000])
def test_the_observed_states_follow_a_power_of_the_matrix(moves_a_step):
    channel = {"transitions": MOVES, "period": 1}
    system = aoi_env.System.from_moments([1], moves_a_step, 0, channel=channel, observed="channel")
    envs = aoi_env.NetworkVectorEnv(4000, system)
    states = [envs.reset(seed=0, options={"ages": [0]})[0]["channel"]]
    states += [envs.step(np.zeros(4000, int))[0]["channel"] for _ in range(10)]
    states = np.array(states, int)[..., 0]

    steady = np.linalg.matrix_power(MOVES, 5000)[0]
    assert np.bincount(states[0]) / 4000 == pytest.approx(steady, abs=4 * (0.25 / 4000) ** 0.5)
    counts = np.zeros((3, 3))
    np.add.at(counts, (states[:-1], states[1:]), 1)
    visits = counts.sum(axis=1, keepdims=True)
    expected = np.linalg.matrix_power(MOVES, moves_a_step)
    errors = np.sqrt(expected * (1 - expected) / visits)
    assert (np.abs(counts / visits - expected) <= 4 * errors).all()
