"""A sweep reuses nothing that it should not, and outlives damage."""

import errno
import fcntl
import json
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from support import run_aoi

import aoi_env
import evaluation
from aoi_env import InputError
from policies import registry

PLAN = {"systems": ["two-source"], "policies": ["rr"], "steps": 2000}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sweep(**changes):
    return evaluation.sweep(PLAN | changes, "out")


def test_a_maker_that_draws_gives_each_seed_its_own_schedule():
    Path("mine.py").write_text(
        "import random, policies\ndef make(system):\n"
        "    return policies.CyclicPolicy(system, [0] * random.randrange(1, 40) + [1])\n"
    )
    rows = sweep(policies=["mine.py:make"], seeds=[0, 1, 2]).rows
    assert len({row["pattern_length"] for row in rows}) == 3
    (ranked,) = evaluation.report("out")["ranking"].data
    assert ranked["aoi_exact"] == pytest.approx(np.mean([row["aoi_exact"] for row in rows]))


@pytest.mark.parametrize(("key", "value"), [("data", "study/tables"), ("path", "tables")])
def test_a_folder_given_as_an_option_counts_by_its_contents(key, value):
    Path("study/tables/deep").mkdir(parents=True)
    Path("study/mine.py").write_text(
        f"import pathlib, policies\ndef make(system, {key}):\n"
        f"    times = int(pathlib.Path({key}, 'deep', 'times').read_text())\n"
        "    return policies.CyclicPolicy(system, [0] * times + [1])\n"
    )
    plan = PLAN | {"policies": [f"mine.py:make:{key}={value}"]}
    Path("study/plan.json").write_text(json.dumps(plan))
    for times, cells in ((1, 1), (6, 2), (6, 2)):
        Path("study/tables/deep/times").write_text(str(times))
        assert evaluation.sweep("study/plan.json", "out").rows[0]["pattern_length"] == times + 1
        assert len(list(Path("out/cells").iterdir())) == cells


TUNED = """import policies, knobs
TIMES, TABLE = 1, {"times": [0]}
def helper(): return TIMES + TABLE["times"][0] + knobs.TIMES + Base.times
def make(system): return policies.CyclicPolicy(system, [0] * helper() + [1])
class Base: times = 0
"""


@pytest.fixture
def tuned(monkeypatch):
    Path("tuned.py").write_text(TUNED)
    Path("knobs.py").write_text("TIMES = 0\n")
    monkeypatch.syspath_prepend(Path.cwd())
    yield __import__("tuned")
    del sys.modules["tuned"], sys.modules["knobs"]


def test_a_value_set_in_a_policys_modules_at_run_time_counts(tuned):
    changes = ["", "TIMES = 2", "TABLE['times'][0] = 1", "knobs.TIMES = 1", "Base.times = 1"]
    for length, change in enumerate(changes, 2):
        exec(change, vars(tuned))
        assert sweep(policies=[tuned.make]).rows[0]["pattern_length"] == length


def test_a_worker_that_misses_such_a_value_says_so(tuned):
    for tuned.TIMES, is_doubted in ((1, False), (3, True)):
        rows = evaluation.sweep(PLAN | {"policies": [tuned.make]}, "out", jobs=2).rows
        assert ("other values" in (rows[0]["warnings"] or "")) == is_doubted


def test_a_file_may_use_what_was_registered_here(monkeypatch):
    monkeypatch.setitem(registry.ZOO, "own", registry.Entry(registry.ZOO["uniform"].load(), "", ""))
    Path("mine.py").write_text(
        "import policies\nmake = lambda system: policies.make('own', system)"
    )
    assert sweep(policies=["mine.py:make"]).failed == []


def test_a_compiled_object_is_known_again_in_another_process():
    script = (
        "import aoi_env, evaluation, policies\n"
        "own = policies.IndexPolicy(aoi_env.load_system('two-source'), lambda age, source: age)\n"
        f"evaluation.sweep({PLAN}, 'out', policies=[own])\n"
    )
    for _ in range(2):
        subprocess.run([sys.executable, "-c", script], check=True)
    assert len(list(Path("out/cells").iterdir())) == 2


