"""The one registry of keys, and which features they give a source and a system."""

import copy
import pickle
from dataclasses import replace

import pytest

import aoi_env
from aoi_env import Exponential, Feature, InputError, Key, Measured, Source, System
from aoi_env.features import feature as registry
from aoi_env.model.system import applies_to, features_of, further_features

SERVICE = Exponential(1)


@pytest.fixture(autouse=True)
def forgetting_new_features(monkeypatch):
    monkeypatch.setattr(registry, "_defined", dict(registry.defined()))
    yield
    registry.keys_of.cache_clear()


def test_features_come_in_running_order_and_know_their_sources():
    Feature("aardvark", keys=[Key("burrow")])
    system = System(
        [
            Source(SERVICE, burrow=1, max_credit=0, duty_cycle=0.5, cutoff=5),
            Source(Measured([1, 2], replay=True), outage_time=3, cost="x**2"),
            Source(SERVICE, outage_share=0.1, outage_time=3, arrival_interval=2),
        ],
        tick=1,
    )
    found = [(each.name, applies_to(each, system).tolist()) for each in features_of(system)]
    assert found == [
        ("timeout", [True, False, False]),
        ("replay", [False, True, False]),
        ("outage", [False, False, True]),
        ("arrivals", [False, False, True]),
        ("credit", [True, False, False]),
        ("duty_cycle", [True, False, False]),
        ("tick", [True, True, True]),
        ("cost", [False, True, False]),
        ("aardvark", [True, False, False]),
    ]
    assert [each.name for each in further_features(system)] == ["tick", "cost", "aardvark"]


def test_keys_are_written_in_one_order_however_they_were_given():
    source = Source(SERVICE, queue=2, cutoff=9, cost="x", arrival_interval=3, deadline=4)
    written = ["timeout", "arrival_interval", "deadline", "cutoff", "cost", "queue"]
    assert list(replace(source, timeout=1).link) == written


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_of_a_source_has_its_keys(twin):
    source = Source(SERVICE, timeout=2, cost=lambda x: 3 * x)
    found = twin(source)
    assert (found.timeout, found.cost(2), found.duty_cycle) == (2, 6, 1)
    assert System([found]).features == {"timeout", "cost"}


def test_taking_bernoulli_arrivals_away_leaves_periodic_ones():
    kinds = ["bernoulli", "periodic"]
    system = System.from_moments([1, 1], arrival_interval=2, arrivals=kinds, queue=2, tick=1)
    assert [s.arrivals for s in system.without("bernoulli").sources] == ["poisson", "periodic"]


def test_a_word_that_a_user_adds_to_arrivals_leaves_the_others():
    Feature("bursts", keys=[Key("arrivals", words=("bursty",))])
    for word, feature in (("bursty", "bursts"), ("bernoulli", "bernoulli"), ("periodic", "tick")):
        system = System.from_moments(arrival_interval=2, arrivals=word, tick=1)
        assert system.features == {"arrivals", "tick", feature}


def test_a_key_may_need_another_which_alone_gives_no_feature():
    length = Key("nap_time", meaning="how long a nap lasts", enables=False)
    Feature("naps", keys=[Key("nap_share", needs="nap_time"), length])
    assert System.from_moments(nap_time=2).features == set()
    assert System.from_moments(nap_time=2, nap_share=0.5).features == {"naps"}
    with pytest.raises(InputError, match="source 1: nap_share needs nap_time, how long a nap"):
        System.from_moments(nap_share=[None, 0.5])
    with pytest.raises(InputError, match="nap_share needs 'nap_time'; list that key"):
        Feature("naps", keys=[Key("nap_share", needs="nap_time")])


def test_a_file_may_hold_any_number_as_text():
    source = {"mean": 1, "timeout": "1e3"}
    system = aoi_env.load_system({"tick": "0.5", "sources": [source]})
    assert (system.tick, system.sources[0].timeout) == (0.5, 1000)
    with pytest.raises(InputError, match="timeout must be a finite number, not 'long'"):
        aoi_env.load_system({"sources": [source | {"timeout": "long"}]})
