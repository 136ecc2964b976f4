"""`check_policy` passes sound policies, and names each kind of fault."""

import gymnasium as gym
import numpy as np
import pytest

from aoi_env import InputError
from evaluation import check_policy


class Sound:
    def predict(self, observation):
        return observation.argmax(-1), None


class Turns:
    def predict(self, observation, state=None, episode_start=None):
        state = np.where(episode_start, 0, (0 if state is None else state) + 1)
        return (state % 3).reshape(observation.shape[:-1]), state


class NeverRestarts:
    def predict(self, observation, state=None, episode_start=None):
        state = np.zeros(observation.shape[:-1], int) if state is None else state + 1
        return state % 3, state


class Counts:
    calls = 0

    def predict(self, observation):
        self.calls += 1
        return np.full(observation.shape[:-1], self.calls % 3), None


class MixesRows:
    def predict(self, observation):
        return (observation - np.atleast_2d(observation)[-1]).argmax(-1), None


class Scribbles:
    def predict(self, observation):
        observation *= 2
        return observation.argmax(-1), None


class Dice:
    def predict(self, observation):
        return np.random.randint(3, size=observation.shape[:-1]), None  # noqa: NPY002


class IgnoresMasks:
    observation_space = gym.make("aoi_env/Network-v0", system="batteries").observation_space

    def predict(self, observation):
        return observation["age"].argmax(-1), None


class OneAtATime:
    def predict(self, observation):
        return int(np.argmax(observation)), None


@pytest.mark.parametrize("policy", [Sound(), Turns(), np.argmax, "round-robin", "whittle", "ppo"])
def test_sound_policies_pass(policy):
    assert check_policy(policy, "three-mixed") == []


@pytest.mark.parametrize("policy", ["adaptive-index", "network-ppo", "round-robin"])
def test_the_zoo_passes_where_there_are_masks(policy):
    assert check_policy(policy, "batteries", "Network-v0") == []


@pytest.mark.parametrize(
    ("policy", "fault"),
    [
        (lambda ages: 3, "not an action from 0 to 2"),
        (lambda ages: ages.max(), "not an action"),
        (NeverRestarts(), "does not begin anew"),
        (Counts(), "keeps state on itself"),
        (MixesRows(), "in a batch"),
        (Scribbles(), "changes the observation"),
        (Dice(), "other actions for the same observations.*global generator"),
    ],
)
def test_each_fault_is_named(policy, fault):
    with pytest.raises(InputError, match=fault):
        check_policy(policy, "three-mixed")


def test_a_seeded_random_policy_passes():
    assert "draws at random" in check_policy("probabilistic", "three-mixed")[0]


def test_masks_matter():
    with pytest.raises(InputError, match="the mask closes"):
        check_policy(IgnoresMasks(), "batteries")


def test_it_needs_no_system_remarks_on_slowness_and_leaves_the_policy_alone():
    assert "takes no batch" in check_policy(OneAtATime())[0]
    with pytest.raises(InputError):
        check_policy(counter := Counts())
    assert counter.calls == 0
