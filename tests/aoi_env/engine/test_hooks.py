"""When each hook runs, what it can change, and what it cannot harm."""

import json

import numba
import numpy as np
import pytest
from support import short_run

import aoi_env
import evaluation
import policies
from aoi_env import Feature, Field, InputError, Key, Measured, Source, System
from aoi_env._jit.addresses import record_at, struct
from aoi_env._jit.compiled import CFunction
from aoi_env.engine.layout import hook_at, path_at
from aoi_env.engine.measures import Measure
from policies.rollout import TalliedPaths


def rest_at_every_second_poll(source, step, poll):
    source.polls += 1
    if source.polls % 2 == 0:
        poll.poll_time += source.rest


@pytest.fixture
def resting():
    Feature("tired", keys=[Key("rest")], state=["polls"], approach=rest_at_every_second_poll)
    return System.from_moments([1], 1, 0, rest=2)


def test_a_feature_starts_anew_in_each_episode(resting):
    env, envs = aoi_env.PollingEnv(resting), aoi_env.PollingVectorEnv(1, resting)
    for _ in range(2):
        env.reset()
        envs.reset()
        assert [env.step(0)[4]["duration"] for _ in range(3)] == pytest.approx([1, 3, 1])
        assert [envs.step([0])[4]["duration"][0] for _ in range(3)] == pytest.approx([1, 3, 1])


def test_no_formula_is_given_for_it_and_the_commands_simulate(resting, aoi):
    true = (7.5 + 1.5) / 4  # the age runs from 1 to 4 in 3, and from 1 to 2 in 1
    assert aoi_env.lower_bounds(resting) == (None, None)
    assert aoi_env.ideal_rates(resting) is aoi_env.analyze_pattern(resting, [0]) is None
    assert aoi_env.analyze_probabilities(resting, [1]) is None
    assert policies.make("whittle", resting).system is resting
    with pytest.raises(aoi_env.NotApplicableError, match="a system with tired;"):
        policies.make("optimal", resting)
    aoi_env.save_system(resting, "s.toml")
    compare = "compare", "s.toml", "-p", "rr", "-p", "whittle", "--steps", 3200
    found = json.loads(aoi(*compare, "--json", "--plot", "s.png")[1])
    assert (found["optimum"], found["features"]) == (None, ["tired"])
    for result in found["results"]:
        assert (result["aoi"]["mean"], result["aoi"]["exact"]) == (pytest.approx(true), None)
        assert result["unmodelled"] == ["tired"]
    assert "Made as if there were no tired: every policy." in aoi(*compare)[1]
    designed = json.loads(aoi("design", "s.toml", "--json")[1])
    assert (designed["aoi"], designed["simulated"]) == (pytest.approx(true), True)
    evaluation.sweep({"systems": ["s.toml"], "policies": ["rr"], "steps": 3200}, "out")
    (ranked,) = evaluation.report("out")["ranking"].data
    assert (ranked["gap"], ranked["remark"]) == (None, "made without tired")


def define_tank():
    """A level that rises at each tick, and falls by what a poll found there as it ends."""

    def rise(source, step):
        source.level += source.inflow
        source.ticked_at = step.now

    def serve(source, step, poll):
        source.found = source.level

    def finish(source, step, poll):
        source.level -= source.found

    Feature(
        "tank",
        keys=[Key("inflow")],
        state=["level", "found", "ticked_at"],
        tick=rise,
        serve=serve,
        finish=finish,
        cost=lambda source, step, duration: source.level * duration,
        fields=[Field("level", lambda source, step: source.level)],
    )


def plain_tanks(quarters, poll_quarters, inflows, actions):
    """Each step's cost and levels, by quarters of a tick."""
    levels, now, steps = np.zeros(len(inflows)), 0, []
    for n in actions:
        cost = 0.0
        for waited in range(poll_quarters + quarters[n]):
            if waited == poll_quarters:
                found = levels[n]
            cost += levels.mean() / 4
            now += 1
            if waited == poll_quarters + quarters[n] - 1:
                levels[n] -= found
            if now % 4 == 0:
                levels += inflows
        steps.append([cost, *levels])
    return np.array(steps)


