"""A cost that outgrows the tail of an age has no mean, and one that half does has no variance."""

import collections
import itertools
import json
import math

import numpy as np
import pytest
from scipy import stats
from support import short_run

import aoi_env
import evaluation
import policies
from aoi_env import Deterministic, Exponential, Pareto, Source, System

WAITS_OUT_RETRIES = System.from_moments(
    1, 1, 0, tick=1, loss=[0, 0.5], cost=["x+2.2**(x-25)", "10*x"]
)
STICKY = {"transitions": [[0.9, 0.1], [0.3, 0.7]], "period": 1, "loss": [0.1, 0.9]}
SWINGING = {"transitions": [[0.5, 0.5], [0.9, 0.1]], "period": 1, "loss": [0, 1]}
OUTAGES = {"outage_share": 0.2, "outage_time": 2}


def unit(**keys):
    return Source(Deterministic(1), **keys)


def patterns(*orders):
    def make(system):
        return policies.CyclicPolicy(system, orders)

    return make


def verdict(sources, policy, rate, **keys):
    """Source 0 gets a cost of this rate, which begins so late that no run meets it."""
    first = sources[0]
    cost = f"x+exp({rate!r}*x-60)"
    costly = Source(first.service, first.weight, first.loss, cost=cost, **first.link)
    result = short_run(System([costly, *sources[1:]], **keys), policy, 2000)
    assert (result.objective.high < math.inf) == (result.refined.high < math.inf)
    if result.refined.mean == math.inf:
        return "no mean"
    return "no interval" if result.refined.high == math.inf else "sound"


def check_thresholds(sources, policy, decay, **keys):
    found = [verdict(sources, policy, share * decay, **keys) for share in (0.45, 0.55, 0.9, 1.1)]
    assert found == ["sound", "no interval", "no interval", "no mean"]


def link_of(source):
    """The moves of its hidden state in one slot, and each state's chance of a failure."""
    moves, losses = np.ones((1, 1)), np.zeros(1)
    if source.channel:
        moves, losses = np.array(source.channel["transitions"]), np.array(source.channel["loss"])
    if share := source.outage_share:
        kept = math.exp(-1 / (source.outage_time * (1 - share)))
        moves = kept * np.eye(2) + (1 - kept) * np.array([1 - share, share])
        losses = np.array([0.0, 1.0])
    return moves, 1 - (1 - source.loss) * (1 - losses)


def exact_decay(sources, choose):
    """Of source 0's age after many unit slots, from the chance of every path."""
    links = [link_of(source) for source in sources]
    moves = links[0][0]
    for each, _ in links[1:]:
        moves = np.kron(moves, each)
    fails = np.array(list(itertools.product(*(losses for _, losses in links)))).T
    chances = {tuple(range(1, len(sources) + 1)): np.eye(len(moves))[0]}
    for slot in range(28 if choose is two_oldest else 48):
        after = collections.defaultdict(float)
        for ages, chance in chances.items():
            polled = choose(ages, slot)
            for lost in itertools.product((False, True), repeat=len(polled)):
                later, both = [age + 1 for age in ages], chance
                for n, is_lost in zip(polled, lost, strict=True):
                    both = both * (fails[n] if is_lost else 1 - fails[n])
                    later[n] = later[n] if is_lost else 1
                if both.any():
                    after[tuple(later)] += both @ moves
        chances = after
    near, far = (sum(c.sum() for ages, c in chances.items() if ages[0] >= x) for x in (9, 24))
    return math.log(near / far) / 15  # which is a whole number of rounds


def oldest(ages, slot):
    return [int(np.argmax(ages))]


def two_oldest(ages, slot):
    return np.argsort(-np.array(ages), kind="stable")[:2].tolist()


def in_turn(ages, slot):
    return [slot % len(ages)]


def whittle_at_half_loss(ages, slot):
    return [int(0.5 * ages[1] * (ages[1] + 3) > ages[0] * (ages[0] + 1))]


