"""What every form of both environments promises, through one adapter for each interface."""

import copy
import itertools
import pickle
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from support import assert_close, assert_same

import aoi_env
from aoi_env import InputError, System
from aoi_env.sb3 import NetworkVecEnv, PollingVecEnv

POLLING = "aoi_env/Polling-v0"
NETWORK = "aoi_env/Network-v0"
COPIES = 3
EPISODE = 6  # steps
LOSSY = System.from_moments([3, 1, 2], [1, 2, 4], [1, 0.5, 3], loss=[0.5, 0, 0.2], poll_time=0.25)
LINKS = System.from_moments(
    [3, 1, 2], [1, 2, 4], [1, 0.5, 3], loss=0.2, outage_share=0.3, outage_time=9, deadline=12
)


def draw_system(rng):
    """Its service times are continuous, so that no two polls take the same time by chance."""
    size = rng.integers(3, 6)
    means = rng.uniform(1, 4, size)
    return System.from_moments(rng.uniform(1, 4, size), means, 1, loss=rng.uniform(0, 0.5))


TASKS = {
    "polling": (POLLING, {"system": LOSSY}),
    "network": (NETWORK, {"system": LINKS}),
    "source_info": (NETWORK, {"system": LINKS, "source_info": True}),
    "padded": (NETWORK, {"system": LINKS, "max_sources": 5}),
    "sampled": (NETWORK, {"system": draw_system, "max_sources": 5}),
}


class Step(NamedTuple):
    """One step of one copy, whichever way its form tells of the end of an episode."""

    observation: Any
    reward: float
    info: dict
    next_start: Any = None  # after a truncation, the first observation of the next episode


def row_of(batch, row):
    if isinstance(batch, dict):
        return {key: values[row] for key, values in batch.items() if not key.startswith("_")}
    return batch[row]


class Single:
    """`reset` and `step` give a list with an entry for each copy, here and in the other adapters.

    The steps of an episode are counted here, since a wrapper's count is no part of a saved state.
    """

    copies = 1

    def __init__(self, env_id, arguments):
        self.env = gym.make(env_id, **arguments).unwrapped
        self.observation_space = self.env.observation_space
        self.action_space = self.env.action_space
        self.elapsed = 0

    def reset(self, seed=None):
        self.elapsed = 0
        return [self.env.reset(seed=seed)[0]]

    def step(self, actions):
        observation, reward, terminated, truncated, info = self.env.step(actions[0])
        assert not terminated
        assert not truncated
        self.elapsed += 1
        next_start = self.reset()[0] if self.elapsed == EPISODE else None
        return [Step(observation, reward, info, next_start)]

    def get_state(self):
        return self.env.get_state(), self.elapsed

    def set_state(self, state, reseed=False):
        self.env.set_state(state[0], reseed=reseed)
        self.elapsed = state[1]


class Vector:
    """What the adapters of the vector forms share."""

    copies = COPIES

    def rows(self, batch):
        return [row_of(batch, row) for row in range(COPIES)]

    def get_state(self):
        return self.env.get_state()

    def set_state(self, state, reseed=False):
        self.env.set_state(state, reseed=reseed)


class GymnasiumVector(Vector):
    def __init__(self, env_id, arguments):
        mode = type(self).__name__
        self.env = gym.make_vec(
            env_id, COPIES, max_episode_steps=EPISODE, autoreset_mode=mode, **arguments
        )
        assert self.env.metadata["autoreset_mode"].value == mode
        self.observation_space = self.env.single_observation_space
        self.action_space = self.env.single_action_space

    def reset(self, seed=None):
        return self.rows(self.env.reset(seed=seed)[0])

    def step(self, actions):
        observations, rewards, terminated, truncated, info = self.env.step(np.array(actions))
        assert observations in self.env.observation_space
        assert not terminated.any()
        if not truncated.any():
            return list(map(Step, self.rows(observations), rewards, self.rows(info)))
        assert truncated.all()
        return self.last_step(observations, rewards, info)


