"""The single environments. `test_contract.py` has what every form of them promises."""

import copy
import itertools
import pickle
import re
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker
from support import assert_close, assert_same, make_env, rescaled, short_run

import aoi_env
import policies
from aoi_env import InputError, System, random_systems
from aoi_env.engine.model import Model
from aoi_env.envs import reference
from aoi_env.model.schedules import Patterns, in_turns

POLLING = "aoi_env/Polling-v0"
NETWORK = "aoi_env/Network-v0"
LOSSY = System.from_moments([3, 1, 2], [1, 2, 4], [1, 0.5, 3], loss=[0.5, 0, 0.2], poll_time=0.25)
LINKS = random_systems((2, 6), ["outage", "timeout"])


def durations(env, actions, seed=None):
    env.reset(seed=seed)
    return [env.step(action)[4]["duration"] for action in actions]


def links(unit=1.0, **keys):
    times = {"timeout": 6 * unit, "outage_time": 30 * unit, "idle_time": 2 * unit}
    means = np.array([1, 2, 4]) * unit
    return System.from_moments([3, 2, 1], means, 0.5, loss=0.1, outage_share=0.2, **times | keys)


def play(env, policy, steps, seed=0, options=None):
    """Each step's action, reward and info."""
    observation, state, played = env.reset(seed=seed, options=options)[0], None, []
    for _ in range(steps):
        action, state = policy.predict(observation, state)
        observation, reward, _, _, info = env.step(action)
        played.append((int(action), reward, info))
    return played


def aoi_of(played):
    return sum(p[2]["area"] for p in played) / sum(p[2]["duration"] for p in played)


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (POLLING, {}),
        (POLLING, {"system": LOSSY}),
        (POLLING, {"system": "slotted:n=1"}),
        (NETWORK, {}),
        (NETWORK, {"system": LOSSY}),
        (NETWORK, {"system": "slotted:n=1"}),
        (NETWORK, {"system": "surprise"}),
        (NETWORK, {"system": "two-source"}),
        (NETWORK, {"system": LINKS, "max_sources": 8}),
    ],
)
def test_both_checkers_pass_without_a_warning(env_id, arguments):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id, **arguments).unwrapped)
        env_checker.check_env(gym.make(env_id, **arguments))


def test_every_option_against_a_trace_worked_out_on_paper():
    system = System.from_moments([3, 1], [1, 2], 0, poll_time=0.5)
    env = make_env(system, reward="area", max_episode_steps=3)
    observation, _ = env.reset(options={"ages": [2, 4]})
    assert observation * env.unwrapped.age_scale == pytest.approx([2, 4])
    trace = [
        (0, 1.5, 2.5 * 1.5 + 1.125, [1, 5.5], False),
        (1, 2.5, 2.125 * 2.5 + 3.125, [3.5, 2], False),
        (1, 2.5, 3.125 * 2.5 + 3.125, [6, 2], True),
    ]
    for action, duration, area, ages, ends in trace:
        observation, reward, terminated, truncated, info = env.step(action)
        assert_close(info, {"duration": duration, "area": area, "delivered": True})
        assert_close((reward, terminated, truncated), (-area, False, ends))
        assert_close(env.unwrapped.ages, np.array(ages, float))
        assert observation * env.unwrapped.age_scale == pytest.approx(ages)


def test_a_trace_worked_out_on_paper():
    steady = aoi_env.Source(aoi_env.Deterministic(2), 3)
    dead = aoi_env.Source(aoi_env.Deterministic(1), 1, 1 - 1e-15, timeout=5)
    told = System.from_moments([3, 1], [2, 1], 0)
    env = gym.make(
        NETWORK, system=System([steady, dead], 1, idle_time=4, assumed=told), reward="area"
    )
    scale, (seen, info) = env.unwrapped.age_scale, env.reset(seed=0, options={"ages": [1, 2]})
    assert seen["since_poll"] * scale == pytest.approx([1, 2])
    for action, duration, area, ages, since_poll, failures in [
        (1, 6, 25.5, [7, 8], [7, 5], [0, 1]),
        (0, 3, 26.25, [2, 11], [2, 8], [0, 1]),
        (2, 4, 25, [6, 15], [6, 12], [0, 1]),
        (1, 6, 67.5, [12, 21], [12, 5], [0, 2]),
    ]:
        seen, reward, _, _, stepped = env.step(action)
        assert stepped.keys() == info.keys()
        found = stepped["duration"], stepped["area"], stepped["cost"], -reward
        assert found == pytest.approx((duration, area, area, area))
        assert_close(
            np.float32([seen["age"], seen["since_poll"]] * scale), np.float32([ages, since_poll])
        )
        assert (seen["failures"].tolist(), seen["action_mask"].tolist()) == (failures, [1, 1, 1])


