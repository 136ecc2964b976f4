"""A cell is run again when the data behind it changes, and only then. No failure costs a result."""

import errno
import importlib
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

import aoi_env
import evaluation

PLAN = {"systems": ["two-source"], "policies": [], "seeds": [0, 1], "steps": 2000}
MAKERS = """import json, os, pathlib, tempfile
import numpy as np
import policies

HERE = pathlib.Path(__file__).parent

def favouring(system, times):
    return policies.CyclicPolicy(system, [0] * int(times) + [1])

def beside(system):
    return favouring(system, np.loadtxt(HERE / "beside.txt"))

def working(system):
    return favouring(system, pathlib.Path("working.txt").read_text())

def optional(system):
    try:
        return favouring(system, (HERE / "optional.txt").read_text())
    except FileNotFoundError:
        return favouring(system, 1)

def listing(system):
    return favouring(system, len([*(HERE / "votes").glob("*")]))

def writing(system):
    with open("log.txt", "a") as log:
        log.write("made")
    pathlib.Path("log.txt").read_text()
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "scratch").write_text("1")
        return favouring(system, pathlib.Path(folder, "scratch").read_text())

def designed(system):
    policies.make("annealed", system)
    return favouring(system, 1)

def train(make_envs, steps, seed):
    times = (HERE / "beside.txt").read_text()
    return lambda system: favouring(system, times)
"""
IMPORTING = """import pathlib, policies
import {module}

def make(system):
    return policies.CyclicPolicy(system, [0] * {module}.TIMES + [1])
"""
READING = "import pathlib\nTIMES = int(pathlib.Path(__file__).with_suffix('.txt').read_text())\n"


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def lengths(done):
    assert done.failed == []
    found = {}
    for row in done.rows:
        found.setdefault(row["policy"], set()).add(row["pattern_length"])
    return found


def stamps(folder="out"):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder, "cells").iterdir()}


def test_a_cell_is_run_again_when_the_data_that_it_read_is_edited(monkeypatch):
    """These run in a worker process, where the library outlives each cell."""
    readers = [f"mine.py:{name}" for name in ("beside", "working", "optional", "listing")]
    readers += ["near.py:make", "far.py:make", "also_far.py:make"]
    others = ["mine.py:writing", "mine.py:designed"]
    write({"study/mine.py": MAKERS, "study/neighbour.py": READING, "lib/library.py": READING})
    write({"study/near.py": IMPORTING.format(module="neighbour")})
    write({f"study/{name}.py": IMPORTING.format(module="library") for name in ("far", "also_far")})
    data = ["study/beside.txt", "working.txt", "study/neighbour.txt", "lib/library.txt"]
    write(dict.fromkeys([*data, "study/votes/a"], "1"))
    write({"study/plan.json": json.dumps(PLAN | {"policies": others + readers})})
    monkeypatch.syspath_prepend("lib")
    monkeypatch.setitem(sys.modules, "library", importlib.import_module("library"))

    first = evaluation.sweep("study/plan.json", "out")
    assert lengths(first) == {policy: {2} for policy in others + readers}
    before = stamps()
    write({"study/unrelated.txt": "", "study/beside.txt": "1"})
    evaluation.sweep("study/plan.json", "out")
    assert stamps() == before

    write(dict.fromkeys([*data, "study/votes/b", "study/optional.txt"], "2"))
    again = lengths(evaluation.sweep("study/plan.json", "out"))
    assert again == {policy: {2} for policy in others} | {policy: {3} for policy in readers}
    assert len(stamps().items() & before.items()) == 2 * len(others)


@pytest.fixture
def makers(monkeypatch):
    write({"makers.py": MAKERS, "beside.txt": "1"})
    monkeypatch.syspath_prepend(Path.cwd())
    yield importlib.import_module("makers")
    del sys.modules["makers"]


def test_so_is_that_of_a_learner_or_a_maker_given_in_python(makers):
    for times in (1, 4):
        write({"beside.txt": str(times)})
        done = evaluation.sweep(PLAN, "out", policies=[makers.beside], learners=[makers.train])
        assert lengths(done) == {"beside": {times + 1}, "train": {times + 1}}


