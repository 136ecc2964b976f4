"""`aoi advise`, against reference values and cases worked out on paper."""

import json
from pathlib import Path

import numpy as np
import pytest

import aoi_env
from evaluation.field import advise as cutoffs
from evaluation.field.advise import advise


def advised(aoi, sources, *options):
    aoi_env.save_system(aoi_env.load_system({"sources": sources}), "s.json", overwrite=True)
    status, out, _ = aoi("advise", "s.json", "--json", *options)
    assert status == 0
    return json.loads(out)


def test_the_best_cutoff_of_a_lognormal(aoi):
    found = advised(aoi, [{"mean": 1, "scov": 9, "distribution": "lognormal"}], "-p", "rr")
    assert found["cutoffs"]["sources"] == {"s0": pytest.approx(0.0729, abs=2e-4)}
    assert found["cutoffs"]["objective"]["mean"] == pytest.approx(0.438405, abs=1e-5)
    assert (found["cutoffs"]["confirmed"], found["one_more_server"]) == (True, None)
    assert "only where the bus allows it" in " ".join(aoi("advise", "s.json")[1].split())


def test_so_many_copies_fit_and_a_server_halves_the_wait(aoi):
    """In turn, N unit polls leave peaks of N + 1, and an AoI of N/2 + 1."""
    source = {"mean": 1, "scov": 0, "deadline": 8.5, "max_late": 0.001, "count": 2}
    found = advised(aoi, [source], "-p", "rr", "--steps", 20_000)
    assert (found["capacity"]["copies"], found["cutoffs"]) == (3, None)
    assert found["one_more_server"]["gain"] == pytest.approx(1 - 1.5 / 2)
    found = advised(aoi, [source | {"deadline": 2}], "-p", "rr", "--steps", 20_000)
    assert found["capacity"]["copies"] == 0


@pytest.mark.parametrize("seed", range(5))
def test_no_cutoff_is_longer_than_the_logs_timeout(seed):
    rng, sources = np.random.default_rng(seed), []
    for mean in (5, 30, 45):
        replies = rng.gamma(rng.uniform(1, 20), 1, 300)
        replies *= mean / replies.mean()
        service = aoi_env.Measured.from_trace(np.where(replies < 49.96, replies, -1))
        sources.append(aoi_env.Source(service, timeout=49.96))
    system = aoi_env.System(sources)
    each = cutoffs.for_each(system)
    tried = [*each, *cutoffs.longer(system, cutoffs.longer(system, each)), cutoffs.for_all(system)]
    assert 0 < max(filter(None, tried)) <= 49.96


def test_copies_of_a_source_stand_where_it_does(aoi):
    """In turn, k copies take 2k polls and 2k switches of 1, so their peaks are 4k + 1."""
    source = {"mean": 1, "scov": 0, "deadline": 13.5, "max_late": 0.001, "count": 2}
    system = aoi_env.load_system({"sources": [source], "switch_time": [[0, 1], [1, 0]]})
    aoi_env.save_system(system, "s.json")
    status, out, messages = aoi("advise", "s.json", "--json", "-p", "rr", "--steps", 20_000)
    assert status == 0, messages
    assert json.loads(out)["capacity"]["copies"] == 3


def test_a_system_that_cannot_be_copied_gets_the_other_advice(caplog):
    def check(system):
        if len(system.shelves) != len(system):
            raise aoi_env.InputError("shelves needs an entry for each source")

    aoi_env.Feature("shelved", system_keys=[aoi_env.Key("shelves", parse=list)], check=check)
    system = aoi_env.System.from_moments([1, 1], 1, 0, deadline=9, max_late=0.1, shelves=[1, 2])
    advice = advise(system, "rr", 20_000, 0)
    assert (advice.capacity.copies, advice.capacity.is_all_tried) == (1, True)
    assert advice.gain(advice.one_more_server) == pytest.approx(1 - 1.5 / 2)
    assert "shelves needs an entry" in caplog.text


def test_a_fit_keeps_the_system_keys_of_a_table(aoi):
    Path("t.csv").write_text("name,mean,position,speed\na,1,0 0,2\nb,2,3 4,2\n")
    Path("u.csv").write_text("name,mean,position,speed\nc,1,1 1,3\n")
    status, _, messages = aoi("fit", "t.csv", "--out", "s.toml")
    assert status == 0, messages
    assert aoi_env.load_system("s.toml").speed == 2
    assert "different values for speed" in aoi("fit", "t.csv", "u.csv")[2]
