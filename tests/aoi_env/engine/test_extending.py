"""The engine takes a new feature and a new measure, as docs/architecture.md says to add them."""

import json

import pytest

import aoi_env
import evaluation
import policies
from aoi_env import Measured, Source, System
from aoi_env._jit.compiled import inlined, kernel
from aoi_env._jit.intrinsics import pointer_to
from aoi_env.engine import variants
from aoi_env.engine.paths import Paths
from aoi_env.engine.state import CoreFeature, Outcome
from aoi_env.engine.step import Observer


def test_a_system_knows_its_features_and_can_do_without_them():
    replayed = Source(Measured([1, 2], lost=[0], replay=True))
    system = System([replayed, Source(aoi_env.Exponential(1))], poll_time=1)
    assert aoi_env.load_system("mcs-b").features == set()
    assert system.features == {"loss", "replay"}
    assert system.without("replay").features == system.only("loss").features == {"loss"}
    assert system.without("replay").replaying() == system
    assert system.without("loss", "replay").poll_time == 1
    with pytest.raises(aoi_env.InputError, match="Did you mean 'loss'"):
        system.without("los")


def test_there_are_two_steps_in_all():
    def step_of(name):
        return Paths(aoi_env.load_system(name), 1, ()).step

    networks = "outages", "batteries", "periodic", "relayed", "radios", "plant"
    lean, full = ({step_of(name) for name in names} for names in (("arq", "lossy"), networks))
    assert (len(lean), len(full), len(lean | full)) == (1, 1, 2)


@inlined
def rest_every_second_poll(model, state, outcome):
    own = state.sources[outcome.source]
    own.polls += 1
    rest = model.sources[outcome.source].rest if own.polls % 2 == 0 else 0.0
    return Outcome(outcome.source, outcome.service, outcome.duration + rest, 0.0, True)


@pytest.fixture
def resting(monkeypatch):
    """A source called `tired` holds the server for 2 more at every second poll."""

    def pack(system, numbers):
        return {"rest": [2.0 * (name == "tired") for name in system.names]}

    feature = CoreFeature(
        "rest", (("rest", "f8"),), pack, (("polls", "i8"),), settle=rest_every_second_poll
    )
    usual = System.features.func

    def features(system):
        return usual(system) | {"rest"} if "tired" in system.names else usual(system)

    monkeypatch.setattr(System, "features", property(features))
    variants.FEATURES.insert(0, feature)
    yield System.from_moments(1, 1, 0, names=["tired"])
    variants.FEATURES.pop(0)


def test_a_new_feature_reaches_the_environments_and_starts_anew_in_each_episode(resting):
    env, envs = aoi_env.PollingEnv(resting), aoi_env.PollingVectorEnv(1, resting)
    for _ in range(2):
        env.reset()
        envs.reset()
        assert [env.step(0)[4]["duration"] for _ in range(3)] == pytest.approx([1, 3, 1])
        assert [envs.step([0])[4]["duration"][0] for _ in range(3)] == pytest.approx([1, 3, 1])


def test_no_formula_is_given_for_it_and_the_commands_simulate(resting, aoi):
    # Ages run from 1 to 4 in 3, and from 3 to 4 in 1.
    true = (7.5 + 3.5) / 4
    assert aoi_env.lower_bounds(resting) == (None, None)
    assert aoi_env.ideal_rates(resting) is aoi_env.analyze_pattern(resting, [0]) is None
    assert aoi_env.analyze_probabilities(resting, [1]) is None
    assert policies.make("whittle", resting).system is resting
    with pytest.raises(aoi_env.NotApplicableError, match="a system with rest;"):
        policies.make("optimal", resting)
    aoi_env.save_system(resting, "s.toml")
    compare = "compare", "s.toml", "-p", "rr", "-p", "whittle", "--steps", 2000
    found = json.loads(aoi(*compare, "--json", "--plot", "s.png")[1])
    assert (found["optimum"], found["features"]) == (None, ["rest"])
    for result in found["results"]:
        assert (result["aoi"]["mean"], result["aoi"]["exact"]) == (pytest.approx(true), None)
        assert result["unmodelled"] == ["rest"]
    assert "Made as if there were no rest: every policy." in aoi(*compare)[1]
    designed = json.loads(aoi("design", "s.toml", "--json")[1])
    assert (designed["aoi"], designed["simulated"]) == (pytest.approx(true), True)
    evaluation.sweep({"systems": ["s.toml"], "policies": ["rr"], "steps": 2000}, "out")
    (ranked,) = evaluation.report("out")["ranking"].data
    assert (ranked["gap"], ranked["remark"]) == (None, "made without rest")


@inlined
def count_losses(model, state, tally, outcomes):
    tally.sources[outcomes.ended.source].losses += not outcomes.ended.delivered


def test_a_new_measure_is_one_observer():
    losses = Observer(count_losses, per_source=(("losses", "i8"),), summed=("losses",))
    paths = Paths(System([Source(Measured([1, 1], lost=[0], replay=True))]), 1, (losses,))
    paths.restart()
    one_step = paths.step

    @kernel
    def run(world):
        for _ in range(30):
            one_step(pointer_to(world), 0, 0)

    run(paths.world)
    assert [paths.end_batch(0)["losses"].tolist() for _ in range(2)] == [[10], [0]]