@pytest.mark.parametrize(
    ("sources", "policy", "choose"),
    [
        ([unit(), unit(loss=0.5)], "max-age", oldest),
        ([unit(loss=0.1), unit(loss=0.4)], "max-age", oldest),
        ([unit(), unit(loss=0.5)], lambda ages: ages.argmax(), oldest),
        ([unit(), unit(loss=0.5)], "whittle", whittle_at_half_loss),
        ([unit(), unit(channel=STICKY)], "max-age", oldest),
        ([unit(), unit(channel=SWINGING)], "max-age", oldest),
        ([unit(), unit(loss=0.3, **OUTAGES)], "max-age", oldest),
        ([unit(channel=STICKY), unit(), unit()], "rr", in_turn),
        ([unit(loss=0.3, **OUTAGES), unit(), unit()], "rr", in_turn),
        ([unit(), unit(loss=0.5), unit(loss=0.7)], "max-age", two_oldest),
    ],
)
def test_the_thresholds_are_those_of_the_exact_tail(sources, policy, choose):
    servers = 2 if choose is two_oldest else 1
    check_thresholds(sources, policy, exact_decay(sources, choose), tick=1, servers=servers)


class InTurn:
    """Round robin, of which the evaluator is told nothing."""

    def __init__(self):
        self.turns = itertools.cycle(range(3))

    def __call__(self, ages):
        return next(self.turns)


@pytest.mark.parametrize(
    ("sources", "policy", "keys", "decay"),
    [
        # Each attempt takes a round.
        ([unit(loss=0.3), unit(), unit()], InTurn(), {}, -math.log(0.3) / 3),
        ([unit(relay_loss=0.3), unit(), unit()], "max-age", {}, -math.log(0.3) / 3),
        ([unit(loss=0.3), unit(), unit(), unit()], "shared-queue", {"servers": 2}, 0.602),
        # Credit pays for an attempt in every four slots.
        ([unit(loss=0.3, duty_cycle=0.25, max_credit=2)], "rr", {}, -math.log(0.3) / 4),
        ([unit(loss=0.3, duty_cycle=0.25, max_credit=2)], "max-age", {}, -math.log(0.3) / 4),
        # The oldest source has no news, or is in its one bad state, for an exponential time.
        ([unit(), unit(arrival_interval=5)], "max-age", {}, 1 / 5),
        ([unit(), unit(arrival_interval=5, queue=3)], "max-age", {}, 1 / 5),
        ([unit(), unit(channel=SWINGING | {"period": 50})], "max-age", {}, math.log(10) / 50),
        # Its failures last 3 each, or a geometric number of exponential times.
        ([unit(), unit(loss=0.2, timeout=3)], "max-age", {}, -math.log(0.2) / 3),
        ([unit(), Source(Exponential(2), loss=0.25)], "max-age", {}, 0.75 / 2),
        # Both servers miss it in a slot.
        ([unit(), unit(), unit(), unit()], "uniform", {"servers": 2}, -2 * math.log(3 / 4)),
        # Long polls hold up its own server, or both.
        ([unit(), unit(), Source(Exponential(2))], patterns([0, 2], [1]), {"servers": 2}, 1 / 2),
        ([unit(), *[Source(Exponential(2))] * 2], "max-age", {"servers": 2}, 1),
        ([unit(), Source(Exponential(2)), unit(loss=0.5)], "max-age", {"servers": 2}, 1.193),
        ([unit(), Source(stats.expon(scale=2))], "max-age", {}, 1 / 2),
    ],
)
def test_the_thresholds_are_those_of_the_formula(sources, policy, keys, decay):
    check_thresholds(sources, policy, decay, **keys)


def test_a_source_that_waits_out_the_retries_of_another_has_an_infinite_cost(aoi):
    with pytest.warns(evaluation.UntrustedRunWarning, match="failures of source 1.*is infinite"):
        result = evaluation.evaluate(WAITS_OUT_RETRIES, "max-age", 20_000)
    assert result.objective.mean == result.refined.mean == math.inf > result.aoi.high

    aoi_env.save_system(WAITS_OUT_RETRIES, "s.toml")
    compare = "compare", "s.toml", "-p", "max-age", "-p", "rr", "--steps", 100_000
    said = aoi(*compare)[1]
    assert "Use round-robin" in said
    oldest_first, in_turns = json.loads(aoi(*compare, "--json")[1])["results"]
    assert (oldest_first["infinite"], oldest_first["rank"]) == (True, 2)
    assert in_turns["refined"]["low"] < 18.25 < in_turns["refined"]["high"]
    plan = {"systems": ["s.toml"], "policies": ["max-age", "rr"], "steps": 5000, "seeds": [0]}
    assert [row["infinite"] for row in evaluation.sweep(plan, "out", jobs=1).rows] == [True, False]


