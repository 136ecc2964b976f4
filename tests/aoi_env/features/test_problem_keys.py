"""The keys for costs, ticks, channels, queues and travel: their checks, files and observations."""

import ast
import copy
import json
import pickle
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from problems import FADING, random_problem
from support import short_run

import aoi_env
from aoi_env import InputError, System
from aoi_env.features.feature import OF_PROBLEMS

PLANT = {"A": 1.1, "C": 1, "Q": 1, "R": 1}
NETWORK = "aoi_env/Network-v0"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cost": "x", "age_power": 2}, "cost and age_power both set the cost"),
        ({"cost": "x", "deadline": 1, "objective": "deadline"}, "cost has no effect"),
        ({"cost": "1/x"}, "cost '1/x' falls"),
        ({"cost": "x*(9-x)"}, "falls at an age of 4"),
        ({"cost": "log(x)"}, "below 0"),
        ({"cost": "sqrt(x-2)"}, "not a number"),
        ({"cost": "x^2"}, r"cost: write a power as x\*\*2"),
        ({"cost": "7"}, "does not depend on the age"),
        ({"cost": 7}, "cost must be a formula"),
        ({"cost": lambda x: 1.0}, "a value for each age"),
        ({"cost": lambda x: x.nothing}, r"AttributeError.*test_problem_keys.py, line"),
        ({"cost": PLANT}, "plant needs tick"),
        ({"cost": PLANT | {"C": 0}, "tick": 1}, "no steady state"),
        ({"cost": PLANT | {"Q": -1}, "tick": 1}, "Q must be a covariance"),
        ({"cost": PLANT | {"C": [1, 0]}, "tick": 1}, "C must be 1 by 1"),
        ({"cost": {"A": 1}}, "lacks its C"),
        ({"tick": 0}, "tick must be greater than 0"),
        ({"channel": FADING | {"period": -1}}, "channel: period must be greater"),
        ({"channel": FADING | {"loss": [0, 0]}}, "loss must have a value for each of the 3"),
        ({"channel": FADING | {"loss": [1, 1, 1]}}, "not all of 1"),
        ({"channel": FADING | {"slowdown": [1, 0, 1]}}, "slowdown must hold"),
        ({"channel": FADING | {"gain": 1}}, "unknown key 'gain'"),
        ({"channel": {"transitions": [[0.5, 0.4], [1, 0]], "period": 1}}, "row 0 .* sums to 0.9"),
        ({"channel": {"transitions": np.eye(2), "period": 1}}, "every state to every other"),
        ({"channel": {"transitions": [[1], [0, 1]], "period": 1}}, "all of one length"),
        ({"queue": 2}, "queue needs arrival_interval"),
        ({"queue": [2, 2], "arrival_interval": [1, None]}, "queue of s1 needs arrival_interval"),
        ({"queue": 1.5, "arrival_interval": 1}, "queue must be a whole number"),
        ({"queue": 0, "arrival_interval": 1}, "queue must be from 1"),
        ({"arrivals": "bernoulli", "arrival_interval": 2}, "bernoulli needs tick"),
        ({"arrivals": "bernoulli", "arrival_interval": 2, "tick": 3}, "at least 3"),
        ({"position": [0, 1]}, "position needs the system's speed"),
        ({"speed": 1}, "speed needs a position for each source"),
        ({"speed": 1, "position": [(0, 1), (1,)]}, "same number of coordinates"),
        ({"speed": 1, "position": [0, np.nan]}, "position must hold finite"),
        ({"switch_time": [[0]]}, "switch_time must be 2 by 2"),
        ({"switch_time": -np.ones((2, 2))}, "switch_time must hold finite numbers of 0 or more"),
        ({"switch_time": np.ones((2, 2)), "speed": 1}, "switch_time and speed both"),
        ({"observed": "channel"}, "no source has a channel"),
        ({"observed": ["sample"]}, "Did you mean 'samples'"),
    ],
)
def test_a_bad_key_is_refused_by_name(keys, words):
    with pytest.raises(InputError, match=words):
        System.from_moments([1, 1], **keys)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('pathlib').Path('ran').touch() or x",
        "x.__class__",
        "open('ran', 'w') and x",
        "[x for x in (1,)][0]",
        "(lambda: x)()",
        "exp(x, out=x)",
        "x if x else x",
        "f'{x}'",
        "x + 1j",
        "x\0",
        "x+" * 100_000 + "x",
        "-" * 400 + "x",
        "(" * 240 + "x" + ")" * 240,
        "x - 9**9**9**9",
    ],
    ids=lambda formula: repr(formula[:20]),
)
def test_a_formula_in_a_file_is_never_run(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.json").write_text(json.dumps({"sources": [{"mean": 1, "cost": formula}]}))
    with pytest.raises(InputError, match="cost"):
        aoi_env.load_system("s.json")
    assert not Path("ran").exists()


def test_nor_can_a_file_name_python_as_its_assumed_system(tmp_path):
    (tmp_path / "code.py").write_text("raise SystemExit('ran')")
    (tmp_path / "s.toml").write_text('assumed = "code.py:x"\n[[sources]]\nmean = 1')
    with pytest.raises(InputError, match="cannot name a Python file"):
        aoi_env.load_system(tmp_path / "s.toml")


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_they_come_back_from_files_pickles_and_specs(suffix, tmp_path):
    drawn = (random_problem(np.random.default_rng(seed)) for seed in range(25))
    for k, system in enumerate([*drawn, aoi_env.load_system("estimation")]):
        whole = replace(system, assumed=system.without("loss")) if k % 2 else system
        (path,) = aoi_env.save_system(whole, tmp_path / f"{k}.{suffix}")
        loaded = aoi_env.load_system(path)
        assert loaded == whole == pickle.loads(pickle.dumps(whole))
        assert (loaded.digest, hash(loaded), whole.to_dict()["format"]) == (
            whole.digest,
            hash(whole),
            3,
        )
    spec = gym.make(NETWORK, system=system).spec
    assert gym.make(type(spec).from_json(spec.to_json())).unwrapped.system == system


def test_a_cost_in_python_runs_but_is_not_stored(tmp_path):
    system = System.from_moments([1, 1], 1, 0, cost=lambda x: x**2)
    assert short_run(
        pickle.loads(pickle.dumps(system)), "rr", 3200
    ).objective.mean == pytest.approx(13 / 3)
    with pytest.raises(InputError, match="write it as a formula"):
        aoi_env.save_system(system, tmp_path / "s.toml")


def test_a_table_may_have_them_and_its_other_columns_stay_ignored(tmp_path):
    path = tmp_path / "s.csv"
    path.write_text(
        "mean,cost,arrival_interval,queue,position,speed,tick,observed\n"
        '1,"min(x, 5)",4,2,0 0,2,1,samples\n2,,,,"(3, 4)",2,1,samples\n'
    )
    keys = {"cost": ["min(x, 5)", None], "arrival_interval": [4, None], "queue": [2, None]}
    keys |= {"position": [(0, 0), (3, 4)], "speed": 2, "tick": 1, "observed": "samples"}
    assert aoi_env.load_system(path) == System.from_moments(1, [1, 2], name="s", **keys)
    path.write_text("mean,cost,queue,position,channel,tick\n1,9.5,2,3,11,7\n")
    assert aoi_env.load_system(path).features == set()


def test_taking_a_feature_away_takes_those_that_need_it():
    keys = {"arrival_interval": 3, "arrivals": "bernoulli", "queue": 2, "tick": 1}
    system = System.from_moments([1, 1], channel=FADING, observed=["samples", "channel"], **keys)
    assert system.without("channel").observed == ("samples",)
    assert system.without("arrivals").features == {"channel", "observed", "tick"}
    assert system.without("tick").features == {"arrivals", "channel", "observed", "queue"}
    assert system.only() == System.from_moments([1, 1])
    assert replace(system, assumed=system).without("observed").assumed.observed == ()
    assert (system.only().tick, system.only().sources[0].queue) == (None, None)


@pytest.mark.parametrize("feature", OF_PROBLEMS)
def test_random_systems_have_one_only_when_asked(feature):
    rng = np.random.default_rng(0)
    assert all(feature in aoi_env.random_systems(4, [feature])(rng).features for _ in range(10))
    assert not any(feature in aoi_env.random_systems()(rng).features for _ in range(30))


def test_the_built_in_ones_use_public_names_alone():
    folder = Path(aoi_env.__file__).with_name("features")
    for path in folder.glob("*.py"):
        if path.stem not in ("feature", "keys"):
            nodes = [
                n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)
            ]
            for node in (node for node in nodes if node.module.startswith("aoi_env")):
                is_public = node.module == "aoi_env" and {a.name for a in node.names} <= {
                    *aoi_env.__all__
                }
                assert is_public or node.module.startswith("aoi_env.features"), path
                assert node.module.rpartition(".")[2] not in ("feature", "keys"), path


