import dataclasses
import json
import math
import pickle

import pytest
from scipy import stats

import aoi_env
from aoi_env import InputError, Source, System, load_system


def test_a_system_is_immutable_even_after_pickling():
    original = System.from_moments([4, 1], [5, 15])
    assert original.weights == pytest.approx([0.8, 0.2], rel=1e-12)
    for system in (original, pickle.loads(pickle.dumps(original))):
        assert system == original
        assert hash(system) == hash(original)
        with pytest.raises(dataclasses.FrozenInstanceError):
            system.poll_time = 1
        with pytest.raises(ValueError, match="read-only"):
            system.weights[0] = 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"means": [1, math.nan]}, "source 1: mean must be a finite number"),
        ({"means": [0, 1]}, "source 0: mean must be greater than 0"),
        ({"means": -1}, "mean must be greater than 0"),
        ({"means": 1e200}, "another time unit"),
        ({"means": "5"}, "mean must be a finite number"),
        ({"means": []}, "number of sources"),
        ({"loss": 1}, "loss must be a probability below 1"),
        ({"loss": -0.1}, "loss must be 0 or more"),
        ({"scov": -1}, "scov must be 0 or more"),
        ({"scov": math.inf}, "scov must be a finite number"),
        ({"weights": [0, 0]}, "every weight is 0"),
        ({"weights": [1, -1]}, "source 1: weight must be 0 or more"),
        ({"weights": [1, 2], "means": [1, 2, 3]}, "means has 3, weights has 2"),
        ({"poll_time": -1}, "poll_time must be 0 or more"),
        ({"distribution": "gama"}, "Did you mean 'gamma'"),
        ({"names": ["a", "a"]}, "2 sources have the name 'a'"),
    ],
)
def test_bad_values_are_named(options, message):
    with pytest.raises(InputError, match=message):
        System.from_moments(**options)


def test_families_take_options():
    system = load_system("mcs-b:n=6,ratio=11,scov=0.5")
    assert system.means.tolist() == [1, 2, 4, 8, 16, 1]
    assert system.weights * 36 == pytest.approx([1, 3, 5, 7, 9, 11])
    assert {source.service.distribution for source in system.sources} == {"gamma"}
    assert load_system("lossy:n=3").success == pytest.approx([0.8, 0.9, 1])
    assert load_system("arq:n=3").means == pytest.approx([1.25, 1 / 0.9, 1])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mcs_b", "Did you mean 'mcs-b'"),
        ("mcs-b:ration=3", "Did you mean 'ratio'"),
        ("mcs-b:n=2.5", "n must be a whole number"),
        ("mcs-b:n=1e12", "n must be at most 1,000,000"),
        ("mcs-b:n=2,n=3", "given twice"),
        ("mcs-b:10", "write key=value"),
        ("two-source:n=3", "unknown option 'n'"),
        ("absent.toml", "cannot read absent.toml"),
    ],
)
def test_bad_names_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        load_system(name)


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (
            "toml",
            "[[sources]]\nname = 'a'\nweight = 4\nmean = 5\nvariance = 25\nloss = 0.1\n"
            "[[sources]]\nname = 'b'\nmean = 2\nstd = 1\n",
        ),
        (
            "json",
            '{"sources": [{"name": "a", "weight": 4, "mean": 5, "loss": 0.1},'
            '{"name": "b", "mean": 2, "second_moment": 5}]}',
        ),
        ("csv", "name,weight,mean,scov,loss\na,4,5,1,0.1\nb,,2,0.25,\n"),
    ],
)
def test_each_file_format_gives_the_same_system(tmp_path, suffix, text):
    path = tmp_path / f"plant.{suffix}"
    path.write_text(text)
    assert load_system(path) == System.from_moments(
        [4, 1], [5, 2], [1, 0.25], loss=[0.1, 0], names=["a", "b"], name="plant"
    )


def test_count_repeats_a_source():
    system = load_system({"sources": [{"name": "pump", "mean": 2, "count": 2}, {"mean": 3}]})
    assert system.names == ("pump-0", "pump-1", "s2")
    assert system.means.tolist() == [2, 2, 3]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"maen": 1}, "source 0: unknown key 'maen'. Did you mean 'mean'"),
        ({"weight": 1}, "mean is missing"),
        ({"mean": True}, "mean should be a number"),
        ({"mean": "slow"}, "mean should be a valid number, not 'slow'"),
        ({"mean": 1, "variance": -1}, "variance must be 0 or more"),
        ({"mean": 1, "variance": math.inf}, "variance must be a finite"),
        ({"mean": 2, "second_moment": 3}, "at least the mean squared"),
        ({"mean": 1, "scov": 1, "std": 2}, "scov and std disagree"),
        ({"mean": 9, "samples": [1, 3]}, "mean is 9, but the measured distribution has 2"),
        ({"mean": 1, "count": 10**12}, "count must be at most"),
        ({"distribution": "scipy.stats.weibul_min"}, "Did you mean 'scipy.stats.weibull_min'"),
        ({"distribution": "scipy.stats.gamma"}, "takes a, loc"),
    ],
)
def test_bad_keys_are_named(source, message):
    with pytest.raises(InputError, match=message):
        load_system({"sources": [source]})


def test_a_newer_format_is_refused_before_its_keys():
    with pytest.raises(InputError, match="upgrade"):
        load_system({"format": 99, "novel": 1})


def test_every_service_survives_plain_data():
    services = [
        aoi_env.Pareto(2, 3),
        aoi_env.Geometric.from_success(0.7, 0.1),
        aoi_env.Measured([0.1, 0.7]),
        stats.weibull_min(1.5, scale=2),
    ]
    system = System([Source(service, 3, 0.2) for service in services], 0.5, "mixed")
    for data in (system.to_dict(), dataclasses.asdict(system)):
        assert load_system(json.loads(json.dumps(data))) == system
