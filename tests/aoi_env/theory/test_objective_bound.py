"""The bound on any objective, against formulas, plain value iteration and simulation."""

import functools
import math

import numpy as np
import pytest
from problems import FADING, SLOTTED_OPTIMA
from support import short_run

import aoi_env
import policies
from aoi_env import Source, System
from aoi_env.theory.relaxation.bound import relaxed_bound

unit_slots = functools.partial(System.from_moments, means=1, scov=0, tick=1)


def test_a_channel_that_seldom_moves_does_not_lift_it_above_a_policy():
    channel = {"period": 100, "loss": [0, 1], "transitions": [[0.5, 0.5], [0.9, 0.1]]}
    system = System.from_moments([1] * 10, 1, 0, cost="x**2", channel=channel, observed="channel")
    reached = short_run(system, "relaxed-index", 1_000_000).refined
    assert 0.8 * reached.mean < aoi_env.objective_bound(system) < reached.low


@pytest.mark.parametrize(
    ("loss", "duty_cycle", "optimum"), [(0.2, 0.02, 31.754), (0.5, 0.4, 3.2), (0.5, 0.35, 3.55)]
)
def test_it_counts_a_duty_cycle_that_nothing_enforces(loss, duty_cycle, optimum):
    """Each optimum is that of a mix of two thresholds."""
    system = unit_slots(idle_time=1, loss=loss, duty_cycle=duty_cycle)
    assert 0.98 * optimum < aoi_env.objective_bound(system) <= optimum


@pytest.mark.parametrize(
    ("costs", "success", "least"), [([None, None], [0.67, 0.1], 2 * 7.94298), *SLOTTED_OPTIMA]
)
def test_on_a_small_slotted_system_it_is_the_optimum(costs, success, least):
    bound = aoi_env.objective_bound(unit_slots(loss=1 - np.array(success), cost=costs))
    assert 0.9999 * least < bound * len(costs) <= least * (1 + 2e-6)


@pytest.mark.parametrize(("tick", "lost"), [(1, 0.5), (0.3, 0.3)])
def test_a_tick_keeps_the_tight_bound(tick, lost):
    """Off the ticks, no more is known than that rounding down takes less than one."""
    plain = System.from_moments([3, 1], [1, 7], 0)
    ticked = System.from_moments([3, 1], [1, 7], 0, tick=tick)
    bound = aoi_env.objective_bound(ticked)
    assert bound == pytest.approx(aoi_env.objective_bound(plain) - lost)
    assert bound > 1.1 * (aoi_env.lower_bounds(plain).any - lost)
    pattern = policies.CyclicPolicy(ticked, policies.make("closed-form", plain).pattern)
    assert bound < short_run(ticked, pattern).refined.high


def least_average(states, actions):
    """By value iteration. `actions(state)` lists (cost, time, {next state: chance})."""
    numbers = {state: k for k, state in enumerate(states)}
    rows = [(numbers[state], *action) for state in states for action in actions(state)]
    owners, costs, times = (np.array([row[k] for row in rows]) for k in range(3))
    entries = [(r, numbers[s], p) for r, row in enumerate(rows) for s, p in row[3] if p]
    row_of, next_of, chances = map(np.array, zip(*entries, strict=True))
    values = np.zeros(len(states))
    while True:
        expected = np.bincount(row_of, chances * values[next_of], len(rows))
        rates = np.full(len(states), np.inf)
        np.minimum.at(rates, owners, (costs + expected - values[owners]) / times)
        if np.ptp(rates) < 1e-4 * rates.max():
            return rates.min()
        values += 0.7 * times.min() * (rates - rates[0])


OLDEST, PRICE = 60, 9.0


def older(age, slots=1):
    return min(age + slots, OLDEST)


def area(age, slots=1):
    return sum(older(age, k) ** 2 for k in range(slots))


