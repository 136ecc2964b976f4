"""Sweeps across real processes, some of which are killed."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import evaluation
from aoi_env import InputError
from evaluation.sweeps.pools import Worker

SCRIPTS = Path(sys.executable).parent
# Each process that meets the policy leaves its id, and waits there while `hold` exists.
HELD = """\
import os, pathlib, random, time
folder, seen = pathlib.Path({folder!r}), []
def choose(ages):
    if not seen:
        seen.append((folder / f"pid-{{os.getpid()}}").touch())
        while (folder / "hold").exists():
            time.sleep(0.05)
    return ages.argmax() if random.random() < 0.8 else random.randrange(len(ages))
"""
CELLS = 18


@pytest.fixture
def expected(tmp_path, monkeypatch):
    """Writes `study/plan.json`, and returns the results of an undisturbed run in this process."""
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()
    Path("study/held.py").write_text(HELD.format(folder=str(tmp_path)))
    Path("study/plant.json").write_text('{"sources": [{"samples": [1, 2, 6]}, {"mean": 2}]}')
    plan = {"systems": ["plant.json", "lossy:n=3"], "policies": ["is", "p-gaw", "held.py:choose"]}
    Path("study/plan.json").write_text(json.dumps(plan | {"seeds": [0, 1, 2], "steps": 2000}))
    assert evaluation.sweep("study/plan.json", "expected").failed == []
    Path(f"pid-{held_processes()[0]}").unlink()
    return Path("expected/results.csv").read_text()


@pytest.fixture
def start():
    """Starts a script of this environment. Whatever is left at the end is killed."""
    started = []

    def run(script, *arguments, **options):
        with Path(f"{len(started)}.log").open("w") as log:
            options |= {"stdout": log, "stderr": log, "preexec_fn": as_at_a_terminal}
            started.append(subprocess.Popen([SCRIPTS / script, *arguments], **options))
        return started[-1]

    yield run
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def as_at_a_terminal():
    os.setsid()
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline, [log.read_text() for log in Path().glob("*.log")]
        time.sleep(0.02)
    return found


def held_processes():
    return [int(path.name[4:]) for path in Path().glob("pid-*")]


def stored():
    return {path: path.stat().st_mtime_ns for path in Path("out/cells").glob("*.json")}


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_stopped_run_loses_no_cell_and_leaves_no_worker(expected, start, stop):
    Path("hold").touch()
    run = start("aoi", "sweep", "study/plan.json", "--out", "out", "--jobs", "2")
    wait_for(lambda: len(held_processes()) == 2)
    finished = stored()  # which ones depends on how soon each worker started
    assert 0 < len(finished) < CELLS
    run.send_signal(stop)
    assert run.wait() == (130 if stop == signal.SIGINT else -stop)
    wait_for(lambda: all(map(has_ended, held_processes())))
    assert stored() == finished
    Path("hold").unlink()
    evaluation.sweep("study/plan.json", "out")
    assert finished.items() <= stored().items()
    assert Path("out/results.csv").read_text() == expected


def test_a_kill_in_the_middle_of_a_write(expected):
    script = (
        "import os, sys, evaluation\ncalls = []\n"
        "def die_late(file):\n"
        "    calls.append(file)\n"
        "    if len(calls) == 12: os.ftruncate(file, 9); os.kill(os.getpid(), 9)\n"
        "os.fsync = die_late\nevaluation.sweep('study/plan.json', 'out')\n"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    finished = stored()
    assert 0 < len(finished) < CELLS
    assert all(json.loads(path.read_text())["status"] for path in finished)
    evaluation.sweep("study/plan.json", "out")
    assert len(list(Path("out/cells").iterdir())) == CELLS
    assert Path("out/results.csv").read_text() == expected


def test_two_runs_in_one_folder(expected, start):
    Path("hold").touch()
    first = start("aoi", "sweep", "study/plan.json", "--out", "out")
    wait_for(held_processes)
    second = start("aoi", "sweep", "study/plan.json", "--out", "out")
    wait_for(lambda: "another run is working" in Path("1.log").read_text())
    Path("hold").unlink()
    assert (first.wait(), second.wait()) == (0, 0)
    assert f"0 cells to run, {CELLS} already stored" in Path("1.log").read_text()
    assert Path("out/results.csv").read_text() == expected


def test_two_jobs_give_the_same_and_a_crash_fails_only_its_own_cells(expected):
    Path("crash.py").write_text("import os\ndef choose(ages): os._exit(3)\n")
    plan = {"systems": ["two-source"], "policies": ["crash.py:choose", "rr"], "steps": 2000}
    rows = evaluation.sweep(plan, "crashed", jobs=2).rows
    assert [row["status"] for row in rows] == ["failed", "ok"]
    assert "its worker failed" in rows[0]["error"]
    evaluation.sweep("study/plan.json", "out", jobs=2)
    assert Path("out/results.csv").read_text() == expected


LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def start_scheduler(start):
    Path("elsewhere").mkdir()
    start("dask", "scheduler", *LOCAL, "--port", "0", "--scheduler-file", "scheduler.json")
    file = Path("scheduler.json")
    wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    return json.loads(file.read_text())["address"]


@pytest.mark.slow
def test_a_learner_on_a_cluster_gives_the_same(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    address = start_scheduler(start)
    start("dask", "worker", address, *LOCAL, "--nthreads", "1", "--no-nanny", cwd="elsewhere")
    plan = {"systems": ["two-source"], "policies": [], "learners": ["set-ppo"], "budget": 2048}
    (here,), (there,) = (
        evaluation.sweep(plan, out, scheduler=scheduler, steps=3200).rows
        for out, scheduler in (("here", None), ("there", address))
    )
    assert here["training_steps"] == 2048
    assert there == here | {"training_seconds": there["training_seconds"]}


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same(expected, start):
    address = start_scheduler(start)
    Path("hold").touch()
    run = start("aoi", "sweep", "study/plan.json", "--out", "out", "--scheduler", address)
    wait_for(lambda: "no workers yet" in Path("1.log").read_text())
    Path("study").rename("out-of-reach")  # so the workers get every file from the run itself
    for _ in range(2):
        start("dask", "worker", address, *LOCAL, "--nthreads", "1", "--no-nanny", cwd="elsewhere")
    victim = psutil.Process(wait_for(held_processes)[0])
    victim.parent().kill()
    wait_for(lambda: has_ended(victim.pid))
    Path("hold").unlink()
    wait_for(lambda: run.poll() is not None)
    assert run.returncode == 0, Path("1.log").read_text()
    assert len(held_processes()) == 2
    assert Path("out/results.csv").read_text() == expected


def test_jobs_and_a_scheduler_exclude_each_other():
    with pytest.raises(InputError, match="keep one"):
        evaluation.sweep("suite-v1", "out", jobs=2, scheduler="tcp://127.0.0.1:1")


def test_a_worker_keeps_to_one_thread(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    with contextlib.closing(Worker()) as worker:
        assert worker.run(os.getenv, "OMP_NUM_THREADS") == "1"