class NextStep(GymnasiumVector):
    def last_step(self, observations, rewards, info):
        starts, no_rewards, _, truncated, no_step = self.env.step(np.zeros(COPIES, int))
        for nothing in (no_rewards, truncated, no_step["duration"], no_step["area"]):
            assert not nothing.any()
        return list(map(Step, self.rows(observations), rewards, self.rows(info), self.rows(starts)))


class SameStep(GymnasiumVector):
    def last_step(self, starts, rewards, info):
        assert info["_final_obs"].all()
        assert not info["duration"].any()
        infos = self.rows(info["final_info"])
        return list(map(Step, info["final_obs"], rewards, infos, self.rows(starts)))


class StableBaselines(Vector):
    def __init__(self, env_id, arguments):
        kind = PollingVecEnv if env_id == POLLING else NetworkVecEnv
        self.env = kind(COPIES, max_episode_steps=EPISODE, **arguments)
        self.observation_space = self.env.observation_space
        self.action_space = self.env.action_space

    def reset(self, seed=None):
        if seed is not None:
            self.env.seed(seed)
        return self.rows(self.env.reset())

    def step(self, actions):
        observations, rewards, dones, infos = self.env.step(np.array(actions))
        steps = []
        for shown, reward, done, given in zip(
            self.rows(observations), rewards, dones, infos, strict=True
        ):
            info = dict(given)
            assert info.pop("TimeLimit.truncated") == done
            if done:
                steps.append(Step(info.pop("terminal_observation"), reward, info, shown))
            else:
                steps.append(Step(shown, reward, info))
        return steps


FORMS = [Single, NextStep, SameStep, StableBaselines]
VECTOR_FORMS = FORMS[1:]
each_task = pytest.mark.parametrize("task", TASKS)
each_form = pytest.mark.parametrize("form", FORMS)
each_clone = pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["deep", "pickle"]
)


def make(form, task):
    return form(*TASKS[task])


def play(adapter, steps=2 * EPISODE + 1):
    """Poll three sources in turn. Returns each copy's steps."""
    played = [adapter.step([step % 3] * adapter.copies) for step in range(steps)]
    return [list(steps_of_a_copy) for steps_of_a_copy in zip(*played, strict=True)]


def in_mid_run(form, task):
    """An adapter that is two steps into its second episode."""
    adapter = make(form, task)
    adapter.reset(seed=1)
    play(adapter, EPISODE + 2)
    return adapter


def durations(steps):
    return {float(step.info["duration"]) for step in steps}


def assert_share_no_draw(runs):
    for first, second in itertools.combinations(map(durations, runs), 2):
        assert first.isdisjoint(second)


@each_task
@pytest.mark.parametrize("form", VECTOR_FORMS)
def test_a_vector_form_is_of_its_documented_class(form, task):
    if form is StableBaselines:
        kind = PollingVecEnv if task == "polling" else NetworkVecEnv
    else:
        kind = aoi_env.PollingVectorEnv if task == "polling" else aoi_env.NetworkVectorEnv
    assert isinstance(make(form, task).env, kind)


@each_task
@each_form
def test_one_seed_replays_every_episode(form, task):
    fresh = make(form, task)
    expected = [fresh.reset(seed=5), play(fresh), fresh.reset(), play(fresh, 2)]
    used = in_mid_run(form, task)
    found = [used.reset(seed=np.int64(5)), play(used), used.reset(), play(used, 2)]
    assert_same(found, expected)


@each_task
@each_form
def test_seeds_copies_episodes_and_sources_share_no_draw(form, task):
    adapter = make(form, task)
    polls = []
    for seed in (0, 1):
        adapter.reset(seed=seed)
        polls += itertools.chain.from_iterable(play(adapter, 2 * EPISODE))
    assert len(durations(polls)) == len(polls)


@each_task
@pytest.mark.parametrize("form", VECTOR_FORMS)
def test_the_first_copy_replays_the_single_environment(form, task):
    single = make(Single, task)
    vector = make(form, task)
    assert_close(vector.reset(seed=4)[0], single.reset(seed=4)[0])
    assert_close(play(vector)[0], play(single)[0])


