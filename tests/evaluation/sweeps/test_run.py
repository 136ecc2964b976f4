"""Sweeps in one process: what they compute, store, skip and refuse."""

import csv
import json
import re
import shutil
from pathlib import Path

import pytest
from support import assert_close, short_run

import aoi_env
import evaluation
import policies
from aoi_env import InputError
from evaluation.sweeps.store import Store
from policies.learned.storage import SHIPPED

PLAN = {"systems": ["two-source"], "policies": ["rr", "whittle"], "seeds": [0, 1], "steps": 2000}
OLDEST = "def choose(ages): return ages.argmax()\n"


@pytest.fixture(autouse=True)
def simulated(tmp_path, monkeypatch):
    """Works in an empty folder, and lists the system, policy and seed of each cell that is run."""
    monkeypatch.chdir(tmp_path)
    done, write = [], Store.write

    def watched(store, inputs, outcome):
        system = inputs["system"]["label"].removesuffix(".csv")
        done.append((system, inputs["policy"]["label"], inputs["seed"]))
        write(store, inputs, outcome)

    monkeypatch.setattr(Store, "write", watched)
    return done


def sweep(**changes):
    return evaluation.sweep(PLAN | changes, "out")


def test_each_cell_is_what_evaluate_gives(aoi):
    Path("plan.toml").write_text(
        'systems = [{name = "mcs-b", n = [3, 4], scov = 0.5}, "two-source"]\n'
        'policies = [{name = "is", y = [1, 2]}, "p-gaw"]\nseeds = [3, 4]\nsteps = 2000\n'
    )
    assert aoi("sweep", "plan.toml", "--out", "out")[:2] == (0, "18 ok: out/results.csv\n")
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert len({(row["system"], row["policy"], row["seed"]) for row in rows}) == 18
    for row in rows:
        result = short_run(row["system"], row["policy"], 2000, int(row["seed"]))
        stored = [float(row[key]) for key in ("aoi", "aoi_low", "aoi_high", "aoi_exact")]
        assert_close(stored, list(result.aoi.to_dict().values()))
        assert_close(float(row["peak_aoi"]), result.peak_aoi.mean)
        assert_close(float(row["sampling_rate"]), result.sampling_rate.mean)
    frame = evaluation.load_sweep("out").to_pandas()
    assert frame["aoi"].tolist() == [float(row["aoi"]) for row in rows]
    assert frame.groupby(["system_n", "policy_y"]).size().tolist() == [2, 2, 2, 2]


def test_a_cell_holds_its_inputs():
    Path("mine.py").write_text(OLDEST)
    sweep(policies=["mine.py:choose"], seeds=[7])
    (cell,) = (json.loads(path.read_text()) for path in Path("out/cells").iterdir())
    assert (cell["format"], cell["seed"], cell["steps"]) == (4, 7, 2000)
    assert {"aoi-env", "numpy", "python"} <= cell["versions"].keys()
    copy = aoi_env.load_system(Path("out", cell["system"]["copy"]))
    assert copy == aoi_env.load_system("two-source")
    assert Path("out", cell["policy"]["copies"]["file"], "mine.py").read_text() == OLDEST


def test_a_second_run_does_only_what_is_missing(simulated):
    first = sweep().rows
    simulated.clear()
    assert (sweep().rows, simulated) == (first, [])
    sweep(seeds=[0, 1, 2], policies=["whittle"])
    assert simulated == [("two-source", "whittle", 2)]
    sweep(steps=3000)
    assert len(simulated) == 5


def test_a_damaged_cell_is_done_again(simulated, caplog):
    first = sweep().rows
    next(Path("out/cells").iterdir()).write_text('{"format": 1, "sta')
    assert (sweep().rows, len(simulated)) == (first, 5)
    assert "is damaged" in caplog.text


@pytest.mark.parametrize(
    ("file", "old", "new", "redone"),
    [
        ("plant.csv", b"15", b"16", [("plant", p) for p in ("mine.py:choose", "ppo:path=agent")]),
        ("mine.py", b"pick(ages)", b"pick(+ages)", [("plant", "mine.py:choose")]),
        ("picking.py", b"ages.argmax", b"(2 * ages).argmax", [("plant", "mine.py:choose")]),
        ("agent/agent.json", b'"seed": 0', b'"seed": 1', [("plant", "ppo:path=agent")]),
        ("plant.csv", b"\n", b"\r\n", []),
    ],
)
def test_a_changed_input_is_noticed(simulated, file, old, new, redone):
    Path("plant.csv").write_text("mean,scov\n5,1\n15,1\n")
    Path("picking.py").write_text("def pick(ages): return ages.argmax()\n")
    Path("mine.py").write_text("from picking import pick\ndef choose(ages): return pick(ages)\n")
    shutil.copytree(SHIPPED / "ppo", "agent")
    plan = {"systems": ["plant.csv"], "policies": ["mine.py:choose", "ppo:path=agent"]}
    assert sweep(**plan, seeds=[0]).failed == []
    simulated.clear()
    Path(file).write_bytes(Path(file).read_bytes().replace(old, new))
    assert sweep(**plan, seeds=[0]).failed == []
    assert [cell[:2] for cell in simulated] == redone