def test_a_cost_without_a_variance_has_no_upper_end_and_is_not_recommended(aoi):
    aoi_env.save_system(WAITS_OUT_RETRIES, "s.toml")
    compare = "compare", "s.toml", "-p", "whittle", "-p", "rr", "--steps", 20_000
    said = aoi(*compare, "--plot", "s.png")[1]
    assert "± ∞" in said
    assert "Use round-robin" in said
    refined = json.loads(aoi(*compare, "--json")[1])["results"][0]["refined"]
    assert (13 < refined["mean"] < 18, refined["high"]) == (True, None)
    plan = {"systems": ["s.toml"], "policies": ["whittle", "rr"], "steps": 5000, "seeds": [0, 1]}
    evaluation.sweep(plan, "out", jobs=1)
    assert "± ∞" in aoi("report", "out")[1]


@pytest.mark.parametrize("system", ["costs", "estimation"])
@pytest.mark.parametrize("policy", ["rr", "max-age", "whittle", "adaptive-index", "relaxed-index"])
def test_the_costs_of_the_suite_are_sound(system, policy):
    assert short_run(system, policy, 2000).refined.high < math.inf


@pytest.mark.parametrize("cost", ["x+2.2**(x-25)", "x+2.2**(x-100)", "exp(x*x/400)"])
def test_the_relaxed_index_leaves_a_failing_source_for_a_cost_beyond_its_table(cost):
    system = System.from_moments(1, 1, 0, tick=1, loss=[0, 0.5], cost=[cost, "10*x"])
    result = short_run(system, "relaxed-index", 50_000)
    assert result.refined.high < short_run(system, "rr", 50_000).refined.low


def test_a_policy_that_leaves_the_failing_source_in_time_is_sound():
    """Up to age 30, which no run meets, it is max-age."""

    def with_a_limit(ages):
        return 0 if ages[0] >= 30 else ages.argmax()

    assert verdict([unit(), unit(loss=0.5)], with_a_limit, 5.0, tick=1) == "sound"


def test_a_policy_that_backs_off_without_end_has_no_mean():
    def at_powers_of_two(ages):
        return 0 if math.log2(max(ages[0], 1)).is_integer() else 1

    assert verdict([unit(loss=0.01), unit(weight=0)], at_powers_of_two, 0.1, tick=1) == "no mean"


def test_a_policy_that_draws_its_polls_at_random_has_a_geometric_tail():
    generator = np.random.default_rng(0)

    def by_a_coin(ages):
        return int(generator.random() < 0.5)

    found = [verdict([unit(), unit()], by_a_coin, rate) for rate in (0.25, 0.45, 0.8)]
    assert found == ["sound", "no interval", "no interval"]


def test_a_policy_that_fails_at_ages_which_it_may_meet_gets_no_interval():
    def by_a_short_table(ages):
        return [0, 1][int(ages[1] > ages[0]) + 2 * (ages.max() > 40)]

    assert verdict([unit(), unit(loss=0.2)], by_a_short_table, 0.1) == "no interval"


def test_a_heavy_tail_counts_only_if_it_is_polled():
    sources = [unit(), Source(aoi_env.Lognormal(1, 1), weight=0)]
    assert verdict(sources, "whittle", 0.1) == "sound"
    assert verdict(sources, "max-age", 0.1) == "no mean"


@pytest.mark.parametrize(
    ("policy", "power", "expected"),
    [
        (patterns([0, 1], [2]), 3.2, (False, False)),
        (patterns([0, 1], [2]), 2.8, (True, False)),
        (patterns([0], [1, 2]), 8, (True, True)),
        ("max-age", 6.2, (False, False)),
        ("max-age", 5.8, (True, False)),
        ("max-age", 2.4, (True, True)),
    ],
)
def test_a_power_must_allow_for_the_long_polls_of_other_sources(policy, power, expected):
    """A poll outlasts x for a share x^−3 of the time, and two at once for a share x^−6."""
    heavy = Source(Pareto(1, 1 / 8), weight=0)
    system = System([unit(age_power=power), heavy, heavy], servers=2)
    found = short_run(system, policy, 2000).refined
    assert (found.mean < math.inf, found.high < math.inf) == expected


def test_a_source_in_the_middle_of_one_long_poll_is_not_starved():
    """Its first failure outlasts the run, which the other server goes on with."""
    system = System([unit(loss=0.002, timeout=20_000), unit(), unit()], servers=2)
    result = short_run(system, "max-age", 15_000, warmup=0)
    assert "starves" not in " ".join(result.warnings)
    assert result.starved == []
    assert 1000 < result.sources[0].aoi.mean < math.inf