def test_the_scaled_rewards_against_their_formulas():
    # Two equal exponential sources of mean 2: ρ = 2 + 2 + 1, τ = 2, and each interval is 4.
    system = System.from_moments([1, 1], 2, 1)
    default, sampled = make_env(system), make_env(system, reward="sampled")
    for env in (default, sampled):
        observation, _ = env.reset(seed=1, options={"ages": [2, 6]})
        assert observation == pytest.approx([0.5, 1.5])
    assert default.step(0)[1] == pytest.approx(0.1 * (5 * 2 - (4 * 2 + 8 / 2)) / (5 * 2))
    _, reward, _, _, info = sampled.step(0)
    assert reward == pytest.approx(0.1 * (5 * info["duration"] - info["area"]) / (5 * 2))


def test_every_action_and_outcome_advances_the_clock_and_all_ages():
    env = make_env(LOSSY, max_episode_steps=-1)
    env.reset(seed=0)
    ages, lost = np.zeros(3), np.zeros(3)
    for step in range(6000):
        action = step % 3
        info = env.step(action)[4]
        duration = info["duration"]
        assert duration >= 0.25
        assert info["area"] == pytest.approx(LOSSY.weights @ ages * duration + duration**2 / 2)
        ages += duration
        if info["delivered"]:
            ages[action] = duration - 0.25
        lost[action] += not info["delivered"]
        np.testing.assert_allclose(env.unwrapped.ages, ages, atol=1e-10)
    assert lost / 2000 == pytest.approx([0.5, 0, 0.2], abs=0.04)


@pytest.mark.parametrize("factor", [1e-9, 3600])
def test_observations_and_rewards_ignore_the_time_unit(factor):
    envs = make_env(LOSSY), make_env(rescaled(LOSSY, factor))
    for env in envs:
        env.reset(seed=4)
    for action in [0, 1, 2, 0] * 20:
        (plain, plain_reward, *_), (scaled, scaled_reward, *_) = (e.step(action) for e in envs)
        assert scaled == pytest.approx(plain, rel=1e-6, abs=1e-9)
        assert scaled_reward == pytest.approx(plain_reward)


def test_nothing_depends_on_the_time_unit():
    plays = [
        play(
            gym.make(NETWORK, system=links(unit)), policies.make("adaptive-index", links(unit)), 300
        )
        for unit in (1, 2.0**-20)
    ]
    assert [p[0] for p in plays[0]] == [p[0] for p in plays[1]]
    assert [p[1] for p in plays[0]] == pytest.approx([p[1] for p in plays[1]], rel=1e-6, abs=1e-9)


def test_a_source_meets_the_same_service_times_under_any_policy():
    env = make_env(LOSSY)
    assert durations(env, [0, 1, 2] * 10, seed=3)[2::3] == durations(env, [2] * 10, seed=3)


def test_every_policy_meets_the_same_outages_and_a_copy_goes_on_alike():
    system = System.from_moments(1, [1, 1], 0, outage_share=0.4, outage_time=5, idle_time=1)
    delivered = []
    for other in (0, 1, 2):
        env = gym.make(NETWORK, system=system)
        env.reset(seed=0, options={"ages": [0, 0]})
        env = copy.deepcopy(env) if other else env
        delivered.append([env.step(action)[4]["delivered"] for action in [0, other] * 200][::2])
    assert delivered[0] == delivered[1] == delivered[2]
    assert 0.4 < np.mean(delivered[0]) < 0.8


@pytest.mark.parametrize("keys", [{}, {"relay_delay": 1e-20}])
def test_observations_stay_in_the_space_while_a_source_starves(keys):
    env = make_env(System.from_moments([1, 1], 1e-20, **keys))
    env.reset(seed=0, options={"ages": [0, 1e40]})
    assert all(env.step(0)[0] in env.observation_space for _ in range(10))


def test_the_bounds_suit_wrappers_and_hold_a_starved_source():
    env = gym.wrappers.FlattenObservation(gym.make(NETWORK, system=links(), max_episode_steps=-1))
    env = gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(1))
    assert len(set(env.reset(seed=0)[0].tolist())) > 4
    assert all(env.observation_space.contains(env.step(0)[0]) for _ in range(3000))


def test_the_default_episode_truncates_and_never_terminates():
    env = gym.make(POLLING)
    env.reset(seed=0)
    assert [env.step(0)[2:4] for _ in range(1000)] == [(False, False)] * 999 + [(False, True)]