@each_task
@pytest.mark.parametrize("form", [NextStep, SameStep])
def test_with_a_list_of_seeds_each_copy_replays_the_single_environment(form, task):
    single = make(Single, task)
    vector = make(form, task)
    seeds = [7, 8, 7]
    for seed, start, steps in zip(seeds, vector.reset(seed=seeds), play(vector), strict=True):
        assert_close(start, single.reset(seed=seed)[0])
        assert_close(steps, play(single)[0])


@each_task
@each_form
def test_a_new_generator_gives_every_copy_another_future(form, task):
    def future(seed):
        adapter = in_mid_run(form, task)
        if seed is not None:
            adapter.env.np_random = np.random.default_rng(seed)
        return play(adapter)

    first = future(10)
    assert_same(future(10), first)
    assert_share_no_draw([*future(None), *first, *future(11)])


@each_task
@each_form
def test_a_saved_state_brings_back_its_future(form, task):
    adapter = in_mid_run(form, task)
    state = adapter.get_state()
    expected = play(in_mid_run(form, task))
    for _ in range(3):
        assert_same(play(adapter), expected)
        adapter.set_state(state)


@each_task
@each_form
def test_a_pickled_state_fits_an_environment_that_was_made_alike(form, task):
    adapter = in_mid_run(form, task)
    other = make(form, task)
    other.set_state(pickle.loads(pickle.dumps(adapter.get_state())))
    assert_same(play(other), play(adapter))


@each_task
@each_form
def test_a_reseeded_state_has_its_ages_and_another_future(form, task):
    adapter = in_mid_run(form, task)
    state = adapter.get_state()
    ages = adapter.env.ages
    real = play(adapter)
    runs = list(real)
    for _ in range(2):
        adapter.set_state(state, reseed=True)
        assert_same(adapter.env.ages, ages)
        runs += play(adapter, EPISODE - 2)
        assert runs[-1][-1].next_start is not None
    assert_share_no_draw(runs)
    adapter.set_state(state)
    assert_same(play(adapter), real)


@each_task
@each_form
@each_clone
def test_a_clone_in_mid_run_has_the_same_future_and_moves_alone(clone, form, task):
    adapter = in_mid_run(form, task)
    twin = clone(adapter)
    expected = play(twin)
    assert_same(play(adapter), expected)
    expected = play(adapter)
    del adapter  # the twin must hold no address of it
    assert_same(play(twin), expected)


@each_task
@each_form
def test_observations_lie_in_the_space_and_survive_later_steps(form, task):
    adapter = make(form, task)
    adapter.action_space.seed(0)
    kept = [adapter.reset(seed=0)]
    snapshots = copy.deepcopy(kept)
    observations = list(kept[0])
    for _ in range(2 * EPISODE + 1):
        steps = adapter.step([adapter.action_space.sample() for _ in range(adapter.copies)])
        kept.append(steps)
        snapshots.append(copy.deepcopy(steps))
        observations += [step.observation for step in steps]
        observations += [step.next_start for step in steps if step.next_start is not None]
    adapter.reset(seed=1)
    assert_same(kept, snapshots)
    assert all(observation in adapter.observation_space for observation in observations)


@each_task
@pytest.mark.parametrize("form", VECTOR_FORMS)
def test_episodes_are_truncated_at_their_length_and_a_reset_starts_the_count_anew(form, task):
    adapter = in_mid_run(form, task)
    adapter.reset()
    for steps in play(adapter, 3 * EPISODE):
        ends = [count for count, step in enumerate(steps, 1) if step.next_start is not None]
        assert ends == [EPISODE, 2 * EPISODE, 3 * EPISODE]


@each_task
@each_form
def test_a_bad_action_is_refused_and_moves_nothing(form, task):
    adapter = in_mid_run(form, task)
    good = [0] * (adapter.copies - 1)
    for bad in (adapter.action_space.n, -1, 1.5, None, "0"):
        with pytest.raises(InputError, match="action"):
            adapter.step([*good, bad])
    if form is not Single:
        with pytest.raises(InputError, match="action"):
            adapter.step(good)
    assert_same(play(adapter), play(in_mid_run(form, task)))
