"""Costs, ticks, channels, queues and travel, against known answers and a simulator of their own."""

import collections
import itertools
import json
import math
import re

import numba
import numpy as np
import pytest
from problems import FADING, random_problem, simulate
from support import short_run

import aoi_env
import evaluation
import policies
from aoi_env import System
from aoi_env.model.cost_curves import CostCurve

PATTERN = "pattern:2,0,1,2,0,2,1"
PLANT = {"A": [[1.02, 1], [0, 0.5]], "C": [1, 0], "Q": [[5, 0], [0, 5]], "R": 1}


def three(**keys):
    return System.from_moments(1, [1, 2, 3], loss=[0.1, 0.3, 0.5], poll_time=0.5, **keys)


class Ruled(policies.Policy):
    def __init__(self, system, decide, observes, tables=()):
        super().__init__(system)
        self.rule = policies.Rule(decide, tables, observes, idles=True)


@numba.njit
def score_of(n, age, channel, gain, queued, travel):
    """Each field counts in a way of its own, and no two sources tie."""
    return age - 0.613 * travel - 2.71 * channel + 0.377 * gain + 4.19 * min(queued, 2) - 0.0137 * n


@numba.njit
def read(values, n):
    if values is None:
        return 0.0
    return values[n]


def highest_score(seen, unit, memory, scratch):
    best, highest = len(seen.ages), 1.5
    for n in range(len(seen.ages)):
        age, gain, travel = seen.ages[n] / unit, read(seen.gain, n) / unit, seen.travel[n] / unit
        score = score_of(n, age, read(seen.channel, n), gain, read(seen.queued, n), travel)
        if seen.mask[n] and score > highest:
            best, highest = n, score
    return best


def scorer_and_twin(system, unit):
    fields = ["channel"] * ("channel" in system.observed) + ["gain", "queued"] * bool(
        system.observed
    )
    is_seen = [True, "channel" in fields, "gain" in fields, "gain" in fields, True]

    def choose(server, views, is_open):
        seen = ([value * shown for value, shown in zip(v, is_seen, strict=True)] for v in views)
        scores = [score_of.py_func(n, *view) * is_open[n] for n, view in enumerate(seen)]
        return scores.index(max(scores)) if max(scores) > 1.5 else None

    return Ruled(system, highest_score, ["ages", "mask", "travel", *fields], unit), choose


def pattern_and_twin(system, unit):
    patterns = [[*range(k, len(system), system.servers), k, "idle"] for k in range(system.servers)]
    turns = [itertools.cycle([None if n == "idle" else n for n in each]) for each in patterns]
    return policies.CyclicPolicy(system, patterns), lambda server, *_: next(turns[server])


def test_random_sets_of_old_and_new_keys_agree_with_a_plain_simulator_and_keep_above_the_bounds():
    """Ours runs in tenths, where no tie is exact. A small bias shows in the mean by feature."""
    by_feature = collections.defaultdict(list)
    for seed in range(48):
        plain, system = (random_problem(np.random.default_rng(seed), unit) for unit in (1, 0.1))
        policy, choose = (scorer_and_twin if seed % 3 else pattern_and_twin)(system, 0.1)
        result, batches = short_run(system, policy, 100_000), simulate(plain, choose, 8000, seed)
        units = [1 if source.cost else 0.1 for source in system.sources]
        theirs = [*batches[..., 0].T * 0.1, batches[..., 1] * units @ system.weights]
        ours = [*(source.aoi for source in result.sources), result.refined]
        errors = [
            (a.mean - b.mean())
            / np.hypot(b.std(ddof=1) / 20**0.5, (a.high - a.mean) / 2 + 1e-3 * a.mean)
            for a, b in zip(ours, theirs, strict=True)
        ]
        assert np.abs(errors).max() < 5, (seed, sorted(system.features))
        for feature in system.features:
            by_feature[feature].append(errors[-1])
        assert result.aoi.high > (aoi_env.lower_bounds(system).any or 0)
        if result.aoi.exact:
            assert abs(result.aoi.mean - result.aoi.exact) <= 2.5 * (
                result.aoi.high - result.aoi.mean
            )
        if seed % 12 == 1:
            best = short_run(system, "relaxed-index", 100_000).refined
            assert 0 < aoi_env.objective_bound(system) < min(best.high, result.refined.high), seed
    assert by_feature.keys() >= {"cost", "tick", "channel", "queue", "bernoulli", "travel"}
    for feature, errors in by_feature.items():
        assert abs(np.mean(errors)) * len(errors) ** 0.5 < 3.5, feature