def test_an_episode_starts_near_the_steady_state():
    envs = gym.make_vec(NETWORK, 4000, system="outages")
    envs.reset(seed=0)
    infos = [envs.step(np.full(4000, poll % 10))[4] for poll in range(30)]
    area, time = (sum(info[key].sum() for info in infos) for key in ("area", "duration"))
    assert area / time == pytest.approx(50.4, rel=0.05)


@pytest.mark.slow
def test_a_return_over_a_fixed_time_ranks_as_aoi_and_idling_cannot_game_it():
    system, scores = links(), []
    for pattern in ([0, 1, 2], [0, 0, 0, 0, 0, 0, 1, 2], [0, 1, 2, *["idle"] * 9]):
        env = gym.make(NETWORK, system=system, max_episode_steps=-1)
        played = play(env, policies.CyclicPolicy(system, pattern), 12_000)
        within = np.cumsum([p[2]["duration"] for p in played]) < 20_000
        kept = list(itertools.compress(played, within))
        scores.append((aoi_of(kept), sum(p[1] for p in kept)))
    (a, b, c), (x, y, z) = zip(*scores, strict=True)
    assert (x - y) / (b - a) == pytest.approx((x - z) / (c - a), rel=0.01)
    assert (x - z) / (c - a) > 0
    env.reset(seed=0)
    assert sum(env.step(3)[1] for _ in range(1000)) < 100 * -abs(sum(p[1] for p in played[:10]))


def test_the_reference_is_simulated_once_for_a_system_unless_it_runs_a_users_code(monkeypatch):
    runs, simulated = [], reference._simulated
    monkeypatch.setattr(reference, "_simulated", lambda *given: runs.append(1) or simulated(*given))

    def new_runs(**keys):
        before = len(runs)
        gym.make(NETWORK, system=System.from_moments([1, 2], 1.25, name="kept", **keys))
        return len(runs) - before

    assert [new_runs(age_power=each) for each in (2, 2, 3, 2)] == [1, 0, 1, 0]
    assert [new_runs(cost=each) for each in [lambda age: age * age] * 2] == [1, 1]


@pytest.mark.parametrize("servers", [1, 2])
def test_a_simulated_reference_has_the_aoi_of_the_formula(servers):
    keys = {"loss": 0.2, "relay_delay": 3, "poll_time": 0.5, "servers": servers}
    system = System.from_moments([3, 1, 2, 1], [1, 2, 4, 3], 0.5, **keys)
    turns = in_turns(system)
    aoi, _ = reference._simulated(Model(system), Patterns.of(turns), 400_000)
    exact = aoi_env.analyze_pattern(system, [order.tolist() for order in turns]).aoi
    assert aoi == pytest.approx(exact, rel=0.01)


def test_a_sampled_reference_is_nearer_the_truth_than_an_episode():
    rng = np.random.default_rng(0)
    errors = []
    for _ in range(12):
        model = Model(random_systems((2, 6), ["loss", "age_power"])(rng))
        sampled = reference.Reference.of(model, is_sampled=True)
        truth, _ = reference._simulated(model, sampled.patterns, 200_000)
        episode, _ = reference._simulated(model, sampled.patterns, 1000)
        errors.append([sampled.objective / truth - 1, episode / truth - 1])
    of_reference, of_episode = np.abs(errors).mean(axis=0)
    assert of_reference < of_episode / 2


def test_the_truth_does_not_show_in_spaces_or_scales():
    told = links()
    true = replace(links(7, outage_time=5), assumed=told, idle_time=told.idle_time)
    envs = [gym.make(NETWORK, system=system).unwrapped for system in (told, true)]
    assert envs[0].observation_space == envs[1].observation_space
    assert envs[0].age_scale == pytest.approx(envs[1].age_scale)


@pytest.mark.parametrize("make", [make_env, lambda system: gym.make(NETWORK, system=system)])
@pytest.mark.parametrize("name", ["whittle", "adaptive-index"])
def test_assumed_gives_through_the_environment_what_evaluate_gives(make, name):
    told, true = links(), replace(links(), sources=tuple(reversed(links().sources)))
    true = System([replace(s, name="") for s in true.sources], assumed=told)
    env = make(true)
    played = play(env, policies.make(name, told), 800, options={"ages": [0, 0, 0]})
    run = short_run(replace(true, assumed=None), name, 800, warmup=0, assumed=told)
    assert aoi_of(played) == pytest.approx(run.aoi.mean)


