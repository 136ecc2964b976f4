"""What must hold for every policy in the registry."""

import itertools
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import assert_close, make_env, rescaled, short_run

import aoi_env
import policies
from aoi_env import InputError, System

LOSSY = System.from_moments([3, 1, 2], [1, 2, 4], [1, 0.5, 3], loss=[0.5, 0, 0.2], poll_time=0.25)
TIED = aoi_env.load_system("slotted:n=2")
EDGE_CASES = {
    "one source": System.from_moments([1], [2]),
    "equal sources": System.from_moments([1, 1, 1], 0.1, 0),
    "a zero weight": System.from_moments([2, 0, 1], [1, 2, 3]),
    "a huge spread": System.from_moments([1, 1], [1e-6, 1e6]),
}
REFUSED = {
    ("closed-form", "one source"): "two sources",
    ("closed-form", "equal sources"): "two sources",
    ("closed-form", "a zero weight"): "two sources",
    ("closed-form", "a huge spread"): "the limit is",
    ("spms-2", "a zero weight"): "endless",
    ("optimal", "a huge spread"): "limit is 500",
}
NAMES = [name for name in policies.names() if name != "sb3"]  # that one is the user's model
OBSERVATIONS = np.random.default_rng(0).uniform(0, 2, (40, 3)).astype(np.float32)


def build(name, system):
    options = {"pattern": [0, *range(len(system))]} if name == "pattern" else {}
    if name == "edf":
        pairs = zip(system.sources, system.means.tolist(), strict=True)
        system = replace(system, sources=[replace(s, deadline=4 * mean) for s, mean in pairs])
    return policies.make(name, system, **options)


def with_or_without_loss(name):
    for system in (LOSSY, aoi_env.load_system("three-mixed"), aoi_env.load_system("two-source")):
        try:
            return build(name, system)
        except aoi_env.NotApplicableError:
            continue
    raise AssertionError(f"{name} applies to nothing")


def rollout(policy, steps, seed=0):
    """The actions, and each source's area, peaks and polls, by stepping the environment."""
    env = make_env(policy.system, max_episode_steps=-1)
    observation, _ = env.reset(seed=seed)
    area, peaks, deliveries, polls = np.zeros((4, len(policy.system)))
    state, time, actions = None, 0.0, []
    for _ in range(steps):
        action, state = policy.predict(observation, state)
        before = env.unwrapped.ages
        observation, _, _, _, info = env.step(action)
        time += info["duration"]
        area += (before + info["duration"] / 2) * info["duration"]
        polls[action] += 1
        deliveries[action] += info["delivered"]
        peaks[action] += info["delivered"] * (before[action] + info["duration"])
        actions.append(action)
    return actions, np.array([area / time, peaks / deliveries, polls / time]).T


@pytest.mark.parametrize("name", NAMES)
def test_the_evaluator_and_the_environment_give_one_trajectory(name):
    for policy in (with_or_without_loss(name), build(name, TIED)):
        result = short_run(policy.system, policy, steps=2000, seed=0, warmup=0)
        assert result.compiled == (name != "live")
        found = [[s.aoi.mean, s.peak_aoi.mean, s.sampling_rate.mean] for s in result.sources]
        np.testing.assert_allclose(found, rollout(policy, 2000)[1], rtol=1e-10)


@pytest.mark.slow
def test_edge_cases_are_refused_only_where_a_design_cannot_cover_them():
    refused = {}
    for name, case in itertools.product(NAMES, EDGE_CASES):
        try:
            build(name, EDGE_CASES[case])
        except aoi_env.NotApplicableError as refusal:
            refused[name, case] = str(refusal)
    assert refused.keys() == REFUSED.keys()
    assert all(text.startswith(f"{k[0]}: ") and REFUSED[k] in text for k, text in refused.items())


def edge_runs(case):
    for name in (name for name in NAMES if (name, case) not in REFUSED):
        steps = 20_000 if name == "live" else 50_000  # it runs as plain Python
        yield name, short_run(EDGE_CASES[case], build(name, EDGE_CASES[case]), steps=steps)


def test_one_source_has_the_age_of_a_renewal_process():
    for name, result in edge_runs("one source"):
        assert (name, result.warnings, result.refined.mean) == (name, [], pytest.approx(4, 0.01))


def test_equal_sources_take_turns():
    """Gaps of three polls give 0.1 + 0.15, geometric ones 0.1 + 0.25, and 0 0 1 2 gives 0.275."""
    special = dict.fromkeys(["uniform", "probabilistic", "spms-1"], 0.35) | {"pattern": 0.275}
    for name, result in edge_runs("equal sources"):
        expected = pytest.approx(special.get(name, 0.25), 0.01)
        assert (name, result.warnings, result.aoi.mean) == (name, [], expected)


def test_a_source_of_no_weight_counts_for_nothing():
    system = EDGE_CASES["a zero weight"]
    least, most = aoi_env.lower_bounds(system).any, build("uniform", system).analyze().aoi
    for name, result in edge_runs("a zero weight"):
        assert set(result.starved) <= {1}, name
        assert least < result.refined.mean < 1.02 * most, name


