"""What a model keeps, for how long, and who shares it."""

import collections
import gc
import weakref

import gymnasium as gym
import numba
import numpy as np

import aoi_env
import policies
from aoi_env import Feature, Field, Key, System
from policies.rollout import TalliedPaths
from policies.trials import Trial

LEVEL = 1.0


def fill(source, step):
    source.filled = LEVEL


def level(source, step):
    return 10 * source.filled + LEVEL


def model_of(system):
    return TalliedPaths(system, 1, 0, np.ones(len(system))).models[0]


def test_hooks_that_are_compiled_late_have_the_globals_that_the_others_have(monkeypatch):
    fields = [Field("level", level)]
    Feature("tank", keys=[Key("tank")], state=["filled"], start=fill, fields=fields)
    env = gym.make("aoi_env/Network-v0", system=System.from_moments([1], tank=1))
    monkeypatch.setitem(globals(), "LEVEL", 0.5)
    assert env.reset(seed=0)[0]["level"].tolist() == [11]


def test_trials_share_a_model_that_does_not_grow_or_change_their_results():
    system = aoi_env.load_system("batteries")
    policy = policies.make("max-age", system)
    first = Trial.of(system, policy.rule, policy.age_scale, 200)
    model = model_of(system)
    size = len(model._kept)
    for _ in range(3):
        assert Trial.of(system, policy.rule, policy.age_scale, 200).objective == first.objective
    assert model_of(system) is model
    assert len(model._kept) == size


def test_a_model_goes_with_its_system():
    system = System.from_moments([1, 2], name="short-lived")
    model = weakref.ref(model_of(system))
    assert model() is not None
    del system
    gc.collect()
    assert model() is None


def test_no_model_is_kept_of_a_users_code():
    system = System.from_moments([1, 2], cost=lambda age: LEVEL * age)
    assert model_of(system) is not model_of(system)


def test_a_users_tuple_may_have_a_field_with_the_name_of_a_method_of_step():
    tables = collections.namedtuple("Tables", ["random", "random_at"])(1, 2)
    assert numba.njit(lambda given: given.random + given.random_at)(tables) == 3