def test_airtime_and_lateness_on_paper():
    system = System.from_moments(1, [1, 3], 0, deadline=[4, 5], poll_time=0.5, idle_time=2)
    env = gym.make(NETWORK, system=system, source_info=True)
    assert env.reset(options={"ages": [2, 6]})[1]["late"].tolist() == [0, 0]
    infos = [env.step(action)[4] for action in (1, 0, 2)]
    assert [info["airtime"].tolist() for info in infos] == [[0, 3], [1, 0], [0, 0]]
    assert [info["late"].tolist() for info in infos] == [[1.5, 3.5], [1.5, 0], [0, 1.5]]
    assert "late" not in gym.make(NETWORK, system=system).reset()[1]


def test_a_spec_survives_json():
    rebuilt = gym.make(EnvSpec.from_json(make_env(LOSSY).spec.to_json()))
    assert rebuilt.unwrapped.system == LOSSY


def test_an_environment_is_pickled_in_its_wrappers():
    env = make_env(LOSSY, max_episode_steps=4)
    durations(env, [0, 1, 2], seed=0)
    twin = pickle.loads(pickle.dumps(env))
    last = env.step(1)
    assert last[3]
    assert_same(twin.step(1), last)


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


@pytest.mark.parametrize("action", [-1, 3, 1.5, None, "0", np.array([0, 1])])
def test_a_bad_action_is_refused(action):
    env = aoi_env.PollingEnv(LOSSY)
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"action .* from 0 to 2"):
        env.step(action)


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="Did you mean 'area'"):
        make_env(LOSSY, reward="aera")
    env = aoi_env.PollingEnv(LOSSY)
    with pytest.raises(InputError, match="Did you mean 'ages'"):
        env.reset(options={"age": [0, 0, 0]})
    for ages in ([0, 0], [0, 0, -1], [0, 0, np.nan], "old"):
        with pytest.raises(InputError, match="ages must be 3 finite numbers"):
            env.reset(options={"ages": ages})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make(NETWORK, system=lambda rng: "outages"), "give max_sources"),
        (lambda: gym.make(NETWORK, system="outages", max_sources=4), "10 sources"),
        (lambda: gym.make(NETWORK, system=LINKS, max_sources=5), "max_sources"),
    ],
)
def test_bad_samplers_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_each_episode_has_a_new_system_and_a_seed_repeats_them():
    def systems(seed):
        env = gym.make(NETWORK, system=random_systems(), max_sources=16)
        for episode in range(4):
            view, _ = env.reset(seed=None if episode else seed)
            size = len(env.unwrapped.system)
            assert view in env.observation_space
            assert view["present"].tolist() == [1] * size + [0] * (16 - size)
            assert not view["action_mask"][size:-1].any()
            assert view["action_mask"].tolist() == env.unwrapped.action_masks().tolist()
            yield env.unwrapped.system.digest

    assert list(systems(1)) == list(systems(1))
    assert len({*systems(1), *systems(2)}) == 8


def test_padding_leaves_the_path_as_it_is():
    plain, padded = (gym.make(NETWORK, system="outages", max_sources=n) for n in (None, 13))
    plain.reset(seed=3)
    padded.reset(seed=3)
    policy = policies.make("adaptive-index", "outages")
    for action in np.random.default_rng(0).integers(14, size=200):
        (view, *rest), (wide, *others) = plain.step(min(action, 10)), padded.step(action)
        assert_close(others, rest)
        assert_close(wide["age"], np.append(view["age"], np.zeros(3, np.float32)))
        assert policy.predict(wide)[0] == policy.predict(view)[0]


def test_the_parameters_are_the_assumed_ones_in_any_unit():
    def shown(unit):
        told = System.from_moments([3, 1], [unit, 2 * unit], 0.5, loss=[0.1, 0], timeout=5 * unit)
        return aoi_env.source_parameters(told)

    assert_close(shown(1e-6), shown(1e6))
    assert shown(1)["weight"].tolist() == [1.5, 0.5]
    assert shown(1)["timeout"] / shown(1)["mean"] == pytest.approx([5, 2.5])
    view, _ = gym.make(NETWORK, system="surprise", max_sources=10).reset(seed=0)
    assert (view["loss"].all(), view["outage_share"].any()) == (True, False)


def test_the_manuals_way_to_mask_gives_open_actions_in_each_library():
    manual = (Path(aoi_env.__file__).parents[1] / "docs/environment.md").read_text()
    snippet = re.search(r"## Action masks.*?```python\n(.*?)```", manual, re.DOTALL)
    assert snippet, "the manual does not show how to use the mask"
    names = {"gym": gym, "aoi_env": aoi_env}
    exec(snippet[1], names)
    masks = names["obs"]["action_mask"]
    assert not masks.all()
    assert not names["mask"].all()
    assert masks[np.arange(len(masks)), names["actions"]].all()