def test_a_huge_spread_leaves_every_source_its_turn():
    system = EDGE_CASES["a huge spread"]
    for name in (name for name in NAMES if (name, "a huge spread") not in REFUSED):
        policy = build(name, system)
        if exact := policy.analyze():
            assert aoi_env.lower_bounds(system).age_agnostic <= exact.aoi < np.inf, name
        elif name != "live":  # it goes by its own polls, and not by the ages that it is shown
            overdue = np.diag([1e9, 1e9]) / policy.age_scale
            assert policy.predict(overdue)[0].tolist() == [0, 1], name


@pytest.mark.parametrize("name", NAMES)
def test_rescaling_time_leaves_the_actions_alone(name):
    policy = with_or_without_loss(name)
    actions, figures = rollout(policy, 300)
    slow_actions, slow_figures = rollout(build(name, rescaled(policy.system, 1e4)), 300)
    assert slow_actions == actions
    assert slow_figures[:, 0] == pytest.approx(1e4 * figures[:, 0])


def test_evaluating_changes_nothing_and_a_new_process_agrees(tmp_path):
    zoo = [with_or_without_loss(name) for name in NAMES]
    for policy in zoo:
        first = short_run(policy.system, policy, steps=1000)
        before = pickle.dumps(policy)
        assert short_run(policy.system, policy, steps=1000) == first
        assert pickle.dumps(policy) == before
    (tmp_path / "zoo").write_bytes(pickle.dumps((zoo, OBSERVATIONS)))
    script = (
        "import pickle; zoo, seen = pickle.load(open('zoo', 'rb'));"
        "print([p.predict(seen[:, :len(p.system)])[0].tolist() for p in zoo])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    here = [policy.predict(OBSERVATIONS[:, : len(policy.system)])[0].tolist() for policy in zoo]
    assert printed.strip() == str(here)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("max-age", lambda x, w, u, s, v: x),
        ("max-weight", lambda x, w, u, s, v: x * np.sqrt(w * u / s)),
        ("whittle", lambda x, w, u, s, v: u * w * x * (x + (2 / u - 1) * s) / s),
        (
            "variance-index:theta=0.4",
            lambda x, w, u, s, v: (u * w * x * (x + (2 / u - 1.6) * s) - v) / s,
        ),
    ],
)
def test_index_policies_follow_their_formulas(name, formula):
    policy = policies.make(name, LOSSY)
    ages = OBSERVATIONS * policy.age_scale
    expected = formula(ages, LOSSY.weights, LOSSY.success, LOSSY.slots, LOSSY.variances).argmax(1)
    assert policy.predict(OBSERVATIONS)[0].tolist() == expected.tolist()
    assert [policy.predict(row)[0] for row in OBSERVATIONS] == expected.tolist()


def test_equal_indices_go_to_the_lowest_source():
    policy = policies.make("max-age", "mcs-b")
    assert {policy.predict(age / policy.age_scale)[0] for age in np.linspace(0, 9, 50)} == {0}


def test_a_cyclic_policy_keeps_its_place_per_row():
    policy = policies.make("pattern:2,0,1", LOSSY)
    state, seen = None, []
    for starts in ([1, 1], [0, 0], [0, 1], [0, 0]):
        actions, state = policy.predict(OBSERVATIONS[:2], state, np.array(starts, bool))
        seen.append(actions.tolist())
    assert seen == [[2, 2], [0, 0], [1, 2], [2, 0]]


def test_a_probabilistic_policy_draws_afresh_without_its_state():
    def draws(seed):
        policy = policies.make("p-gaw:probabilities=.7,0,.3", LOSSY, seed=seed)
        return [policy.predict(OBSERVATIONS[0])[0] for _ in range(3000)]

    assert np.bincount(draws(1)) / 3000 == pytest.approx([0.7, 0, 0.3], abs=0.03)
    assert draws(1) == draws(1) != draws(2)


def test_a_users_index_gets_the_compiled_path():
    @policies.index_policy
    def negative_slack(age, source):
        return -1 / (1 + age)

    ours, theirs = (short_run("slotted:n=4", p, steps=5000) for p in (negative_slack, "max-age"))
    assert_close((ours.policy, ours.compiled, ours.aoi), ("negative_slack", True, theirs.aoi))
    with pytest.raises(InputError, match=r"numba can compile.*wieght"):
        short_run(LOSSY, policies.index_policy(lambda age, source: source.wieght))


def test_a_registered_policy_is_made_by_name(monkeypatch):
    monkeypatch.setattr("policies.registry.ZOO", dict(policies.registry.ZOO))
    policies.register("back", lambda system, first=0: policies.CyclicPolicy(system, [first, 1, 0]))
    assert policies.make("back:first=1", TIED).pattern == [1, 1, 0]
    with pytest.raises(InputError, match="already has"):
        policies.register("rr", print)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("witle", "Did you mean 'whittle'"),
        ("is:maxlength=9", "Did you mean 'max_length'"),
        ("is:y=0", "y must be at least 1"),
        ("is:y=many", "y must be a whole number"),
        ("is:max_length=2", "max_length must be at least 3"),
        ("pattern", "'pattern' is required"),
        ("closed-form", "two sources, not 3"),
    ],
)
def test_bad_policies_are_refused(policy, message):
    with pytest.raises(InputError, match=message):
        policies.make(policy, "three-mixed")


@pytest.mark.parametrize("observation", [[0, 0], [0, 0, np.nan], [0, 0, -1], np.zeros((1, 1, 3))])
def test_bad_observations_are_refused(observation):
    with pytest.raises(InputError, match="observation"):
        policies.make("whittle", LOSSY).predict(observation)