def when_a_sample_waits(seen, tables, memory, scratch):
    return 0 if seen.queued[0] else 1


@pytest.mark.parametrize(("places", "true"), [(1, 10 / 3), (2, 23 / 7), (1_000_000, 3.5)])
def test_the_three_markovian_queues(places, true):
    """A sample that finds the server idle waits for half of `idle_time`."""
    system = System.from_moments(
        arrival_interval=2, queue=places, observed="samples", idle_time=0.02
    )
    result = short_run(system, Ruled(system, when_a_sample_waits, ["queued"]), 8_000_000)
    assert result.aoi.low - 0.02 < true < result.aoi.high < 1.025 * true


def test_a_queue_gets_each_periodic_sample_once():
    keys = {"arrivals": "periodic", "queue": 5, "observed": "samples", "idle_time": 0.01}
    system = System.from_moments(1, 0.1, 0, arrival_interval=1.37, **keys)
    result = short_run(system, Ruled(system, when_a_sample_waits, ["queued"]))
    assert result.sampling_rate.mean == pytest.approx(1 / 1.37, rel=1e-3)
    assert result.aoi.mean == pytest.approx(0.105 + 1.37 / 2, rel=0.01)


@policies.index_policy
def by_gain(age, source):
    return source.weight * source.gain / source.parameter


def test_slotted_bernoulli_arrivals_polled_at_random_and_by_their_gain():
    rates, success = 0.35 * np.array([1, 0.75, 0.5, 0.25]), np.array([0.25, 0.5, 0.75, 1])
    keys = {"loss": 1 - success, "arrival_interval": 1 / rates, "arrivals": "bernoulli", "tick": 1}
    blind, seeing = (
        System.from_moments([4, 4, 1, 1], 1, 0, **keys, observed=s) for s in ((), "samples")
    )
    chances = np.sqrt(blind.weights / success) / np.sqrt(blind.weights / success).sum()
    true = blind.weights @ (1 / rates - 1 + 1 / (success * chances))
    assert true == pytest.approx(11.45061)
    result = short_run(blind, policies.ProbabilisticPolicy(blind, chances))
    assert result.objective.mean == pytest.approx(true, rel=0.01)
    assert result.aoi.mean - result.objective.mean == pytest.approx(0.5)
    assert result.aoi.exact is None
    result = short_run(seeing, by_gain(seeing, chances))
    assert (result.objective.mean, result.unmodelled) == (pytest.approx(7.46, rel=0.01), ["tick"])


def test_a_plants_error_by_the_tick_and_far_out():
    system = System.from_moments(cost=PLANT, tick=0.1)
    curve = CostCurve.of(system, system.sources[0])
    true = [6.683376, 18.624011, 36.836994, 59.395760]
    assert curve.at(np.array([0.05, 0.15, 0.25, 0.35])) == pytest.approx(true)
    walk = System.from_moments(cost={"A": 1, "C": 1, "Q": 2, "R": 0}, tick=1)
    assert CostCurve.of(walk, walk.sources[0]).at(1e6 + 0.5) == pytest.approx(2e6, rel=1e-4)


