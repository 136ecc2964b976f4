"""The command loses nothing of the user's, and its output is whole or it says so."""

import json
import os
import resource
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from support import run_aoi

MINE = "import policies\ndef make(system): return policies.make('rr', system)\n"


def test_design_replaces_a_file_only_with_force(aoi):
    design = "design", "two-source", "-p", "rr", "--out"
    assert aoi(*design, "out.h")[0] == 0
    for text in (Path("out.h").read_text(), "my notes\n", ""):
        Path("out.h").write_text(text)
        status, _, message = aoi(*design, "out.h")
        assert (status, "--force" in message, Path("out.h").read_text()) == (2, True, text)
    assert aoi(*design, "out.h", "--force")[0] == 0
    Path("mine.py").write_text(MINE)
    assert aoi("design", "two-source", "-p", "mine.py:make", "--out", "mine.py", "--force")[0] == 2
    assert Path("mine.py").read_text() == MINE


@pytest.mark.parametrize("name", ["out.h", "out.csv", "out.json", "out.txt"])
def test_a_replaced_design_keeps_its_mode(aoi, name):
    Path("s.json").write_text('{"sources": [{"samples": [1, 2], "replay": true}]}')
    Path(name).touch()
    Path(name).chmod(0o640)
    assert aoi("design", "s.json", "-p", "rr", "--out", name, "--force")[0] == 0
    assert Path(name).read_text()
    assert stat.S_IMODE(Path(name).stat().st_mode) == 0o640


@pytest.mark.parametrize("arguments", ["list", "--help", "design mcs-b -p rr --format c"])
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_standard_output_that_fills_up(tmp_path, arguments, unbuffered):
    def little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))

    with (tmp_path / "out").open("w") as out:
        options = {"stdout": out, "preexec_fn": little_room}
        variables = {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"}
        ended = run_aoi(*arguments.split(), cwd=tmp_path, env=variables, **options)
    assert (ended.returncode, b"Traceback" in ended.stderr) == (2, False)
    assert b"cannot write to standard output" in ended.stderr


def test_the_next_write_clears_what_a_killed_one_left(aoi):
    script = (
        "import os, aoi_env; os.fsync = lambda file: os.kill(os.getpid(), 9)\n"
        "aoi_env.save_system(aoi_env.load_system('two-source'), 's.toml')"
    )
    subprocess.run([sys.executable, "-c", script])
    assert len(list(Path().glob(".*.tmp"))) == 1
    old, recent, users = (Path(f".{name}.tmp") for name in ("a" * 32, "b" * 32, "mine"))
    for path in (old, recent, users):
        path.touch()
    for path in (old, users):
        os.utime(path, (0, 0))
    assert aoi("design", "two-source", "--out", "s.h")[0] == 0
    assert set(Path().glob(".*.tmp")) == {recent, users}


def test_a_narrow_terminal_loses_no_sign_and_no_name(tmp_path):
    (tmp_path / "s.json").write_text(
        json.dumps({"sources": [{"name": "温", "mean": 1}, {"mean": 2}]})
    )
    arguments = "analyze", "s.json", "--probabilities", "1,0"
    out = run_aoi(*arguments, cwd=tmp_path, env={"PYTHONIOENCODING": "cp1252"}).stdout
    assert b"?" not in out
    assert all(part in out for part in (b"-----", b"inf", rb"\u6e29"))


def test_what_a_policy_writes_in_any_way_stays_out_of_the_results(tmp_path):
    (tmp_path / "loud.py").write_text(
        "import atexit, ctypes, os, sys\n"
        "os.write(1, b'descriptor '); os.system('echo program'); ctypes.CDLL(None).puts(b'libc')\n"
        "sys.__stdout__.write('original '); atexit.register(os.write, 1, b'exit')\n"
        "def choose(ages): return ages.argmax()\n"
    )
    arguments = "compare", "two-source", "-p", "loud.py:choose", "--steps", 1000, "--json"
    ended = run_aoi(*arguments, cwd=tmp_path)
    assert json.loads(ended.stdout)["results"][0]["steps"] == 1000
    assert {b"descriptor", b"program", b"libc", b"original", b"exit"} <= set(ended.stderr.split())