def test_a_policy_that_no_other_process_can_import_still_runs(monkeypatch):
    monkeypatch.setitem(sys.modules, "nowhere", nowhere := types.ModuleType("nowhere"))
    exec("def choose(ages): return ages.argmax()", vars(nowhere))
    assert sweep(policies=[nowhere.choose]).rows[0]["status"] == "ok"


@pytest.mark.parametrize("fatal", ["def choose(ages): os._exit(3)", "def choose(ages): os.abort()"])
def test_a_policy_that_ends_its_process_fails_alone_with_one_job(fatal):
    Path("crash.py").write_text(f"import os\n{fatal}\n")
    Path("plan.json").write_text(json.dumps(PLAN | {"policies": ["crash.py:choose", "rr"]}))
    ended = run_aoi("sweep", "plan.json", "--out", "out", cwd=".")
    assert (ended.returncode, ended.stdout) == (1, b"1 failed, 1 ok: out/results.csv\n")
    assert b"its worker failed: the process" in ended.stderr


@pytest.mark.parametrize(
    "damage",
    [
        lambda cell: cell.update(result=[1]),
        lambda cell: cell["result"].update(aoi=3),
        lambda cell: cell["result"]["aoi"].update(mean="high"),
        lambda cell: cell["result"]["aoi"].update(exact=0.0),
        lambda cell: cell.update(versions={}),
        lambda cell: cell["result"].pop("starved"),
        lambda cell: cell.update(status=["ok"]),
        lambda cell: cell.update(seed=5),
        lambda cell: cell.update(format="one"),
    ],
)
def test_a_cell_of_the_wrong_shape_counts_as_missing(damage, caplog):
    first = sweep().rows
    (path,) = Path("out/cells").iterdir()
    cell = json.loads(path.read_text())
    damage(cell)
    path.write_text(json.dumps(cell))
    assert evaluation.report("out")["ranking"].data[0]["seeds"] == 0
    assert "is damaged" in caplog.text
    assert sweep().rows == first


@pytest.mark.parametrize("harm", [lambda path: path.write_text('{"format": 1, "na'), Path.unlink])
def test_running_again_mends_the_manifest_and_keeps_the_cells(harm):
    first, (cell,) = sweep().rows, Path("out/cells").iterdir()
    written = cell.stat().st_mtime_ns
    harm(Path("out/manifest.json"))
    with pytest.raises(InputError, match=r"run the sweep again|holds no sweep"):
        evaluation.report("out")
    assert (sweep().rows, cell.stat().st_mtime_ns) == (first, written)


def test_anothers_manifest_is_left_alone():
    Path("out").mkdir()
    Path("out/manifest.json").write_text("{")
    with pytest.raises(InputError, match="choose another folder"):
        sweep()
    assert Path("out/manifest.json").read_text() == "{"


def test_a_disk_without_locks(monkeypatch, caplog):
    tries = []

    def flock(file, operation):
        tries.append(file)
        assert len(tries) < 20, "it waits for a lock that will never come"
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    assert sweep().failed == []
    assert "has no file locks" in caplog.text
    settings = {"systems_at_once": 1, "batch_size": 256, "validation_steps": 2000}
    assert evaluation.train("two-source", "ppo", "agent", 1024, 0, settings)["steps"] == 1024


def test_a_cluster_is_sent_a_system_once():
    import distributed

    class Counter(distributed.SchedulerPlugin):
        name, size = "counter", 0

        def update_graph(self, scheduler, keys, **more):
            for key in keys:
                self.size += len(distributed.protocol.pickle.dumps(scheduler.tasks[key].run_spec))

    samples = np.random.default_rng(0).random(100_000)
    system = aoi_env.System([aoi_env.Source(aoi_env.Measured(samples))] * 2)
    options = {
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        cluster.scheduler.add_plugin(counter := Counter())
        plan = PLAN | {"systems": [system], "policies": ["rr", "whittle"], "seeds": range(6)}
        assert evaluation.sweep(plan, "out", scheduler=cluster.scheduler_address).failed == []
    assert samples.nbytes < counter.size < 1.5 * samples.nbytes
