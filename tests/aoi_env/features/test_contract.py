"""What every built-in feature promises: seeding, reseeding, saved states, copies and pickles."""

import copy
import pickle
from dataclasses import replace

import coverage_page
import gymnasium as gym
import numpy as np
import pytest
from support import assert_same, short_run

import policies
from aoi_env import Exponential, Measured, Source, System

NETWORK = "aoi_env/Network-v0"
FADING = {
    "transitions": [[0.9, 0.1], [0.15, 0.85]],  # it forgets more slowly than any source waits
    "period": 1.3,
    "loss": [0, 1],
    "slowdown": [1, 2],
}
TRACE = [1.5, -1, 0.25, 4, -1, 2, 0.5] * 3


def steady(**keys):
    """With fixed service times, so that all chance in it is the feature's own."""
    return System.from_moments([3, 1, 2], [1, 1.5, 2.25], 0, **keys)


def varying(**keys):
    """With random service times, for a feature that draws nothing once an episode has begun."""
    return System.from_moments([3, 1, 2], [1, 1.5, 2.25], 1, **keys)


def replayed(**options):
    trace = Measured.from_trace(TRACE, replay=True, **options)
    return System([Source(trace, 3), Source(trace), Source(Exponential(2), 2)])


# The first word of each name is the feature that the system is here for.
SYSTEMS = {
    "loss": steady(loss=0.4),
    "timeout": steady(loss=0.4, timeout=3),
    "timeout from a cutoff": varying(cutoff=2.5),
    "outage": steady(outage_share=0.4, outage_time=3),
    "arrivals poisson": steady(arrival_interval=4),
    "arrivals periodic": varying(arrival_interval=4.1, arrivals="periodic"),
    "bernoulli": steady(arrival_interval=4, arrivals="bernoulli", tick=1),
    "queue poisson": steady(arrival_interval=5, queue=2),
    "queue periodic": varying(arrival_interval=4.1, arrivals="periodic", queue=2),
    "queue bernoulli": steady(arrival_interval=5, arrivals="bernoulli", tick=1, queue=2),
    "relay": steady(relay_loss=0.4, relay_delay=5),
    "deadline": varying(deadline=4, objective="deadline"),
    "age_power": varying(age_power=2),
    "duty_cycle": varying(duty_cycle=0.3),
    "credit": varying(duty_cycle=0.3, max_credit=2),
    "servers": varying(),
    "replay": replayed(),
    "replay with a clock": replayed(clock=np.arange(len(TRACE) + 1) * 5.5),
    "tick": varying(tick=1),
    "cost": varying(cost="x**2"),
    "channel": steady(channel=FADING),
    "observed channel": steady(channel=FADING, observed="channel"),
    "observed samples": steady(arrival_interval=4, observed="samples"),
    "observed queue": steady(arrival_interval=5, queue=2, observed="samples"),
    "travel": varying(switch_time=[[0, 1, 2], [1, 0, 3], [0.5, 1, 0]]),
    "travel with a channel and a cost": steady(
        position=[[0, 0], [3, 4], [6, 0]], speed=4, channel=FADING, observed="channel", cost="x**2"
    ),
    "credit with outages, samples and a relay": varying(
        duty_cycle=0.3,
        max_credit=2,
        outage_share=0.2,
        outage_time=5,
        timeout=6,
        arrival_interval=3,
        relay_delay=2,
    ),
}
each_system = pytest.mark.parametrize(
    "env",
    [(name, servers) for name in SYSTEMS for servers in (1, 2)],
    ids=lambda case: f"{case[0]}-{case[1]}",
    indirect=True,
    scope="module",
)


@pytest.fixture(scope="module")
def env(request):
    """The tests share it, so each begins with a seeded reset."""
    name, servers = request.param
    system = replace(SYSTEMS[name], servers=servers)
    return gym.make(NETWORK, system=system, reward="area").unwrapped


def play(env, steps=60):
    """Poll the sources in turn, with a wait now and then."""
    return [env.step(3 if step % 7 == 6 else step % 3) for step in range(steps)]


def future(env):
    """It runs into the next episode."""
    return [play(env), env.ages, env.reset(), play(env, 10)]


def go_to_mid_run(env):
    env.reset(seed=1)
    play(env, 11)


def areas(steps):
    return tuple(step[4]["area"] for step in steps)


def test_every_built_in_feature_has_a_system():
    """`test_coverage.py` holds the features of the manual's tables to be all that there are."""
    features = set()
    for name, system in SYSTEMS.items():
        feature = name.split()[0]
        assert feature in replace(system, servers=2).features
        features.add(feature)
    assert features == set(coverage_page.cells()["Network-v0"])


@each_system
def test_one_seed_replays_and_other_seeds_and_episodes_differ(env):
    expected = [env.reset(seed=2), future(env)]
    runs = set()
    for seed in (2, None, 3):
        env.reset(seed=seed)
        runs.add(areas(play(env)))
    assert len(runs) == 3
    assert_same([env.reset(seed=2), future(env)], expected)


@each_system
def test_a_saved_state_brings_back_its_future(env):
    go_to_mid_run(env)
    state = env.get_state()
    expected = future(env)
    for saved in (state, state, pickle.loads(pickle.dumps(state))):
        env.set_state(saved)
        assert_same(future(env), expected)


@each_system
def test_a_reseed_keeps_the_present_and_draws_another_future(env):
    go_to_mid_run(env)
    state = env.get_state()
    present = [env.ages, env.action_masks()]
    real = areas(play(env))
    runs = {real}
    for _ in range(2):
        env.set_state(state, reseed=True)
        assert_same([env.ages, env.action_masks()], present)
        runs.add(areas(play(env)))
    for seed in (10, 10):
        env.set_state(state)
        env.np_random = np.random.default_rng(seed)
        assert_same([env.ages, env.action_masks()], present)
        runs.add(areas(play(env)))
    assert len(runs) == 4
    env.set_state(state)
    assert areas(play(env)) == real


@each_system
def test_a_deep_copy_and_a_pickle_have_the_same_future_and_move_alone(env):
    go_to_mid_run(env)
    deep = copy.deepcopy(env)
    pickled = pickle.loads(pickle.dumps(env))
    expected = future(deep)
    assert_same(future(env), expected)
    assert_same(future(pickled), expected)


@each_system
def test_an_evaluated_policy_meets_the_draws_of_the_environment(env):
    policy = policies.make("whittle", env.system)
    observation, _ = env.reset(seed=4, options={"ages": [0, 0, 0]})
    totals = np.zeros(3)
    for _ in range(320):
        observation, _, _, _, info = env.step(policy.predict(observation)[0])
        assert observation in env.observation_space
        totals += [info["area"], info["cost"], info["duration"]]
    result = short_run(env.system, policy, 320, seed=4, warmup=0)
    assert [result.aoi.mean, result.objective.mean] == pytest.approx(totals[:2] / totals[2])