@pytest.mark.parametrize(
    ("cost", "integral"),
    [
        ("exp(x/7)", lambda x: 7 * np.expm1(x / 7)),
        ("sqrt(x)", lambda x: x**1.5 / 1.5),
        ("max(x - 3, 0, x/2 - 9)", lambda x: np.maximum(x - 3, 0) ** 2 / 2),
        (lambda x: 1.0 * (x > 2.5), lambda x: np.maximum(x - 2.5, 0)),
        ("exp(x)/(1+exp(x))", lambda x: np.logaddexp(0, x) - math.log(2)),
    ],
)
def test_a_costs_table_has_its_integral(cost, integral):
    system, ages = System.from_moments(cost=cost), np.array([0.01, 0.7, 2.6, 3.1, 29.0])
    found = CostCurve.of(system, system.sources[0]).up_to(ages)
    assert found == pytest.approx(integral(ages), rel=1e-6, abs=1e-7)


def test_a_pattern_with_travel_has_exact_figures():
    system = three(switch_time=[[0, 1, 2], [3, 0, 1], [0.5, 2, 0]])
    result, true = short_run(system, PATTERN), [10.121450, 15.216307, 16.973720]
    assert [source.aoi.exact for source in result.sources] == pytest.approx(true)
    assert [source.aoi.mean for source in result.sources] == pytest.approx(true, rel=0.01)
    assert aoi_env.analyze_probabilities(system, [0.2, 0.3, 0.5]) is None
    assert aoi_env.lower_bounds(system).age_agnostic is None
    assert policies.make("rr", "patrol").analyze().aoi == pytest.approx(86.4953)
    assert policies.make("rr", "buffers").analyze().aoi == pytest.approx(30.6182, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "true"),
    [
        ({"channel": FADING}, [22.23, 31.50, 34.41]),
        ({"arrival_interval": 20, "queue": 3}, [29.72, 36.69, 37.96]),
    ],
)
def test_a_pattern_on_channels_and_on_queues(keys, true):
    result = short_run(three(**keys), PATTERN, 2_000_000)
    assert [source.aoi.mean for source in result.sources] == pytest.approx(true, rel=0.01)
    assert result.aoi.exact is None


def test_a_patterns_costs():
    found = short_run(three(cost=["log(1+x)", "exp(x/50)", "sqrt(x)"]), PATTERN).objective
    assert found.mean == pytest.approx((1.965 + 1.287 + 3.392) / 3, rel=0.004)


def test_ticks_round_powers_and_deadlines_too():
    """Two unit slots in turn: the age is read as 1 and as 2, for equal times."""
    assert (
        short_run(System.from_moments([1, 1], 1, 0, tick=1, age_power=3), "rr").objective.mean
        == 4.5
    )
    for deadline, late in ((1.5, 0.5), (2, 0), (0.9, 1)):
        system = System.from_moments([1, 1], 1, 0, tick=1, deadline=deadline, objective="deadline")
        assert short_run(system, "rr", 10_000).objective.mean == pytest.approx(late)


@pytest.mark.parametrize(
    ("keys", "policy", "is_infinite", "words"),
    [
        ({"cost": "3**x", "loss": 0.05}, "rr", False, "9-fold with each attempt.*variance"),
        ({"cost": "3**x", "loss": 0.2}, "rr", True, "mean is infinite"),
        ({"cost": "3**x", "loss": 0.4}, "max-age", True, "3-fold"),
        ({"cost": "3**x"}, "uniform", True, "long gaps between its polls"),
        ({"cost": "exp(x/2)", "arrival_interval": 2}, "rr", True, "waits for a sample"),
        ({"cost": "exp(x/9)", "outage_share": 0.1, "outage_time": 5}, "rr", False, "outages"),
        ({"cost": "exp(x/99)", "scov": 1, "distribution": "lognormal"}, "rr", True, "service"),
        ({"cost": "exp(x*x/99)", "loss": 0.01}, "rr", True, "mean is infinite"),
        ({"cost": "x**3", "scov": 0.2, "distribution": "pareto"}, "rr", True, "order 4"),
        (
            {"cost": PLANT | {"A": [[1.3, 1], [0, 0.5]]}, "tick": 1, "loss": 0.4},
            "rr",
            True,
            "2.86-fold",
        ),
        ({"cost": "exp(x)", "means": 200}, "rr", False, "cut off"),
    ],
)
def test_a_cost_that_outgrows_its_tail_is_told_of(keys, policy, is_infinite, words):
    system = System.from_moments([1, 1], **{"scov": 0} | keys)
    with pytest.warns(evaluation.UntrustedRunWarning) as caught:
        result = evaluation.evaluate(system, policy, 20_000)
    assert (result.refined.mean == math.inf) == is_infinite
    assert re.search(words, " ".join(str(each.message) for each in caught))


