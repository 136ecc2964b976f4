"""Compiled policies from public names alone."""

import copy
import pickle
import subprocess
import sys
import types

import numba
import numpy as np
import pytest
from support import assert_close, make_env, short_run

import aoi_env
import evaluation
import policies
from aoi_env import InputError

SYSTEM = aoi_env.System.from_moments([3, 1, 2], [1, 2, 4], loss=[0.5, 0, 0.2], poll_time=0.25)
POWER = 1.0


def least_used_of_the_old(seen, threshold, polls, scratch):
    best = np.argmax(seen.ages)
    for n in range(len(polls)):
        if seen.ages[n] > threshold and polls[n] < polls[best]:
            best = n
    polls[best] += 1
    return best


class Own(policies.Policy):
    def __init__(self, system, decide=least_used_of_the_old, **options):
        super().__init__(system)
        options = {"tables": 6.0, "memory": np.zeros(len(system), int)} | options
        self.rule = policies.Rule(decide, **options)


def test_a_rule_with_memory_does_what_its_function_does_in_python():
    polls = np.zeros(3, int)

    def in_python(ages):
        return least_used_of_the_old(types.SimpleNamespace(ages=ages), 6.0, polls, None)

    ours, plain = (short_run(SYSTEM, policy, 3000) for policy in (Own(SYSTEM), in_python))
    assert (ours.compiled, ours.reads_ages) == (True, True)
    assert_close(ours.sources, plain.sources)
    assert ours.aoi.mean != pytest.approx(short_run(SYSTEM, "max-age", 3000).aoi.mean)


def test_predict_carries_each_rows_memory_and_restarts_it():
    policy, env = Own(SYSTEM), make_env(SYSTEM)
    observation, state, actions = env.reset(seed=0)[0], None, []
    for step in range(50):
        both, state = policy.predict([observation] * 2, state, [False, step == 45])
        observation = env.step(both[0])[0]
        actions.append(both[0])
    assert state[0][0].tolist() == np.bincount(actions).tolist()
    assert state[0][1].sum() == 5


def test_memory_may_be_records_and_start_at_random():
    def onward(seen, size, memory, scratch):
        memory[0].place = (memory[0].place + 1) % size
        return memory[0].place

    def somewhere(generator):
        return np.array([(generator.integers(3), 0.5)], [("place", int), ("unused", float)])

    policy = Own(SYSTEM, onward, tables=3, observes=[], memory=somewhere)
    assert set(policy.predict(np.zeros((40, 3)))[0]) == {0, 1, 2}
    compared = evaluation.compare(SYSTEM, [policy, "rr"])
    ours, theirs = compared.results
    assert ours.aoi.mean == pytest.approx(theirs.aoi.exact, rel=0.01)
    # It has no formula, but declares that it reads no ages, and so is held to that bound.
    assert ours.aoi.exact is None
    assert compared.gap(ours) == pytest.approx(ours.refined.mean / compared.bounds.age_agnostic - 1)


def test_a_rules_own_draws_follow_the_seed():
    policy = Own(SYSTEM, lambda seen, tables, memory, scratch: np.random.randint(3))  # noqa: NPY002
    first, again = (short_run(SYSTEM, policy, 2000, 1).aoi for _ in range(2))
    assert first == again


class Borrowed(policies.Policy):
    def __init__(self, system):
        super().__init__(system)
        self.rule = policies.make("whittle", system).rule


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
@pytest.mark.parametrize("kind", [Borrowed, Own])
def test_a_subclass_keeps_its_rule_in_a_copy(kind, clone):
    policy = kind(SYSTEM)
    assert short_run(SYSTEM, clone(policy), 500) == short_run(SYSTEM, policy, 500)


def test_and_in_another_process():
    zoo, seen = [policies.Policy(SYSTEM) for _ in range(2)], [[1, 0, 3], [2, 9, 1], [9, 1, 0]]
    zoo[0].rule, zoo[1].rule = Own(SYSTEM).rule, Borrowed(SYSTEM).rule
    script = (
        f"import pickle, sys; print([p.predict({seen})[0] for p in pickle.load(sys.stdin.buffer)])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(zoo))
    assert printed.decode().strip() == str([policy.predict(seen)[0] for policy in zoo])


def test_a_schedule_whose_rule_is_replaced_loses_its_formula():
    policy = policies.make("rr", SYSTEM)
    policy.rule = policies.make("whittle", SYSTEM).rule
    assert short_run(SYSTEM, policy, 500).aoi.exact is None


def writes_its_tables(seen, tables, memory, scratch):
    tables[0] = 1
    return 0


@pytest.mark.parametrize(
    ("decide", "options", "message"),
    [
        (lambda seen, tables, memory, scratch: 3, {}, "returned 3.*give its Rule idles=True"),
        (lambda seen, tables, memory, scratch: -1, {}, "action -1 is not a source"),
        (lambda seen, tables, memory, scratch: 0.5, {}, "whole number, not float64"),
        (lambda seen, tables, memory, scratch: memory[7], {}, "IndexError"),
        (least_used_of_the_old, {"observes": []}, r"seen has only \[\]"),
        (least_used_of_the_old, {"observes": ["age"]}, "Did you mean 'ages'"),
        (least_used_of_the_old, {"memory": ["text"]}, "memory must be"),
        (writes_its_tables, {"tables": np.zeros(1)}, "tables are read-only"),
        (lambda ages: 0, {}, r"decide\(seen, tables, memory, scratch\)"),
    ],
)
def test_a_faulty_rule_is_named(decide, options, message):
    with pytest.raises(InputError, match=message):
        evaluation.compare(SYSTEM, lambda system: Own(system, decide, **options), 100)


def test_a_subclass_without_a_rule_is_told_so():
    with pytest.raises(InputError, match="has no rule"):
        short_run(SYSTEM, policies.Policy(SYSTEM))


settings = types.ModuleType("settings")


@numba.njit
def raised(age):
    return age**POWER


@pytest.mark.parametrize(
    "index",
    [
        lambda age, source: source.weight * age**POWER,
        lambda age, source: source.weight * age**settings.POWER,
        lambda age, source: source.weight * age ** settings.TABLE[0],
        lambda age, source: source.weight * raised(age),
        lambda age, source: source.weight * settings.raised(age),
    ],
    ids=["global", "module.constant", "array", "helper", "module.helper"],
)
def test_an_index_has_the_values_of_the_moment_when_it_is_made(index, monkeypatch):
    make, made = policies.index_policy(index), []
    settings.raised, settings.TABLE = raised, np.zeros(1)
    for power in (1.0, 4.0):
        monkeypatch.setitem(globals(), "POWER", power)
        settings.POWER = settings.TABLE[0] = power
        made += [(power, make(SYSTEM)), (power, make(SYSTEM))]
        made[-1][1].predict(np.ones(3))  # the other is first used after the change
    seen = np.random.default_rng(0).uniform(0, 2, (200, 3))
    for power, policy in made:
        expected = (SYSTEM.weights * (seen * policy.age_scale) ** power).argmax(axis=1)
        assert policy.predict(seen)[0].tolist() == expected.tolist()
