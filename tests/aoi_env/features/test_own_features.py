"""A user's own `Feature`, in the environments, the evaluator and sweeps; and mistakes in one."""

import math
import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import short_run

import aoi_env
import evaluation
import policies
from aoi_env import Feature, Field, InputError, Key, System

MANUAL = (Path(__file__).parents[3] / "docs/extending.md").read_text()
NETWORK = "aoi_env/Network-v0"


def from_the_manual(name, folder):
    (folder / name).write_text(re.search(rf"```python file={name}\n(.*?)```", MANUAL, re.DOTALL)[1])
    return aoi_env.load_system(f"{folder / name}:system")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("features")


@pytest.fixture(scope="module")
def harq(folder):
    return from_the_manual("harq.py", folder)


@pytest.fixture(scope="module")
def markov(folder):
    return from_the_manual("markov.py", folder)


def test_hybrid_arq_has_the_age_of_its_renewals(harq):
    """With K tries for each sample, the age is `E[K] + E[K²] / (2 E[K])`."""
    one = System([replace(harq.sources[0], error=0.6, combining=0.5, retries=50)])
    tries = np.arange(1, 20)
    beyond = np.cumprod(0.6 * 0.5 ** (tries - 1))
    mean, square = 1 + beyond.sum(), 1 + beyond @ (2 * tries + 1)
    result = evaluation.evaluate(one, "rr")
    assert result.aoi.mean == pytest.approx(mean + square / (2 * mean), rel=0.003)
    assert (result.aoi.exact, result.refined, result.unmodelled) == (None, result.aoi, ["harq"])
    assert aoi_env.lower_bounds(one) == (None, None)
    assert aoi_env.objective_bound(one) is aoi_env.tight_bound(one) is None


def test_the_age_of_incorrect_information_of_a_source_that_is_never_heard_and_always(markov):
    """Wrong for half of the time, in exponential spells; or for a poll's length after each flip."""
    source = replace(markov.sources[0], flip_time=3, service=aoi_env.Deterministic(0.05), loss=0)
    system = System([source, replace(source, name="other")])
    unheard = short_run(system, policies.ProbabilisticPolicy(system, [1, 0]), 4_000_000)
    heard = 0.05**2 * 7 / 6 / 3
    assert unheard.objective.mean == pytest.approx((heard + 1.5) / 2, rel=0.04)
    assert short_run(System([source]), "rr", 4_000_000).objective.mean == pytest.approx(
        heard, rel=0.05
    )


@policies.index_policy
def by_error(age, source):
    return source.wrong_for + 1e-3 * age


class ByError:
    def predict(self, observation):
        return (observation["wrong_for"] + 1e-3 * observation["age"]).argmax(axis=-1)


def test_every_kind_of_policy_can_read_its_field_and_gets_its_cost(markov):
    system = System([replace(markov.sources[0], name=name) for name in "abc"])
    index = by_error(system)
    results = [
        short_run(system, index, 200_000),
        short_run(system, ByError(), 64_000, env="Network-v0"),
        short_run(system, ByError(), 6000, env="Network-v0", wrap=lambda env: env),
    ]
    envs = gym.make_vec(NETWORK, 64, system=system)
    seen, totals = envs.reset(seed=0)[0], np.zeros(2)
    for _ in range(900):
        seen, _, _, _, info = envs.step(index.predict(seen)[0])
        totals += info["cost"].sum(), info["duration"].sum()
    best, blind = (
        results[0].objective,
        short_run(system, lambda ages: ages.argmax(), 20_000).objective,
    )
    assert (best.high < 0.7 * blind.low, results[0].unmodelled) == (True, [])
    assert totals[0] / totals[1] == pytest.approx(best.mean, rel=0.08)
    for result in results[1:]:
        assert abs(result.objective.mean - best.mean) < 2 * (
            result.objective.high - result.objective.mean
        )
    with pytest.raises(InputError, match="observation lacks 'wrong_for'"):
        index.predict([1, 1, 1])
    with pytest.raises(aoi_env.NotApplicableError, match="set observed = 'samples'"):
        short_run(system, policies.IndexPolicy(system, lambda age, source: source.gain), 100)


def test_a_sweep_sends_it_to_its_workers_and_notices_an_edit(harq, folder, tmp_path):
    path = tmp_path / "harq.py"
    path.write_text((folder / "harq.py").read_text())
    plan = {"systems": [f"{path}:system"], "policies": ["rr"], "steps": 20_000}
    (row,) = evaluation.sweep(plan, tmp_path / "out", jobs=2, tight=True).rows
    assert row["aoi"] == short_run(harq, "rr", 20_000).aoi.mean
    assert evaluation.report(tmp_path / "out")["ranking"].data[0]["gap"] is None
    path.write_text(path.read_text().replace("step.random() <", "2 * step.random() <"))
    assert evaluation.sweep(plan, tmp_path / "out").rows[0]["aoi"] < 0.9 * row["aoi"]