def with_a_channel(parts=16):
    """Time moves in parts of a slot, since it pays to poll just before the channel moves."""
    moves, loss, slowdown = np.array([[0.7, 0.3], [0.4, 0.6]]), [0.1, 0.7], [1, 2]
    oldest, period = 18 * parts, 2 * parts
    areas = np.cumsum([0, *(np.minimum(np.arange(2 * oldest), oldest) // parts) ** 2]) / parts

    def actions(state):
        age, phase, mode = state

        def after(age, length, chance):
            reached = moves[mode] if phase + length >= period else np.eye(2)[mode]
            later = min(age, oldest), (phase + length) % period
            return [((*later, m), chance * reached[m]) for m in (0, 1)]

        length = slowdown[mode] * parts
        polled = after(length, length, 1 - loss[mode]) + after(age + length, length, loss[mode])
        yield areas[age + 1] - areas[age], 1 / parts, after(age + 1, 1, 1)
        yield areas[age + length] - areas[age] + PRICE * slowdown[mode], slowdown[mode], polled

    states = [(a, p, m) for a in range(parts, oldest + 1) for p in range(period) for m in (0, 1)]
    channel = {"transitions": moves, "period": 2, "loss": loss, "slowdown": slowdown}
    return {"channel": channel, "observed": "channel"}, least_average(states, actions)


def with_outages():
    """The state is the age, the time since the last poll, and whether that one failed."""

    def actions(state):
        age, since, was_down = state
        down = 0.25 + (was_down - 0.25) * math.exp(-since / (3 * 0.75))
        yield area(age), 1, [((older(age), min(since + 1, 25), was_down), 1)]
        failed = area(age, 2) + 2 * PRICE
        polled = [((1, 1, 0), 1 - down), ((older(age, 2), 2, 1), down)]
        yield (1 - down) * (area(age) + PRICE) + down * failed, 1 + down, polled

    states = [(a, s, d) for a in range(1, OLDEST + 1) for s in range(1, 26) for d in (0, 1)]
    return {"outage_share": 0.25, "outage_time": 3, "timeout": 2}, least_average(states, actions)


def with_samples(are_seen):
    """The state is the age, and that of the newest sample or else of the last look."""
    chance, loss = 0.4, 0.3

    def after(age, other, share):
        age, other = older(age), min(other + 1, OLDEST)
        if are_seen:
            return [((age, 0), share * chance), ((age, other), share * (1 - chance))]
        return [((age, other), share)]

    def actions(state):
        age, other = state
        found = [(other, 1)]
        if not are_seen:
            found = [(ago, chance * (1 - chance) ** ago) for ago in range(other)]
            found.append((age, (1 - chance) ** other))
        polled = after(age, other, loss)
        for ago, share in found:
            polled += after(ago, ago if are_seen else 0, (1 - loss) * share)
        yield area(age), 1, after(age, other, 1)
        yield area(age) + PRICE, 1, polled

    states = [(age, other) for age in range(1, OLDEST + 1) for other in range(age + 1)]
    keys = {"arrivals": "bernoulli", "arrival_interval": 1 / chance, "loss": loss}
    return keys | {"observed": "samples" if are_seen else None}, least_average(states, actions)


@pytest.mark.parametrize(
    "solve",
    [
        with_a_channel,
        with_outages,
        functools.partial(with_samples, True),
        functools.partial(with_samples, False),
    ],
    ids=["channel", "outages", "seen samples", "hidden samples"],
)
def test_one_source_at_a_price_is_never_above_value_iteration_however_wide_the_cells(solve):
    from aoi_env.theory.relaxation.bound import least_cost
    from aoi_env.theory.relaxation.problems import eased_problems, problems_of

    keys, true = solve()
    system = unit_slots(cost="x**2", **keys)
    problem = eased_problems(system, system.sources[0], problems_of(system)[0])[0]
    found = [least_cost(problem, PRICE, work) for work in np.geomspace(30, 3e6, 11)]
    assert 0.97 * true < found[-1]
    assert max(found) <= true


@pytest.mark.parametrize(
    ("keys", "true"),
    [
        # Sun et al.: wait until the age is β, where β² = 2 exp(−β); the AoI is 1 + β.
        ({}, 1.901201),
        ({"scov": 0, "loss": 0.3, "poll_time": 0.5}, 1 + 1.5 * 1.3 / 1.4),
        ({"scov": 0, "relay_loss": 0.5, "relay_delay": 2}, 4.5),
        ({"scov": 0, "arrival_interval": 2.7, "arrivals": "periodic"}, 2.35),
        ({"scov": 0, "cost": "x**2"}, 7 / 3),
        ({"scov": 0, "cost": "x+9*max(1-x,0)**0.5", "means": 1, "poll_time": 0.1}, 1.55),
        ({"scov": 0, "deadline": 1.7, "objective": "deadline"}, 0.3),
        ({"scov": 0, "duty_cycle": 0.1, "max_credit": 3, "cost": "2*x"}, 12),
        ({"means": 1e-3, "scov": 0, "arrival_interval": 5}, 5),
        ({"means": 1e-3, "scov": 0, "outage_share": 0.2, "outage_time": 10}, 2),
    ],
)
def test_for_one_source_the_relaxation_is_just_under_the_optimum(keys, true):
    assert 0.98 * true < relaxed_bound(System.from_moments(**keys)) <= true


@pytest.mark.parametrize(
    "keys",
    [
        {"channel": FADING, "observed": "channel", "scov": 0},
        {"channel": FADING | {"period": 0.3}, "observed": "channel", "timeout": 1},
        {"arrival_interval": 2, "observed": "samples", "scov": 0.3},
        {"arrival_interval": 2, "loss": 0.2, "scov": 0.3, "cost": "x**2"},
        {"outage_share": 0.3, "outage_time": 8, "timeout": 3, "scov": 0},
    ],
)
def test_and_there_the_index_all_but_reaches_it(keys):
    """So two separate things, the cells and the simulator, agree on what can be done."""
    system = System.from_moments(idle_time=0.05, **keys)
    found = short_run(system, "relaxed-index", 1_500_000).refined
    bound = relaxed_bound(system)
    assert bound < found.high
    assert found.low < 1.06 * bound


@pytest.mark.parametrize(
    ("name", "floor", "best"),
    [
        ("outages", 42, 47.55),
        ("poisson", 27, 28.35),
        ("relayed", 22.2, 22.78),
        ("periodic", 15.5, 18.49),
        ("deadlines", 0.055, 0.089),
        ("fading", 16, 20.18),
    ],
)
def test_the_bounds_on_the_suites(name, floor, best):
    assert floor < aoi_env.objective_bound(name) < best


def test_the_relaxation_is_under_the_optimal_policy_and_free_of_the_unit():
    for name in ("two-source", "two-source-bursty", "three-mixed", "lossy:n=3"):
        system = aoi_env.load_system(name)
        assert relaxed_bound(system) < policies.make("optimal", system).aoi
    small, large = (
        System.from_moments([1, 3], [k, 2 * k], arrival_interval=3 * k) for k in (1e-9, 1e9)
    )
    assert relaxed_bound(large) == pytest.approx(1e18 * relaxed_bound(small), 2e-3)


def test_it_is_zero_where_no_source_need_be_late():
    assert aoi_env.objective_bound(unit_slots([1, 1], deadline=50, objective="deadline")) == 0


def test_no_bound_is_given_under_replay():
    assert aoi_env.objective_bound(System([Source(aoi_env.Measured([1, 2], replay=True))])) is None


def test_too_many_problems_first_lose_their_outages_and_then_the_relaxation(monkeypatch, caplog):
    system = System.from_moments(1, [1, 2, 3], age_power=2, outage_share=0.2, outage_time=9)
    monkeypatch.setattr("aoi_env.theory.relaxation.bound._MOST_PROBLEMS", 3)
    assert relaxed_bound(system) == relaxed_bound(system.without("outage")) > 0
    monkeypatch.setattr("aoi_env.theory.relaxation.bound._MOST_PROBLEMS", 2)
    assert aoi_env.objective_bound(system) == 0
    assert "too many" in caplog.text


def test_a_source_of_next_to_no_weight_adds_nothing():
    alone = relaxed_bound(System.from_moments(age_power=2))
    beside = relaxed_bound(System.from_moments([1, 1e-300, 0], [1, 2, 3], age_power=2))
    assert beside == pytest.approx(alone, rel=0.01)


def test_a_source_without_a_budget_may_poll_faster_than_its_replies():
    system = System.from_moments(1, 1, 0, loss=0.5, timeout=0.01)
    exact = aoi_env.analyze_pattern(system, [0]).aoi
    assert 0.99 * exact < aoi_env.objective_bound(system) <= exact
