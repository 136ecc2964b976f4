"""What a training script needs: features, saved states, and each source's part of a step."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import assert_close

import aoi_env
from aoi_env import Feature, Field, InputError, Key, SourceFeatures, System
from aoi_env.sb3 import NetworkVecEnv

NETWORK, POLLING = "aoi_env/Network-v0", "aoi_env/Polling-v0"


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
    kind = NetworkVecEnv if name == NETWORK else aoi_env.sb3.PollingVecEnv
    copies = SourceFeatures(kind(2, **arguments))
    single.reset(seed=4), vector.reset(seed=4), copies.seed(4), copies.reset()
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


ENVIRONMENTS = [
    (POLLING, {"system": "lossy:n=4"}),
    (NETWORK, {"system": "plant", "source_info": True}),
    (NETWORK, {"system": "radios"}),
    (NETWORK, {"system": "queues"}),
    (NETWORK, {"system": "survey"}),
    (NETWORK, {"system": aoi_env.random_systems((4, 6))}),
]


def future(env):
    """It runs into the next episode."""
    return [*(env.step(action % 4) for action in range(40)), env.reset(), env.step(0)]


@pytest.mark.parametrize(("name", "arguments"), ENVIRONMENTS)
def test_a_state_has_the_future_of_a_deep_copy(name, arguments):
    env, other = (gym.make(name, **arguments).unwrapped for _ in range(2))
    env.reset(seed=1), future(env)
    state, expected = env.get_state(), future(copy.deepcopy(env))
    for _ in range(2):
        assert_close(future(env), expected)
        env.set_state(state)
    other.set_state(pickle.loads(pickle.dumps(state)))
    assert_close(future(other), expected)


def test_a_planner_can_have_another_future_from_the_same_ages():
    env = gym.make(NETWORK, system="outages").unwrapped
    env.reset(seed=0)
    state, ages, durations = env.get_state(), env.ages, set()
    for _ in range(5):
        env.set_state(state, reseed=True)
        assert env.ages.tolist() == ages.tolist()
        durations.add(sum(env.step(action)[4]["duration"] for action in range(10)))
    assert len(durations) == 5


def test_a_vectors_state_keeps_its_episodes():
    envs = gym.make_vec(NETWORK, 3, system="plant", max_episode_steps=4)
    envs.reset(seed=0), envs.step([0, 1, 2])
    state, expected = envs.get_state(), [envs.step([3, 4, 5]) for _ in range(7)]
    envs.set_state(state)
    assert_close([envs.step([3, 4, 5]) for _ in range(7)], expected)


def test_a_state_that_does_not_fit_is_refused():
    env = gym.make(NETWORK, system="outages").unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        env.get_state()
    env.reset(seed=0)
    for other, message in [
        (gym.make(NETWORK, system="deadlines"), "another system"),
        (gym.make(POLLING, system="outages"), "another kind"),
        (gym.make(NETWORK, system="outages", source_info=True), "other arguments"),
        (gym.make_vec(NETWORK, 2, system="outages"), "single environment"),
    ]:
        with pytest.raises(InputError, match=message):
            other.unwrapped.set_state(env.get_state())
    with pytest.raises(InputError, match="what get_state returned"):
        env.set_state({})


def test_airtime_and_lateness_on_paper():
    system = System.from_moments(1, [1, 3], 0, deadline=[4, 5], poll_time=0.5, idle_time=2)
    env = gym.make(NETWORK, system=system, source_info=True)
    assert env.reset(options={"ages": [2, 6]})[1]["late"].tolist() == [0, 0]
    infos = [env.step(action)[4] for action in (1, 0, 2)]
    assert [info["airtime"].tolist() for info in infos] == [[0, 3], [1, 0], [0, 0]]
    assert [info["late"].tolist() for info in infos] == [[1.5, 3.5], [1.5, 0], [0, 1.5]]
    assert "late" not in gym.make(NETWORK, system=system).reset()[1]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_sources_lateness_sums_to_the_cost_in_every_episode(mode):
    arguments = {"system": "plant", "source_info": True, "max_episode_steps": 5}
    envs = gym.make_vec(NETWORK, 3, autoreset_mode=mode, **arguments)
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).integers(11, size=(20, 3)):
        info = envs.step(actions)[4]
        info = info.get("final_info", info)
        assert info["late"] @ envs.system.weights == pytest.approx(info["cost"])
    copies = NetworkVecEnv(2, max_sources=12, **arguments)
    copies.reset()
    assert copies.step(np.zeros(2, int))[3][1]["airtime"].shape == (12,)