def test_an_edited_policy_is_the_one_that_runs():
    Path("mine.py").write_text("from picking import choose\n")
    for body, starved in (("ages.argmax()", 0), ("ages.argmin()", 1)):
        Path("picking.py").write_text(f"def choose(ages): return {body}\n")
        assert sweep(policies=["mine.py:choose"], seeds=[0]).rows[0]["starved"] == starved


def test_paths_count_from_the_sweep_file():
    Path("study").mkdir()
    Path("study/plant.csv").write_text("mean,scov\n1,0\n1,0\n")
    Path("study/mine.py").write_text(OLDEST)
    plan = PLAN | {"systems": ["plant.csv"], "policies": ["mine.py:choose"]}
    Path("study/plan.json").write_text(json.dumps(plan))
    assert_close([row["aoi"] for row in evaluation.sweep("study/plan.json", "out").rows], [2.0] * 2)


def test_a_schedule_is_designed_once(monkeypatch):
    designed, make = [], policies.registry.make
    monkeypatch.setattr(policies.registry, "make", lambda *a: designed.append(a[0]) or make(*a))
    assert len(sweep(policies=["is"], seeds=[0, 1, 2]).rows) == 3
    assert designed == ["insertion-search"]


def test_a_policy_with_state_or_global_randomness_starts_anew_in_each_cell():
    Path("mine.py").write_text(
        "import itertools, random\nturn = itertools.count()\n"
        "def choose(ages): return (next(turn) // 7 + (random.random() < 0.3)) % 2\n"
    )
    plan = PLAN | {"policies": ["mine.py:choose"]}
    alone = evaluation.sweep(plan | {"seeds": [1]}, "alone").rows
    assert evaluation.sweep(plan, "after").rows[1:] == alone


def test_policies_and_systems_given_in_python():
    system = aoi_env.System.from_moments(means=[1, 1], scov=0, name="even")
    rows = sweep(systems=[system], policies=[lambda ages: ages.argmax()], seeds=[0]).rows
    assert_close([(row["system"], row["aoi"]) for row in rows], [("even", 2.0)])


def test_failing_cells_are_recorded_and_tried_again(aoi):
    Path("mine.py").write_text(
        "import os\ndef choose(ages):\n    assert os.path.exists('cure')\n    return ages.argmax()"
    )
    plan = PLAN | {"systems": ["lossy:n=2"], "policies": ["mine.py:choose", "is", "rr"]}
    Path("plan.json").write_text(json.dumps(plan))
    status, out, messages = aoi("sweep", "plan.json", "--out", "out")
    assert (status, out) == (1, "2 failed, 2 not-applicable, 2 ok: out/results.csv\n")
    assert re.search(r"AssertionError.*mine.py, line 3", messages)
    errors = [row["error"] for row in evaluation.load_sweep("out").rows]
    assert "AssertionError" in errors[0]
    assert "cannot design for loss" in errors[2]
    Path("cure").touch()
    status, _, messages = aoi("sweep", "plan.json", "--out", "out")
    assert status == 0
    assert "2 cells to run, 4 already stored" in messages


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policies": ["rr", "whitle"]}, "Did you mean 'whittle'"),
        ({"policies": ["rr", "is:z=2"]}, "unknown option 'z'"),
        ({"policies": ["rr", {"name": "is", "y": [1, 0]}]}, "y must be at least 1"),
        ({"policies": ["rr", "round-robin"]}, "'round-robin' twice"),
        ({"policies": ["rr", "absent.py:f"]}, "cannot read absent.py"),
        ({"policies": ["ppo:path=absent"]}, "absent"),
        ({"policies": [3]}, "a policy must be a name"),
        ({"systems": ["two-source", "mcs-b:n=0"]}, "n must be at least 1"),
        ({"systems": [{"n": [1, 2]}]}, "a grid needs a name"),
        ({"systems": []}, "systems is empty"),
        ({"seeds": [1, 1]}, "seeds has 1 twice"),
        ({"seeds": [-1]}, "seed must be at least 0"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"step": 5}, "Did you mean 'steps'"),
        ({"format": 99}, "upgrade aoi-env"),
        ({"systems": [{"name": "mcs-b", "n": range(2000), "ratio": range(2000)}]}, "at most"),
    ],
)
def test_the_whole_plan_is_checked_before_anything_starts(changes, message):
    with pytest.raises(InputError, match=message):
        sweep(**changes)
    assert not Path("out").exists()


def test_a_damaged_manifest_is_named_and_costs_no_cell(simulated):
    first, manifest = sweep().rows, Path("out/manifest.json")
    manifest.write_text(re.sub(r'"any": [\d.]+', '"any": "lost"', manifest.read_text()))
    with pytest.raises(InputError, match=r"damaged at systems\.0\.bounds\.any"):
        evaluation.report("out")
    assert (sweep().rows, len(simulated)) == (first, 4)


def test_a_folder_of_other_results_is_left_alone():
    Path("out").mkdir()
    Path("out/results.csv").write_text("mine")
    with pytest.raises(InputError, match="choose another folder"):
        sweep()
    assert Path("out/results.csv").read_text() == "mine"