@pytest.mark.parametrize(
    ("quarters", "poll_quarters", "tick"),
    [([4, 4, 4], 0, 1.0), ([1, 6, 9], 0, 0.1), ([3, 4, 2], 5, 0.7)],
)
def test_ticks_come_in_order_with_polls_and_costs(quarters, poll_quarters, tick):
    define_tank()
    inflows = np.array([0.001, 0.002, 0.004])
    means, poll_time = np.array(quarters) * tick / 4, poll_quarters * tick / 4
    system = System.from_moments(1, means, 0, poll_time=poll_time, tick=tick, inflow=inflows)
    actions = np.random.default_rng(0).integers(3, size=2000)  # past several moves of the origin
    env = aoi_env.NetworkEnv(system)
    env.reset(options={"ages": [0, 0, 0]})
    steps = [env.step(action) for action in actions]
    found = [[info["cost"] / tick, *seen["level"]] for seen, *_, info in steps]
    assert found == pytest.approx(plain_tanks(quarters, poll_quarters, inflows, actions), abs=1e-7)

    # The evaluator counts a source's cost only when it must, and yet gets the same.
    expected = plain_tanks(quarters, poll_quarters, inflows, np.arange(960) % 3)[:, 0].sum()
    time = 320 * (sum(quarters) + 3 * poll_quarters) / 4
    result = short_run(system, "rr", 960, warmup=0)
    assert result.objective.mean == pytest.approx(expected / time)


def test_a_hook_for_ticks_needs_a_tick():
    define_tank()
    with pytest.raises(InputError, match="tank needs tick"):
        System.from_moments([1, 1], inflow=1)


def test_a_feature_can_time_a_poll_out_and_backdate_an_episode():
    def give_up(source, step, poll):
        poll.delivered = False
        poll.timeout = source.patience

    Feature(
        "deaf", keys=[Key("patience")], serve=give_up, backdate=lambda source, step: step.age + 1e6
    )
    env = aoi_env.NetworkEnv(System.from_moments([1, 1], 1, 0, patience=[7, None]))
    env.reset(seed=0)
    assert env.ages[0] > 1e6 > env.ages[1]
    env.reset(options={"ages": [2, 3]})
    assert [env.step(n)[4]["duration"] for n in (0, 1)] == [7, 1]
    assert env.ages.tolist() == [10, 1]


@numba.njit
def write_far_away(memory):
    memory[10**9] = 1.0


def overwrite_the_table(source, step, poll):
    step.table[0] = 1.0


@pytest.mark.parametrize(
    ("serve", "words"),
    [
        (lambda source, step, poll: write_far_away(step.memory), "raised an error"),
        (overwrite_the_table, "cannot compile"),
    ],
)
def test_a_hook_cannot_write_outside_its_own_memory(serve, words):
    Feature("stray", keys=[Key("odd")], serve=serve, prepare=lambda s: {"memory": 2, "table": [0]})
    with pytest.raises(InputError, match=words) as caught:
        short_run(System.from_moments([1, 1], odd=1), "rr", 100)
    assert "test_hooks.py" in str(caught.value)


def test_after_a_mistake_the_path_is_still_sound():
    def spoil(source, step, poll):
        poll.service = np.nan

    Feature("spoiling", keys=[Key("odd")], serve=spoil)
    envs = aoi_env.PollingVectorEnv(2, System.from_moments([1, 1], 1, 0, odd=[1, None]))
    envs.reset(seed=0)
    with pytest.raises(InputError, match=r"left poll\.service"):
        envs.step([1, 0])
    assert envs.step([1, 1])[4]["duration"].tolist() == [1, 1]
    assert envs.ages.tolist() == [[2, 1], [2, 1]]


LOSSES = struct(losses=int)
losses_at = record_at(LOSSES)


@CFunction
def count_losses(hook, address, n, stop, out):
    losses_at(address + hook_at(hook).records, n).losses += not path_at(address).poll.delivered
    return 0


def test_a_new_measure_is_one_function():
    losses = Measure("the losses", LOSSES, LOSSES, summed=("losses",), started=count_losses)
    losses = losses._replace(per_path=struct(unused=float))
    system = System([Source(Measured([1, 1], lost=[0], replay=True))])
    paths = TalliedPaths(system, 1, 0, np.ones(1), [losses])
    for _ in range(30):
        paths.poll(np.zeros(1, np.int64))
    assert [paths.end_batch(0)["losses"].tolist() for _ in range(2)] == [[10], [0]]
