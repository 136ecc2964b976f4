"""The cache of designs saves work, and can never change a result."""

import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import policies
from aoi_env import Gamma, Source, System
from aoi_env._util import digests
from evaluation.paper.studies import computing_time
from policies import design_cache
from policies.indices import adaptive

SYSTEM = System.from_moments([3, 1], [1, 2], deadline=[6, 9], objective="deadline")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("AOI_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(design_cache, "_WORTH_KEEPING", 0.0)
    return tmp_path / "cache"


def is_computed(system=SYSTEM, arguments=(1,)):
    calls = []
    (found,) = design_cache.cached(
        "x", system, arguments, lambda: calls.append(1) or [system.means]
    )
    assert found.tolist() == system.means.tolist()
    return bool(calls)


@pytest.mark.parametrize(
    ("name", "work"),
    [
        ("annealed:effort=0.05", "policies.schedules.annealed._design"),
        ("insertion-search", "policies.schedules.insertion_search.search"),
        ("optimal:points=16", "policies.indices.optimal.solve"),
        ("adaptive-index", "policies.indices.adaptive.tuned"),
        ("network-ppo", "policies.learned.agent._wins_a_trial"),
    ],
)
def test_a_stored_design_is_the_one_that_was_made(name, work, monkeypatch):
    def tables():
        adaptive._tuned_for.cache_clear()
        system = SYSTEM.only("loss") if name.startswith("optimal") else SYSTEM
        return repr(policies.make(name, system).rule.tables)

    with np.printoptions(precision=17, threshold=10**6):
        made = tables()
        monkeypatch.setattr(work, lambda *arguments: pytest.fail("it was made again"))
        assert tables() == made


def test_the_key_has_the_content_the_arguments_and_the_code(monkeypatch):
    assert [is_computed(), is_computed(), is_computed(replace(SYSTEM, name="other"))] == [1, 0, 0]
    later = replace(SYSTEM.sources[0], deadline=6 + 1e-12)
    assert is_computed(replace(SYSTEM, sources=(later, SYSTEM.sources[1])))
    assert is_computed(replace(SYSTEM, idle_time=1))
    assert is_computed(arguments=(2,))
    weights = np.zeros(10_000)
    assert is_computed(arguments=(weights,))
    weights[5000] = 1
    assert is_computed(arguments=(weights,))
    monkeypatch.setattr(design_cache, "_code", lambda: "other code")
    assert is_computed()


def test_the_code_is_every_source_file_as_it_was_imported(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "IMPORTED_AT", time.time() + 1000)
    found = set()
    for text in ("a = 1", "a = 2"):
        (tmp_path / "any.py").write_text(text)
        found.add(digests.source_digest.__wrapped__(tmp_path))
    assert len(found - {None}) == 2
    monkeypatch.setattr(digests, "IMPORTED_AT", time.time() - 1000)
    assert digests.source_digest.__wrapped__(tmp_path) is None


@pytest.mark.parametrize("damage", ["a flipped bit", "a cut", "another entry"])
def test_a_damaged_entry_is_made_again(folder, damage):
    is_computed(System.from_moments([1, 1], [7, 8]))
    (other,) = folder.iterdir()
    is_computed()
    (entry,) = set(folder.iterdir()) - {other}
    content = entry.read_bytes()
    flipped = content.replace(np.float64(2).tobytes(), np.float64(4).tobytes())
    damaged = {"a flipped bit": flipped, "a cut": content[:-9], "another entry": other.read_bytes()}
    entry.write_bytes(damaged[damage])
    assert [is_computed(), is_computed()] == [True, False]


class Mine(Gamma):
    pass


@pytest.mark.parametrize("service", [Mine(1, 2), stats.rv_histogram(([1, 2], [0, 1, 2]))()])
def test_a_users_own_distribution_is_never_cached(folder, service):
    assert [is_computed(System([Source(service)])) for _ in range(2)] == [True, True]
    assert not folder.exists()


def test_it_can_be_turned_off_and_a_blocked_folder_is_done_without(folder, monkeypatch):
    folder.touch()
    assert [is_computed(), is_computed()] == [True, True]
    monkeypatch.setenv("AOI_CACHE_DIR", "")
    monkeypatch.chdir(folder.parent)
    assert [is_computed(), is_computed(), *folder.parent.iterdir()] == [True, True, folder]


def test_by_default_it_is_in_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("AOI_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    is_computed()
    assert len(list(tmp_path.glob("aoi-env/*.design"))) == 1


def test_the_oldest_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(design_cache, "_MOST_ENTRIES", 2)
    folder.mkdir()
    (folder / "notes.txt").touch()
    for number in range(4):
        is_computed(arguments=(number,))
        time.sleep(0.02)
    assert len(list(folder.iterdir())) == 3
    assert [is_computed(arguments=(number,)) for number in (3, 2, 0)] == [False, False, True]


def test_the_papers_table_of_times_does_not_time_the_cache(folder):
    computing_time()
    assert not folder.exists()