def test_its_keys_go_into_a_file_and_a_later_definition_leaves_a_system_alone(tmp_path):
    def defined(factor):
        def serve(source, step, poll):
            poll.service *= factor * source.drag

        return Feature("dragging", system_keys=[Key("drag", may_be_zero=False)], serve=serve)

    defined(1)
    system = System.from_moments(1, 1, 0, drag=2)
    (path,) = aoi_env.save_system(system, tmp_path / "s.toml")
    assert aoi_env.load_system(path) == system
    defined(3)
    later = aoi_env.load_system(path)
    assert (later != system, later.digest != system.digest) == (True, True)
    ages = [short_run(each, "rr", 640).aoi.mean for each in (replace(system, name="copy"), later)]
    assert ages == pytest.approx([3, 9])


def rest(source, step, poll):
    source.awake_at = step.now + source.rest


def is_awake(source, step):
    return step.now + step.rounding >= source.awake_at


def test_a_feature_can_close_a_source():
    Feature("resting", keys=[Key("rest")], state=["awake_at"], finish=rest, allows=is_awake)
    system = System.from_moments(1, 1, 0, rest=[2, None], idle_time=1)
    env = aoi_env.NetworkEnv(system)
    env.reset(options={"ages": [0, 0]})
    assert [env.step(0)[0]["action_mask"][0] for _ in range(4)] == [0, 0, 1, 0]
    assert short_run(system, "max-age", 9600).sources[0].sampling_rate.mean == pytest.approx(1 / 3)
    with pytest.raises(InputError, match="has resting; use aoi_env/Network-v0"):
        aoi_env.PollingEnv(system)


def misspelt(source, step, poll):
    poll.servise = 1.0


def out_of_range(source, step, poll):
    poll.service = step.table[3]


def negative(source, step, poll):
    poll.service = -1.0


def clairvoyant(source, step, poll):
    poll.sampled_at = step.now + 1


def unseeded(source, step, poll):
    poll.delivered = np.random.rand() < 0.5  # noqa: NPY002


def returning(source, step, poll):
    return 2.0


def undefined(source, step, duration):
    return math.nan


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"serve": misspelt}, "cannot compile serve.*servise"),
        ({"serve": out_of_range}, "raised an error"),
        ({"serve": negative}, "left poll.service"),
        ({"serve": clairvoyant}, "after step.now"),
        ({"serve": unseeded}, "use step.random"),
        ({"serve": returning}, "must return nothing"),
        ({"finish": negative}, "left poll.service"),
        ({"approach": clairvoyant}, "changed what it cannot"),
        ({"cost": undefined}, "gave a cost below 0, or NaN"),
        ({"start": negative}, r"start must be a plain function of \(source, step\)"),
        ({"prepare": lambda system: 1 / 0}, "ZeroDivisionError"),
        ({"prepare": lambda system: {"rates": [1, 2, 3]}}, "a number for each source as 'rates'"),
        ({"check": lambda system: system.nothing}, "AttributeError"),
        ({"keys": [Key("weight")]}, "has the key 'weight' already"),
        ({"keys": [Key("tick")]}, "has the key 'tick' already"),
        ({"keys": ["odd"]}, "a list of aoi_env.Key"),
        ({"keys": []}, "needs a key"),
        ({"state": ["odd"]}, "twice"),
        ({"fields": [Field("age", is_awake)]}, "has the field 'age' already"),
    ],
)
def test_a_mistake_gets_a_message_that_points_into_the_users_file(given, words):
    def define_and_run():
        Feature("faulty", **{"keys": [Key("odd")]} | given)
        short_run(System.from_moments([1, 1], odd=1), "rr", 100)

    with pytest.raises(InputError, match=words) as caught:
        define_and_run()
    assert re.search(r"test_own_features.py, line \d+", str(caught.value))


def test_no_name_that_a_source_or_a_system_has_can_be_a_key():
    from aoi_env.files.schema import SourceKeys, SystemKeys

    system = aoi_env.load_system("plant")
    names = {
        *dir(system),
        *dir(system.sources[0]),
        *SourceKeys.model_fields,
        *SystemKeys.model_fields,
    }
    for name in names:
        with pytest.raises(InputError):
            Feature("clashing", keys=[Key(name)])