def test_one_that_does_not_has_the_mean_of_its_series():
    """At k slots of age, which has the chance 0.9 · 0.1^(k − 1), the cost is 2^k."""
    result = evaluation.evaluate(System.from_moments(1, 1, 0, loss=0.1, cost="2**x", tick=1), "rr")
    assert result.refined.low < 0.9 * 2 / (1 - 0.2) < result.refined.high


def test_a_starved_source_has_an_infinite_cost_only_if_that_is_unbounded():
    def first_alone(cost):
        system = System.from_moments([1, 1], 1, 0, cost=cost)
        result = short_run(system, policies.ProbabilisticPolicy(system, [1, 0]), 10_000)
        return result.objective.mean, result.starved

    assert first_alone("min(x, 5)") == (pytest.approx((1.5 + 5) / 2), [1])
    assert first_alone("log(1+x)") == (math.inf, [1])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"channel": FADING | {"period": 1e4}}, "cycles of a channel"),
        ({"arrival_interval": 1.9, "queue": 1_000_000}, "backlog of source 0"),
    ],
)
def test_state_that_outlasts_the_run_is_told_of(keys, words):
    result = short_run(System.from_moments([1, 1], **keys), "rr", 100_000)
    assert words in " ".join(result.warnings)


def test_a_channel_that_moves_far_faster_than_the_polls_is_met_in_its_steady_state():
    system = System.from_moments(1, 1, 0, channel=FADING | {"period": 1e-7, "slowdown": [1] * 3})
    assert short_run(system, "rr", 200_000).aoi.mean == pytest.approx(0.5 + 6 / 5, rel=0.005)


def test_the_older_policies_say_what_they_leave_out(aoi):
    names = "adaptive-index", "network-ppo:check=false", "ppo", "relaxed-index"
    system = System.from_moments([1, 2], channel=FADING, observed="channel", cost="x**2")
    left_out = [short_run(system, name, 2000).unmodelled for name in names]
    assert left_out == [["channel", "cost", "observed"]] * 3 + [[]]
    aoi_env.save_system(system, "s.toml")
    status, _, said = aoi("design", "s.toml", "-p", "whittle", "--format", "c", "--steps", 9000)
    assert (status, "made without channel, cost, observed" in said) == (0, True)
    assert "does not model channel" in aoi("train", "s.toml", "--out", "agent")[2]


def test_compare_gives_the_gap_in_any_objective(aoi):
    compare = "compare", "deadlines", "-p", "rr", "--steps", 50_000, "--tight"
    found = json.loads(aoi(*compare, "--json", "--plot", "gap.png")[1])
    gap = found["results"][0]["refined"]["mean"] / found["bounds"]["objective"] - 1
    assert f"{100 * gap:.1f}%" in aoi(*compare)[1]
    assert "objective" not in json.loads(aoi(*compare[:-1], "--json")[1])["bounds"]


def test_the_third_suites_board_has_proven_gaps(aoi, monkeypatch):
    from evaluation.sweeps import plan

    whole, cut = plan._plan, {"systems": ["costs"], "policies": ["round-robin", "relaxed-index"]}
    monkeypatch.setattr(plan, "_plan", lambda data, *more: whole(data | cut, *more))
    assert "proven gap" in aoi("benchmark", "--suite", "v3", "--steps", 50_000, "--out", "b")[1]
    first, second = evaluation.report("b")["leaderboard"].data
    assert (first["policy"], second["score"]) == ("relaxed-index", 1)
    assert first["proven_gap"] == pytest.approx(
        1.102 / aoi_env.objective_bound("costs") - 1, abs=0.01
    )
