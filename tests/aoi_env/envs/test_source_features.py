"""`SourceFeatures`, which shows a matrix with a row for each source."""

import gymnasium as gym
import numpy as np
import pytest
from support import assert_close

from aoi_env import Feature, Field, InputError, Key, SourceFeatures, System
from aoi_env.sb3 import NetworkVecEnv, PollingVecEnv

POLLING = "aoi_env/Polling-v0"
NETWORK = "aoi_env/Network-v0"


def by_name(env, observation):
    return dict(zip(env.columns, np.moveaxis(observation["sources"], -1, 0), strict=True))


def test_the_matrix_of_a_state_worked_out_on_paper():
    keys = {"deadline": [10, None], "arrivals": "periodic", "arrival_interval": [4, 5]}
    env = SourceFeatures(gym.make(NETWORK, system=System.from_moments([3, 1], [1, 3], 0, **keys)))
    seen = env.reset(seed=0, options={"ages": [9, 3]})[0]
    columns = by_name(env, seen)
    in_polls = {"age": [9, 3], "slack": [1, 0], "unseen_samples": [8, 0], "next_sample": [3, 2]}
    for name, times in (in_polls | {"deadline": [10, 0]}).items():  # a mean poll takes 2
        assert 2 * np.sinh(columns[f"{name}_in_polls"]) == pytest.approx(times, abs=1e-4), name
    assert columns["age"] * env.unwrapped.age_scale == pytest.approx([9, 3])
    assert np.exp(columns["log_weight"]) == pytest.approx([1.5, 0.5], abs=2e-3)
    assert np.exp(columns["log_mean"]) == pytest.approx([0.5, 1.5], abs=2e-3)
    assert (seen["action_mask"].dtype, seen["action_mask"].tolist()) == (bool, [True] * 3)


def test_the_matrix_is_free_of_the_unit_and_shows_only_the_assumed_system():
    def shown(unit):
        times = {"timeout": 5 * unit, "duty_cycle": 0.5, "max_credit": 4 * unit}
        system = System.from_moments([3, 1], [unit, 2 * unit], 0.5, loss=0.1, **times)
        return SourceFeatures(gym.make(NETWORK, system=system)).reset(seed=0)[0]["sources"]

    assert shown(1e-6) == pytest.approx(shown(1e6), abs=1e-4)
    assert "outage_share" in SourceFeatures(gym.make(NETWORK, system="outages")).columns
    assert "outage_share" not in SourceFeatures(gym.make(NETWORK, system="surprise")).columns


def _count(source, step, poll):
    source.polls += source.stride


def _polls(source, step):
    return source.polls


def test_a_users_field_and_key_are_columns():
    fields = [Field("polls_so_far", _polls)]
    Feature("counting", keys=[Key("stride")], state=["polls"], serve=_count, fields=fields)
    env = SourceFeatures(gym.make(NETWORK, system=System.from_moments([1, 1], stride=[1, 3])))
    env.reset(seed=0, options={"ages": [0, 0]})
    columns = by_name(env, [env.step(action) for action in (1, 0, 1)][-1][0])
    assert np.sinh(columns["polls_so_far"]) == pytest.approx([1, 6])
    assert np.sinh(columns["key_stride"]) == pytest.approx([1, 3])


def test_a_key_does_not_hide_the_field_of_its_name():
    env = SourceFeatures(gym.make(NETWORK, system="fading"))
    seen = env.reset(seed=0)[0]
    states = gym.make(NETWORK, system="fading").reset(seed=0)[0]["channel"]
    assert np.sinh(by_name(env, seen)["channel"]) == pytest.approx(states)
    assert len(set(states)) > 1


@pytest.mark.parametrize("name", [NETWORK, POLLING])
def test_every_form_gives_the_single_environments_matrix(name):
    arguments = {"system": "outages", "max_episode_steps": 3}
    single = SourceFeatures(gym.make(name, **arguments))
    vector = SourceFeatures(gym.make_vec(name, 2, autoreset_mode="SameStep", **arguments))
    kind = NetworkVecEnv if name == NETWORK else PollingVecEnv
    copies = SourceFeatures(kind(2, **arguments))
    single.reset(seed=4)
    vector.reset(seed=4)
    copies.seed(4)
    copies.reset()
    for action in (2, 5, 2):
        seen, actions = single.step(action)[0], np.full(2, action)
        (many, *_, info), infos = vector.step(actions), copies.step(actions)[3]
        assert seen in single.observation_space
        assert many in vector.observation_space
    assert_close(info["final_obs"][0], seen)
    assert_close(infos[0]["terminal_observation"], seen)


def test_padding_leaves_the_columns_as_they_are():
    plain, padded = (
        SourceFeatures(gym.make(NETWORK, system="plant", max_sources=n)) for n in (None, 12)
    )
    ours, wide = (by_name(env, env.reset(seed=1)[0]) for env in (plain, padded))
    for name, column in ours.items():
        assert wide[name] == pytest.approx([*column, 0, 0], abs=1e-4), name


def test_observations_that_would_be_misread_are_refused():
    with pytest.raises(InputError, match="inside any wrapper"):
        SourceFeatures(gym.wrappers.NormalizeObservation(gym.make(POLLING)))
    makers = [lambda n=n: gym.make(NETWORK, system=n) for n in ("outages", "deadlines")]
    with pytest.raises(InputError, match="other systems"):
        SourceFeatures(gym.vector.SyncVectorEnv(makers))