def test_a_data_file_that_is_missing_for_a_while_costs_no_result(makers):
    evaluation.sweep(PLAN, "out", policies=[makers.beside])
    before = stamps()
    Path("beside.txt").rename("away.txt")
    assert len(evaluation.sweep(PLAN, "out", policies=[makers.beside]).failed) == 2
    Path("away.txt").rename("beside.txt")
    assert evaluation.sweep(PLAN, "out", policies=[makers.beside]).failed == []
    assert stamps() == before


def test_a_copy_of_a_study_goes_by_its_own_data():
    write({"study/mine.py": MAKERS, "study/beside.txt": "1"})
    write({"study/plan.json": json.dumps(PLAN | {"policies": ["mine.py:beside"]})})
    evaluation.sweep("study/plan.json", "study/out")
    shutil.copytree("study", "copy")
    evaluation.sweep("copy/plan.json", "copy/out")
    assert stamps("copy/out") == stamps("study/out")
    assert not any(str(Path.cwd()) in cell.read_text() for cell in Path("copy/out/cells").iterdir())
    write({"copy/beside.txt": "3"})
    assert lengths(evaluation.sweep("copy/plan.json", "copy/out")) == {"mine.py:beside": {4}}


def test_a_table_that_a_module_read_before_the_sweep_counts(monkeypatch):
    write(
        {
            "tabled.py": "import pandas, policies\nTABLE = pandas.read_csv('times.csv')\n"
            "def make(system): return policies.CyclicPolicy(system, [0] * TABLE.n[0] + [1])\n"
        }
    )
    monkeypatch.syspath_prepend(Path.cwd())
    for times in (1, 3):
        write({"times.csv": f"n\n{times}\n"})
        done = evaluation.sweep(PLAN, "out", policies=[importlib.import_module("tabled").make])
        del sys.modules["tabled"]
        assert lengths(done) == {"make": {times + 1}}


def test_the_data_of_a_users_feature_counts():
    def prepare(system):
        return {"applies": True, "delay": float(Path("delay.txt").read_text())}

    def approach(source, step, poll):
        poll.poll_time += source.delay

    aoi_env.Feature("delayed", keys=[aoi_env.Key("is_delayed")], prepare=prepare, approach=approach)
    system = aoi_env.System.from_moments([1], 1, 0, is_delayed=1)
    for delay in (1, 3):
        write({"delay.txt": str(delay)})
        plan = PLAN | {"systems": [system], "policies": ["rr"], "seeds": [0]}
        (row,) = evaluation.sweep(plan, "out").rows
        assert row["aoi"] == pytest.approx(1 + (1 + delay) / 2)
    before = stamps()
    evaluation.sweep(plan, "out")
    assert stamps() == before


def fill_the_disk(monkeypatch, writes_left):
    """Each file is synced before it takes its place."""
    writes = iter(range(writes_left))

    def fsync(descriptor):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("writes_left", range(4))  # a manifest, two cells and the table
def test_a_failed_write_leaves_the_last_table(monkeypatch, writes_left):
    evaluation.sweep(PLAN, "out", policies="rr")
    table = Path("out/results.csv").read_text()
    fill_the_disk(monkeypatch, writes_left)
    with pytest.raises(aoi_env.InputError, match="cannot write"):
        evaluation.sweep(PLAN, "out", policies="rr", steps=3000)
    assert Path("out/results.csv").read_text() == table


def test_a_failed_write_leaves_the_last_report(monkeypatch):
    write({"report/learners.md": "the last", "report/performance-profile.png": "the last"})
    fill_the_disk(monkeypatch, 0)
    with pytest.raises(aoi_env.InputError, match="cannot write"):
        evaluation.report(Path(__file__).parents[2] / "stored/format-3/learners/sweep", "report")
    assert [path.read_text() for path in Path("report").iterdir()] == ["the last"] * 2


def test_the_manual_says_that_a_sweep_file_runs_code():
    write({"mine.py": "open('ran', 'w').close()\ndef choose(ages): return 0\n"})
    write({"plan.json": json.dumps(PLAN | {"policies": ["mine.py:choose", "unknown"]})})
    with pytest.raises(aoi_env.InputError, match="unknown policy"):
        evaluation.sweep("plan.json", "out")
    assert Path("ran").exists()
    page = Path(evaluation.__file__).parents[1] / "docs" / "sweeps.md"
    assert "runs the Python files that it names" in page.read_text()