def test_the_observation_on_paper():
    """Every tick brings a sample, and each channel changes at every second one."""
    channel = {"transitions": [[0, 1], [1, 0]], "period": 0.2}
    keys = {"arrivals": "bernoulli", "arrival_interval": 0.1, "tick": 0.1, "queue": [3, None]}
    keys |= {
        "position": [0, 2],
        "speed": 10,
        "channel": channel,
        "observed": ["samples", "channel"],
    }
    env = aoi_env.NetworkEnv(System.from_moments([1, 1], 0.1, 0, idle_time=0.1, **keys))
    first = env.reset(seed=1, options={"ages": [0, 0]})[0]["channel"]
    expected = [  # the action, and then in ticks: the time, the ages, the gains, the queues, travel
        (2, 1, [1, 1], [1, 1], [1, 1], [0, 2]),
        (1, 4, [4, 1], [1, 1], [3, 1], [2, 0]),
        (0, 7, [6, 4], [1, 4], [3, 1], [0, 2]),
        (0, 8, [6, 5], [1, 5], [3, 1], [0, 2]),
        (0, 9, [6, 6], [4, 6], [3, 1], [0, 2]),
    ]
    for action, time, *values in expected:
        seen = env.step(action)[0]
        ticks = [seen[key] * env.age_scale * 10 for key in ("age", "gain", "travel")]
        np.testing.assert_allclose([*ticks[:2], seen["queued"], ticks[2]], values, atol=1e-5)
        np.testing.assert_equal(seen["channel"], (first + time // 2) % 2)


@pytest.mark.parametrize("name", ["queues", "survey", "estimation"])
def test_both_forms_of_the_environment_agree_and_can_be_copied(name):
    env, envs = gym.make(NETWORK, system=name).unwrapped, gym.make_vec(NETWORK, 3, system=name)
    check_env(env, skip_render_check=True)
    env.reset(seed=5)
    envs.reset(seed=5)
    for step in range(60):
        env = (
            (copy.deepcopy(env), pickle.loads(pickle.dumps(env)))[step // 30]
            if step % 30 == 9
            else env
        )
        (seen, reward, *_), (rows, rewards, *_) = env.step(step % 11), envs.step([step % 11] * 3)
        assert (reward, rows in envs.observation_space) == (rewards[0], True)
        np.testing.assert_equal(seen, {key: part[0] for key, part in rows.items()})


def test_only_what_is_observed_is_shown():
    def fields(system, **options):
        own, usual = (gym.make(NETWORK, system=each, **options) for each in (system, "outages"))
        return {*own.observation_space} - {*usual.observation_space}

    assert fields("survey") == {"channel", "travel"}
    assert fields(aoi_env.load_system("survey").without("observed")) == {"travel"}
    assert fields("queues") == fields("queues", max_sources=12) == {"gain", "queued"}
    env = gym.make(NETWORK, system=aoi_env.random_systems((2, 5), ["travel", "observed"]))
    assert all(env.reset(seed=seed)[0] in env.observation_space for seed in range(3))


def test_a_field_that_only_the_assumed_system_has_is_0():
    patrol = aoi_env.load_system("patrol")
    envs = gym.make_vec(NETWORK, 50, system=replace(patrol.without("travel"), assumed=patrol))
    envs.reset(seed=0)
    assert not any(envs.step([k] * 50)[0]["travel"].any() for k in range(5))


def test_a_polynomial_is_one_cost_for_all():
    system = System.from_moments([1, 1], 1, 0, cost=np.poly1d([1, 0, 0]))
    assert short_run(system, "rr", 3200).objective.mean == pytest.approx(13 / 3)
