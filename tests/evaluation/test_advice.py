"""`aoi advise`, against reference values and cases worked out on paper."""

import json

import numpy as np
import pytest

import aoi_env
from evaluation.advice import cutoffs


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
